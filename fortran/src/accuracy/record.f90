!> What is known about a system, and about one of its solutions. Experiments add to it, and decision.f90 reads it.
module starsylv_record
   use starsylv_base, only: dp, status_success
   use starsylv_verdict, only: demands, error_bound, unbounded
   implicit none (type, external)
   private
   public :: measurement, answer, trial, ruling, record, measured, answered

   !> The ways to invert are numbered from 0, which is the solver's first inverse.
   integer, parameter, public :: max_way = 7, no_way = -1

   type :: measurement
      logical :: is_made = .false.
      real(dp) :: value = unbounded
   end type measurement

   type :: answer
      logical :: is_known = .false., is_yes = .false.
   end type answer

   !> What one way to invert has shown. All but the first field concern the solution.
   type :: trial
      type(answer) :: can_refine            !< whether it brings the residual of a random right-hand side to zero
      type(measurement) :: first_correction, error_left   !< of a copy of the solution that it has refined
      type(answer) :: sees_errors           !< whether it finds that copy again after a disturbance
      logical :: is_adopted = .false.       !< whether the copy has replaced the solution
      type(measurement) :: sensitivity      !< the relative change of the solution when the data are rounded
   end type trial

   !> The verdict on a system or on a solution. The default is for a system that the screen has cleared.
   type :: ruling
      integer :: outcome = status_success   !< or ill-conditioned or singular
      real(dp) :: error = 0                 !< a bound on the relative error: for a system, of a typical solution
      logical :: in_doubt = .false.         !< whether the system failed the screen
      logical :: has_witness = .false.      !< if it is singular: whether that is certain, to rounding
      logical :: uses_opinion = .false.     !< whether a second opinion was needed, and agrees
   end type ruling

   type :: record
      ! What the solver says of itself.
      real(dp) :: growth = 0                    !< as `is_clear` takes it
      integer :: order = 1                      !< the longest side of an unknown
      integer :: last_way = 0
      logical :: is_dense = .false.             !< whether the solver's error is like that of rounding the data
      logical :: opinion_is_cheap = .false.     !< beside refinement
      logical :: is_unique = .false.            !< whether the system is nonsingular because its diagonal blocks are
      logical :: is_linear = .true.             !< if not, refinement converges only near the solution

      ! Experiments on the system. Distances are relative, between the first inverse and the second opinion.
      type(measurement) :: determinant_distance, generic_distance
      type(trial) :: trials(0:max_way)
      type(measurement) :: radius               !< of M^-1 dM for a random rounding dM. At 1, M + dM is singular.
      type(measurement) :: generic_sensitivity  !< that of the solution for a random right-hand side
      type(answer) :: has_witness               !< whether M was seen to annihilate something, to rounding

      ! A solution, once the system has its verdict.
      logical :: is_about_solution = .false.
      type(ruling) :: on_system
      type(demands) :: wanted
      type(error_bound) :: bound                !< what norms say of the first inverse's solution
      type(measurement) :: solution_distance
      type(measurement) :: correction           !< the size of a single step of refinement by the first inverse
   end type record

contains

   elemental type(measurement) function measured(value)
      real(dp), intent(in) :: value
      measured = measurement(.true., value)
   end function measured

   elemental type(answer) function answered(is_yes)
      logical, intent(in) :: is_yes
      answered = answer(.true., is_yes)
   end function answered

end module starsylv_record

!> What the Riccati solver is asked, and what it reports beside its status.
module starsylv_riccati_finding
   use starsylv_base, only: dp, eps, cause_none
   use starsylv_scaled, only: scaled
   implicit none (type, external)
   private
   public :: riccati_options, riccati_finding

   !> What makes an argument invalid.
   integer, parameter, public :: no_fault = 0, not_finite = 1, q_not_hermitian = 2, r_not_hermitian = 3, &
      e_singular = 4, r_singular = 5
   !> A message names at most this many states.
   integer, parameter, public :: named_states = 8

   type :: riccati_options
      logical :: discrete = .true., balanced = .true.
      real(dp) :: rounding = eps   !< of the type in which Q and R were formed
      logical :: dual = .false.    !< whether the data are those of a filter
   end type riccati_options

   type :: riccati_finding
      integer :: cause = cause_none   !< of a refusal. Beside a solution, cause_boundary says that a pole stays there.
      integer :: fault = no_fault
      integer :: step = 0             !< of the period, where an argument is invalid
      real(dp) :: error = 0           !< a bound on the relative error of each X_k
      type(scaled) :: value           !< the pole, mode or eigenvalue that the cause names
      !> The states that a mode out of reach involves: how many, and the first of them.
      integer :: state_count = 0, states(named_states) = 0
   end type riccati_finding

end module starsylv_riccati_finding

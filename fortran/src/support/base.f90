!> Kinds, named constants and block sizes that every layer shares.
module starsylv_base
   use, intrinsic :: iso_fortran_env, only: dp => real64, int64
   implicit none (type, external)
   private
   public :: dp, int64, tuning, power_of_two

   real(dp), parameter, public :: eps = epsilon(1.0_dp)

   !> How the cycle closes: X_{r+1} = X_1, X_1^T, X_1^H or conj(X_1).
   integer, parameter, public :: star_none = 0, star_transpose = 1, star_adjoint = 2, star_conjugate = 3

   !> Outcomes. Results are valid up to and including status_ill_conditioned.
   integer, parameter, public :: status_success = 0, status_ill_conditioned = 1, status_singular = 2, &
      status_invalid_argument = 3, status_no_convergence = 4, status_overflow = 5, &
      status_out_of_memory = 6, status_swap_refused = 7

   !> The largest n whose square fits the 32-bit integers of the BLAS, and the largest period.
   integer, parameter, public :: max_order = 46340, max_period = 2**25

   !> The instruction sets for which the engine may be compiled.
   integer, parameter, public :: isa_baseline = 0, isa_avx2 = 1, isa_avx512 = 2

   !> Block sizes; 0 selects the tuned value. Tests lower them so that small cases reach the blocked code.
   type :: tuning
      integer :: crossover = 0      !< the largest order for the unblocked Schur algorithms
      integer :: panel = 0          !< columns per panel of the Hessenberg-triangular reduction
      integer :: bulges = 0         !< bulges per chain in a multishift sweep
      integer :: window = 0         !< order of the early deflation window
      integer :: tile = 0           !< order of the outer tiles of the back substitution
      integer :: leaf = 0           !< order of its leaves
      integer :: isa = isa_avx512   !< the widest instruction set allowed
      integer :: threads = 1        !< OpenMP threads that the engine may use
   end type tuning

contains

   !> 2**e, clamped to the normal range. Far cheaper than the intrinsic SCALE.
   elemental real(dp) function power_of_two(e)
      integer, intent(in) :: e
      power_of_two = transfer(shiftl(int(max(-1022, min(1023, e)) + 1023, int64), 52), 1.0_dp)
   end function power_of_two

end module starsylv_base

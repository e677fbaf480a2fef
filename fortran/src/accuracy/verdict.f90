!> What is known about a system and its solution, and the thresholds behind that.
!>
!> The sensitivity of a solution is its relative change when each entry of the data moves by a relative eps. A cheap
!> normwise estimate clears most systems. The others are in doubt, and are judged by their sensitivity.
module starsylv_verdict
   use starsylv_base, only: dp, eps, status_success, status_ill_conditioned, status_singular
   use starsylv_scaled, only: scaled
   implicit none (type, external)
   private
   public :: verdict, demands, uniqueness, classify_system, classify_solution, is_settled, certain_digits

   !> An error bound above this is reported: fewer than four digits are certain.
   real(dp), parameter, public :: warning_error = 1.0e-4_dp
   !> A system with a bound above this is reported even beside a right-hand side that hides it.
   real(dp), parameter, public :: always_reported = 100*warning_error
   !> A bound is this many times an estimate, which rests on a few random samples.
   real(dp), parameter, public :: safety = 10
   !> A system whose inverse has a smaller Frobenius norm, after equilibration, is far from singular.
   real(dp), parameter, public :: clear_growth = 5.0e9_dp
   !> A solution is refined if its error may exceed this, and then until it is below the next.
   real(dp), parameter, public :: doubtful_error = 5.0e-12_dp, refined_error = 1.0e-14_dp
   !> Its sensitivity is estimated if a normwise bound exceeds this and it was inaccurate, or if refinement changed it
   !> by more than the next.
   real(dp), parameter, public :: alarming_bound = 1.0e-6_dp, alarming_change = 1.0e-9_dp

   type :: demands
      logical :: check = .true.      !< give a verdict, and refine a solution that is in doubt
      logical :: refine = .false.    !< refine to rounding level in any case
      logical :: estimate = .false.  !< bound the error closely
   end type demands

   !> What a generic right-hand side shows.
   type :: uniqueness
      !> The spectral radius of M^-1 dM for a random rounding dM of the data. At 1, that rounding makes M singular.
      real(dp) :: radius = 0
      real(dp) :: sensitivity = 0     !< of the generic solution, as a whole
      logical :: converged = .true.   !< whether refinement did, so that the factors stand for M itself
      logical :: stagnant = .false.   !< whether it stood still, as it does along a null vector of M
      real(dp) :: error = 0           !< a bound on the relative error of that solution
   end type uniqueness

   type :: verdict
      real(dp) :: rcond = 1   !< of the equilibrated system in the 2-norm; a rough value if it is large
      real(dp) :: error = 0   !< a bound on the relative error of each unknown
      !> The eigenvalues lambda_i and mu_j (with a star, lambda_j) nearest to a forbidden case, and their gap.
      real(dp) :: gap = 1
      integer :: i = 0, j = 0
      type(scaled) :: lambda, mu
      !> If singular coefficients cause that: 1 to 4 for A to D, and the equation. Zeros follow.
      integer :: culprits(2, 4) = 0
   end type verdict

contains

   !> The status of a system of order n, and the bound that holds whatever the right-hand side.
   pure subroutine classify_system(found, n, outcome, error)
      type(uniqueness), intent(in) :: found
      integer, intent(in) :: n
      integer, intent(out) :: outcome
      real(dp), intent(out) :: error
      real(dp) :: singular_radius

      ! The worst rounding does more than a random one, the more so the more entries there are.
      singular_radius = 0.05_dp/sqrt(real(min(n, 16), dp))
      if (found%sensitivity < safety*warning_error) singular_radius = 1
      if (.not. found%converged) singular_radius = warning_error
      error = safety*found%radius
      if (.not. found%converged) error = max(error, 1.0_dp)
      outcome = classify_solution(error)
      if (.not. found%radius < singular_radius .or. found%stagnant) outcome = status_singular
   end subroutine classify_system

   !> Whether better factors could not change the verdict.
   pure logical function is_settled(found)
      type(uniqueness), intent(in) :: found
      is_settled = found%converged .and. safety*found%radius <= warning_error
   end function is_settled

   pure integer function classify_solution(error) result(outcome)
      real(dp), intent(in) :: error
      outcome = merge(status_success, status_ill_conditioned, error <= warning_error)
   end function classify_solution

   pure integer function certain_digits(error)
      real(dp), intent(in) :: error
      certain_digits = 0
      if (error < 1) certain_digits = floor(-log10(max(error, eps)))
   end function certain_digits

end module starsylv_verdict

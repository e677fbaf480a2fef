!> What is known about the nonsingularity of a periodic system.
module starsylv_verdict
   use starsylv_base, only: dp, eps, status_success, status_ill_conditioned, status_singular
   use starsylv_scaled, only: scaled
   implicit none (type, external)
   private
   public :: verdict, classify

   !> Below this reciprocal condition number, fewer than about four digits of a solution are certain.
   real(dp), parameter, public :: ill_conditioned_below = 1.0e-12_dp

   type :: verdict
      real(dp) :: rcond = 1   !< of the equilibrated system in the 2-norm; a rough value if it is large
      !> The eigenvalues lambda_i and mu_j (with a star, lambda_j) nearest to a forbidden case, and their gap.
      real(dp) :: gap = 1
      integer :: i = 0, j = 0
      type(scaled) :: lambda, mu
   end type verdict

contains

   !> The status for a system of order n. It is singular to working precision if its distance to singularity
   !> is within the backward error of the Schur forms, which grows like sqrt(n) eps.
   pure integer function classify(rcond, n) result(info)
      real(dp), intent(in) :: rcond
      integer, intent(in) :: n
      info = status_singular
      if (rcond > (6 + sqrt(real(n, dp)))*eps) info = status_ill_conditioned
      if (rcond >= ill_conditioned_below) info = status_success
   end function classify

end module starsylv_verdict

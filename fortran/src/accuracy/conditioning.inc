!> Estimates the condition of a triangular system M, whatever its right-hand sides.
!>
!> Eigenvalues alone cannot tell: rounding moves those of a Jordan block far apart. But for g with independent
!> entries of variance 1, the norm of M^-1 g is near the Frobenius norm of M^-1, which bounds its 2-norm. So one
!> more back substitution clears most systems; the others get steps of inverse iteration.
module starsylv_conditioning
   use starsylv_base, only: dp, int64, tuning, status_success, status_out_of_memory
   use starsylv_verdict, only: ill_conditioned_below
   use starsylv_scalar, only: abs2, fill_random, prefer_huge_pages
   use starsylv_norms, only: upper, lower, power_norm
   use starsylv_system, only: matrix_view, triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_equilibration, only: equilibration, scale_equations, scale_unknowns, set_weights
   implicit none (type, external)
   private
   public :: assess, substitute_and_estimate

contains

   !> The estimate from |M^-1 g| alone, or 0 if that needs a second look. The margin covers an unlucky g and the
   !> rough norms of the coefficients.
   pure real(dp) function first_estimate(growth) result(rcond)
      real(dp), intent(in) :: growth
      rcond = 0
      if (growth*(100*ill_conditioned_below) < 0.5_dp) rcond = min(1.0_dp, 0.5_dp/growth)
   end function first_estimate

   !> Solves for x and for g in one pass, which costs far less than two, and gives the first estimate.
   subroutine substitute_and_estimate(system, x, options, rcond, info)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tuning), intent(in) :: options
      real(dp), intent(out) :: rcond
      integer, intent(out) :: info
      type(scalar), allocatable :: both(:, :, :)

      rcond = 0
      allocate (both(system%m, system%n, 2*system%r), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(both, size(both, kind=int64))
      both(:, :, :system%r) = x
      call fill_random(both(:, :, system%r + 1:), size(x, kind=int64))
      call substitute(system, both, .false., options, info)
      x = both(:, :, :system%r)
      rcond = first_estimate(sqrt(sum(abs2(both(:, :, system%r + 1:)))))
   end subroutine substitute_and_estimate

   !> Equilibrates the system and estimates its reciprocal condition number, closely if `precise`. The unknowns
   !> are scaled only if that rescues the system, since it can also do harm.
   !> With `twin`, the system with the opposite sign in its last term counts too: real data closed by H or conj
   !> solve that one for the imaginary part.
   subroutine assess(system, scaling, twin, precise, options, rcond, info)
      type(triangular_system), intent(inout) :: system
      type(equilibration), intent(inout) :: scaling
      logical, intent(in) :: twin, precise
      type(tuning), intent(in) :: options
      real(dp), intent(out) :: rcond
      integer, intent(out) :: info
      real(dp) :: second_opinion
      logical :: changed

      call scale_equations(scaling)
      call estimate_both(rcond)
      if (rcond >= 1.0e4_dp*ill_conditioned_below .or. info /= status_success) return
      call scale_unknowns(scaling, changed)
      if (.not. changed) return
      call estimate_both(second_opinion)
      if (second_opinion > max(16*rcond, ill_conditioned_below/100)) then
         rcond = second_opinion
      else
         scaling%unknowns = 0
         call scale_equations(scaling)
         call set_weights(system, scaling)
      end if

   contains

      subroutine estimate_both(worst)
         real(dp), intent(out) :: worst
         real(dp) :: other

         call set_weights(system, scaling)
         call estimate(system, scaling, precise, options, worst, info)
         if (.not. twin .or. info /= status_success) return
         system%gamma(system%r) = -system%gamma(system%r)
         call estimate(system, scaling, precise, options, other, info)
         system%gamma(system%r) = -system%gamma(system%r)
         worst = min(worst, other)
      end subroutine estimate_both

   end subroutine assess

   subroutine estimate(system, scaling, precise, options, rcond, info)
      type(triangular_system), intent(in) :: system
      type(equilibration), intent(in) :: scaling
      logical, intent(in) :: precise
      type(tuning), intent(in) :: options
      real(dp), intent(out) :: rcond
      integer, intent(out) :: info
      type(scalar), allocatable :: x(:, :, :), work(:, :)
      real(dp) :: growth, norm
      integer :: step, k

      rcond = 0
      allocate (x(system%m, system%n, system%r), work(max(system%m, system%n), 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(x, size(x, kind=int64))
      call fill_random(x, size(x, kind=int64))
      do step = 0, merge(4, 2, precise)
         call substitute(system, x, mod(step, 2) == 1, options, info)
         growth = sqrt(sum(abs2(x)))
         if (info /= status_success .or. .not. growth < 1.0e100_dp) return
         if (step == 0 .and. .not. precise) rcond = first_estimate(growth)
         if (rcond > 0) return
         x = x*(1/growth)
      end do
      norm = 0
      do k = 1, system%r
         norm = max(norm, abs(system%alpha(k))*norm_of(system%a(k), upper, 1)*norm_of(system%b(k), lower, 2) + &
                    abs(system%gamma(k))*norm_of(system%c(k), upper, 3)*norm_of(system%d(k), lower, 4))
      end do
      if (norm > 0) rcond = min(1.0_dp, 1/(norm*growth))

   contains

      real(dp) function norm_of(a, part, which)
         type(matrix_view), intent(in) :: a
         integer, intent(in) :: part, which
         norm_of = scaling%norms(which, k)
         if (associated(a%v)) norm_of = max(norm_of, power_norm(a%v, part, work))
      end function norm_of

   end subroutine estimate

end module starsylv_conditioning

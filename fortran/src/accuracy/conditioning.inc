!> Normwise estimates for a triangular system M, whatever its right-hand sides.
!>
!> Eigenvalues alone cannot tell: rounding moves those of a Jordan block far apart. But for g with independent
!> entries of variance 1, the norm of M^-1 g is near the Frobenius norm of M^-1, which bounds its 2-norm. So one
!> more back substitution clears most systems.
module starsylv_conditioning
   use starsylv_base, only: dp, int64, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: abs1, abs2, fill_random, prefer_huge_pages
   use starsylv_norms, only: upper, lower, power_norm
   use starsylv_system, only: stack_view, triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_equilibration, only: equilibration
   implicit none (type, external)
   private
   public :: probe, read_probe, estimate_rcond

   !> What M^-1 g shows.
   type :: probe
      real(dp) :: growth = 0          !< its norm
      real(dp) :: amplification = 0   !< about the relative error of a solve, over eps
   end type probe

contains

   !> The errors of a solve act like g, at the size of its typical entry. Those that a nearly singular mode amplifies
   !> are also those of the solution's largest entries, which makes them count for more.
   type(probe) function read_probe(y, shares) result(found)
      type(scalar), intent(in), contiguous :: y(:, :, :)
      real(dp), intent(out), optional :: shares(:)   !< of each unknown in the amplification
      real(dp) :: squares, top
      integer :: i, j, k

      do k = 1, size(y, 3)
         squares = 0
         top = 0
         do j = 1, size(y, 2)
            !$omp simd reduction(+:squares) reduction(max:top)
            do i = 1, size(y, 1)
               squares = squares + abs2(y(i, j, k))
               top = max(top, abs1(y(i, j, k)))
            end do
         end do
         top = max(top, sqrt(squares/max(size(y, 1), size(y, 2))))
         found = probe(found%growth + squares, max(found%amplification, top))
         if (present(shares)) shares(k) = top
      end do
      found%growth = sqrt(found%growth)
      if (.not. found%growth <= huge(top)) found = probe(huge(top), huge(top))
      if (present(shares)) shares = shares/found%amplification
   end function read_probe

   !> The reciprocal condition number in the 2-norm, by steps of inverse iteration.
   subroutine estimate_rcond(system, scaling, steps, context, rcond, info)
      type(triangular_system), intent(in) :: system
      type(equilibration), intent(in) :: scaling
      integer, intent(in) :: steps
      type(call_context), intent(in) :: context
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
      do step = 0, steps
         call substitute(system, x, mod(step, 2) == 1, context, info)
         growth = sqrt(sum(abs2(x)))
         if (info /= status_success .or. .not. growth < 1.0e100_dp) return
         x = x*(1/growth)
      end do
      norm = 0
      do k = 1, system%r
         norm = max(norm, abs(system%alpha(k))*norm_of(system%a, upper, 1)*norm_of(system%b, lower, 2) + &
                    abs(system%gamma(k))*norm_of(system%c, upper, 3)*norm_of(system%d, lower, 4))
      end do
      if (norm > 0) rcond = min(1.0_dp, 1/(norm*growth))

   contains

      real(dp) function norm_of(a, part, which)
         type(stack_view), intent(in) :: a
         integer, intent(in) :: part, which
         norm_of = scaling%norms(which, k)
         if (a%slot(k) > 0) norm_of = max(norm_of, power_norm(a%v(:, :, a%slot(k)), part, work))
      end function norm_of

   end subroutine estimate_rcond

end module starsylv_conditioning

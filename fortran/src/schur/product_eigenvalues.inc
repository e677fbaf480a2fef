!> The eigenvalues of a formal product alone. Without bases to return, it can be balanced first.
module starsylv_product_eigenvalues
   use starsylv_base, only: dp, int64, status_success, status_invalid_argument
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, is_zero
   use starsylv_scalar, only: peak, scale_by
   use starsylv_own_driver, only: balance, long_product, is_graded, split_factors
   use starsylv_multipliers, only: find_eigenvalues, secure_eigenvalues
   implicit none (type, external)
   private
   public :: product_eigenvalues

contains

   !> The factors t are destroyed. Tiny eigenvalues are checked if they are wanted `closely`.
   subroutine product_eigenvalues(t, signs, closely, lambda, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(in) :: closely
      type(scaled), intent(out) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(long_product) :: long
      real(dp), allocatable :: d(:, :)
      real(dp) :: top
      integer(int64) :: power
      logical :: changed, was_graded
      integer :: k

      info = status_invalid_argument
      power = 0
      do k = 1, size(signs)
         top = peak(t(:, :, k))
         if (.not. top <= huge(top)) return
         call scale_by(t(:, :, k), -exponent(top))
         power = power + signs(k)*exponent(top)
      end do
      changed = .false.
      was_graded = .false.
      if (closely) was_graded = is_graded(t)
      call balance(t, signs, d, changed, info)
      if (info /= status_success) return
      if (was_graded .or. is_graded(t)) then
         call split_factors(t, signs, .true., long, info)
         if (info == status_success) call find_eigenvalues(long%pieces, long%signs, lambda, context, info)
         if (closely .and. info == status_success) call secure_eigenvalues(t, signs, lambda, context, info)
      else
         call find_eigenvalues(t, signs, lambda, context, info)
      end if
      if (info /= status_success) return
      where (.not. is_zero(lambda) .and. lambda%denominator /= 0) lambda%exponent = lambda%exponent + power
   end subroutine product_eigenvalues

end module starsylv_product_eigenvalues

!> The eigenvalues of a formal product alone. Without bases to return, it can be balanced first.
module starsylv_product_eigenvalues
   use starsylv_base, only: dp, int64, status_success, status_invalid_argument, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, is_zero
   use starsylv_scalar, only: peak, scale_by, prefer_huge_pages
   use starsylv_eigenvalues, only: schur_eigenvalues
   use starsylv_standard_form, only: quasi_factor
   use starsylv_stages, only: to_eigenvalues
   use starsylv_decomposition, only: decompose
   use starsylv_balancing, only: balance
   use starsylv_grading, only: long_product, is_graded, split_factors
   implicit none (type, external)
   private
   public :: product_eigenvalues

contains

   !> The factors t are destroyed.
   subroutine product_eigenvalues(t, signs, lambda, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled), intent(out) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(long_product) :: long
      real(dp), allocatable :: d(:, :)
      real(dp) :: top
      integer(int64) :: power
      logical :: changed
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
      call balance(t, signs, d, changed, info)
      if (info /= status_success) return
      if (is_graded(t)) then
         call split_factors(t, signs, .true., long, info)
         if (info == status_success) call find_eigenvalues(long%pieces, long%signs, lambda, context, info)
      else
         call find_eigenvalues(t, signs, lambda, context, info)
      end if
      if (info /= status_success) return
      where (.not. is_zero(lambda) .and. lambda%denominator /= 0) lambda%exponent = lambda%exponent + power
   end subroutine product_eigenvalues

   subroutine find_eigenvalues(t, signs, lambda, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled), intent(out) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: z(:, :, :)

      allocate (z, mold=t, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(z, size(z, kind=int64))
      call decompose(t, z, signs, context, info, to_eigenvalues)
      if (info == status_success) call schur_eigenvalues(t, signs, quasi_factor(signs), lambda)
   end subroutine find_eigenvalues

end module starsylv_product_eigenvalues

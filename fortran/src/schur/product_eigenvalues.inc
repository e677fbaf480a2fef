!> The eigenvalues of a formal product alone. Without bases to return, it can be balanced first.
module starsylv_product_eigenvalues
   use starsylv_base, only: dp, int64, status_success, status_ill_conditioned, status_invalid_argument
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, to_scaled, operator(*)
   use starsylv_verdict, only: demands, doubt
   use starsylv_scalar, only: peak, scale_by
   use starsylv_own_driver, only: balance, long_product, is_graded, split_factors
   use starsylv_multipliers, only: find_eigenvalues, secure_eigenvalues
   implicit none (type, external)
   private
   public :: product_eigenvalues

contains

   !> The factors t are destroyed. With what is `wanted`, tiny eigenvalues are checked as in decompose_graded. Without
   !> it, graded factors are split all the same, but nothing is checked.
   subroutine product_eigenvalues(t, signs, lambda, context, info, wanted, left)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled), intent(out) :: lambda(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(demands), intent(in), optional :: wanted
      type(doubt), intent(out), optional :: left
      type(long_product) :: long
      real(dp), allocatable :: d(:, :)
      real(dp) :: top
      integer(int64) :: power
      logical :: changed, is_checked, is_split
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
      is_checked = .false.
      if (present(wanted)) is_checked = wanted%check .or. wanted%refine
      is_split = .false.
      if (is_checked) is_split = is_graded(t)
      call balance(t, signs, d, changed, info)
      if (info /= status_success) return
      if (.not. is_split .and. (is_checked .or. .not. present(wanted))) is_split = is_graded(t)
      if (is_split) then
         call split_factors(t, signs, .true., long, info)
         if (info == status_success) call find_eigenvalues(long%pieces, long%signs, lambda, context, info)
         if (is_checked .and. info == status_success) call secure_eigenvalues(t, signs, wanted, lambda, context, &
                                                                              left, info)
      else
         call find_eigenvalues(t, signs, lambda, context, info)
      end if
      if (info > status_ill_conditioned) return
      lambda = lambda*to_scaled(1.0_dp, power)
      if (present(left)) left = doubt(left%count, left%smallest*to_scaled(1.0_dp, power), &
                                      left%largest*to_scaled(1.0_dp, power))
   end subroutine product_eigenvalues

end module starsylv_product_eigenvalues

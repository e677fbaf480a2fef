!> Products A X B that overflow only if the result does, and the relative residual built on them.
module starsylv_residual
   use starsylv_base, only: dp, int64, star_none, star_conjugate, star_adjoint, status_success, &
      status_out_of_memory
   use starsylv_scaled, only: scaled, to_scaled, relative_to, is_zero, operator(*)
   use starsylv_scalar, only: conj, abs2, largest, scale_by, adjoint_copy, zero, one
   use starsylv_lapack, only: multiply
   implicit none (type, external)
   private
   public :: form_term, relative_residual

contains

   !> x <- a x b / 2**power, with a result of moderate size. An absent coefficient is the identity.
   !> `gain` is the product of the coefficients' Frobenius norms.
   subroutine form_term(x, power, gain, info, a, b)
      type(scalar), intent(inout), contiguous :: x(:, :)
      integer, intent(out) :: power, info
      type(scaled), intent(out) :: gain
      type(scalar), intent(in), optional :: a(:, :), b(:, :)
      type(scalar), allocatable :: copy(:, :), coefficient(:, :)

      power = exponent(largest(x))
      call scale_by(x, -power)
      allocate (copy, mold=x, stat=info)
      if (present(a) .and. info == 0) call apply(a, .true.)
      if (present(b) .and. info == 0) call apply(b, .false.)
      if (info /= 0) info = status_out_of_memory

   contains

      subroutine apply(given, on_left)
         type(scalar), intent(in) :: given(:, :)
         logical, intent(in) :: on_left
         integer :: e

         allocate (coefficient, source=given, stat=info)
         if (info /= 0) return
         e = exponent(largest(given))
         call scale_by(coefficient, -e)
         power = power + e
         gain = gain*frobenius_norm(given)
         copy(:, :) = x
         if (on_left) call multiply("N", "N", one, coefficient, copy, zero, x)
         if (.not. on_left) call multiply("N", "N", one, copy, coefficient, zero, x)
         deallocate (coefficient)
      end subroutine apply

   end subroutine form_term

   type(scaled) function frobenius_norm(a)
      type(scalar), intent(in) :: a(:, :)
      integer :: e
      e = max(-1000, exponent(largest(a)))
      frobenius_norm = to_scaled(sqrt(sum(abs2(a*scale(1.0_dp, -e)))), int(e, int64))
   end function frobenius_norm

   !> The largest over k of |R_k| / ((|A_k| |B_k| + |C_k| |D_k|) max_j |X_j| + |E_k|), in Frobenius norms,
   !> with 1 for an absent coefficient.
   subroutine relative_residual(e, x, star, residual, info, a, b, c, d)
      type(scalar), intent(in) :: e(:, :, :), x(:, :, :)
      integer, intent(in) :: star
      real(dp), intent(out) :: residual
      integer, intent(out) :: info
      type(scalar), intent(in), optional, target :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), allocatable :: parts(:, :, :)
      type(scaled) :: sizes(3), extent
      real(dp) :: ratio
      integer :: powers(3), r, k, top, s

      r = size(e, 3)
      residual = 0
      allocate (parts(size(e, 1), size(e, 2), 3), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      extent = to_scaled(0.0_dp)
      do k = 1, r
         sizes(1) = frobenius_norm(x(:, :, k))
         if (is_zero(extent) .or. real(relative_to(sizes(1), extent%exponent), dp) > extent%mantissa%re) then
            extent = sizes(1)
         end if
      end do
      do k = 1, r
         parts(:, :, 1) = x(:, :, k)
         parts(:, :, 2) = x(:, :, mod(k, r) + 1)
         parts(:, :, 3) = e(:, :, k)
         if (k == r .and. star == star_conjugate) parts(:, :, 2) = conj(x(:, :, 1))
         if (k == r .and. star /= star_conjugate .and. star /= star_none) then
            call adjoint_copy(x(:, :, 1), parts(:, :, 2), star == star_adjoint)
         end if
         call form_term(parts(:, :, 1), powers(1), sizes(1), info, slice(a), slice(b))
         if (info == status_success) call form_term(parts(:, :, 2), powers(2), sizes(2), info, slice(c), slice(d))
         if (info /= status_success) return
         sizes = [sizes(1)*extent, sizes(2)*extent, frobenius_norm(e(:, :, k))]
         if (all(is_zero(sizes))) cycle
         powers(3) = 0
         top = int(maxval(sizes%exponent, mask=.not. is_zero(sizes)))
         do s = 1, 3
            call scale_by(parts(:, :, s), powers(s) - top)
         end do
         ratio = sqrt(sum(abs2(parts(:, :, 1) - parts(:, :, 2) - parts(:, :, 3)))) &
                 /real(sum(relative_to(sizes, int(top, int64))), dp)
         residual = max(residual, ratio)
      end do

   contains

      function slice(stack)
         type(scalar), intent(in), optional, target :: stack(:, :, :)
         type(scalar), pointer :: slice(:, :)
         slice => null()
         if (present(stack)) slice => stack(:, :, k)
      end function slice

   end subroutine relative_residual

end module starsylv_residual

!> Eigenvalues of the diagonal blocks of a formal product T_1^{s_1} ... T_K^{s_K}, free of overflow.
module starsylv_eigenvalues
   use starsylv_base, only: dp, int64
   use starsylv_scaled, only: scaled, to_scaled, multiply_by, operator(*), operator(/)
   use starsylv_scalar, only: is_complex, abs1, narrow, widen, scale_by, zero, one
   implicit none (type, external)
   private
   public :: block_product, pair_eigenvalues, schur_eigenvalues, block_order

contains

   !> The product of the 2 x 2 blocks t(:, :, k)^{signs(k)} is m * factor; m is zero or of norm within 2**10 of 1.
   pure subroutine block_product(t, signs, m, factor)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scalar), intent(out) :: m(2, 2)
      type(scaled), intent(out) :: factor
      type(scalar) :: b(2, 2), first(2)
      type(scaled) :: denominator
      integer(int64) :: power
      integer :: k

      m = reshape([one, zero, zero, one], [2, 2])
      power = 0
      do k = 1, size(signs)
         b = t(1:2, 1:2, k)
         if (.not. is_moderate(b, 1.0e20_dp)) call normalize(b, signs(k), power)
         if (signs(k) < 0) then   ! the inverse is the adjugate over the determinant
            call multiply_by(denominator, widen(b(1, 1)*b(2, 2) - b(1, 2)*b(2, 1)))
            first = [b(2, 2), -b(2, 1)]
            b(:, 2) = [-b(1, 2), b(1, 1)]
            b(:, 1) = first
         end if
         first = m(:, 1)*b(1, 1) + m(:, 2)*b(2, 1)
         m(:, 2) = m(:, 1)*b(1, 2) + m(:, 2)*b(2, 2)
         m(:, 1) = first
         if (.not. is_moderate(m, merge(1024.0_dp, 1.0e20_dp, k == size(signs)))) call normalize(m, 1, power)
      end do
      if (denominator%mantissa == 0) then
         factor = to_scaled(1.0_dp, power)/denominator
      else   ! for real data, a real division
         factor = to_scaled(one/narrow(denominator%mantissa), power - denominator%exponent)
      end if
   end subroutine block_product

   pure real(dp) function top(b)
      type(scalar), intent(in) :: b(2, 2)
      top = max(abs1(b(1, 1)), abs1(b(2, 1)), abs1(b(1, 2)), abs1(b(2, 2)))
   end function top

   !> Whether the norm of b is in [1 / limit, limit].
   pure logical function is_moderate(b, limit)
      type(scalar), intent(in) :: b(2, 2)
      real(dp), intent(in) :: limit
      is_moderate = top(b) <= limit .and. top(b) >= 1/limit
   end function is_moderate

   !> Brings the norm of b near 1, and keeps b**sign * 2**power the same.
   pure subroutine normalize(b, sign, power)
      type(scalar), intent(inout) :: b(2, 2)
      integer, intent(in) :: sign
      integer(int64), intent(inout) :: power
      integer :: e

      e = exponent(top(b))
      call scale_by(b, -e)
      power = power + sign*e
   end subroutine normalize

   !> The eigenvalues of a product of 2 x 2 blocks. The second is the nearer to the trailing entry
   !> (Wilkinson's shift); of a real product's conjugate pair, it has the negative imaginary part.
   pure function pair_eigenvalues(t, signs) result(lambda)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled) :: lambda(2), factor
      type(scalar) :: m(2, 2), half_gap, coupling
      complex(dp) :: root, far

      call block_product(t, signs, m, factor)
      half_gap = (m(1, 1) - m(2, 2))/2
      coupling = m(1, 2)*m(2, 1)
      root = widen(half_gap**2 + coupling)
      if (is_complex) then
         root = sqrt(root)
      else   ! a real root is cheaper, which shows in tiny products
         root = cmplx(sqrt(max(root%re, 0.0_dp)), sqrt(max(-root%re, 0.0_dp)), dp)
      end if
      if (.not. is_complex .and. root%im /= 0) then
         root%im = sign(root%im, factor%mantissa%re)
         lambda = to_scaled(m(2, 2) + half_gap + [root, -root])*factor
         return
      end if
      if (real(conjg(root)*half_gap, dp) < 0) root = -root
      far = half_gap + root
      if (far /= 0) far = coupling/far
      lambda = to_scaled([m(1, 1) + far, m(2, 2) - far])*factor
   end function pair_eigenvalues

   !> 2 if a 2 x 2 diagonal block of h starts at index j, else 1.
   pure integer function block_order(h, j)
      type(scalar), intent(in) :: h(:, :)
      integer, intent(in) :: j
      block_order = 1
      if (j < size(h, 1)) then
         if (h(j + 1, j) /= 0) block_order = 2
      end if
   end function block_order

   !> The eigenvalues of a periodic Schur form whose factor `quasi` holds the 2 x 2 blocks.
   pure subroutine schur_eigenvalues(t, signs, quasi, lambda)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:), quasi
      type(scaled), intent(out) :: lambda(:)
      type(scaled) :: products(-1:1)
      integer :: j, k

      j = 1
      do while (j <= size(t, 1))
         if (block_order(t(:, :, quasi), j) == 2) then
            lambda(j:j + 1) = pair_eigenvalues(t(j:j + 1, j:j + 1, :), signs)
            j = j + 2
         else
            products = scaled()
            do k = 1, size(signs)
               call multiply_by(products(signs(k)), widen(t(j, j, k)))
            end do
            lambda(j) = products(1)/products(-1)
            j = j + 1
         end if
      end do
   end subroutine schur_eigenvalues

end module starsylv_eigenvalues

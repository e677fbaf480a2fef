!> The shifts of the periodic QZ iteration, and the vectors that start its sweeps.
module starsylv_shifts
   use starsylv_base, only: dp, int64, power_of_two
   use starsylv_scaled, only: scaled, relative_to, is_zero, log2_modulus
   use starsylv_scalar, only: is_complex, abs1, narrow, zero, one
   use starsylv_eigenvalues, only: block_product, pair_eigenvalues
   use starsylv_updates, only: max_window
   implicit none (type, external)
   private
   public :: trailing_shifts, shifted_column, choose_shifts

contains

   !> The eigenvalues of the trailing 2 x 2 block of the product of the 3 x 3 blocks t. That is not the product of the
   !> factors' trailing blocks: H(2, 1) brings in the first row of the triangular ones. Without that term, pencils
   !> with a graded inverted factor can take hundreds of sweeps.
   pure function trailing_shifts(t, signs) result(shifts)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled) :: shifts(2)
      type(scalar) :: m(2, 3), trailing(2, 2, 1)
      integer(int64) :: power
      real(dp) :: top
      integer :: k

      m = t(2:3, 1:3, 1)
      m(2, 1) = zero
      power = 0
      do k = 2, size(signs)
         if (signs(k) > 0) then
            m(:, 3) = m(:, 1)*t(1, 3, k) + m(:, 2)*t(2, 3, k) + m(:, 3)*t(3, 3, k)
            m(:, 2) = m(:, 1)*t(1, 2, k) + m(:, 2)*t(2, 2, k)
            m(:, 1) = m(:, 1)*t(1, 1, k)
         else
            m(:, 1) = m(:, 1)*(one/t(1, 1, k))
            m(:, 2) = (m(:, 2) - m(:, 1)*t(1, 2, k))*(one/t(2, 2, k))
            m(:, 3) = (m(:, 3) - m(:, 1)*t(1, 3, k) - m(:, 2)*t(2, 3, k))*(one/t(3, 3, k))
         end if
         top = maxval(abs1(m))
         if (top < 1.0e20_dp .and. top > 1.0e-20_dp) cycle
         m = m*power_of_two(-exponent(top))
         power = power + exponent(top)
      end do
      trailing(:, :, 1) = m(:, 2:3)
      shifts = pair_eigenvalues(trailing, [1])
      shifts%exponent = shifts%exponent + power
   end function trailing_shifts

   !> A multiple of (P - shifts(1)) e_1 or of (P - shifts(1)) (P - shifts(2)) e_1, for the product P of t.
   !> The scaled formula for two shifts is that of LAPACK's xLAQR1.
   pure function shifted_column(t, signs, shifts) result(v)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled), intent(in) :: shifts(:)
      type(scalar) :: v(3), m(2, 2)
      type(scaled) :: factor
      complex(dp) :: p(3, 2), sigma(2), weight
      integer(int64) :: power
      real(dp) :: norm

      call block_product(t(1:2, 1:2, 2:), signs(2:), m, factor)
      power = max(factor%exponent, maxval(shifts%exponent, mask=.not. is_zero(shifts)))
      sigma(:size(shifts)) = relative_to(shifts, power)
      weight = relative_to(factor, power)
      p(1:2, 1) = t(1:2, 1, 1)*m(1, 1)*weight
      if (size(shifts) == 1) then
         v = [narrow(p(1, 1) - sigma(1)), narrow(p(2, 1)), zero]
         return
      end if
      p(1:2, 2) = (t(1:2, 1, 1)*m(1, 2) + t(1:2, 2, 1)*m(2, 2))*weight
      p(3, 2) = t(3, 2, 1)*m(2, 2)*weight
      norm = max(taxicab(p(1, 1) - sigma(2)) + taxicab(p(2, 1)), tiny(1.0_dp))
      p(2, 1) = p(2, 1)/norm
      v = narrow([(p(1, 1) - sigma(1))*((p(1, 1) - sigma(2))/norm) + p(1, 2)*p(2, 1), &
                  p(2, 1)*((p(1, 1) - sigma(1)) + (p(2, 2) - sigma(2))), p(2, 1)*p(3, 2)])
   end function shifted_column

   pure real(dp) function taxicab(x)
      complex(dp), intent(in) :: x
      taxicab = abs(x%re) + abs(x%im)
   end function taxicab

   !> Moves the smallest finite values to the front, an even number `count` of about `wanted`, in pairs that
   !> real arithmetic can apply.
   pure subroutine choose_shifts(values, wanted, count)
      type(scaled), intent(inout) :: values(:)
      integer, intent(in) :: wanted
      integer, intent(out) :: count
      type(scaled) :: chosen(max_window), spare
      real(dp) :: moduli(max_window)
      logical :: has_spare
      integer :: j

      moduli(:size(values)) = log2_modulus(values)
      count = 0
      has_spare = .false.
      do while (count < wanted .and. size(values) > 0)
         j = minloc(moduli(:size(values)), 1)   ! of a conjugate pair, the first
         if (moduli(j) == huge(1.0_dp)) exit
         moduli(j) = huge(1.0_dp)
         if (.not. is_complex .and. values(j)%mantissa%im /= 0) then
            moduli(j + 1) = huge(1.0_dp)
            chosen(count + 1:count + 2) = values(j:j + 1)
            count = count + 2
         else if (has_spare) then
            chosen(count + 1:count + 2) = [spare, values(j)]
            count = count + 2
            has_spare = .false.
         else
            spare = values(j)
            has_spare = .true.
         end if
      end do
      values(:count) = chosen(:count)
   end subroutine choose_shifts

end module starsylv_shifts

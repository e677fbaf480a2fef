!> The shifts of the periodic QZ iteration, and the vectors that start its sweeps.
module starsylv_shifts
   use starsylv_base, only: dp, int64, power_of_two
   use starsylv_scaled, only: scaled, to_scaled, relative_to, is_zero, log2_modulus
   use starsylv_scalar, only: is_complex, abs1, quotient, narrow, zero, one
   use starsylv_eigenvalues, only: block_product, pair_eigenvalues
   use starsylv_updates, only: max_window
   implicit none (type, external)
   private
   public :: trailing_shifts, refine_shifts, shifted_column, choose_shifts

   !> The order of the trailing block by which shifts are refined.
   integer, parameter, public :: shift_window = 12

contains

   !> The eigenvalues of the trailing 2 x 2 block of the product of the 3 x 3 blocks t. That is not the product of the
   !> factors' trailing blocks: H(2, 1) brings in the first row of the triangular ones. Without that term, pencils
   !> with a graded inverted factor can take hundreds of sweeps.
   pure function trailing_shifts(t, signs) result(shifts)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled) :: shifts(2)
      type(scalar) :: p(3, 3), trailing(2, 2, 1)
      integer(int64) :: power

      call hessenberg_product(3, t, signs, p, power)
      trailing(:, :, 1) = p(2:, 2:)
      shifts = pair_eigenvalues(trailing, [1])
      shifts%exponent = shifts%exponent + power
   end function trailing_shifts

   !> The product of t is p 2**power.
   pure subroutine hessenberg_product(m, t, signs, p, power)
      integer, intent(in) :: m, signs(:)
      type(scalar), intent(in) :: t(:, :, :)
      type(scalar), intent(out) :: p(m, m)
      integer(int64), intent(out) :: power
      real(dp) :: top
      integer :: i, j, k

      p = zero
      do j = 1, m
         p(:min(m, j + 1), j) = t(:min(m, j + 1), j, 1)
      end do
      power = 0
      do k = 2, size(signs)
         if (signs(k) > 0) then
            do j = m, 1, -1
               p(:, j) = p(:, j)*t(j, j, k)
               do i = 1, j - 1
                  p(:, j) = p(:, j) + p(:, i)*t(i, j, k)
               end do
            end do
         else
            do j = 1, m
               do i = 1, j - 1
                  p(:, j) = p(:, j) - p(:, i)*t(i, j, k)
               end do
               p(:, j) = p(:, j)*(one/t(j, j, k))
            end do
         end if
         top = maxval(abs1(p(m - 1:, :)))
         if (top < 1.0e20_dp .and. top > 1.0e-20_dp) cycle
         p = p*power_of_two(-exponent(top))
         power = power + exponent(top)
      end do
   end subroutine hessenberg_product

   !> Moves the shifts to eigenvalues of the product of t, the trailing blocks of order `shift_window`. That saves a
   !> quarter of the sweeps. A shift from which Newton's method does not converge stays as it is.
   pure subroutine refine_shifts(t, signs, shifts)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled), intent(inout) :: shifts(2)
      integer, parameter :: max_steps = 8
      real(dp), parameter :: small_step = 1.0e-3_dp
      type(scalar) :: p(shift_window, shift_window)
      complex(dp) :: z, change
      integer(int64) :: power
      integer :: which, step

      call hessenberg_product(shift_window, t, signs, p, power)
      do which = 1, 2
         if (which == 1 .and. .not. is_complex) cycle   ! it is the conjugate of the other
         if (is_zero(shifts(which)) .or. abs(shifts(which)%exponent - power) > 100) cycle
         z = relative_to(shifts(which), power)
         do step = 1, max_steps
            change = newton_step(p, z)
            if (.not. taxicab(change) < 1.0e50_dp) exit
            z = z - change
            if (.not. taxicab(change) < small_step*taxicab(z)) cycle
            shifts(which) = to_scaled(z)
            shifts(which)%exponent = shifts(which)%exponent + power
            exit
         end do
      end do
      if (is_complex) return
      shifts(1) = shifts(2)
      shifts(1)%mantissa = conjg(shifts(2)%mantissa)
   end subroutine refine_shifts

   !> f(z) / f'(z) for f = det(p - z), by Hyman's method: with x(m) = 1, all but the first row of (p - z) x = 0 give x,
   !> and that row then gives a multiple of f. Column 1 of r holds the rows so far, and column 2 their derivatives.
   pure complex(dp) function newton_step(p, z)
      type(scalar), intent(in) :: p(shift_window, shift_window)
      complex(dp), intent(in) :: z
      complex(dp) :: r(2, shift_window), x(2)
      integer :: i, j

      r = 0
      x = [1, 0]
      do j = shift_window, 1, -1
         do i = 1, j
            r(:, i) = r(:, i) + p(i, j)*x
         end do
         r(:, j) = r(:, j) - [z*x(1), z*x(2) + x(1)]
         if (j > 1) x = r(:, j)*quotient(-one, p(j, max(1, j - 1)))
      end do
      newton_step = r(1, 1)*conjg(r(2, 1))*(1/(r(2, 1)%re**2 + r(2, 1)%im**2))
   end function newton_step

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

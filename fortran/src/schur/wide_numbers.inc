!> Floating-point numbers with hundreds of digits, and an exponent that cannot overflow.
!>
!> A number is the sum of digits(i) 2**(digit_bits (power - i)). Each digit is a scalar with whole parts of either sign,
!> so short that sums of their products are exact. The power is kept in digits(0), which lets a plain array hold many
!> numbers of just the length that is needed.
module starsylv_wide_numbers
   use starsylv_base, only: dp, int64, power_of_two
   use starsylv_scaled, only: scaled, to_scaled
   use starsylv_scalar, only: is_complex, conj, narrow, widen, zero, one
   implicit none (type, external)
   private
   public :: wide, to_wide, rounded, power_of, add_products, dot, conjugated, reciprocal, reciprocal_root
   public :: operator(+), operator(-), operator(*)

   integer, parameter, public :: digit_bits = 23, max_length = 127
   integer, parameter, public :: zero_power = -2**29
   real(dp), parameter :: radix = 2.0_dp**digit_bits
   integer, parameter :: group = 8/REALS_PER_SCALAR   !< digits of a product that are summed side by side

   type :: wide
      integer :: length
      type(scalar) :: digits(0:max_length)
   end type wide

   interface operator(+)
      module procedure plus
   end interface operator(+)
   interface operator(-)
      module procedure minus, negated
   end interface operator(-)
   interface operator(*)
      module procedure times
   end interface operator(*)

contains

   !> Adding a number this large drops the fraction.
   elemental function nearest_whole(x)
      type(scalar), intent(in) :: x
      type(scalar) :: nearest_whole
      type(scalar), parameter :: large = 1.5_dp*2.0_dp**52*merge((1, 1), (1, 0), is_complex)
      nearest_whole = (x + large) - large
   end function nearest_whole

   elemental integer function power_of(first_digit)
      type(scalar), intent(in) :: first_digit
      power_of = int(first_digit)
   end function power_of

   !> z <- the number whose digits are the whole numbers `sums`, of any size, counted from `power`.
   pure subroutine normalize(length, sums, power, z)
      integer, intent(in) :: length, power
      type(scalar), intent(inout) :: sums(-1:length + 1)   !< the first two are room for the carries
      type(scalar), intent(out) :: z(0:length)
      type(scalar) :: carries(0:max_length + 1)
      integer :: pass, first, last

      sums(-1:0) = zero
      do pass = 1, 2
         carries(:length + 1) = nearest_whole(sums(0:)*(1/radix))
         sums(0:length) = (sums(0:length) - carries(:length)*radix) + carries(1:length + 1)
         sums(length + 1) = sums(length + 1) - carries(length + 1)*radix
         sums(-1) = sums(-1) + carries(0)
      end do
      do first = -1, length + 1
         if (sums(first) /= zero) exit
      end do
      last = min(first + length - 1, length + 1)
      z(0) = merge(power + 1 - first, zero_power, first <= last)
      z(1:last - first + 1) = sums(first:last)
      z(last - first + 2:) = zero
   end subroutine normalize

   !> z <- a x + b y, which is all the arithmetic there is.
   pure subroutine add_products(length, a, x, b, y, z)
      integer, intent(in) :: length
      type(scalar), intent(in), dimension(0:length) :: a, x, b, y
      type(scalar), intent(out) :: z(0:length)
      type(scalar) :: sums(-1:max_length + group)
      integer :: powers(2)

      powers = [power_of(a(0)) + power_of(x(0)), power_of(b(0)) + power_of(y(0))]
      sums(:length + group) = zero
      if (powers(1) > zero_power/2) call convolve(a, x, maxval(powers) - powers(1), sums)
      if (powers(2) > zero_power/2) call convolve(b, y, maxval(powers) - powers(2), sums)
      call normalize(length, sums, maxval(powers) - 1, z)

   contains

      !> Adds the digits of u v to the sums, so many places to the right.
      pure subroutine convolve(u, v, places, sums)
         type(scalar), intent(in) :: u(0:length), v(0:length)
         integer, intent(in) :: places
         type(scalar), intent(inout) :: sums(-1:*)
         type(scalar) :: padded(1 - group:max_length + group), part(group)
         integer :: first, i

         padded(:0) = zero
         padded(1:length) = v(1:)
         padded(length + 1:length + group) = zero
         do first = 1, length + 1 - places, group
            part = zero
            do i = 1, min(length, first + group - 1)
               part = part + u(i)*padded(first + 1 - i:first + group - i)
            end do
            sums(places + first:places + first + group - 1) = sums(places + first:places + first + group - 1) + part
         end do
      end subroutine convolve

   end subroutine add_products

   !> A finite x, exactly.
   pure type(wide) function to_wide(x, length) result(z)
      type(scaled), intent(in) :: x
      integer, intent(in) :: length
      type(scalar) :: sums(-1:max_length + 1), rest
      integer :: shift, i

      shift = int(modulo(x%exponent, int(digit_bits, int64)))
      rest = narrow(x%mantissa)*power_of_two(shift)
      sums(:length + 1) = zero
      do i = 1, length + 1
         sums(i) = nearest_whole(rest)
         rest = (rest - sums(i))*radix
         if (rest == zero) exit
      end do
      z%length = length
      call normalize(length, sums, int((x%exponent - shift)/digit_bits) + 1, z%digits)
   end function to_wide

   pure type(scaled) function rounded(x)
      type(wide), intent(in) :: x
      rounded = to_scaled(widen(x%digits(1) + (x%digits(2) + (x%digits(3) + x%digits(4)/radix)/radix)/radix), &
                          digit_bits*(power_of(x%digits(0)) - 1_int64))
   end function rounded

   !> a x + b y
   elemental type(wide) function dot(a, x, b, y) result(z)
      type(wide), intent(in) :: a, x, b, y
      z%length = a%length
      call add_products(a%length, a%digits, x%digits, b%digits, y%digits, z%digits)
   end function dot

   elemental type(wide) function times(x, y) result(z)
      type(wide), intent(in) :: x, y
      z = dot(x, y, to_wide(to_scaled(zero), x%length), y)
   end function times

   elemental type(wide) function plus(x, y) result(z)
      type(wide), intent(in) :: x, y
      type(wide) :: unit
      unit = to_wide(to_scaled(one), x%length)
      z = dot(unit, x, unit, y)
   end function plus

   elemental type(wide) function negated(x) result(z)
      type(wide), intent(in) :: x
      z%length = x%length
      z%digits(0) = x%digits(0)
      z%digits(1:x%length) = -x%digits(1:x%length)
   end function negated

   elemental type(wide) function minus(x, y) result(z)
      type(wide), intent(in) :: x, y
      z = x + (-y)
   end function minus

   elemental type(wide) function conjugated(x) result(z)
      type(wide), intent(in) :: x
      z%length = x%length
      z%digits(:x%length) = conj(x%digits(:x%length))
   end function conjugated

   !> 1 / sqrt(x) for a positive x. Each of Newton's steps doubles the digits that are right, and uses no more.
   elemental type(wide) function reciprocal_root(x) result(y)
      type(wide), intent(in) :: x
      type(wide) :: unit, half
      type(scaled) :: start
      integer :: bits, odd

      start = rounded(x)
      odd = int(modulo(start%exponent, 2_int64))
      y = to_wide(to_scaled(1/sqrt(start%mantissa%re*(1 + odd)), (odd - start%exponent)/2), x%length)
      unit = to_wide(to_scaled(one), x%length)
      half = to_wide(to_scaled(one/2), x%length)
      bits = 48
      do while (bits < digit_bits*x%length)
         bits = 2*bits
         y%length = min(x%length, bits/digit_bits + 3)
         y = dot(y, unit, y*half, dot(-(y*y), x, unit, unit))
         y%digits(y%length + 1:x%length) = zero
      end do
   end function reciprocal_root

   elemental type(wide) function reciprocal(x) result(y)
      type(wide), intent(in) :: x
      y = reciprocal_root(x*conjugated(x))
      y = y*y*conjugated(x)
   end function reciprocal

end module starsylv_wide_numbers

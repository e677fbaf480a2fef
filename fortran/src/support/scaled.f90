!> Complex numbers as mantissa * 2**exponent, for the eigenvalues of long products.
module starsylv_scaled
   use, intrinsic :: ieee_arithmetic, only: ieee_value, ieee_positive_inf, ieee_quiet_nan
   use starsylv_base, only: dp, int64
   implicit none (type, external)
   private
   public :: scaled, to_scaled, to_complex, relative_to, multiply_by, log2_modulus, is_zero, conjugate
   public :: operator(*), operator(/), operator(+), operator(-)

   !> mantissa / denominator * 2**exponent. The denominator is 1, or 0 for infinity and for 0/0.
   !> A normalized mantissa is 0 or has its larger part in [1/2, 1).
   type :: scaled
      complex(dp) :: mantissa = (1.0_dp, 0.0_dp)
      real(dp) :: denominator = 1.0_dp
      integer(int64) :: exponent = 0
   end type scaled

   interface to_scaled
      module procedure from_real, from_complex
   end interface to_scaled
   interface operator(*)
      module procedure times
   end interface operator(*)
   interface operator(/)
      module procedure over
   end interface operator(/)
   interface operator(+)
      module procedure plus
   end interface operator(+)
   interface operator(-)
      module procedure minus
   end interface operator(-)

contains

   elemental type(scaled) function from_complex(z, power) result(x)
      complex(dp), intent(in) :: z
      integer(int64), intent(in), optional :: power
      real(dp) :: largest
      integer :: e

      largest = max(abs(z%re), abs(z%im))
      x = scaled(z, 1.0_dp, 0)
      if (largest == 0) return
      e = int(shiftr(transfer(largest, 0_int64), 52)) - 1022   ! EXPONENT for a normal number, without a call
      if (abs(e) > 1000) e = exponent(largest)
      x%mantissa = shifted(z, -e)
      x%exponent = e
      if (present(power)) x%exponent = e + power
   end function from_complex

   elemental type(scaled) function from_real(a, power) result(x)
      real(dp), intent(in) :: a
      integer(int64), intent(in), optional :: power
      x = from_complex(cmplx(a, kind=dp), power)
   end function from_real

   elemental type(scaled) function times(x, y) result(z)
      type(scaled), intent(in) :: x, y
      z = from_complex(x%mantissa*y%mantissa, x%exponent + y%exponent)
      if (x%denominator*y%denominator == 0) z = scaled(merge(0, 1, is_zero(z)), 0.0_dp, 0)
   end function times

   elemental type(scaled) function over(x, y) result(z)
      type(scaled), intent(in) :: x, y
      if (is_zero(y) .or. x%denominator*y%denominator == 0) then
         z = x*scaled(y%denominator, merge(0, 1, is_zero(y)), 0)
      else
         z = from_complex(x%mantissa/y%mantissa, x%exponent - y%exponent)
      end if
   end function over

   !> For finite numbers.
   elemental type(scaled) function plus(x, y) result(z)
      type(scaled), intent(in) :: x, y
      integer(int64) :: power
      power = max(x%exponent, y%exponent)
      if (is_zero(x)) power = y%exponent
      if (is_zero(y)) power = x%exponent
      z = from_complex(relative_to(x, power) + relative_to(y, power), power)
   end function plus

   elemental type(scaled) function minus(x, y) result(z)
      type(scaled), intent(in) :: x, y
      z = x + scaled(-y%mantissa, y%denominator, y%exponent)
   end function minus

   elemental type(scaled) function conjugate(x)
      type(scaled), intent(in) :: x
      conjugate = scaled(conjg(x%mantissa), x%denominator, x%exponent)
   end function conjugate

   !> x <- x * z for a finite x. It normalizes only when needed, to keep long products cheap.
   elemental subroutine multiply_by(x, z)
      type(scaled), intent(inout) :: x
      complex(dp), intent(in) :: z
      complex(dp) :: product
      real(dp) :: magnitude

      product = x%mantissa*z
      magnitude = abs(product%re) + abs(product%im)
      if (magnitude > 1.0e-100_dp .and. magnitude < 1.0e100_dp) then
         x%mantissa = product
      else
         x = x*from_complex(z)
      end if
   end subroutine multiply_by

   !> True for 0 and for 0/0.
   elemental logical function is_zero(x)
      type(scaled), intent(in) :: x
      is_zero = x%mantissa == 0
   end function is_zero

   elemental real(dp) function log2_modulus(x)
      type(scaled), intent(in) :: x
      if (x%denominator == 0) then
         log2_modulus = huge(1.0_dp)
      else if (is_zero(x)) then
         log2_modulus = -huge(1.0_dp)
      else
         log2_modulus = real(x%exponent, dp) + log(abs(x%mantissa))/log(2.0_dp)
      end if
   end function log2_modulus

   !> x / 2**power for a finite x. It underflows to 0 and overflows to infinity.
   elemental complex(dp) function relative_to(x, power)
      type(scaled), intent(in) :: x
      integer(int64), intent(in) :: power
      relative_to = shifted(x%mantissa, int(max(-2000_int64, min(2000_int64, x%exponent - power))))
   end function relative_to

   !> z * 2**e. Every QZ sweep needs a dozen of these, so the usual case calls nothing.
   elemental complex(dp) function shifted(z, e)
      complex(dp), intent(in) :: z
      integer, intent(in) :: e
      real(dp) :: factor

      if (abs(e) > 1000) then
         shifted = cmplx(scale(z%re, e), scale(z%im, e), dp)
      else
         factor = transfer(shiftl(int(e + 1023, int64), 52), factor)
         shifted = cmplx(z%re*factor, z%im*factor, dp)
      end if
   end function shifted

   !> The nearest floating-point number: infinity for 1/0 and NaN for 0/0.
   elemental complex(dp) function to_complex(x)
      type(scaled), intent(in) :: x
      if (x%denominator /= 0) then
         to_complex = relative_to(x, 0_int64)
      else if (is_zero(x)) then
         to_complex = ieee_value(1.0_dp, ieee_quiet_nan)
      else
         to_complex = ieee_value(1.0_dp, ieee_positive_inf)
      end if
   end function to_complex

end module starsylv_scaled

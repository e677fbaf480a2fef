!> The few operations that differ between real and complex scalars.
module starsylv_scalar
   use, intrinsic :: iso_c_binding, only: c_ptr, c_size_t, c_loc
   use starsylv_base, only: dp, int64, power_of_two, transposes, conjugates
   implicit none (type, external)
   private
   public :: conj, conj_if, abs1, abs2, divided, quotient, narrow, widen, largest, peak, sum_of_squares, scale_by
   public :: set_identity, adjoint_copy, starred_copy, is_hermitian, make_hermitian, fill_random
   public :: prefer_huge_pages, aligned

   logical, parameter, public :: is_complex = REALS_PER_SCALAR == 2
   type(scalar), parameter, public :: zero = 0.0_dp, one = 1.0_dp

   !> Long sums are split so many ways, so that no addition waits for the last.
   integer, parameter :: ways = 8/REALS_PER_SCALAR

   interface
      subroutine advise(start, bytes) bind(c, name="starsylv_prefer_huge_pages")
         import :: c_ptr, c_size_t
         implicit none (type, external)
         type(c_ptr), value, intent(in) :: start
         integer(c_size_t), value, intent(in) :: bytes
      end subroutine advise
   end interface

contains

   elemental function conj(x)
      type(scalar), value, intent(in) :: x
      type(scalar) :: conj
#if REALS_PER_SCALAR == 2
      conj = conjg(x)
#else
      conj = x
#endif
   end function conj

   elemental function conj_if(x, conjugated)
      type(scalar), value, intent(in) :: x
      logical, value, intent(in) :: conjugated
      type(scalar) :: conj_if
      conj_if = x
      if (conjugated) conj_if = conj(x)
   end function conj_if

   !> A cheap modulus that cannot overflow: the larger of the two parts.
   elemental real(dp) function abs1(x)
      type(scalar), value, intent(in) :: x
#if REALS_PER_SCALAR == 2
      abs1 = max(abs(x%re), abs(x%im))
#else
      abs1 = abs(x)
#endif
   end function abs1

   elemental real(dp) function abs2(x)
      type(scalar), value, intent(in) :: x
#if REALS_PER_SCALAR == 2
      abs2 = x%re**2 + x%im**2
#else
      abs2 = x**2
#endif
   end function abs2

   elemental function divided(x, a)
      type(scalar), intent(in) :: x
      real(dp), intent(in) :: a
      type(scalar) :: divided
#if REALS_PER_SCALAR == 2
      divided = cmplx(x%re/a, x%im/a, dp)
#else
      divided = x/a
#endif
   end function divided

   !> x / y where |y|^2 is in range, without the care that makes complex division slow.
   elemental function quotient(x, y)
      type(scalar), intent(in) :: x, y
      type(scalar) :: quotient
#if REALS_PER_SCALAR == 2
      quotient = x*conj(y)*(1/abs2(y))
#else
      quotient = x/y
#endif
   end function quotient

   !> z as a scalar: its real part in real arithmetic.
   elemental function narrow(z)
      complex(dp), intent(in) :: z
      type(scalar) :: narrow
#if REALS_PER_SCALAR == 2
      narrow = z
#else
      narrow = z%re
#endif
   end function narrow

   elemental complex(dp) function widen(x)
      type(scalar), intent(in) :: x
      widen = x
   end function widen

   !> The largest abs1 of the entries, 0 if there are none.
   real(dp) function largest(a) result(top)
      type(scalar), intent(in) :: a(:, :)
      real(dp) :: poison
      call scan_matrix(a, top, poison)
   end function largest

   !> Like `largest`, but NaN if an entry is not finite.
   real(dp) function peak(a) result(top)
      type(scalar), intent(in) :: a(:, :)
      real(dp) :: poison
      call scan_matrix(a, top, poison)
      top = top + poison
   end function peak

   !> `poison` is 0, or NaN if an entry is not finite.
   pure subroutine scan_matrix(a, top, poison)
      type(scalar), intent(in) :: a(:, :)
      real(dp), intent(out) :: top, poison
      integer :: j

      top = 0
      poison = 0
      if (is_contiguous(a)) then
         call scan_vector(size(a, kind=int64), a, top, poison)
         return
      end if
      do j = 1, size(a, 2)
         call scan_vector(size(a, 1, int64), a(:, j), top, poison)
      end do
   end subroutine scan_matrix

   pure subroutine scan_vector(count, a, top, poison)
      integer(int64), value, intent(in) :: count
      type(scalar), intent(in) :: a(count)
      real(dp), intent(inout) :: top, poison
      type(scalar) :: zeros(ways)
      real(dp) :: tops(ways)
      integer(int64) :: i, l

      tops = 0
      zeros = zero
      do i = 0, count - ways, ways
         !$omp simd
         do l = 1, ways
            tops(l) = max(tops(l), abs1(a(i + l)))
            zeros(l) = zeros(l) + (a(i + l) - a(i + l))
         end do
      end do
      do l = 1, ways
         top = max(top, tops(l))
      end do
      poison = poison + abs2(sum(zeros))
      do l = i + 1, count
         top = max(top, abs1(a(l)))
         poison = poison + abs2(a(l) - a(l))
      end do
   end subroutine scan_vector

   pure real(dp) function sum_of_squares(count, a) result(total)
      integer(int64), value, intent(in) :: count
      type(scalar), intent(in) :: a(count)
      real(dp) :: sums(ways)
      integer(int64) :: i, l

      total = 0
      i = 0
      if (count >= 2*ways) then
         sums = 0
         do i = 0, count - ways, ways
            !$omp simd
            do l = 1, ways
               sums(l) = sums(l) + abs2(a(i + l))
            end do
         end do
         total = sum(sums(:ways/2) + sums(ways/2 + 1:))
      end if
      do l = i + 1, count
         total = total + abs2(a(l))
      end do
   end function sum_of_squares

   !> b <- a^H, or a^T, a tile at a time.
   pure subroutine adjoint_copy(a, b, conjugated)
      type(scalar), intent(in) :: a(:, :)
      type(scalar), intent(out) :: b(:, :)
      logical, intent(in) :: conjugated
      integer :: i, j, top

      do top = 1, size(b, 1) - 7, 8
         do j = 1, size(b, 2)
            !GCC$ unroll 8
            do i = 0, 7
               b(top + i, j) = conj_if(a(j, top + i), conjugated)
            end do
         end do
      end do
      do i = top, size(b, 1)
         b(i, :) = conj_if(a(:, i), conjugated)
      end do
   end subroutine adjoint_copy

   !> b <- star(a)
   pure subroutine starred_copy(a, star, b)
      type(scalar), intent(in) :: a(:, :)
      integer, intent(in) :: star
      type(scalar), intent(out) :: b(:, :)
      if (transposes(star)) then
         call adjoint_copy(a, b, conjugates(star))
      else if (conjugates(star)) then
         b = conj(a)
      else
         b = a
      end if
   end subroutine starred_copy

   !> Whether a = a^H exactly, or with `sign`, a = sign a^H. Whole tiles keep the rows in the cache.
   pure logical function is_hermitian(a, sign)
      type(scalar), intent(in) :: a(:, :)
      integer, intent(in), optional :: sign
      real(dp) :: factor
      integer :: i, j, top

      factor = 1
      if (present(sign)) factor = sign
      is_hermitian = .false.
      if (size(a, 1) /= size(a, 2)) return
      do top = 1, size(a, 1), 8
         do j = top, size(a, 1)
            do i = top, min(j, top + 7)
               if (a(i, j) /= factor*conj(a(j, i))) return
            end do
         end do
      end do
      is_hermitian = .true.
   end function is_hermitian

   !> x <- (x + sign x^H) / 2
   pure subroutine make_hermitian(x, sign)
      type(scalar), intent(inout) :: x(:, :)
      integer, intent(in) :: sign
      integer :: i, j, top

      do top = 1, size(x, 1), 8
         do j = top, size(x, 1)
            do i = top, min(j, top + 7)
               x(i, j) = x(i, j) + (sign*conj(x(j, i))/2 - x(i, j)/2)
               if (i == j) x(i, j) = real(x(i, j), dp)*max(sign, 0)
               if (i /= j) x(j, i) = sign*conj(x(i, j))
            end do
         end do
      end do
   end subroutine make_hermitian

   !> a <- a * 2**e, exactly unless the result leaves the floating-point range.
   pure subroutine scale_by(a, e)
      type(scalar), intent(inout) :: a(:, :)
      integer, intent(in) :: e
      integer :: rest, step
      rest = max(-3000, min(3000, e))
      do while (rest /= 0)
         step = max(-1000, min(1000, rest))
         a = a*power_of_two(step)
         rest = rest - step
      end do
   end subroutine scale_by

   pure subroutine set_identity(a)
      type(scalar), intent(out) :: a(:, :)
      integer :: j
      do j = 1, size(a, 2)
         a(:, j) = zero
         a(j, j) = one
      end do
   end subroutine set_identity

   !> Pseudorandom numbers of variance 1 (Marsaglia's xorshift), the same for the same seed. None is near zero.
   pure subroutine fill_random(x, count, seed)
      integer(int64), intent(in) :: count
      type(scalar), intent(out) :: x(count)
      integer, intent(in), optional :: seed
      integer(int64) :: state, i
      real(dp), parameter :: unit_variance = sqrt(1.0_dp/REALS_PER_SCALAR)
      real(dp) :: parts(2)

      state = 6364136223846793005_int64
      if (present(seed)) then   ! the generator is linear in its bits, so the seed is mixed by multiplication
         i = iand(seed*2654435761_int64, 2147483647_int64)
         state = ieor(state, ieor(i, shiftr(i, 15))*2246822519_int64)
      end if
      do i = 1, count
         state = ieor(state, shiftl(state, 13))
         state = ieor(state, shiftr(state, 7))
         state = ieor(state, shiftl(state, 17))
         parts = real([shifta(state, 32), shifta(shiftl(state, 32), 32)], dp)*2.0_dp**(-31)
         parts = (parts + sign(0.46_dp, parts))*unit_variance
         x(i) = narrow(cmplx(parts(1), parts(2), dp))
      end do
   end subroutine fill_random

   !> To be called on a freshly allocated array of `count` scalars.
   subroutine prefer_huge_pages(a, count)
      integer(int64), intent(in) :: count
      type(scalar), intent(in), target :: a(count)
      if (count > 250000) call advise(c_loc(a), int(count*8*REALS_PER_SCALAR, c_size_t))
   end subroutine prefer_huge_pages

   !> The index of the first entry of `store` that starts a cache line.
   integer function aligned(store)
      type(scalar), intent(in), target :: store(*)
      aligned = 1 + int(modulo(-transfer(c_loc(store), 0_int64), 64_int64))/(8*REALS_PER_SCALAR)
   end function aligned

end module starsylv_scalar

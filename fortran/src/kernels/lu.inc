!> LU factorization with partial pivoting, and division from the right, which works on whole columns. Both recurse, so
!> that matrix products do nearly all the work. A singular matrix gives results that are not finite.
module starsylv_lu
   use starsylv_base, only: dp
   use starsylv_context, only: call_context
   use starsylv_scalar, only: abs1, one
   use starsylv_products, only: multiply
   implicit none (type, external)
   private
   public :: factor_lu, divide_by_lu

   !> The recursion ends at this many columns.
   integer, parameter :: narrow = 8

contains

   !> Where to split n columns: near the middle, at a multiple of `narrow`.
   pure integer function middle(n)
      integer, intent(in) :: n
      middle = narrow*((n + narrow)/(2*narrow))
   end function middle

   !> P a = L U, in place. Step j exchanges the rows j and pivots(j).
   subroutine factor_lu(a, pivots, context)
      type(scalar), intent(inout), contiguous :: a(:, :)
      integer, intent(out) :: pivots(:)
      type(call_context), intent(in) :: context
      call factor_columns(a, 1, size(a, 2), pivots, context)
   end subroutine factor_lu

   recursive subroutine factor_columns(a, first, last, pivots, context)
      type(scalar), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: first, last
      integer, intent(inout) :: pivots(:)
      type(call_context), intent(in) :: context
      integer :: half, j, l

      if (last - first >= narrow) then
         half = first - 1 + middle(last - first + 1)
         call factor_columns(a, first, half, pivots, context)
         call exchange_rows(a(:, half + 1:last), first, half, pivots)
         call solve_unit_lower(a, first, half, half + 1, last, context)
         call multiply("N", "N", a(half + 1:, first:half), a(first:half, half + 1:last), a(half + 1:, half + 1:last), &
                       context, add=-one)
         call factor_columns(a, half + 1, last, pivots, context)
         call exchange_rows(a(:, first:half), half + 1, last, pivots)
         return
      end if
      do j = first, last
         pivots(j) = j - 1 + place_of_largest(a(j:, j))
         call exchange_rows(a(:, first:last), j, j, pivots)
         call divide_column(a(j + 1:, j), a(j, j))
         do l = j + 1, last
            call subtract(a(j, l), a(j + 1:, j), a(j + 1:, l))
         end do
      end do
   end subroutine factor_columns

   pure integer function place_of_largest(v) result(place)
      type(scalar), intent(in), contiguous :: v(:)
      real(dp) :: top
      integer :: i

      top = 0
      !$omp simd reduction(max:top)
      do i = 1, size(v)
         top = max(top, abs1(v(i)))
      end do
      do place = 1, size(v) - 1
         if (abs1(v(place)) == top) return
      end do
   end function place_of_largest

   pure subroutine exchange_rows(a, first, last, pivots)
      type(scalar), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: first, last, pivots(:)
      type(scalar) :: held
      integer :: i, l

      do i = first, last
         if (pivots(i) == i) cycle
         do l = 1, size(a, 2)
            held = a(i, l)
            a(i, l) = a(pivots(i), l)
            a(pivots(i), l) = held
         end do
      end do
   end subroutine exchange_rows

   pure subroutine divide_column(v, pivot)
      type(scalar), intent(inout), contiguous :: v(:)
      type(scalar), value, intent(in) :: pivot
      type(scalar) :: reciprocal
      reciprocal = 1/pivot
      v = v*reciprocal
   end subroutine divide_column

   !> y <- y - alpha x
   pure subroutine subtract(alpha, x, y)
      type(scalar), value, intent(in) :: alpha
      type(scalar), intent(in), contiguous :: x(:)
      type(scalar), intent(inout), contiguous :: y(:)
      y = y - alpha*x
   end subroutine subtract

   !> The rows first..last of the columns left..right, by the L in the same rows.
   recursive subroutine solve_unit_lower(a, first, last, left, right, context)
      type(scalar), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: first, last, left, right
      type(call_context), intent(in) :: context
      integer :: half, i, j, l

      if (last - first >= narrow) then
         half = first - 1 + middle(last - first + 1)
         call solve_unit_lower(a, first, half, left, right, context)
         call multiply("N", "N", a(half + 1:last, first:half), a(first:half, left:right), &
                       a(half + 1:last, left:right), context, add=-one)
         call solve_unit_lower(a, half + 1, last, left, right, context)
         return
      end if
      do j = first, last - 1
         do i = j + 1, last
            do l = left, right
               a(i, l) = a(i, l) - a(i, j)*a(j, l)
            end do
         end do
      end do
   end subroutine solve_unit_lower

   !> b <- b a^-1 = b U^-1 L^-1 P
   subroutine divide_by_lu(lu, pivots, b, context)
      type(scalar), intent(in), contiguous :: lu(:, :)
      integer, intent(in) :: pivots(:)
      type(scalar), intent(inout), contiguous :: b(:, :)
      type(call_context), intent(in) :: context
      type(scalar) :: held
      integer :: i, j

      call divide_by_triangle(lu, 1, size(lu, 1), .true., b, context)
      call divide_by_triangle(lu, 1, size(lu, 1), .false., b, context)
      do j = size(lu, 1), 1, -1
         if (pivots(j) == j) cycle
         do i = 1, size(b, 1)
            held = b(i, j)
            b(i, j) = b(i, pivots(j))
            b(i, pivots(j)) = held
         end do
      end do
   end subroutine divide_by_lu

   !> The columns first..last of b, by that diagonal block of U if `is_upper`, and else of L.
   recursive subroutine divide_by_triangle(lu, first, last, is_upper, b, context)
      type(scalar), intent(in), contiguous :: lu(:, :)
      integer, intent(in) :: first, last
      logical, intent(in) :: is_upper
      type(scalar), intent(inout), contiguous :: b(:, :)
      type(call_context), intent(in) :: context
      integer :: half, j, l

      half = first - 1 + middle(last - first + 1)
      if (last - first >= narrow .and. is_upper) then
         call divide_by_triangle(lu, first, half, is_upper, b, context)
         call multiply("N", "N", b(:, first:half), lu(first:half, half + 1:last), b(:, half + 1:last), context, -one)
         call divide_by_triangle(lu, half + 1, last, is_upper, b, context)
      else if (last - first >= narrow) then
         call divide_by_triangle(lu, half + 1, last, is_upper, b, context)
         call multiply("N", "N", b(:, half + 1:last), lu(half + 1:last, first:half), b(:, first:half), context, -one)
         call divide_by_triangle(lu, first, half, is_upper, b, context)
      else if (is_upper) then
         do j = first, last
            do l = first, j - 1
               call subtract(lu(l, j), b(:, l), b(:, j))
            end do
            call divide_column(b(:, j), lu(j, j))
         end do
      else
         do j = last - 1, first, -1
            do l = j + 1, last
               call subtract(lu(l, j), b(:, l), b(:, j))
            end do
         end do
      end if
   end subroutine divide_by_triangle

end module starsylv_lu

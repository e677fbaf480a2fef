!> Products and quotients of upper triangular matrices, by matrix products that leave out most of the zeros.
module starsylv_triangular_products
   use starsylv_base, only: dp
   use starsylv_tuning, only: tuning
   use starsylv_scalar, only: zero, one
   use starsylv_products, only: multiply
   implicit none (type, external)
   private
   public :: multiply_by_triangle, divide_triangle

   !> The rows of the right operand that are taken at a time, and the order of a substitution without products.
   integer, parameter :: band = 48, leaf = 6

contains

   !> c <- a b. The zeros below the diagonal of a are left out too, if it has them.
   subroutine multiply_by_triangle(a, b, c, options)
      type(scalar), intent(in) :: a(:, :), b(:, :)
      type(scalar), intent(out) :: c(:, :)
      type(tuning), intent(in) :: options
      integer :: n, first, last, height

      n = size(a, 1)
      c = zero
      do first = 1, n, band
         last = min(n, first + band - 1)
         height = merge(n, last, any(a(last + 1:, first:last) /= 0))
         call multiply("N", "N", a(:height, first:last), b(first:last, first:), c(:height, first:), options, add=one)
      end do
   end subroutine multiply_by_triangle

   !> b <- a^-1 b, by back substitution.
   subroutine divide_triangle(a, b, options)
      type(scalar), intent(in) :: a(:, :)
      type(scalar), intent(inout) :: b(:, :)
      type(tuning), intent(in) :: options
      integer :: first, last

      do first = 1 + band*((size(a, 1) - 1)/band), 1, -band
         last = min(size(a, 1), first + band - 1)
         call substitute(a(first:last, first:last), b(first:last, first:), options)
         call multiply("N", "N", a(:first - 1, first:last), b(first:last, first:), b(:first - 1, first:), options, &
                       add=-one)
      end do
   end subroutine divide_triangle

   !> The same for a full b.
   recursive subroutine substitute(a, b, options)
      type(scalar), intent(in) :: a(:, :)
      type(scalar), intent(inout) :: b(:, :)
      type(tuning), intent(in) :: options
      type(scalar) :: inverse
      integer :: half, i, j

      if (size(a, 1) <= leaf) then
         do i = size(a, 1), 1, -1
            inverse = one/a(i, i)
            do j = 1, size(b, 2)
               b(i, j) = (b(i, j) - sum(a(i, i + 1:)*b(i + 1:, j)))*inverse
            end do
         end do
         return
      end if
      half = size(a, 1)/2
      call substitute(a(half + 1:, half + 1:), b(half + 1:, :), options)
      call multiply("N", "N", a(:half, half + 1:), b(half + 1:, :), b(:half, :), options, add=-one)
      call substitute(a(:half, :half), b(:half, :), options)
   end subroutine substitute

end module starsylv_triangular_products

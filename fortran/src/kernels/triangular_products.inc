!> Products, quotients and Gram factors of upper triangular matrices, by matrix products that leave out most zeros.
module starsylv_triangular_products
   use starsylv_base, only: dp
   use starsylv_tuning, only: tuning
   use starsylv_scalar, only: conj, abs1, zero, one
   use starsylv_products, only: multiply
   implicit none (type, external)
   private
   public :: multiply_by_triangle, divide_triangle, factor_gram

   !> The rows of the right operand that are taken at a time, and the order of a substitution without products.
   integer, parameter :: band = 24, leaf = 6

contains

   !> c <- a b
   subroutine multiply_by_triangle(a, b, c, options)
      type(scalar), intent(in) :: a(:, :), b(:, :)
      type(scalar), intent(out) :: c(:, :)
      type(tuning), intent(in) :: options
      integer :: n, first, last

      n = size(a, 1)
      c = zero
      do first = 1, n, band
         last = min(n, first + band - 1)
         call multiply("N", "N", a(:last, first:last), b(first:last, first:), c(:last, first:), options, add=one)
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

   !> The Cholesky factor r of x^H x + shift I, in its upper triangle only.
   subroutine factor_gram(x, shift, r, options)
      type(scalar), intent(in) :: x(:, :)
      real(dp), intent(in) :: shift
      type(scalar), intent(out) :: r(:, :)
      type(tuning), intent(in) :: options
      integer :: first, last, j

      do first = 1, size(x, 1), band
         last = min(size(x, 1), first + band - 1)
         call multiply("C", "N", x(:last, first:last), x(:last, first:), r(first:last, first:), options)
         do j = first, last
            r(j, j) = r(j, j) + shift
         end do
         call multiply("C", "N", r(:first - 1, first:last), r(:first - 1, first:), r(first:last, first:), options, &
                       add=-one)
         call eliminate(r(first:last, first:), options)
      end do
   end subroutine factor_gram

   !> Turns the leading rows of a positive definite matrix into those of its Cholesky factor.
   recursive subroutine eliminate(r, options)
      type(scalar), intent(inout) :: r(:, :)
      type(tuning), intent(in) :: options
      integer :: half, i, j

      if (size(r, 1) <= leaf) then
         do i = 1, size(r, 1)
            do j = i, size(r, 2)
               r(i, j) = r(i, j) - sum(conj(r(:i - 1, i))*r(:i - 1, j))
            end do
            r(i, i:) = r(i, i:)*(1/sqrt(abs1(r(i, i))))
         end do
         return
      end if
      half = size(r, 1)/2
      call eliminate(r(:half, :), options)
      call multiply("C", "N", r(:half, half + 1:size(r, 1)), r(:half, half + 1:), r(half + 1:, half + 1:), options, &
                    add=-one)
      call eliminate(r(half + 1:, half + 1:), options)
   end subroutine eliminate

end module starsylv_triangular_products

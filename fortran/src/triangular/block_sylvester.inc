!> T X + X S = E, for a small T in Schur form and one diagonal block S. Such systems end the recursion of Hammarling's
!> method, and are solved sooner than the general back substitution could be set up.
module starsylv_block_sylvester
   use starsylv_base, only: dp
   use starsylv_scalar, only: abs1, zero
   implicit none (type, external)
   private
   public :: solve_block_column

   real(dp), parameter :: zero_pivot = 1.0e-150_dp

contains

   !> Overwrites E with X. `pair` says where a 2 x 2 block of T starts.
   pure subroutine solve_block_column(t, pair, s, x)
      type(scalar), intent(in) :: t(:, :), s(:, :)
      logical, intent(in) :: pair(:)
      type(scalar), intent(inout) :: x(:, :)
      type(scalar) :: rows(5, 4)   ! of the Kronecker matrix of one block, each followed by its right-hand side
      integer :: first, last, height, i, j

      last = size(x, 1)
      do while (last > 0)
         first = last
         if (pair(max(1, last - 1))) first = max(1, last - 1)
         height = last - first + 1
         rows = zero
         do j = 1, size(s, 1)
            do i = 1, height
               associate (row => rows(:, i + height*(j - 1)))
                  row(1 + height*(j - 1):height*j) = t(first + i - 1, first:last)
                  row(i) = row(i) + s(1, j)
                  if (size(s, 1) == 2) row(i + height) = row(i + height) + s(2, j)
                  row(5) = x(first + i - 1, j)
               end associate
            end do
         end do
         call eliminate(height*size(s, 1), rows)
         do j = 1, size(s, 1)
            do i = first, last
               x(i, j) = rows(5, i - first + 1 + height*(j - 1))
               x(:first - 1, j) = x(:first - 1, j) - t(:first - 1, i)*x(i, j)
            end do
         end do
         last = first - 1
      end do
   end subroutine solve_block_column

   !> Gaussian elimination with partial pivoting. The solution takes the place of the right-hand side.
   pure subroutine eliminate(n, rows)
      integer, intent(in) :: n
      type(scalar), intent(inout) :: rows(5, 4)
      type(scalar) :: top(5)
      integer :: i, k, best

      do k = 1, n
         best = k
         do i = k + 1, n
            if (abs1(rows(k, i)) > abs1(rows(k, best))) best = i
         end do
         top = rows(:, best)
         if (top(k) == zero) top(k) = zero_pivot
         rows(:, best) = rows(:, k)
         rows(:, k) = top
         do i = k + 1, n
            rows(:, i) = rows(:, i) - (rows(k, i)/top(k))*top
         end do
      end do
      do k = n, 1, -1
         rows(5, k) = rows(5, k)/rows(k, k)
         do i = 1, k - 1
            rows(5, i) = rows(5, i) - rows(k, i)*rows(5, k)
         end do
      end do
   end subroutine eliminate

end module starsylv_block_sylvester

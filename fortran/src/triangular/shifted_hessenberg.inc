!> Solves (p H + q I) x = e for a Hessenberg matrix in one pass over it, with O(n) workspace (Henry).
!>
!> From the last row up, a column is eliminated against its neighbour, with pivoting. That makes a triangular matrix a
!> column at a time, and each is used for the back substitution at once. The vectors are complex, also for a real H.
module starsylv_shifted_hessenberg
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_cyclic, only: negligible
   implicit none (type, external)
   private
   public :: solve_shifted

contains

   !> x holds one right-hand side in each column. Entries below the subdiagonal of h are not read.
   subroutine solve_shifted(h, p, q, x, info)
      type(scalar), intent(in), contiguous :: h(:, :)
      complex(dp), intent(in) :: p, q
      complex(dp), intent(inout) :: x(:, :)
      integer, intent(out) :: info
      complex(dp), allocatable :: multipliers(:)
      real(dp), allocatable :: carried(:, :), pivotal(:, :), y(:, :, :)   ! real parts, then imaginary parts
      logical, allocatable :: swapped(:)
      complex(dp) :: pivot, below, value
      integer :: n, j, side

      n = size(h, 1)
      allocate (multipliers(n), carried(n, 2), pivotal(n, 2), y(n, 2, size(x, 2)), swapped(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      y(:, 1, :) = real(x, dp)
      y(:, 2, :) = aimag(x)
      call load_column(n, carried)
      do j = n, 1, -1
         pivot = cmplx(carried(j, 1), carried(j, 2), dp)
         below = 0
         if (j > 1) below = p*h(j, j - 1)
         swapped(j) = abs(below) > abs(pivot)
         if (j > 1) call load_column(j - 1, pivotal)
         if (swapped(j)) then
            multipliers(j) = pivot/below
            pivot = below
         else
            call exchange(carried, pivotal)
            if (pivot == 0) pivot = negligible
            multipliers(j) = below/pivot
         end if
         call subtract(j - 1, multipliers(j), pivotal, carried)
         do side = 1, size(x, 2)
            x(j, side) = cmplx(y(j, 1, side), y(j, 2, side), dp)/pivot
            call subtract(j - 1, x(j, side), pivotal, y(:, :, side))
         end do
      end do
      do side = 1, size(x, 2)
         do j = 2, n
            value = x(j, side) - multipliers(j)*x(j - 1, side)
            x(j, side) = merge(x(j - 1, side), value, swapped(j))
            if (swapped(j)) x(j - 1, side) = value
         end do
      end do

   contains

      !> Column j of p H + q I, down to the diagonal.
      subroutine load_column(j, column)
         integer, intent(in) :: j
         real(dp), intent(inout) :: column(n, 2)
         column(:j, 1) = real(p*h(:j, j), dp)
         column(:j, 2) = aimag(p*h(:j, j))
         column(j, :) = column(j, :) + [q%re, q%im]
      end subroutine load_column

      pure subroutine subtract(rows, factor, u, v)
         integer, intent(in) :: rows
         complex(dp), value, intent(in) :: factor
         real(dp), intent(in) :: u(n, 2)
         real(dp), intent(inout) :: v(n, 2)
         integer :: i
         !$omp simd
         do i = 1, rows
            v(i, 1) = v(i, 1) - factor%re*u(i, 1) + factor%im*u(i, 2)
            v(i, 2) = v(i, 2) - factor%re*u(i, 2) - factor%im*u(i, 1)
         end do
      end subroutine subtract

   end subroutine solve_shifted

   pure subroutine exchange(a, b)
      real(dp), allocatable, intent(inout) :: a(:, :), b(:, :)
      real(dp), allocatable :: held(:, :)
      call move_alloc(a, held)
      call move_alloc(b, a)
      call move_alloc(held, b)
   end subroutine exchange

end module starsylv_shifted_hessenberg

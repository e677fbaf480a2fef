!> One equation whose coefficients are diagonal, as the Schur forms of Hermitian matrices are: a division per entry.
module starsylv_diagonal
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_cyclic, only: over
   use starsylv_system, only: triangular_system, diagonal_entry
   implicit none (type, external)
   private
   public :: solve_diagonal

contains

   subroutine solve_diagonal(system, x, info)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      integer, intent(out) :: info
      type(scalar), allocatable :: a(:), c(:)
      type(scalar) :: b, d
      integer :: i, j, side

      allocate (a(system%m), c(system%m), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do i = 1, system%m
         a(i) = system%alpha(1)*diagonal_entry(system%a, 1, i)
         c(i) = system%gamma(1)*diagonal_entry(system%c, 1, i)
      end do
      do side = 1, size(x, 3)
         do j = 1, system%n
            b = diagonal_entry(system%b, 1, j)
            d = diagonal_entry(system%d, 1, j)
            !$omp simd
            do i = 1, system%m
               x(i, j, side) = over(x(i, j, side), a(i)*b - c(i)*d)
            end do
         end do
      end do
   end subroutine solve_diagonal

end module starsylv_diagonal

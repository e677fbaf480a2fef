!> Eigenvalues that the zeros of a product isolate: those of an index whose row, or whose column, vanishes off the
!> diagonal in every factor. A permutation finds them exactly, where rotations would spread rounding errors.
module starsylv_isolation
   use starsylv_base, only: dp, status_success, allocation_status
   implicit none (type, external)
   private
   public :: is_triangular, has_isolated_eigenvalue, isolate_eigenvalues

contains

   pure logical function is_triangular(t)
      type(scalar), intent(in) :: t(:, :, :)
      integer :: j, k
      is_triangular = .false.
      do k = 1, size(t, 3)
         do j = 1, size(t, 2) - 1
            if (any(t(j + 1:, j, k) /= 0)) return
         end do
      end do
      is_triangular = .true.
   end function is_triangular

   pure logical function has_isolated_eigenvalue(t) result(found)
      type(scalar), intent(in) :: t(:, :, :)
      integer :: j
      found = .true.
      do j = 1, size(t, 1)
         if (all(t(:j - 1, j, :) == 0) .and. all(t(j + 1:, j, :) == 0)) return
         if (all(t(j, :j - 1, :) == 0) .and. all(t(j, j + 1:, :) == 0)) return
      end do
      found = .false.
   end function has_isolated_eigenvalue

   !> Permutes the rows and columns of every factor to `order`, so that all is triangular outside low..high.
   subroutine isolate_eigenvalues(t, order, low, high, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      integer, allocatable, intent(out) :: order(:)
      integer, intent(out) :: low, high, info
      type(scalar), allocatable :: copy(:, :)
      integer, allocatable :: in_row(:), in_column(:)   ! nonzeros off the diagonal, among the indices that remain
      logical, allocatable :: linked(:, :), remains(:)
      integer :: n, j, k

      n = size(t, 1)
      low = 1
      high = n
      allocate (order(n), copy(n, n), in_row(n), in_column(n), linked(n, n), remains(n), stat=info)
      info = allocation_status(info)
      if (info /= status_success) return
      linked = .false.
      do k = 1, size(t, 3)
         linked = linked .or. t(:, :, k) /= 0
      end do
      do j = 1, n
         linked(j, j) = .false.
      end do
      in_row(:) = count(linked, 2)
      in_column(:) = count(linked, 1)
      remains = .true.
      do
         j = findloc(remains .and. (in_row == 0 .or. in_column == 0), .true., 1)
         if (j == 0) exit
         if (in_column(j) == 0) then
            order(low) = j
            low = low + 1
         else
            order(high) = j
            high = high - 1
         end if
         remains(j) = .false.
         where (linked(:, j)) in_row = in_row - 1
         where (linked(j, :)) in_column = in_column - 1
      end do
      order(low:high) = pack([(j, j=1, n)], remains)
      do k = 1, size(t, 3)
         copy(:, :) = t(:, :, k)
         t(:, :, k) = copy(order, order)
      end do
   end subroutine isolate_eigenvalues

end module starsylv_isolation

!> The block triangular form that the zeros of a product allow, as in a cascade or a set of modes. A permutation finds
!> it exactly, where rotations would spread rounding errors from one block to all, and would cost more.
module starsylv_isolation
   use starsylv_base, only: dp, status_success, status_out_of_memory
   implicit none (type, external)
   private
   public :: is_triangular, may_be_reducible, find_blocks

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

   !> False if the first index is linked both ways to all others, as in any dense product.
   pure logical function may_be_reducible(t)
      type(scalar), intent(in) :: t(:, :, :)
      integer :: j
      may_be_reducible = .true.
      do j = 2, size(t, 1)
         if (t(j, 1, 1) /= 0 .and. t(1, j, 1) /= 0) cycle
         if (all(t(j, 1, :) == 0) .or. all(t(1, j, :) == 0)) return
      end do
      may_be_reducible = .false.
   end function may_be_reducible

   !> With rows and columns in this `order`, every factor is block upper triangular, and block b ends at ends(b).
   !> The blocks are the strongly connected components of the nonzero entries (Tarjan).
   subroutine find_blocks(t, order, ends, blocks, info)
      type(scalar), intent(in), contiguous :: t(:, :, :)
      integer, allocatable, intent(out) :: order(:), ends(:)
      integer, intent(out) :: blocks, info
      integer, allocatable :: state(:, :)
      logical, allocatable :: linked(:, :)
      integer :: n, root, depth, waiting, placed, i, j, k

      n = size(t, 1)
      blocks = 0
      allocate (order(n), ends(n), state(n, 5), source=0, stat=info)
      if (info == 0) allocate (linked(n, n), source=.false., stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(t, 3)
         linked = linked .or. t(:, :, k) /= 0
      end do
      placed = 0
      waiting = 0
      associate (path => state(:, 1), stack => state(:, 2), place => state(:, 3), lowest => state(:, 4), &
                 searched => state(:, 5))
         do root = 1, n
            if (place(root) /= 0) cycle
            depth = 1
            path(1) = root
            do while (depth > 0)
               j = path(depth)
               if (place(j) == 0) then
                  waiting = waiting + 1
                  stack(waiting) = j
                  place(j) = waiting
                  lowest(j) = waiting
               end if
               do i = searched(j) + 1, n
                  if (.not. linked(i, j)) cycle
                  if (place(i) == 0) exit
                  lowest(j) = min(lowest(j), lowest(i))
               end do
               searched(j) = i - 1
               if (i <= n) then
                  depth = depth + 1
                  path(depth) = i
                  cycle
               end if
               depth = depth - 1
               if (lowest(j) < place(j)) cycle
               blocks = blocks + 1
               ends(blocks) = placed + waiting - place(j) + 1
               order(placed + 1:ends(blocks)) = stack(place(j):waiting)
               placed = ends(blocks)
               lowest(stack(place(j):waiting)) = huge(n)
               waiting = place(j) - 1
            end do
         end do
      end associate
   end subroutine find_blocks

end module starsylv_isolation

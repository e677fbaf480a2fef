!> Reordering of a periodic Schur form whose first factor holds the 2 x 2 blocks.
!>
!> A batch of selected eigenvalues moves up through a window at a time, and matrix products update the rest (Kressner).
!> Within a window, all neighbours that are out of order swap at once.
module starsylv_reorder
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_tuning, only: chosen
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: set_identity
   use starsylv_cyclic, only: lanes
   use starsylv_eigenvalues, only: block_order
   use starsylv_updates, only: update_outside
   use starsylv_swaps, only: swap, swap_workspace, allocate_swap_workspace, swap_blocks
   implicit none (type, external)
   private
   public :: reorder_form

   !> A larger window makes each swap dearer, and the matrix products outside it fewer. This order balances the two.
   integer, parameter :: window_order = 40

contains

   !> Moves the selected eigenvalues to the front, in their order. Selecting one of a pair selects both.
   !> After a refused swap, t and z are still a periodic Schur form, partly reordered.
   subroutine reorder_form(n, count, t, z, signs, selected, context, info)
      integer, intent(in) :: n, count, signs(count)
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      logical, intent(in) :: selected(n)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(swap_workspace) :: work
      integer, allocatable :: orders(:)   ! of each block, negative if it is not selected
      integer :: order, blocks, front, top, bottom, moving, j

      allocate (orders(n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call allocate_swap_workspace(work, count, info)
      if (info /= status_success) return
      blocks = 0
      j = 1
      do while (j <= n)
         blocks = blocks + 1
         order = block_order(t(:, :, 1), j)
         orders(blocks) = merge(order, -order, any(selected(j:j + order - 1)))
         j = j + order
      end do
      order = max(6, chosen(context%blocks%window, window_order))
      do
         front = findloc(orders(:blocks) < 0, .true., 1)
         if (front == 0) exit
         if (all(orders(front:blocks) < 0)) exit
         moving = 0
         do j = front, blocks
            if (orders(j) > 0 .and. moving + orders(j) > order/2) exit
            if (orders(j) > 0) bottom = j
            moving = moving + max(0, orders(j))
         end do
         do
            top = bottom
            do while (top > front)
               if (sum(abs(orders(top - 1:bottom))) > order) exit
               top = top - 1
            end do
            call sort_window(t, z, signs, sum(abs(orders(:top - 1))) + 1, orders(top:bottom), work, context, info)
            if (interrupted(context, real(front, dp)/blocks) .or. info /= status_success) return
            if (top == front) exit
            bottom = top - 1 + findloc(orders(top:bottom) > 0, .true., 1, back=.true.)
         end do
      end do
   end subroutine reorder_form

   !> Brings the selected blocks of the window that starts at row `first` to its top.
   subroutine sort_window(t, z, signs, first, orders, work, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in), contiguous :: signs(:)
      integer, intent(in) :: first
      integer, intent(inout) :: orders(:)
      type(swap_workspace), intent(inout) :: work
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: window(:, :, :), u(:, :, :)
      type(swap) :: swaps(lanes)
      integer :: last, found, b, j, k, outcome

      last = first - 1 + sum(abs(orders))
      allocate (window, u, source=t(first:last, first:last, :), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         call set_identity(u(:, :, k))
      end do
      do while (info == status_success)
         found = 0
         b = 1
         j = 1
         do while (b < size(orders) .and. found < lanes)
            if (orders(b) < 0 .and. orders(b + 1) > 0) then
               found = found + 1
               swaps(found) = swap(j, -orders(b), orders(b + 1))
               orders(b:b + 1) = [orders(b + 1), orders(b)]
               j = j + orders(b)
               b = b + 1
            end if
            j = j + abs(orders(b))
            b = b + 1
         end do
         if (found == 0) exit
         call swap_blocks(size(u, 1), size(signs), window, u, signs, swaps(:found), work, info)
      end do
      t(first:last, first:last, :) = window
      call update_outside(t, z, signs, first, last, [1, size(t, 1)], u, context, outcome)
      if (outcome /= status_success) info = outcome
   end subroutine sort_window

end module starsylv_reorder

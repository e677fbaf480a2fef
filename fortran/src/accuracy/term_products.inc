!> The product of one term, in working and in extra precision. Its coefficients may be dense, sparse or absent.
module starsylv_term_products
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_pointer
   use starsylv_base, only: dp, int64, transposes, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: zero, one
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_terms, only: coefficient, load
   implicit none (type, external)
   private
   public :: operand, load_operand, add_term, add_extended

   !> A copy of a coefficient. `v` is unallocated for the identity. If there are `places`, v is a column of entries, and
   !> they have the row and the column of each.
   type :: operand
      type(scalar), allocatable :: v(:, :)
      integer, pointer :: places(:, :) => null()
      integer :: extents(2) = 0
   end type operand

contains

   subroutine load_operand(a, found, stat)
      type(coefficient), intent(in) :: a
      type(operand), intent(out) :: found
      integer, intent(inout) :: stat
      integer, pointer :: pattern(:, :)

      call load(a, found%v, stat)
      if (allocated(found%v)) found%extents = shape(found%v)
      if (.not. c_associated(a%pattern)) return
      call c_f_pointer(a%pattern, pattern, [1 + a%extents(1), 2])
      if (transposes(a%star)) pattern => pattern(:, 2:1:-1)
      found%extents = pattern(1, :)
      found%places => pattern(2:, :)
   end subroutine load_operand

   !> total <- total + factor left x right
   subroutine add_term(factor, left, x, right, total, context, info)
      type(scalar), intent(in) :: factor, x(:, :)
      type(operand), intent(in) :: left, right
      type(scalar), intent(inout) :: total(:, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), allocatable :: half(:, :)

      if (info /= status_success) return
      if (allocated(left%v) .and. allocated(right%v)) then
         allocate (half(left%extents(1), size(x, 2)), source=zero, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call add_product(one, left, .true., x, half, context)
         call add_product(factor, right, .false., half, total, context)
      else if (allocated(left%v)) then
         call add_product(factor, left, .true., x, total, context)
      else if (allocated(right%v)) then
         call add_product(factor, right, .false., x, total, context)
      else
         total = total + factor*x
      end if
   end subroutine add_term

   subroutine add_product(factor, a, on_left, x, total, context)
      type(scalar), intent(in) :: factor, x(:, :)
      type(operand), intent(in) :: a
      logical, intent(in) :: on_left
      type(scalar), intent(inout) :: total(:, :)
      type(call_context), intent(in) :: context
      type(kernel_table) :: kernels
      integer :: i, row, column

      if (associated(a%places)) then
         do i = 1, size(a%v, 1)
            row = a%places(i, 1)
            column = a%places(i, 2)
            if (on_left) total(row, :) = total(row, :) + factor*a%v(i, 1)*x(column, :)
            if (.not. on_left) total(:, column) = total(:, column) + factor*a%v(i, 1)*x(:, row)
         end do
      else
         kernels = select_kernels(context)
         if (on_left) call kernels%multiply("N", "N", a%v, x, total, context, add=factor)
         if (.not. on_left) call kernels%multiply("N", "N", x, a%v, total, context, add=factor)
      end if
   end subroutine add_product

   !> total + total_tail <- total + total_tail + factor left (x + x_tail) right, in extra precision.
   subroutine add_extended(factor, left, x, right, total, total_tail, context, info, x_tail)
      type(scalar), intent(in) :: factor
      type(operand), intent(in) :: left, right
      type(scalar), allocatable, intent(in) :: x(:, :)
      type(scalar), intent(inout), contiguous :: total(:), total_tail(:)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), intent(in), optional :: x_tail(:, :)
      type(scalar), allocatable :: head(:, :), tail(:, :)
      type(kernel_table) :: kernels

      if (info /= status_success) return
      kernels = select_kernels(context)
      allocate (head, source=x, stat=info)
      if (info == 0) allocate (tail(size(x, 1), size(x, 2)), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (present(x_tail) .and. info == status_success) tail(:, :) = x_tail
      if (allocated(left%v) .and. info == status_success) call multiply_by(left, left%extents(1), size(x, 2), .true.)
      if (allocated(right%v) .and. info == status_success) then
         call multiply_by(right, size(head, 1), right%extents(2), .false.)
      end if
      if (info /= status_success) return
      call kernels%extended_add(size(total, kind=int64), factor, head, tail, total, total_tail)

   contains

      subroutine multiply_by(a, rows, columns, on_left)
         type(operand), intent(in) :: a
         integer, intent(in) :: rows, columns
         logical, intent(in) :: on_left
         type(scalar), allocatable :: new_head(:, :), new_tail(:, :), line(:, :)
         integer :: i, to, from

         allocate (new_head(rows, columns), new_tail(rows, columns), line(merge(columns, rows, on_left), 4), &
                   source=zero, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         if (associated(a%places)) then
            do i = 1, size(a%v, 1)
               to = a%places(i, merge(1, 2, on_left))
               from = a%places(i, merge(2, 1, on_left))
               if (on_left) then
                  call add_line(a%v(i, 1), head(from, :), tail(from, :), new_head(to, :), new_tail(to, :), line)
               end if
               if (on_left) cycle
               call add_line(a%v(i, 1), head(:, from), tail(:, from), new_head(:, to), new_tail(:, to), line)
            end do
         else
            if (on_left) call kernels%extended_product(a%v, head, new_head, new_tail, context, info)
            if (.not. on_left) call kernels%extended_product(head, a%v, new_head, new_tail, context, info)
            if (any(tail /= 0)) call add_product(one, a, on_left, tail, new_tail, context)
         end if
         call move_alloc(new_head, head)
         call move_alloc(new_tail, tail)
      end subroutine multiply_by

      !> y <- y + alpha x for rows or columns, which the kernel needs side by side.
      subroutine add_line(alpha, x_head, x_tail, y_head, y_tail, line)
         type(scalar), intent(in) :: alpha, x_head(:), x_tail(:)
         type(scalar), intent(inout) :: y_head(:), y_tail(:)
         type(scalar), intent(out), contiguous :: line(:, :)
         line(:, 1) = x_head
         line(:, 2) = x_tail
         line(:, 3) = y_head
         line(:, 4) = y_tail
         call kernels%extended_add(size(line, 1, int64), alpha, line(:, 1), line(:, 2), line(:, 3), line(:, 4))
         y_head = line(:, 3)
         y_tail = line(:, 4)
      end subroutine add_line

   end subroutine add_extended

end module starsylv_term_products

!> The product of one term, whose coefficients may be dense, sparse or absent. The unknown has parts, as in
!> precise.inc.
module starsylv_term_products
   use, intrinsic :: iso_c_binding, only: c_associated, c_f_pointer
   use starsylv_base, only: dp, star_conjugate, transposes, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: scale_by, starred_copy, zero
   use starsylv_norms, only: whole, upper
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_precise, only: multiply_parts, add_parts
   use starsylv_operators, only: no_size
   use starsylv_terms, only: coefficient, matrix_of
   implicit none (type, external)
   private
   public :: operand, load_operand, add_term

   !> A copy of a coefficient. `v` is unallocated for the identity. If there are `places`, v is a column of entries, and
   !> they have the row and the column of each.
   type :: operand
      type(scalar), allocatable :: v(:, :)
      integer, pointer :: places(:, :) => null()
      integer :: extents(2) = 0
   end type operand

contains

   !> The copy is divided by 2**power.
   subroutine load_operand(a, copy, info)
      type(coefficient), intent(in) :: a
      type(operand), intent(out) :: copy
      integer, intent(inout) :: info
      integer, pointer :: pattern(:, :)
      integer :: extents(2), star, j

      if (.not. c_associated(a%address) .or. info /= status_success) return
      star = a%star
      if (c_associated(a%pattern)) star = iand(star, star_conjugate)   ! its pattern takes the transposition
      extents = a%extents
      if (transposes(star)) extents = extents(2:1:-1)
      allocate (copy%v(extents(1), extents(2)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call starred_copy(matrix_of(a), star, copy%v)
      do j = 1, extents(2)
         if (a%part == whole) exit
         if ((a%part == upper) .neqv. transposes(star)) copy%v(j + 1:, j) = zero
         if ((a%part == upper) .eqv. transposes(star)) copy%v(:j - 1, j) = zero
      end do
      if (a%power > no_size) call scale_by(copy%v, -a%power)
      copy%extents = extents
      if (.not. c_associated(a%pattern)) return
      call c_f_pointer(a%pattern, pattern, [1 + a%extents(1), 2])
      if (transposes(a%star)) pattern => pattern(:, 2:1:-1)
      copy%extents = pattern(1, :)
      copy%places => pattern(2:, :)
   end subroutine load_operand

   !> total <- total + factor left x right, in the precision of the total.
   subroutine add_term(factor, left, x, right, total, context, info)
      type(scalar), intent(in) :: factor
      type(operand), intent(in) :: left, right
      type(scalar), intent(in), contiguous, target :: x(:, :, :)
      type(scalar), intent(inout), contiguous :: total(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), allocatable, target :: half(:, :, :), full(:, :, :)
      type(scalar), pointer, contiguous :: y(:, :, :)
      type(kernel_table) :: kernels

      kernels = select_kernels(context)
      y => x
      call multiply_by(right, .false., [size(x, 1), right%extents(2)], half)
      call multiply_by(left, .true., [left%extents(1), size(total, 2)], full)
      if (info == status_success) call add_parts(factor, y, total, kernels)

   contains

      !> y <- a y or y a, which is kept in z.
      subroutine multiply_by(a, on_left, extents, z)
         type(operand), intent(in) :: a
         logical, intent(in) :: on_left
         integer, intent(in) :: extents(2)
         type(scalar), allocatable, intent(out), target :: z(:, :, :)
         integer :: i, j, l

         if (.not. allocated(a%v) .or. info /= status_success) return
         allocate (z(extents(1), extents(2), size(total, 3)), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         if (associated(a%places)) then
            z = zero
            do l = 1, size(a%v, 1)
               i = a%places(l, 1)
               j = a%places(l, 2)
               if (on_left) then
                  call add_parts(a%v(l, 1), y(j:j, :, :), z(i:i, :, :), kernels)
               else
                  call add_parts(a%v(l, 1), y(:, i:i, :), z(:, j:j, :), kernels)
               end if
            end do
         else
            call multiply_parts(a%v, y, on_left, z, context, info)
         end if
         y => z
      end subroutine multiply_by

   end subroutine add_term

end module starsylv_term_products

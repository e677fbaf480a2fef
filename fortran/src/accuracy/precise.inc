!> Arithmetic on matrices in extra precision. A matrix is the sum of its parts, along the last index: with two or three
!> parts, it has that many times the working precision. A result has the precision of the array that receives it.
module starsylv_precise
   use starsylv_base, only: dp, int64, status_success
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: zero
   use starsylv_dispatch, only: kernel_table, select_kernels
   implicit none (type, external)
   private
   public :: multiply_parts, add_parts

contains

   !> z = a y if a is `on_left`, and else y a. It does nothing after a failure.
   subroutine multiply_parts(a, y, on_left, z, context, info)
      type(scalar), intent(in), contiguous :: a(:, :)
      type(scalar), intent(in), contiguous, target :: y(:, :, :)
      logical, intent(in) :: on_left
      type(scalar), intent(out), contiguous :: z(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), pointer, contiguous :: tail(:, :)
      type(kernel_table) :: kernels

      if (info /= status_success) return
      kernels = select_kernels(context)
      tail => null()
      if (size(y, 3) > 1) tail => y(:, :, 2)
      if (min(size(a), size(y)) == 0) then
         z = zero
      else if (size(z, 3) == 3) then
         call multiply_in_three_parts()
      else if (size(z, 3) == 2 .and. on_left) then
         call kernels%extended_product(a, y(:, :, 1), z(:, :, 1), z(:, :, 2), context, info, b_tail=tail)
      else if (size(z, 3) == 2) then
         call kernels%extended_product(y(:, :, 1), a, z(:, :, 1), z(:, :, 2), context, info, a_tail=tail)
      else if (on_left) then
         call kernels%multiply("N", "N", a, y(:, :, 1), z(:, :, 1), context)
      else
         call kernels%multiply("N", "N", y(:, :, 1), a, z(:, :, 1), context)
      end if

   contains

      !> Some ten times slower than with two parts.
      subroutine multiply_in_three_parts()
         integer :: depth, j, l, part

         z = zero
         depth = size(a, merge(2, 1, on_left))
         do j = 1, size(z, 2)
            if (interrupted(context)) exit
            do l = 1, depth
               do part = 1, size(y, 3)
                  if (on_left) then
                     call add_column(y(l, j, part), a(:, l), j)
                  else
                     call add_column(a(l, j), y(:, l, part), j)
                  end if
               end do
            end do
         end do
      end subroutine multiply_in_three_parts

      subroutine add_column(alpha, u, j)
         type(scalar), intent(in) :: alpha
         type(scalar), intent(in), contiguous :: u(:)
         integer, intent(in) :: j
         call kernels%triple_add(size(u, kind=int64), alpha, u, z(:, j, 1), z(:, j, 2), z(:, j, 3))
      end subroutine add_column

   end subroutine multiply_parts

   !> v <- v + alpha u. Parts that are not contiguous are copied, so they should be no larger than a row.
   subroutine add_parts(alpha, u, v, kernels)
      type(scalar), intent(in) :: alpha, u(:, :, :)
      type(scalar), intent(inout) :: v(:, :, :)
      type(kernel_table), intent(in) :: kernels
      integer :: part

      associate (count => size(v(:, :, 1), kind=int64))
         if (size(v, 3) == 1) then
            v = v + alpha*u
         else if (size(v, 3) == 3) then
            do part = 1, size(u, 3)
               call kernels%triple_add(count, alpha, u(:, :, part), v(:, :, 1), v(:, :, 2), v(:, :, 3))
            end do
         else if (size(u, 3) == 2) then
            call kernels%extended_add(count, alpha, u(:, :, 1), v(:, :, 1), v(:, :, 2), u(:, :, 2))
         else
            call kernels%extended_add(count, alpha, u(:, :, 1), v(:, :, 1), v(:, :, 2))
         end if
      end associate
   end subroutine add_parts

end module starsylv_precise

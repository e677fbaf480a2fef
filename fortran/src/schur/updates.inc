!> Applies the bases of a window on the diagonal to the rest of the factors, by matrix products.
module starsylv_updates
   use starsylv_base, only: dp
   use starsylv_scalar, only: zero, one
   use starsylv_products, only: accumulate, multiply_right, max_depth
   implicit none (type, external)
   private
   public :: update_outside, row_basis, column_basis

   !> The largest order of a window. It bounds the stack use.
   integer, parameter, public :: max_window = min(128, max_depth)

contains

   !> The index of the basis Z that multiplies the rows of factor k.
   pure integer function row_basis(signs, k)
      integer, intent(in) :: signs(:), k
      row_basis = merge(k, mod(k, size(signs)) + 1, signs(k) > 0)
   end function row_basis

   pure integer function column_basis(signs, k)
      integer, intent(in) :: signs(:), k
      column_basis = merge(mod(k, size(signs)) + 1, k, signs(k) > 0)
   end function column_basis

   !> Completes a change of basis u that has been applied to the window t(first:last, first:last, :) only.
   subroutine update_outside(t, z, signs, first, last, u, threads)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:), first, last, threads
      type(scalar), intent(in) :: u(last - first + 1, last - first + 1, size(signs))
      integer :: k

      if (threads == 1) then
         do k = 1, size(signs)
            call update_factor(k)
         end do
      else
         !$omp parallel do num_threads(threads) schedule(dynamic)
         do k = 1, size(signs)
            call update_factor(k)
         end do
      end if

   contains

      recursive subroutine update_factor(k)
         integer, intent(in) :: k
         integer, parameter :: width = 64
         type(scalar) :: copy(last - first + 1, width)
         integer :: left, right

         do left = last + 1, size(t, 2), width
            right = min(size(t, 2), left + width - 1)
            copy(:, :right - left + 1) = t(first:last, left:right, k)
            t(first:last, left:right, k) = zero
            call accumulate("C", one, u(:, :, row_basis(signs, k)), copy(:, :right - left + 1), &
                            t(first:last, left:right, k))
         end do
         call multiply_right(t(:first - 1, first:last, k), u(:, :, column_basis(signs, k)))
         call multiply_right(z(:, first:last, k), u(:, :, k))
      end subroutine update_factor

   end subroutine update_outside

end module starsylv_updates

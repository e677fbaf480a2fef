!> Applies the bases of a window on the diagonal to the rest of the factors, by matrix products.
module starsylv_updates
   use starsylv_base, only: dp, status_success, allocation_status, row_basis, column_basis
   use starsylv_context, only: call_context, is_cancelled
   use starsylv_scalar, only: adjoint_copy
   use starsylv_products, only: multiply, multiply_right
   implicit none (type, external)
   private
   public :: update_outside, has_bases, kept_range

   !> The largest order of a window.
   integer, parameter, public :: max_window = 128

contains

   !> If only the eigenvalues are wanted, the callers pass bases of a single row, which cost next to nothing to update.
   pure logical function has_bases(z)
      type(scalar), intent(in) :: z(:, :, :)
      has_bases = size(z, 1) == size(z, 2)
   end function has_bases

   !> The rows and columns to update while the iteration works on the block ilo..ihi. Eigenvalues need only that block.
   pure function kept_range(z, ilo, ihi) result(kept)
      type(scalar), intent(in) :: z(:, :, :)
      integer, intent(in) :: ilo, ihi
      integer :: kept(2)
      kept = [1, size(z, 2)]
      if (.not. has_bases(z)) kept = [ilo, ihi]
   end function kept_range

   !> Completes a change of basis u that has been applied to the window t(first:last, first:last, :) only.
   subroutine update_outside(t, z, signs, first, last, kept, u, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:), first, last, kept(2)
      type(scalar), intent(in) :: u(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer :: k

      info = status_success
      if (context%threads == 1) then
         do k = 1, size(signs)
            call update_rows(k, info)
            call update_columns(k)
         end do
         return
      end if
      !$omp parallel do num_threads(context%threads) schedule(dynamic) reduction(max:info)
      do k = 1, 2*size(signs)
         if (is_cancelled(context)) cycle
         if (k <= size(signs)) call update_columns(k)
         if (k > size(signs)) call update_rows(k - size(signs), info)
      end do

   contains

      recursive subroutine update_rows(k, info)
         integer, intent(in) :: k
         integer, intent(inout) :: info
         integer, parameter :: width = 128   ! columns whose copy stays in the cache
         type(scalar), allocatable :: copy(:, :), adjoint(:, :)
         integer :: left, right, stat

         allocate (copy(last - first + 1, width), adjoint(last - first + 1, last - first + 1), stat=stat)
         info = max(info, allocation_status(stat))
         if (stat /= 0) return
         call adjoint_copy(u(:, :, row_basis(signs, k)), adjoint, .true.)
         do left = last + 1, kept(2), width
            right = min(kept(2), left + width - 1)
            copy(:, :right - left + 1) = t(first:last, left:right, k)
            call multiply("N", "N", adjoint, copy(:, :right - left + 1), t(first:last, left:right, k), call_context())
         end do
      end subroutine update_rows

      recursive subroutine update_columns(k)
         integer, intent(in) :: k
         call multiply_right(t(kept(1):first - 1, first:last, k), u(:, :, column_basis(signs, k)))
         if (has_bases(z)) call multiply_right(z(:, first:last, k), u(:, :, k))
      end subroutine update_columns

   end subroutine update_outside

end module starsylv_updates

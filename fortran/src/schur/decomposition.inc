!> The periodic Schur form of a formal product F_1^{s_1} ... F_K^{s_K}, with Z_{K+1} = Z_1:
!>
!>    Z_k^H F_k Z_{k+1} = T_k  if s_k = +1,     Z_{k+1}^H F_k Z_k = T_k  if s_k = -1.
module starsylv_decomposition
   use starsylv_base, only: dp, status_success, status_invalid_argument, status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, with_team, part_of, interrupted, is_cancelled
   use starsylv_scalar, only: peak, is_hermitian, set_identity, zero
   use starsylv_lapack, only: hermitian_schur, max_hermitian_order
   use starsylv_dispatch, only: kernel_table, select_kernels
   use starsylv_standard_form, only: standard_form, standardize, restore
   use starsylv_isolation, only: is_triangular, may_be_reducible, find_blocks
   use starsylv_stages, only: reduce, to_hessenberg_form, to_schur_form
   implicit none (type, external)
   private
   public :: decompose, reorder

contains

   !> Overwrites the factors t with their periodic Schur form. A `goal` from stages.inc makes it stop earlier.
   recursive subroutine decompose(t, z, signs, context, info, goal)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer, intent(in), optional :: goal
      type(standard_form) :: form
      integer, allocatable :: order(:), ends(:)
      integer :: wanted, blocks, n, k
      logical :: may_be_hermitian

      wanted = to_schur_form
      if (present(goal)) wanted = goal
      n = size(t, 1)
      info = status_invalid_argument
      do k = 1, size(signs)
         if (.not. peak(t(:, :, k)) <= huge(1.0_dp)) return
      end do
      info = status_success
      if (interrupted(context, 0.0_dp)) info = status_cancelled
      if (info /= status_success) return
      if (is_triangular(t)) then
         do k = 1, size(signs)
            call set_identity(z(:, :, k))
         end do
         return
      end if
      blocks = 1
      if (wanted /= to_hessenberg_form .and. may_be_reducible(t)) call find_blocks(t, order, ends, blocks, info)
      if (info == status_success) call standardize(t, signs, form, info)
      if (info /= status_success) return
      may_be_hermitian = size(signs) == 1 .and. wanted /= to_hessenberg_form .and. n <= max_hermitian_order
      if (blocks > 1) then
         call reduce_blocks(t, z, form%signs, order, ends(:blocks), wanted, context, info)
      else if (may_be_hermitian .and. is_hermitian(t(:, :, 1))) then
         call hermitian_schur(n, t, z, info)
      else
         call reduce(t, z, form%signs, wanted, with_team(context, n, size(signs)), info)
      end if
      if (interrupted(context, 1.0_dp)) info = status_cancelled
      call restore(t, z, form, info)
   end subroutine decompose

   !> Permutes the product to block triangular form, and decomposes each block.
   recursive subroutine reduce_blocks(t, z, signs, order, ends, goal, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:), order(:), ends(:), goal
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: core(:, :, :), u(:, :, :)
      type(kernel_table) :: kernels
      integer :: n, low, high, b, k, next

      n = size(t, 1)
      kernels = select_kernels(context)
      do k = 1, size(signs)
         z(:, :, k) = t(:, :, k)
         t(:, :, k) = z(order, order, k)
         z(:, :, k) = zero
      end do
      info = status_success
      high = 0
      do b = 1, size(ends)
         low = high + 1
         high = ends(b)
         z(order(low), low, :) = 1
         if (low == high) cycle
         allocate (core, u, source=t(low:high, low:high, :), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call decompose(core, u, signs, part_of(context, real(low - 1, dp)/n, real(high, dp)/n), info, goal)
         if (info /= status_success) return
         t(low:high, low:high, :) = core
         if (goal == to_schur_form) then
            do k = 1, size(signs)
               next = mod(k, size(signs)) + 1
               call transform(t(low:high, high + 1:, k), u(:, :, merge(k, next, signs(k) > 0)), on_left=.true.)
               call transform(t(:low - 1, low:high, k), u(:, :, merge(next, k, signs(k) > 0)), on_left=.false.)
               z(order(low:high), low:high, k) = u(:, :, k)
            end do
         end if
         deallocate (core, u)
      end do

   contains

      subroutine transform(strip, basis, on_left)
         type(scalar), intent(inout) :: strip(:, :)
         type(scalar), intent(in) :: basis(:, :)
         logical, intent(in) :: on_left
         type(scalar), allocatable :: copy(:, :)

         if (info /= status_success .or. all(strip == 0)) return
         allocate (copy, source=strip, stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         if (on_left) call kernels%multiply("C", "N", basis, copy, strip, with_team(context, size(basis, 1)))
         if (.not. on_left) call kernels%multiply("N", "N", copy, basis, strip, with_team(context, size(basis, 1)))
      end subroutine transform

   end subroutine reduce_blocks

   !> Moves the selected eigenvalues of a periodic Schur form to the front.
   subroutine reorder(t, z, signs, selected, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(in), contiguous :: selected(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(standard_form) :: form
      type(kernel_table) :: kernels

      call standardize(t, signs, form, info, z)
      if (info /= status_success) return
      kernels = select_kernels(context)
      call kernels%reorder(size(t, 1), size(signs), t, z, form%signs, selected, with_team(context, size(t, 1)), info)
      if (is_cancelled(context)) info = status_cancelled
      call restore(t, z, form, info)
   end subroutine reorder

end module starsylv_decomposition

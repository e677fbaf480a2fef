!> The periodic Schur form of a formal product F_1^{s_1} ... F_K^{s_K}, with Z_{K+1} = Z_1:
!>
!>    Z_k^H F_k Z_{k+1} = T_k  if s_k = +1,     Z_{k+1}^H F_k Z_k = T_k  if s_k = -1.
module starsylv_decomposition
   use starsylv_base, only: dp, status_success, status_invalid_argument, status_cancelled, status_out_of_memory
   use starsylv_tuning, only: tuning, part_of, interrupted, is_cancelled, team_order
   use starsylv_threads, only: team_size
   use starsylv_scalar, only: peak, is_hermitian, set_identity, zero
   use starsylv_lapack, only: hermitian_schur, max_hermitian_order
   use starsylv_dispatch, only: engine, select_engine
   use starsylv_standard_form, only: standard_form, standardize, restore
   use starsylv_isolation, only: is_triangular, may_be_reducible, find_blocks
   use starsylv_stages, only: reduce, to_hessenberg_form, to_schur_form, to_eigenvalues
   implicit none (type, external)
   private
   public :: decompose, reorder, with_team

contains

   !> The options for work on matrices of order n, with as many threads as pay.
   type(tuning) function with_team(options, n) result(plan)
      type(tuning), intent(in) :: options
      integer, intent(in) :: n
      plan = options
      plan%threads = team_size(n/(team_order/2))
      if (options%crossover > 0) plan%threads = team_size(n/8)   ! tests reach the threads at small orders
   end function with_team

   !> Overwrites the factors t with their periodic Schur form, unless `goal` says otherwise.
   recursive subroutine decompose(t, z, signs, options, info, goal)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(tuning), intent(in) :: options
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
      do k = 1, merge(0, size(signs), wanted == to_eigenvalues)   ! product_eigenvalues has checked
         if (.not. peak(t(:, :, k)) <= huge(1.0_dp)) return
      end do
      info = status_success
      if (interrupted(options, 0.0_dp)) info = status_cancelled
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
      may_be_hermitian = size(signs) == 1 .and. wanted /= to_hessenberg_form .and. options%crossover == 0 .and. &
                 n <= max_hermitian_order
      if (blocks > 1) then
         call reduce_blocks(t, z, form%signs, order, ends(:blocks), wanted, options, info)
      else if (may_be_hermitian .and. is_hermitian(t(:, :, 1))) then
         call hermitian_schur(n, t, z, info)
      else
         call reduce(t, z, form%signs, wanted, with_team(options, n), info)
      end if
      if (interrupted(options, 1.0_dp)) info = status_cancelled
      call restore(t, z, form, info)
   end subroutine decompose

   !> Permutes the product to block triangular form, and decomposes each block.
   recursive subroutine reduce_blocks(t, z, signs, order, ends, goal, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:), order(:), ends(:), goal
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(scalar), allocatable :: core(:, :, :), u(:, :, :)
      type(engine) :: kernels
      integer :: n, low, high, b, k, next

      n = size(t, 1)
      kernels = select_engine(options)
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
         if (info == status_success) call decompose(core, u, signs, part_of(options, real(low - 1, dp)/n, &
            real(high, dp)/n), &
                                                    info, goal)
         if (info /= status_success) return
         t(low:high, low:high, :) = core
         do k = 1, merge(size(signs), 0, goal == to_schur_form)
            next = mod(k, size(signs)) + 1
            call transform(t(low:high, high + 1:, k), u(:, :, merge(k, next, signs(k) > 0)), on_left=.true.)
            call transform(t(:low - 1, low:high, k), u(:, :, merge(next, k, signs(k) > 0)), on_left=.false.)
            z(order(low:high), low:high, k) = u(:, :, k)
         end do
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
         if (on_left) call kernels%multiply("C", "N", basis, copy, strip, with_team(options, size(basis, 1)))
         if (.not. on_left) call kernels%multiply("N", "N", copy, basis, strip, with_team(options, size(basis, 1)))
      end subroutine transform

   end subroutine reduce_blocks

   !> Moves the selected eigenvalues of a periodic Schur form to the front.
   subroutine reorder(t, z, signs, selected, options, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:)
      logical, intent(in), contiguous :: selected(:)
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(standard_form) :: form
      type(engine) :: kernels

      call standardize(t, signs, form, info, z)
      if (info /= status_success) return
      kernels = select_engine(options)
      call kernels%reorder(size(t, 1), size(signs), t, z, form%signs, selected, with_team(options, size(t, 1)), info)
      if (is_cancelled(options)) info = status_cancelled
      call restore(t, z, form, info)
   end subroutine reorder

end module starsylv_decomposition

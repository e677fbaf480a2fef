!> The Schur form of a product whose factors may be graded, with a small backward error and accurate eigenvalues.
module starsylv_graded_form
   use starsylv_base, only: dp, eps, status_success, status_ill_conditioned, status_overflow, status_out_of_memory, &
      row_basis, column_basis
   use starsylv_context, only: call_context, with_team, expect_workspace
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: demands, doubt
   use starsylv_scalar, only: abs1, peak
   use starsylv_own_driver, only: multiply, divide_right, norm_of, kernel_table, select_kernels, quasi_factor, &
      block_order, schur_eigenvalues, decompose, long_product, is_graded, split_factors, count_pieces, share
   use starsylv_multipliers, only: secure_eigenvalues
   implicit none (type, external)
   private
   public :: decompose_graded

contains

   !> As `decompose`. The Schur form of the pieces may have a large backward error beside the whole factors. It is
   !> then found again with milder scales, which keep that error small but often leave fewer digits in the eigenvalues.
   subroutine decompose_graded(t, z, signs, wanted, context, left, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(demands), intent(in) :: wanted   !< without a check or refinement, a grading is ignored
      type(call_context), intent(in) :: context
      type(doubt), intent(out) :: left
      integer, intent(out) :: info
      integer, parameter :: work_arrays = 6   ! for each piece, with those of the check
      type(scalar), allocatable :: given(:, :, :)
      type(scaled), allocatable :: lambda(:)
      type(long_product) :: long
      logical :: is_plain, is_stable

      is_plain = .not. (wanted%check .or. wanted%refine)
      if (.not. is_plain) is_plain = .not. is_graded(t)
      if (is_plain) then
         call decompose(t, z, signs, context, info)
         return
      end if
      allocate (given, source=t, stat=info)
      if (info == 0) allocate (lambda(size(t, 1)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call split_factors(t, signs, .true., long, info)
      if (info /= status_success) return
      call expect_workspace(work_arrays*storage_size(t)/8*real(size(t, 1), dp)**2*size(long%signs))
      call decompose_pieces(long, t, z, signs, context, info)
      if (info /= status_success .and. info /= status_overflow) return
      call undo_shifts(long%shifts, t, z, signs, with_team(context, size(t, 1)), info)
      if (info == status_success) call reduce_backward_error(given, t, z, signs, with_team(context, size(t, 1)), &
                                                             is_stable, info)
      if (info /= status_success) return
      if (.not. is_stable) then
         call split_factors(given, signs, .false., long, info)
         if (info == status_success) call decompose_pieces(long, t, z, signs, context, info)
         if (info /= status_success) return
      end if
      call schur_eigenvalues(t, signs, quasi_factor(signs), lambda)
      call secure_eigenvalues(given, signs, wanted, lambda, context, left, info, t, z)
      if (info <= status_ill_conditioned .and. .not. all(abs1(t) <= huge(eps))) info = status_overflow
   end subroutine decompose_graded

   !> The triangular pieces of each factor are multiplied together again.
   subroutine decompose_pieces(long, t, z, signs, context, info)
      type(long_product), intent(inout) :: long
      type(scalar), intent(out), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: bases(:, :, :), work(:, :)
      type(call_context) :: team
      integer :: k, l

      allocate (bases, mold=long%pieces, stat=info)
      if (info == 0) allocate (work, mold=t(:, :, 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call decompose(long%pieces, bases, long%signs, context, info)
      if (info /= status_success) return
      team = with_team(context, size(t, 1))
      do k = 1, size(signs)
         t(:, :, k) = long%pieces(:, :, long%middles(k))
         do l = long%middles(k) - 1, long%starts(k), -1
            call absorb(long%pieces(:, :, l), on_left=signs(k) > 0)
         end do
         do l = long%middles(k) + 1, long%starts(k + 1) - 1
            call absorb(long%pieces(:, :, l), on_left=signs(k) < 0)
         end do
         z(:, :, k) = bases(:, :, long%starts(k))
         if (.not. peak(t(:, :, k)) <= huge(1.0_dp)) info = status_overflow
      end do

   contains

      subroutine absorb(piece, on_left)
         type(scalar), intent(in) :: piece(:, :)
         logical, intent(in) :: on_left
         if (on_left) then
            call multiply(team, piece, t(:, :, k), work)
         else
            call multiply(team, t(:, :, k), piece, work)
         end if
         t(:, :, k) = work
      end subroutine absorb

   end subroutine decompose_pieces

   !> Takes a form back to the given bases. With 2**shifts Z = Q R, the Q are unitary, and the R move into the factors.
   subroutine undo_shifts(shifts, t, z, signs, context, info)
      integer, intent(in) :: shifts(:, :), signs(:)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: r(:, :), work(:, :)
      type(kernel_table) :: kernels
      integer :: n, basis, neighbours(2), parts, part, side, j

      n = size(t, 1)
      kernels = select_kernels(context)
      allocate (r(n, n), work(n, n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do basis = 1, size(signs)
         neighbours = [basis, modulo(basis - 2, size(signs)) + 1]
         parts = count_pieces(shifts(:, basis))
         do part = 1, parts
            work(:, 1) = share(shifts(:, basis), part, parts)
            do j = 1, n
               r(:, j) = z(:, j, basis)*real(work(:, 1), dp)
            end do
            call kernels%factor_qr(n, r, z(:, :, basis), context, info)
            if (info /= status_success) return
            do side = 1, 2
               associate (f => t(:, :, neighbours(side)))
                  if ((signs(neighbours(side)) > 0) .eqv. (side == 1)) then
                     call multiply(context, r, f, work)
                     f = work
                  else
                     call divide_right(context, r, t(:, :, neighbours(side)))   ! r is its own LU
                  end if
               end associate
            end do
         end do
      end do
   end subroutine undo_shifts

   !> Brings t within rounding of Z^H F Z if it can, without a change in the eigenvalues. Above the diagonal blocks, any
   !> entry may change. A change of a diagonal entry is offset in the factor where that does the least harm.
   subroutine reduce_backward_error(given, t, z, signs, context, is_stable, info)
      type(scalar), intent(in) :: given(:, :, :), z(:, :, :)
      type(scalar), intent(inout) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      logical, intent(out) :: is_stable
      integer, intent(out) :: info
      type(scalar), allocatable :: exact(:, :, :), work(:, :)
      real(dp), allocatable :: rounding(:)
      integer :: first, last, weakest, j, k

      is_stable = .false.
      allocate (exact, mold=t, stat=info)
      if (info == 0) allocate (work, mold=t(:, :, 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         call multiply(context, given(:, :, k), z(:, :, column_basis(signs, k)), work)
         call multiply(context, z(:, :, row_basis(signs, k)), work, exact(:, :, k), "CN")
      end do
      rounding = [(max(eps*norm_of(given(:, :, k)), tiny(eps)), k=1, size(signs))]
      last = 0
      do while (last < size(t, 1))
         first = last + 1
         last = last + block_order(t(:, :, quasi_factor(signs)), first)
         weakest = max(1, minloc(abs1(t(last, last, :))/rounding, 1))
         do k = 1, size(signs)
            do j = first, last
               where (.not. abs1(t(:first - 1, j, k) - exact(:first - 1, j, k)) <= rounding(k))
                  t(:first - 1, j, k) = exact(:first - 1, j, k)
               end where
            end do
            associate (own => t(last, last, k), wanted => exact(last, last, k))
               if (first < last .or. k == weakest .or. abs1(own - wanted) <= rounding(k)) cycle
               if (own == 0 .or. wanted == 0) cycle
               t(last, last, weakest) = t(last, last, weakest)*(own/wanted)**(signs(k)*signs(weakest))
               own = wanted
            end associate
         end do
      end do
      exact(:, :, :) = exact - t
      is_stable = all([(norm_of(exact(:, :, k)) <= 10*size(t, 1)*rounding(k), k=1, size(signs))])
   end subroutine reduce_backward_error

end module starsylv_graded_form

!> The Schur form of a product whose factors may be graded, with a small backward error and accurate eigenvalues.
module starsylv_graded_form
   use starsylv_base, only: dp, eps, status_success, status_overflow, status_out_of_memory, row_basis, column_basis
   use starsylv_context, only: call_context, with_team
   use starsylv_scaled, only: scaled
   use starsylv_own_driver, only: abs1, peak, has_room, times, norm_of, kernel_table, select_kernels, quasi_factor, &
      block_order, schur_eigenvalues, decompose, long_product, is_graded, split_factors, count_pieces, share
   use starsylv_multipliers, only: secure_eigenvalues
   implicit none (type, external)
   private
   public :: decompose_graded

contains

   !> As `decompose`. The form of the pieces need not have a small backward error beside the whole factors. If it
   !> lacks that, milder scales give it, though often with fewer digits in the eigenvalues.
   subroutine decompose_graded(t, z, signs, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :)
      type(scalar), intent(out), contiguous :: z(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: given(:, :, :)
      type(scaled), allocatable :: lambda(:)
      type(long_product) :: long

      if (.not. is_graded(t)) then
         call decompose(t, z, signs, context, info)
         return
      end if
      info = status_out_of_memory
      if (has_room(8*real(size(t, 1), dp)**2*size(signs))) call split_factors(t, signs, .true., long, info)
      if (info /= status_success) return
      given = t
      call decompose_pieces(long, t, z, signs, context, info)
      if (info /= status_success .and. info /= status_overflow) return
      call undo_shifts(long%shifts, t, z, signs, with_team(context, size(t, 1)), info)
      if (info /= status_success) return
      if (.not. made_stable(given, t, z, signs, with_team(context, size(t, 1)))) then
         call split_factors(given, signs, .false., long, info)
         if (info == status_success) call decompose_pieces(long, t, z, signs, context, info)
         if (info /= status_success) return
      end if
      allocate (lambda(size(t, 1)))
      call schur_eigenvalues(t, signs, quasi_factor(signs), lambda)
      call secure_eigenvalues(given, signs, lambda, context, info, t, z)
      if (info == status_success .and. .not. all(abs1(t) <= huge(eps))) info = status_overflow
   end subroutine decompose_graded

   !> The triangular pieces of each factor are multiplied together again.
   subroutine decompose_pieces(long, t, z, signs, context, info)
      type(long_product), intent(inout) :: long
      type(scalar), intent(out), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: bases(:, :, :)
      type(call_context) :: team
      integer :: k, l

      allocate (bases, mold=long%pieces, stat=info)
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
         if (on_left) t(:, :, k) = times(team, piece, t(:, :, k))
         if (.not. on_left) t(:, :, k) = times(team, t(:, :, k), piece)
      end subroutine absorb

   end subroutine decompose_pieces

   !> Takes a form back to the given bases. With 2**shifts Z = Q R, the Q are unitary, and the R move into the factors.
   subroutine undo_shifts(shifts, t, z, signs, context, info)
      integer, intent(in) :: shifts(:, :), signs(:)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: r(:, :)
      type(kernel_table) :: kernels
      integer :: n, basis, neighbours(2), parts, part, side, j

      n = size(t, 1)
      kernels = select_kernels(context)
      info = status_success
      do basis = 1, size(signs)
         neighbours = [basis, modulo(basis - 2, size(signs)) + 1]
         parts = count_pieces(shifts(:, basis))
         do part = 1, parts
            r = z(:, :, basis)*spread(share(shifts(:, basis), part, parts), 2, n)
            call kernels%factor_qr(n, r, z(:, :, basis), context, info)
            if (info /= status_success) return
            do side = 1, 2
               associate (f => t(:, :, neighbours(side)))
                  if ((signs(neighbours(side)) > 0) .eqv. (side == 1)) then
                     f = times(context, r, f)
                  else
                     do j = 1, n
                        f(:, j) = (f(:, j) - matmul(f(:, :j - 1), r(:j - 1, j)))/r(j, j)
                     end do
                  end if
               end associate
            end do
         end do
      end do
   end subroutine undo_shifts

   !> Brings t within rounding of Z^H F Z if it can, without a change in the eigenvalues. Above the diagonal blocks, any
   !> entry may change. What a diagonal entry needs is made up for in the factor where that is the smallest change.
   logical function made_stable(given, t, z, signs, context)
      type(scalar), intent(in) :: given(:, :, :), z(:, :, :)
      type(scalar), intent(inout) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(call_context), intent(in) :: context
      type(scalar), allocatable :: exact(:, :, :)
      real(dp), allocatable :: rounding(:)
      integer :: first, last, weakest, j, k

      allocate (exact, mold=t)
      do k = 1, size(signs)
         exact(:, :, k) = times(context, z(:, :, row_basis(signs, k)), &
                                times(context, given(:, :, k), z(:, :, column_basis(signs, k))), "CN")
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
      made_stable = all([(norm_of(t(:, :, k) - exact(:, :, k)) <= 10*size(t, 1)*rounding(k), k=1, size(signs))])
   end function made_stable

end module starsylv_graded_form

!> The periodic QZ iteration: from Hessenberg-triangular form to periodic Schur form.
!>
!> Small blocks take double-shift sweeps (Bojanczyk, Golub and Van Dooren). Large ones alternate aggressive
!> early deflation with multishift sweeps (Kagstrom and Kressner). The first factor is the Hessenberg one and
!> has sign +1. Every factor must have a norm near 1, or be zero.
module starsylv_qz
   use starsylv_base, only: dp, int64, eps, status_success, status_no_convergence, status_out_of_memory
   use starsylv_tuning, only: chosen, unblocked_qz_order, deflation_window_order, skip_sweep_percent, &
      refined_shifts_size
   use starsylv_context, only: call_context, part_of, interrupted
   use starsylv_scaled, only: scaled
   use starsylv_scalar, only: is_complex, conj, abs1, largest, set_identity, zero
   use starsylv_eigenvalues, only: pair_eigenvalues, schur_eigenvalues, block_order
   use starsylv_rotations, only: rotation
   use starsylv_updates, only: max_window, update_outside, has_bases, kept_range
   use starsylv_hessenberg, only: reduce_to_hessenberg
   use starsylv_shifts, only: trailing_shifts, refine_shifts, shift_window, shifted_column, choose_shifts
   use starsylv_sweeps, only: double_shift_sweep, zero_shift_sweep, deflate_infinite, stride
   use starsylv_matrix_sweep, only: matrix_sweep
   use starsylv_multishift, only: max_bulges, multishift_sweep
   use starsylv_swaps, only: swap_workspace, allocate_swap_workspace, move_block
   use starsylv_deflation, only: block_start, survey, survey_diagonals
   implicit none (type, external)
   private
   public :: periodic_qz

   !> Iterations without a deflation: between exceptional sweeps, and before giving up.
   integer, parameter :: patience = 10, max_stalls = 200*patience
   !> So many iterations take the cheaper shifts from the factors' trailing blocks, which nearly always suffice.
   integer, parameter :: plain_shifts = 4
   !> The spread of the diagonals, in bits, from which shifts are lost in rounding, and zero-shift sweeps take over.
   !> A large block takes chains of them from the first spread on, and single ones, which then suffice, from the second.
   integer, parameter :: graded_spread = 40, blurring_spread = 30, splitting_spread = 200

contains

   !> Reduces the block ilo..n. Entries of factor k up to negligible(k) are at rounding level.
   recursive subroutine periodic_qz(n, nz, count, t, z, signs, ilo, negligible, context, info)
      integer, intent(in) :: n, nz, count, signs(count), ilo
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      real(dp), intent(in) :: negligible(count)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      integer(int64), allocatable :: logs(:)
      type(rotation), allocatable :: q(:)
      type(survey) :: found
      type(scaled) :: shifts(2)
      type(scalar) :: column(3)
      integer :: first, last, active(2), stalls, crossover
      real(dp) :: done, floor
      logical :: large

      allocate (logs(n), q(max(n, 2*stride*count)), stat=info)
      if (info /= 0) info = status_out_of_memory
      crossover = chosen(min(max_window - 1, context%blocks%crossover), unblocked_qz_order(n, count, is_complex))
      last = n
      active = 0
      stalls = 0
      do while (last > ilo .and. info == status_success)
         done = 1 - (real(last, dp)/n)**2
         if (interrupted(context, done)) return
         ! A block that stalls gets the normwise criterion, which is as stable but ignores grading.
         floor = 1.0e-290_dp
         if (stalls >= 2*patience) floor = max(negligible(1), eps/2)
         first = block_start(t(:, :, 1), ilo, last, floor)
         stalls = stalls + 1
         if (any(active /= [first, last])) stalls = 0
         active = [first, last]
         if (first == last) then
            last = last - 1
            cycle
         end if
         found = survey_diagonals(t, signs, first, last, negligible, logs)
         large = last - first >= crossover
         if (stalls > chosen(context%blocks%stalls, max_stalls)) then
            info = status_no_convergence
         else if (n - ilo >= crossover .and. .not. large) then
            if (found%factor > 0 .or. .not. is_conjugate_pair(t(first:last, first:last, :), signs)) then
               call finish_block(t, z, signs, first, last, negligible, part_of(context, done, done), info)
            end if
            last = first - 1
         else if (found%factor > 0) then
            if (signs(found%factor) < 0) then
               call deflate_infinite(n, nz, count, t, z, signs, first, last, found%row, found%factor)
            else
               call zero_shift_sweep(n, nz, count, t, z, signs, first, last, q)
            end if
         else if (wants_zero_shift(found%spread, last - first, large, stalls)) then
            call zero_shift_sweep(n, nz, count, t, z, signs, first, last, q)
         else if (large .and. mod(stalls, patience) /= patience - 1) then
            call multishift_step(t, z, signs, first, last, negligible, &
                                 found%spread > blurring_spread .and. mod(stalls, 2) == 0, &
                                 part_of(context, done, done), info)
         else
            if (last - first > 1 .and. stalls >= plain_shifts) then
               shifts = trailing_shifts(t(last - 2:last, last - 2:last, :), signs)
            else
               shifts = pair_eigenvalues(t(last - 1:last, last - 1:last, :), signs)
            end if
            if (last - first == 1 .and. .not. is_complex .and. shifts(1)%mantissa%im /= 0) then
               last = first - 1
               cycle
            end if
            if (stalls < plain_shifts .and. last - first >= shift_window .and. n*count >= refined_shifts_size) then
               call refine_shifts(t(last - shift_window + 1:last, last - shift_window + 1:last, :), signs, shifts)
            end if
            column = first_column(t(first:last, first:last, :), signs, shifts, stalls)
            if (count == 1) call matrix_sweep(n, nz, t, z, first, last, column)
            if (count > 1) call double_shift_sweep(n, nz, count, t, z, signs, first, last, column, q)
         end if
      end do
   end subroutine periodic_qz

   pure logical function is_conjugate_pair(t, signs)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:)
      type(scaled) :: values(2)

      is_conjugate_pair = .false.
      if (is_complex .or. size(t, 1) /= 2) return
      values = pair_eigenvalues(t, signs)
      is_conjugate_pair = values(1)%mantissa%im /= 0
   end function is_conjugate_pair

   !> Whether to sweep without a shift. That shrinks a typical one of the `gaps` subdiagonal entries by spread / gaps
   !> bits. Three sweeps in ten keep their shifts, since a wide spread does not prove that the eigenvalues differ in
   !> modulus. A block that has stalled for long also gets a few zero shifts: it may be nilpotent but for rounding, and
   !> then each sweep moves its eigenvalues, so that no other shift converges.
   pure logical function wants_zero_shift(spread, gaps, large, stalls)
      real(dp), intent(in) :: spread
      integer, intent(in) :: gaps, stalls
      logical, intent(in) :: large
      integer :: limit

      limit = graded_spread
      if (large) limit = max(splitting_spread, 2*gaps)
      wants_zero_shift = spread > limit .and. mod(stalls, patience) < patience - 3
      if (stalls >= 4*patience) wants_zero_shift = mod(stalls, patience) < 2
      if (spread > graded_spread .and. stalls >= patience) wants_zero_shift = mod(stalls, patience) < patience - 3
   end function wants_zero_shift

   !> What starts an unblocked sweep. An exceptional sweep starts from an arbitrary vector, which unlike an
   !> arbitrary shift cannot vanish beside the product.
   pure function first_column(t, signs, shifts, stalls) result(v)
      type(scalar), intent(in) :: t(:, :, :)
      integer, intent(in) :: signs(:), stalls
      type(scaled), intent(in) :: shifts(2)
      type(scalar) :: v(3)

      if (mod(stalls, patience) == patience - 1 .and. (stalls < patience .or. mod(stalls/patience, 4) == 3)) then
         v = sin([1.0_dp, 2.3_dp, 3.7_dp]*stalls)
         if (size(t, 1) == 2) v(3) = zero
      else if (size(t, 1) == 2) then
         v = shifted_column(t, signs, shifts(2:2))
      else if (shifts(1)%mantissa%im == 0 .and. shifts(2)%mantissa%im == 0) then
         v = shifted_column(t, signs, [shifts(2), shifts(2)])
      else
         v = shifted_column(t, signs, shifts)
      end if
   end function first_column

   !> Reduces a small block of a large product in a copy, and updates the rest by matrix products.
   recursive subroutine finish_block(t, z, signs, first, last, negligible, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:), first, last
      real(dp), intent(in) :: negligible(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: window(:, :, :), u(:, :, :)

      call reduce_window(t(first:last, first:last, :), signs, negligible, context, window, u, info)
      if (info == status_success) call store_window(t, z, signs, first, last, first, window, u, context, info)
   end subroutine finish_block

   !> The periodic Schur form window(2:, 2:, :) of `part`, with bases u(2:, 2:, :). The extra row and column
   !> make room for the spike of early deflation.
   recursive subroutine reduce_window(part, signs, negligible, context, window, u, info)
      type(scalar), intent(in) :: part(:, :, :)
      integer, intent(in) :: signs(:)
      real(dp), intent(in) :: negligible(:)
      type(call_context), intent(in) :: context
      type(scalar), allocatable, intent(out) :: window(:, :, :), u(:, :, :)
      integer, intent(out) :: info
      type(call_context) :: unblocked
      integer :: order, k

      unblocked = context
      unblocked%blocks%crossover = max_window
      order = size(part, 1) + 1
      allocate (window(order, order, size(signs)), u(order, order, size(signs)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, size(signs)
         window(1, :, k) = zero
         window(:, 1, k) = zero
         window(2:, 2:, k) = part(:, :, k)
         call set_identity(u(:, :, k))
      end do
      call periodic_qz(order, order, size(signs), window, u, signs, 2, negligible, unblocked, info)
   end subroutine reduce_window

   subroutine store_window(t, z, signs, first, last, ilo, window, u, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:), first, last, ilo
      type(scalar), intent(in) :: window(:, :, :), u(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      t(first:last, first:last, :) = window(2:, 2:, :)
      call update_outside(t, z, signs, first, last, kept_range(z, ilo, last), u(2:, 2:, :), context, info)
   end subroutine store_window

   !> Aggressive early deflation at the bottom of the block ilo..ihi; then, unless much has deflated,
   !> multishift sweeps with the remaining eigenvalues of the window as shifts. In a graded block they would not reach
   !> the bottom, but zero shifts do.
   recursive subroutine multishift_step(t, z, signs, ilo, ihi, negligible, is_graded, context, info)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:), ilo, ihi
      logical, intent(in) :: is_graded
      real(dp), intent(in) :: negligible(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: window(:, :, :), u(:, :, :)
      type(scaled) :: shifts(max_window)
      type(scalar) :: link
      integer :: order, first, kept, wanted, chains, length, j

      order = chosen(context%blocks%window, deflation_window_order(size(t, 1), size(signs), has_bases(z)))
      order = max(2, min(order, ihi - ilo, max_window - 2))
      first = ihi - order + 1
      link = t(first, first - 1, 1)
      call reduce_window(t(first:ihi, first:ihi, :), signs, negligible, context, window, u, info)
      if (interrupted(context)) return
      if (info == status_success) call deflate_window(window, u, signs, link, kept, info)
      if (info /= status_success) return
      call schur_eigenvalues(window(2:kept + 1, 2:kept + 1, :), signs, 1, shifts)
      if (kept < order) then
         window(2:kept + 1, 1, 1) = link*conj(u(2, 2:kept + 1, 1))
         call reduce_to_hessenberg(order + 1, order + 1, size(signs), window, u, signs, kept + 1, call_context(), info)
         t(first, first - 1, 1) = window(2, 1, 1)
         if (info == status_success) call store_window(t, z, signs, first, ihi, ilo, window, u, context, info)
      end if
      if (100*(order - kept) > skip_sweep_percent*order .or. first + kept - ilo < 3) return

      length = 2*min(chosen(context%blocks%bulges, max_bulges), max_bulges)
      if (is_graded) then
         call multishift_sweep(size(t, 1), size(z, 1), size(signs), t, z, signs, ilo, first + kept - 1, length, &
                               context, info)
         return
      end if
      ! Whole chains, if there are shifts enough: short ones make poor use of the cache.
      call choose_shifts(shifts(:kept), max(2, min(3*order/4, length), length*(3*order/4/length)), wanted)
      chains = (wanted + length - 1)/length
      do j = 1, chains
         if (info /= status_success) return
         associate (own => shifts(2*((j - 1)*wanted/(2*chains)) + 1:2*(j*wanted/(2*chains))))
            call multishift_sweep(size(t, 1), size(z, 1), size(signs), t, z, signs, ilo, first + kept - 1, size(own), &
                                  context, info, own)
         end associate
      end do
   end subroutine multishift_step

   !> Tests the eigenvalues of a window from the bottom. One deflates if its part of the spike, the first row
   !> of Z_1 times `link`, is negligible; the others, `kept` in number, move to the top.
   subroutine deflate_window(window, u, signs, link, kept, info)
      type(scalar), intent(inout), contiguous :: window(:, :, :), u(:, :, :)
      integer, intent(in) :: signs(:)
      type(scalar), intent(in) :: link
      integer, intent(out) :: kept, info
      type(swap_workspace) :: work
      integer :: top, last, j, outcome

      call allocate_swap_workspace(work, size(signs), info)
      top = 2
      last = size(window, 1)
      do while (last >= top .and. info == status_success)
         j = last
         if (last > top) j = last + 1 - block_order(window(:, :, 1), last - 1)
         if (abs1(link)*largest(u(2:2, j:last, 1)) <= max(1.0e-290_dp, eps*largest(window(j:last, j:last, 1)))) then
            last = j - 1
         else
            call move_block(size(window, 1), size(signs), window, u, signs, j, last - j + 1, top, work, outcome)
            if (outcome /= status_success) exit
            top = top + last - j + 1
         end if
      end do
      kept = last - 1
   end subroutine deflate_window

end module starsylv_qz

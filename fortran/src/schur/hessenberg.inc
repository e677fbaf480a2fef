!> Reduction of a product H T_2^{s_2} ... T_K^{s_K} with triangular T_k to Hessenberg-triangular form.
!>
!> The rotations that clear a column of H pass through T_K, ..., T_2 and return on the columns of H.
!> The blocked version follows Kagstrom, Kressner, Quintana-Orti and Quintana-Orti: within a panel it updates
!> only what the next column depends on, and applies the rest as wavefronts.
module starsylv_hessenberg
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_tuning, only: chosen, unblocked_hessenberg_order
   use starsylv_context, only: call_context, interrupted
   use starsylv_threads, only: my_place
   use starsylv_scalar, only: adjoint_copy, zero
   use starsylv_rotations, only: rotation, make_rotation, turn_rows, rotate_columns, rotate_rows, &
      pass_columns, pass_sequence
   use starsylv_wavefront, only: wavefront, max_sequences, max_length, plan_wavefront, sweep_columns, sweep_rows
   use starsylv_updates, only: has_bases
   use starsylv_two_sided, only: packed_factor, pack_factor, can_pass, pass_packed, unpack_factor
   implicit none (type, external)
   private
   public :: reduce_to_hessenberg

   !> The columns first..final of H, and the rotations that clear them: q(i, j, k) for Z_k and the j-th column.
   type :: panel
      integer :: first = 1, final = 0
      type(rotation), allocatable :: q(:, :, :)
   end type panel

contains

   !> Reduces the leading block of order `last`, below which H must vanish. The nz rows of the bases follow.
   subroutine reduce_to_hessenberg(n, nz, count, t, z, signs, last, context, info)
      integer, intent(in) :: n, count, signs(count), last, nz
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(rotation), allocatable :: q(:, :)
      integer :: j

      if (last > chosen(context%blocks%crossover, unblocked_hessenberg_order)) then
         call reduce_by_panels(n, nz, count, t, z, signs, last, context, info)
         return
      end if
      allocate (q(n, count), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, last - 2
         if (interrupted(context, 1 - (1 - real(j, dp)/last)**2)) return
         call reduce_column(n, nz, count, t, z, signs, j, last, q)
      end do
   end subroutine reduce_to_hessenberg

   !> In a team, one thread goes on to the next panel while the others apply the rotations of the last.
   subroutine reduce_by_panels(n, nz, count, t, z, signs, last, context, info)
      integer, intent(in) :: n, count, signs(count), last, nz
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(panel) :: panels(0:1)
      type(packed_factor), allocatable :: packed(:)
      type(scalar), allocatable :: rows(:, :, :)
      type(wavefront), allocatable :: fronts(:)   ! one for each thread
      logical, allocatable :: began_lower(:)
      integer :: width, start, first, now, task, me, members

      info = status_success
      do start = 1, last - 2
         if (any(t(start + 2:last, start, 1) /= 0)) exit
      end do
      if (start > last - 2) return
      width = min(chosen(context%blocks%panel, max_sequences), max_sequences)
      allocate (panels(0)%q(n, width, count), panels(1)%q(n, width, count), packed(2:count), rows(n, width, 2:count), &
                began_lower(count), fronts(context%threads), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      began_lower = .false.
      if (has_bases(z)) then
         do task = 1, count
            began_lower(task) = is_lower_triangular(z(:, :, task))
         end do
      end if
      now = 0
      do first = start, last - 2 + width, width
         if (interrupted(context, 1 - (1 - min(1.0_dp, real(first, dp)/last))**2)) return
         panels(now)%first = first
         panels(now)%final = min(first + width - 1, last - 2)
         !$omp parallel do schedule(dynamic) num_threads(size(fronts)) if (size(fronts) > 1) private(me, members)
         do task = 0, count
            call my_place(me, members)
            if (.not. interrupted(context)) call apply_panel(t, z, signs, panels(1 - now), last, task, &
                                                             began_lower(max(1, task)), fronts(me + 1))
            if (task == 0) call reduce_panel(n, count, t, signs, first, panels(now)%final, last, panels(now)%q, &
                                             packed, rows, context)
         end do
         now = 1 - now
      end do
   end subroutine reduce_by_panels

   pure logical function is_lower_triangular(a)
      type(scalar), intent(in) :: a(:, :)
      integer :: j
      is_lower_triangular = .false.
      do j = 2, size(a, 2)
         if (any(a(:j - 1, j) /= 0)) return
      end do
      is_lower_triangular = .true.
   end function is_lower_triangular

   !> The rotations that reduce x to a multiple of its first unit vector.
   pure subroutine clear_vector(x, q)
      type(scalar), intent(inout) :: x(:)
      type(rotation), intent(out) :: q(:)
      integer :: i
      do i = size(x) - 1, 1, -1
         call make_rotation(x(i), x(i + 1), q(i), x(i))
         x(i + 1) = zero
      end do
   end subroutine clear_vector

   subroutine reduce_column(n, nz, count, t, z, signs, j, last, q)
      integer, intent(in) :: n, count, signs(count), j, last, nz
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(rotation), intent(out) :: q(n, count)
      integer :: k, i, length

      length = last - 1 - j
      call clear_vector(t(j + 1:last, j, 1), q(j + 1:, 1))
      do i = last - 1, j + 1, -1   ! rotate_rows starts two columns right of the diagonal
         call turn_rows(q(i, 1), t(i, j + 1:i + 1, 1), t(i + 1, j + 1:i + 1, 1))
      end do
      call rotate_rows(length, q(j + 1, 1), t(j + 1, j + 1, 1), n, 1, n - j)
      do k = count, 2, -1
         call pass_sequence(signs(k), j + 1, last - 1, q(j + 1, mod(k, count) + 1), q(j + 1, k), t(1, 1, k), n, 1, n)
      end do
      call rotate_columns(last, length, q(j + 1, min(2, count)), t(1, j + 1, 1), n)
      do k = 1, count
         call rotate_columns(nz, length, q(j + 1, k), z(1, j + 1, k), nz)
      end do
   end subroutine reduce_column

   !> Clears the columns first..final, updating only the rows below `first`, and the rows of H only in those columns.
   !>
   !> The factors do not fit the cache, so each is read only once for each column of H. That pass applies the row
   !> rotations left over from the last column, and the new column rotations. Where it can, it works on a packed copy
   !> (two_sided.inc). Each pass then finishes one row of that copy, and rows(:, j, k) holds row j of factor k.
   subroutine reduce_panel(n, count, t, signs, first, final, last, q, packed, rows, context)
      integer, intent(in) :: n, count, signs(count), first, final, last
      type(scalar), intent(inout) :: t(n, n, count)
      type(rotation), intent(inout), contiguous :: q(:, first:, :)
      type(packed_factor), intent(inout) :: packed(2:)
      type(scalar), intent(inout), contiguous :: rows(:, first:, 2:)
      type(call_context), intent(in) :: context
      integer :: j, k, source
      logical :: rows_pending

      do j = first, final
         if (interrupted(context)) return
         call start_sequence()
         do k = count, 2, -1
            source = mod(k, count) + 1
            associate (incoming => q(j + 1:last - 1, j, source), factor => packed(k))
               if (j == first .and. last == n .and. factor%order == 0) then
                  call pack_factor(factor, signs(k), incoming, t(j + 1:, j + 1:, k))
                  rows(j:, j, k) = t(j, j:, k)
               end if
               rows_pending = j > first .and. factor%order == 0
               if (can_pass(factor, incoming)) then
                  call pass_packed(factor, incoming, q(j + 1:last - 1, j, k), rows(j:, j, k))
                  if (j == final) call store_rows(j)
                  if (j == last - 2) call unpack_factor(factor, t(j + 1, j + 1:, k), t(j + 2:, j + 2:, k))
                  cycle
               else if (factor%order > 0) then
                  call unpack_factor(factor, rows(j:, j, k), t(j + 1:, j + 1:, k))
                  call store_rows(j - 1)
               end if
            end associate
            call pass_in_place()
         end do
         call rotate_columns(last - first, last - 1 - j, q(j + 1:, j, min(2, count)), t(first + 1, j + 1, 1), n)
      end do

   contains

      !> Column j of H takes the panel's earlier sequences as a wavefront, and then gives its own.
      subroutine start_sequence()
         integer :: front, earlier, i
         do front = last - 1, 2*first + 1 - j, -1
            do earlier = max(first, 2*first + 1 - front), min(j - 1, first + (last - 1 - front)/2)
               i = front + 2*(earlier - first)
               call turn_rows(q(i, earlier, 1), t(i, j, 1), t(i + 1, j, 1))
            end do
         end do
         call clear_vector(t(j + 1:last, j, 1), q(j + 1:, j, 1))
      end subroutine start_sequence

      !> Returns the rows first..j to factor k, where they catch up on the sequences up to `latest`.
      subroutine store_rows(latest)
         integer, intent(in) :: latest
         integer :: i

         do i = first + 1, j
            rows(first:i - 1, i, k) = zero
         end do
         call adjoint_copy(rows(first:, first:j, k), t(first:j, first:, k), .false.)
         do i = first + 1, latest
            call rotate_columns(i - first, last - 1 - i, q(i + 1:, i, merge(source, k, signs(k) > 0)), &
                                t(first + 1, i + 1, k), n)
         end do
      end subroutine store_rows

      subroutine pass_in_place()
         integer, parameter :: stride = 8
         integer :: low, high

         do high = last - 1, j + 1, -stride
            low = max(j + 1, high - stride + 1)
            if (rows_pending) call finish_rows(j - 1, low, merge(n, high, high == last - 1))
            call pass_columns(signs(k), low, high, q(low:, j, source), q(low:, j, k), t(1, 1, k), n, first + 1)
         end do
         if (j == final) call finish_rows(j, 1, n)
      end subroutine pass_in_place

      subroutine finish_rows(column, left, right)
         integer, intent(in) :: column, left, right
         call rotate_rows(last - 1 - column, q(column + 1:, column, merge(k, source, signs(k) > 0)), &
                          t(column + 1, column + 1, k), n, left - column, right - column)
      end subroutine finish_rows

   end subroutine reduce_panel

   !> Applies a panel's rotations of Z_k to that basis and to the top rows of the factors beside it, or for k = 0 those
   !> of Z_1 to the rows of H. They go in parallelograms from the bottom up. A basis that began lower triangular, like
   !> the identity, has gained one superdiagonal from each sequence.
   subroutine apply_panel(t, z, signs, done, last, k, began_lower, front)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      integer, intent(in) :: signs(:), last, k
      type(panel), intent(in) :: done
      logical, intent(in) :: began_lower
      type(wavefront), intent(inout) :: front
      integer :: low(max_sequences), high(max_sequences), width, length, top, j, previous, first_row

      width = done%final - done%first + 1
      if (width <= 0) return
      length = max_length*size(done%q, 2)/max_sequences
      previous = modulo(k - 2, size(signs)) + 1
      do top = done%first + 1 + length*((last - 2 - done%first)/length), done%first + 1, -length
         do j = 1, width
            low(j) = top + j - 1
            high(j) = min(last - 1, low(j) + length - 1)
         end do
         call plan_wavefront(done%q(:, :, max(1, k)), low(:width), high(:width), top, high(width) + 1, front)
         if (k == 0) then
            call sweep_rows(front, t(:, :, 1), top, done%final + 1, size(t, 2))
            cycle
         end if
         if (has_bases(z)) then
            first_row = 1
            if (began_lower) first_row = top - done%first + 1
            call sweep_columns(front, z(:, :, k), top, first_row, size(z, 1))
         end if
         if (signs(k) < 0) call sweep_columns(front, t(:, :, k), top, 1, done%first)
         if (signs(previous) > 0) call sweep_columns(front, t(:, :, previous), top, 1, done%first)
      end do
   end subroutine apply_panel

end module starsylv_hessenberg

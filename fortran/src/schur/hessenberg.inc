!> Reduction of a product H T_2^{s_2} ... T_K^{s_K} with triangular T_k to Hessenberg-triangular form.
!>
!> The rotations that clear a column of H pass through T_K, ..., T_2 and return on the columns of H.
!> The blocked version follows Kagstrom, Kressner, Quintana-Orti and Quintana-Orti: within a panel it updates
!> only what the next column depends on, and applies the rest as wavefronts.
module starsylv_hessenberg
   use starsylv_base, only: dp, status_success, status_out_of_memory
   use starsylv_tuning, only: tuning, chosen, interrupted, unblocked_hessenberg_order
   use starsylv_threads, only: my_place, announce, await
   use starsylv_scalar, only: zero
   use starsylv_rotations, only: rotation, make_rotation, turn_rows, rotate_columns, rotate_rows, &
      pass_columns, pass_sequence
   use starsylv_wavefront, only: wavefront, max_sequences, max_length, plan_wavefront, sweep_columns, sweep_rows
   implicit none (type, external)
   private
   public :: reduce_to_hessenberg

   integer, parameter :: shared_order = 64   !< shorter sequences are over before the next thread can follow

contains

   !> Reduces the leading block of order `last`, below which H must vanish. The nz rows of the bases follow.
   subroutine reduce_to_hessenberg(n, nz, count, t, z, signs, last, options, info)
      integer, intent(in) :: n, count, signs(count), last, nz
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(rotation), allocatable :: q(:, :, :)   ! q(i, j, k): rotation i of column j of the panel, for Z_k
      integer, allocatable :: progress(:, :)
      logical, allocatable :: began_lower(:)
      type(wavefront), allocatable :: fronts(:)   ! one for each thread
      integer :: width, first, k
      logical :: blocked

      blocked = last > chosen(options%crossover, unblocked_hessenberg_order)
      width = 1
      if (blocked) width = min(chosen(options%panel, max_sequences), max_sequences)
      allocate (q(n, width, count), progress(16, count), began_lower(count), &
                fronts(merge(options%threads, 0, blocked)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, merge(count, 0, blocked)
         began_lower(k) = nz == n .and. is_lower_triangular(z(:, :, k))
      end do
      do first = 1, last - 2, width
         if (interrupted(options, 1 - (1 - real(first, dp)/last)**2)) return
         if (.not. blocked) then
            call reduce_column(n, nz, count, t, z, signs, first, last, q)
            cycle
         end if
         progress = 0
         !$omp parallel num_threads(min(options%threads, count)) if (last - first > shared_order)
         call reduce_panel(n, count, t, signs, first, min(first + width - 1, last - 2), last, q, progress)
         !$omp end parallel
         call finish_panel(n, nz, count, t, z, signs, first, min(width, last - 1 - first), last, q, began_lower, &
                           fronts, options)
      end do
   end subroutine reduce_to_hessenberg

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
   !> The factors outgrow the cache, so each is read once per column: a few of its columns take the row rotations
   !> left over from the last sequence, then the new column rotations. The threads of a team share out the factors,
   !> and each follows the one before it along the sequence. progress(1, k), on a cache line of its own, counts
   !> the rotations of Z_k made so far.
   subroutine reduce_panel(n, count, t, signs, first, final, last, q, progress)
      integer, intent(in) :: n, count, signs(count), first, final, last
      type(scalar), intent(inout) :: t(n, n, count)
      type(rotation), intent(inout), contiguous :: q(:, first:, :)
      integer, intent(inout) :: progress(16, count)
      integer, parameter :: stride = 8
      integer :: me, members, j, k, source, low, high

      call my_place(me, members)
      do j = first, final
         if (me == 0) call start_sequence()
         do k = count, 1, -1
            if (mod(k - 1, members) /= me) cycle
            source = mod(k, count) + 1
            do high = last - 1, j + 1, -stride
               low = max(j + 1, high - stride + 1)
               if (k > 1 .and. j > first) call finish_rows(j - 1, low, merge(n, high, high == last - 1))
               if (members > 1) call await(progress(1, source), made(low))
               if (k == 1) then
                  call rotate_columns(last - first, high - low + 1, q(low:, j, source), t(first + 1, low, 1), n)
               else
                  call pass_columns(signs(k), low, high, q(low:, j, source), q(low:, j, k), t(1, 1, k), n, first + 1)
                  if (members > 1) call announce(progress(1, k), made(low))
               end if
            end do
            if (k > 1 .and. j == final) call finish_rows(j, 1, n)
         end do
      end do

   contains

      integer function made(lowest)
         integer, intent(in) :: lowest
         made = (j - first)*n + last - lowest
      end function made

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
         if (members > 1) call announce(progress(1, 1), made(j + 1))
      end subroutine start_sequence

      subroutine finish_rows(column, left, right)
         integer, intent(in) :: column, left, right
         call rotate_rows(last - 1 - column, q(column + 1:, column, merge(k, source, signs(k) > 0)), &
                          t(column + 1, column + 1, k), n, left - column, right - column)
      end subroutine finish_rows

   end subroutine reduce_panel

   !> Applies a panel's rotations to the bases, to the top rows of all factors and to the rows of H.
   !> A basis that began lower triangular, like the identity, has gained one superdiagonal from each sequence.
   subroutine finish_panel(n, nz, count, t, z, signs, first, width, last, q, began_lower, fronts, options)
      integer, intent(in) :: n, count, signs(count), first, width, last, nz
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(rotation), intent(in), contiguous :: q(:, :, :)
      logical, intent(in) :: began_lower(count)
      type(wavefront), intent(inout) :: fronts(:)
      type(tuning), intent(in) :: options
      integer :: k, me, members

      !$omp parallel do schedule(dynamic) num_threads(size(fronts)) if (size(fronts) > 1) private(me, members)
      do k = 1, count
         call my_place(me, members)
         if (.not. interrupted(options)) call apply_panel(k, fronts(me + 1))
      end do

   contains

      !> The rotations of Z_k, in parallelograms from the bottom up.
      recursive subroutine apply_panel(k, front)
         integer, intent(in) :: k
         type(wavefront), intent(inout) :: front
         integer :: low(max_sequences), high(max_sequences), length, top, j, previous

         length = max_length*size(q, 2)/max_sequences
         previous = modulo(k - 2, count) + 1
         do top = first + 1 + length*((last - 2 - first)/length), first + 1, -length
            do j = 1, width
               low(j) = top + j - 1
               high(j) = min(last - 1, low(j) + length - 1)
            end do
            call plan_wavefront(q(:, :, k), low(:width), high(:width), top, high(width) + 1, front)
            call sweep_columns(front, z(:, :, k), top, merge(top - first + 1, 1, began_lower(k)), nz)
            if (signs(k) < 0) call sweep_columns(front, t(:, :, k), top, 1, first)
            if (signs(previous) > 0) call sweep_columns(front, t(:, :, previous), top, 1, first)
            if (k == 1) call sweep_rows(front, t(:, :, 1), top, first + width, n)
         end do
      end subroutine apply_panel

   end subroutine finish_panel

end module starsylv_hessenberg

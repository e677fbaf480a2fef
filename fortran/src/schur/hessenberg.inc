!> Reduction of a product H T_2^{s_2} ... T_K^{s_K} with triangular T_k to Hessenberg-triangular form.
!>
!> The rotations that clear a column of H pass through T_K, ..., T_2 and return on the columns of H.
!> The blocked version follows Kagstrom, Kressner, Quintana-Orti and Quintana-Orti: within a panel it updates
!> only what the next column depends on, and applies the rest as matrix products.
module starsylv_hessenberg
   use starsylv_base, only: dp, tuning, status_success, status_out_of_memory
   use starsylv_scalar, only: zero
   use starsylv_rotations, only: rotation, make_rotation, turn_rows, rotate_columns, rotate_rows, &
      pass_columns, pass_sequence
   use starsylv_updates, only: max_window, gather_rotations, multiply_left, multiply_right
   implicit none (type, external)
   private
   public :: reduce_to_hessenberg

contains

   !> Reduces the leading block of order `last`, below which H must vanish. The bases z are updated.
   subroutine reduce_to_hessenberg(n, count, t, z, signs, last, options, info)
      integer, intent(in) :: n, count, signs(count), last
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      type(tuning), intent(in) :: options
      integer, intent(out) :: info
      type(rotation), allocatable :: q(:, :, :)   ! q(i, j, k): rotation i of column j of the panel, for Z_k
      integer :: width, first, j
      logical :: blocked

      blocked = last > merge(options%crossover, 80, options%crossover > 0)
      width = 1
      if (blocked) width = min(merge(options%panel, 32, options%panel > 0), max_window/2)
      allocate (q(n, width, count), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do first = 1, last - 2, width
         if (.not. blocked) then
            call reduce_column(n, count, t, z, signs, first, last, q)
            cycle
         end if
         do j = first, min(first + width - 1, last - 2)
            call reduce_panel_column(n, count, t, signs, first, j, last, q, options%threads)
         end do
         call finish_panel(n, count, t, z, signs, first, min(width, last - 1 - first), last, q, options%threads)
      end do
   end subroutine reduce_to_hessenberg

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

   subroutine reduce_column(n, count, t, z, signs, j, last, q)
      integer, intent(in) :: n, count, signs(count), j, last
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      type(rotation), intent(out) :: q(n, count)
      integer :: k, i, length

      length = last - 1 - j
      call clear_vector(t(j + 1:last, j, 1), q(j + 1:, 1))
      do i = last - 1, j + 1, -1   ! rotate_rows starts two columns right of the diagonal
         call turn_rows(q(i, 1), t(i, j + 1:i + 1, 1), t(i + 1, j + 1:i + 1, 1))
      end do
      call rotate_rows(length, q(j + 1, 1), t(j + 1, j + 1, 1), n, n - j)
      do k = count, 2, -1
         call pass_sequence(signs(k), j + 1, last - 1, q(j + 1, mod(k, count) + 1), q(j + 1, k), t(1, 1, k), n, 1, n)
      end do
      call rotate_columns(last, length, q(j + 1, min(2, count)), t(1, j + 1, 1), n)
      do k = 1, count
         call rotate_columns(n, length, q(j + 1, k), z(1, j + 1, k), n)
      end do
   end subroutine reduce_column

   !> Clears column j of the panel that starts at column `first`. Only the rows below `first` are updated,
   !> and the rows of H are rotated in column j alone.
   subroutine reduce_panel_column(n, count, t, signs, first, j, last, q, threads)
      integer, intent(in) :: n, count, signs(count), first, j, last, threads
      type(scalar), intent(inout) :: t(n, n, count)
      type(rotation), intent(inout), contiguous :: q(:, first:, :)
      integer :: k, i, earlier

      do earlier = first, j - 1
         do i = last - 1, earlier + 1, -1
            call turn_rows(q(i, earlier, 1), t(i, j, 1), t(i + 1, j, 1))
         end do
      end do
      call clear_vector(t(j + 1:last, j, 1), q(j + 1:, j, 1))
      ! A factor hands the sequence on as soon as its columns are done, and then rotates its rows.
      !$omp parallel do ordered schedule(static, 1) num_threads(threads) if (threads > 1 .and. last - j > 64)
      do k = count, 1, -1
         !$omp ordered
         if (k > 1) then
            call pass_columns(signs(k), j + 1, last - 1, q(j + 1:, j, mod(k, count) + 1), q(j + 1:, j, k), &
                              t(1, 1, k), n, first + 1)
         else
            call rotate_columns(last - first, last - 1 - j, q(j + 1:, j, min(2, count)), t(first + 1, j + 1, 1), n)
         end if
         !$omp end ordered
         if (k > 1) call rotate_rows(last - 1 - j, q(j + 1:, j, merge(k, mod(k, count) + 1, signs(k) > 0)), &
                                     t(j + 1, j + 1, k), n, n - j)
      end do
   end subroutine reduce_panel_column

   !> Applies a panel's rotations to the bases, to the top rows of all factors and to the rows of H.
   subroutine finish_panel(n, count, t, z, signs, first, width, last, q, threads)
      integer, intent(in) :: n, count, signs(count), first, width, last, threads
      type(scalar), intent(inout) :: t(n, n, count), z(n, n, count)
      type(rotation), intent(in), contiguous :: q(:, :, :)
      integer :: k

      !$omp parallel do schedule(dynamic) num_threads(threads) if (threads > 1)
      do k = 1, count
         call apply_panel(k)
      end do

   contains

      !> The rotations of Z_k, in parallelograms of width x width from the bottom up.
      subroutine apply_panel(k)
         integer, intent(in) :: k
         type(scalar), target :: store(max_window**2)
         type(scalar), pointer, contiguous :: u(:, :)
         integer :: low(max_window), high(max_window), top, bottom, j, previous

         previous = modulo(k - 2, count) + 1
         do top = first + 1 + size(q, 2)*((last - 2 - first)/size(q, 2)), first + 1, -size(q, 2)
            do j = 1, width
               low(j) = top + j - 1
               high(j) = min(last - 1, low(j) + size(q, 2) - 1)
            end do
            bottom = high(width) + 1
            u(1:bottom - top + 1, 1:bottom - top + 1) => store
            call gather_rotations(q(:, :, k), 1, low(:width), high(:width), top, bottom, u)
            call multiply_right(u, z(:, :, k), top, 1, n)
            if (signs(k) < 0) call multiply_right(u, t(:, :, k), top, 1, first)
            if (signs(previous) > 0) call multiply_right(u, t(:, :, previous), top, 1, first)
            if (k == 1) call multiply_left(u, t(:, :, 1), top, first + width, n)
         end do
      end subroutine apply_panel

   end subroutine finish_panel

end module starsylv_hessenberg

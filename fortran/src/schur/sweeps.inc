!> Single sweeps of the periodic QZ iteration over the active block ilo..ihi of H T_2^{s_2} ... T_K^{s_K}.
!>
!> Every transformation is a rotation that starts on the rows of H, passes through T_K, ..., T_2 and returns
!> on the columns of H. A double-shift bulge takes two rotations per step.
module starsylv_sweeps
   use, intrinsic :: iso_c_binding, only: c_bool
   use starsylv_base, only: dp
   use starsylv_scalar, only: zero
   use starsylv_rotations, only: rotation, no_rotation, make_rotation, make_two_rotations, turn_rows, turn_columns, &
      rotate_columns, rotate_rows, pass_sequence, follow_bulge, group
   implicit none (type, external)
   private
   public :: advance_bulge, double_shift_sweep, zero_shift_sweep, deflate_infinite

   !> The steps of a bulge whose rotations are applied together, away from the diagonal.
   integer, parameter, public :: stride = 10

contains

   !> Makes the rotations q(p:p + 1) for the bulge at rows p..p + 2, and applies them to the rows of H up to
   !> the diagonal; rotate_rows does the rest. A new bulge comes from `column`. The rotations `pending`
   !> have yet to reach row p + 2, which had to wait for the bulge below to move on.
   pure subroutine advance_bulge(h, p, ihi, pending, q, column)
      type(scalar), intent(inout), contiguous :: h(:, :)
      integer, intent(in) :: p, ihi
      type(rotation), intent(in) :: pending(2)
      type(rotation), intent(out) :: q(2)
      type(scalar), intent(in), optional :: column(3)
      type(scalar) :: v(3)
      integer :: j

      if (present(column)) then
         v = column
      else
         v = [h(p, p - 1), h(p + 1, p - 1), zero]
         if (p + 2 <= ihi) then
            call turn_columns(pending(2), h(p + 2, p), h(p + 2, p + 1))
            call turn_columns(pending(1), v(3), h(p + 2, p))
         end if
      end if
      call make_two_rotations(v(1), v(2), v(3), q, v(1))
      if (.not. present(column)) h(p:p + 1, p - 1) = [v(1), zero]
      if (p + 2 <= ihi) then
         !GCC$ novector
         do j = p, p + 2
            call turn_rows(q(2), h(p + 1, j), h(p + 2, j))
         end do
      end if
      call turn_rows(q(1), h(p, p), h(p + 1, p))
      call turn_rows(q(1), h(p, p + 1), h(p + 1, p + 1))
   end subroutine advance_bulge

   !> One sweep whose first transformation maps `column` to a multiple of e_1. It goes in strides. Within one, only a
   !> window on the diagonal is kept up, and `made` records the rotations of each Z_k for all the rest.
   subroutine double_shift_sweep(n, nz, count, t, z, signs, ilo, ihi, column, made)
      integer, intent(in) :: n, nz, count, signs(count), ilo, ihi
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(scalar), intent(in) :: column(3)
      type(rotation), intent(out) :: made(2, stride, count)
      type(rotation) :: pending(2)
      integer :: first, steps, right, p, k

      pending = no_rotation
      first = ilo
      do while (first < ihi - 2)
         steps = min(stride, 2*((ihi - 1 - first)/2))
         right = n - group*((n - first - steps - 1)/group)
         do p = first, first + steps - 1
            call step(p, p + 1, first, right, p - first + 1)
         end do
         do k = 1, count
            call follow_bulge(.false._c_bool, nz, steps, made(:, :, k), z(1, first, k), nz)
            associate (own => made(:, :, k), next => made(:, :, mod(k, count) + 1))
               if (signs(k) > 0) call update_far_parts(t(:, :, k), own, next)
               if (signs(k) < 0) call update_far_parts(t(:, :, k), next, own)
            end associate
         end do
         first = first + steps
      end do
      do p = first, ihi - 1
         call step(p, min(p + 1, ihi - 1), 1, n, 1)
         do k = 1, count
            call rotate_columns(nz, min(2, ihi - p), made(:, 1, k), z(1, p, k), nz)
         end do
      end do

   contains

      !> The rotations p..last, within the rows from `top` and the columns up to `right`.
      subroutine step(p, last, top, right, slot)
         integer, intent(in) :: p, last, top, right, slot
         integer :: near, i, k

         if (p == ilo) then
            call advance_bulge(t(:, :, 1), p, ihi, pending, made(:, slot, 1), column)
         else
            call advance_bulge(t(:, :, 1), p, ihi, pending, made(:, slot, 1))
         end if
         pending = made(:, slot, 1)
         call rotate_rows(last - p + 1, pending, t(p, p, 1), n, 1, right - p + 1)
         do k = count, 2, -1
            call pass_sequence(signs(k), p, last, pending, made(:, slot, k), t(1, 1, k), n, top, right)
            pending(:last - p + 1) = made(:last - p + 1, slot, k)
         end do
         ! The next step waits for the last rows, and vector stores would delay them.
         near = max(top, p - 1)
         if (near > top) call rotate_columns(near - top, last - p + 1, pending, t(top, p, 1), n)
         !GCC$ novector
         do i = last + 1, near, -1
            if (last > p) call turn_columns(pending(2), t(i, p + 1, 1), t(i, p + 2, 1))
            call turn_columns(pending(1), t(i, p, 1), t(i, p + 1, 1))
         end do
      end subroutine step

      subroutine update_far_parts(f, of_rows, of_columns)
         type(scalar), intent(inout) :: f(n, n)
         type(rotation), intent(in) :: of_rows(2, stride), of_columns(2, stride)
         if (right < n) call follow_bulge(.true._c_bool, n - right, steps, of_rows, f(first, right + 1), n)
         if (first > 1) call follow_bulge(.false._c_bool, first - 1, steps, of_columns, f(1, first), n)
      end subroutine update_far_parts

   end subroutine double_shift_sweep

   !> Takes one or two rotations of Z_{from + 1} through the factors from, from - 1, ..., to, and applies them
   !> to Z_{from + 1}, ..., Z_to. On return q holds the rotations of Z_to.
   subroutine rotate_around(n, nz, count, t, z, signs, first, last, q, from, to)
      integer, intent(in) :: n, nz, count, signs(count), first, last, from, to
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(rotation), intent(inout) :: q(2)
      type(rotation) :: incoming(2)
      integer :: k

      call rotate_columns(nz, last - first + 1, q, z(1, first, mod(from, count) + 1), nz)
      do k = from, to, -1
         incoming = q
         call pass_sequence(signs(k), first, last, incoming, q, t(1, 1, k), n, 1, n)
         call rotate_columns(nz, last - first + 1, q, z(1, first, k), nz)
      end do
   end subroutine rotate_around

   !> An explicit QR step without shift. It sorts a graded product and splits it within a few sweeps, where
   !> implicit shifts would vanish. It also splits the block at a zero on the diagonal of a plain factor,
   !> and moves that zero to the bottom.
   subroutine zero_shift_sweep(n, nz, count, t, z, signs, ilo, ihi, q)
      integer, intent(in) :: n, nz, count, signs(count), ilo, ihi
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(rotation), intent(out) :: q(n)
      type(rotation) :: incoming(1)
      integer :: i, k

      do i = ilo, ihi - 1
         call make_rotation(t(i, i, 1), t(i + 1, i, 1), q(i), t(i, i, 1))
         t(i + 1, i, 1) = zero
         call turn_rows(q(i), t(i, i + 1:, 1), t(i + 1, i + 1:, 1))
         call rotate_columns(nz, 1, q(i), z(1, i, 1), nz)
      end do
      do k = count, 2, -1
         do i = ilo, ihi - 1
            incoming = q(i)
            call pass_sequence(signs(k), i, i, incoming, q(i), t(1, 1, k), n, 1, n)
            call rotate_columns(nz, 1, q(i), z(1, i, k), nz)
         end do
      end do
      do i = ilo, ihi - 1
         call rotate_columns(i + 1, 1, q(i), t(1, i, 1), n)
      end do
   end subroutine zero_shift_sweep

   !> Moves the zero t(j, j, k) of an inverted factor up to row ilo, and splits it off there.
   subroutine deflate_infinite(n, nz, count, t, z, signs, ilo, ihi, j, k)
      integer, intent(in) :: n, nz, count, signs(count), ilo, ihi, j, k
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(rotation) :: q(2)
      integer :: i

      q = no_rotation
      do i = j, ilo + 1, -1
         call make_rotation(t(i - 1, i, k), -t(i - 1, i - 1, k), q(1), t(i - 1, i, k))
         t(i - 1, i - 1, k) = zero
         call rotate_columns(i - 2, 1, q, t(1, i - 1, k), n)
         call rotate_around(n, nz, count, t, z, signs, i - 1, i - 1, q, k - 1, 2)
         call rotate_columns(min(i + 1, ihi), 1, q, t(1, i - 1, 1), n)
         if (i < ihi) call clear_below(i, i - 1)
      end do
      call clear_below(ilo, ilo)

   contains

      !> Clears H(row + 1, column). The zero t(row, row, k) absorbs the rotation.
      subroutine clear_below(row, column)
         integer, intent(in) :: row, column
         call make_rotation(t(row, column, 1), t(row + 1, column, 1), q(1), t(row, column, 1))
         t(row + 1, column, 1) = zero
         call turn_rows(q(1), t(row, column + 1:, 1), t(row + 1, column + 1:, 1))
         call rotate_around(n, nz, count, t, z, signs, row, row, q, count, k + 1)
         call turn_rows(q(1), t(row, row + 1:, k), t(row + 1, row + 1:, k))
      end subroutine clear_below

   end subroutine deflate_infinite

end module starsylv_sweeps

!> Single sweeps of the periodic QZ iteration over the active block ilo..ihi of H T_2^{s_2} ... T_K^{s_K}.
!>
!> Every transformation is a rotation that starts on the rows of H, passes through T_K, ..., T_2 and returns
!> on the columns of H. A double-shift bulge takes two rotations per step.
module starsylv_sweeps
   use starsylv_base, only: dp
   use starsylv_scalar, only: zero
   use starsylv_rotations, only: rotation, no_rotation, make_rotation, turn_rows, turn_columns, &
      rotate_columns, rotate_rows, pass_sequence
   implicit none (type, external)
   private
   public :: advance_bulge, double_shift_sweep, zero_shift_sweep, deflate_infinite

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
      call make_rotation(v(2), v(3), q(2), v(2))
      call make_rotation(v(1), v(2), q(1), v(1))
      if (.not. present(column)) h(p:p + 1, p - 1) = [v(1), zero]
      if (p + 2 <= ihi) then
         do j = p, p + 2
            call turn_rows(q(2), h(p + 1, j), h(p + 2, j))
         end do
      end if
      call turn_rows(q(1), h(p, p), h(p + 1, p))
      call turn_rows(q(1), h(p, p + 1), h(p + 1, p + 1))
   end subroutine advance_bulge

   !> One unblocked sweep whose first transformation maps `column` to a multiple of e_1.
   subroutine double_shift_sweep(n, nz, count, t, z, signs, ilo, ihi, column)
      integer, intent(in) :: n, nz, count, signs(count), ilo, ihi
      type(scalar), intent(inout) :: t(n, n, count), z(nz, n, count)
      type(scalar), intent(in) :: column(3)
      type(rotation) :: q(2), pending(2)
      integer :: p, last

      pending = no_rotation
      do p = ilo, ihi - 1
         last = min(p + 1, ihi - 1)
         if (p == ilo) then
            call advance_bulge(t(:, :, 1), p, ihi, pending, q, column)
         else
            call advance_bulge(t(:, :, 1), p, ihi, pending, q)
         end if
         call rotate_rows(last - p + 1, q, t(p, p, 1), n, 1, n - p + 1)
         call rotate_around(n, nz, count, t, z, signs, p, last, q, count, 2)
         call rotate_columns(last + 1, last - p + 1, q, t(1, p, 1), n)
         pending = q
      end do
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

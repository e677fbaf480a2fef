!> Plane rotations, and how they pass through a triangular factor.
!>
!> A rotation is G = [c, -conj(s); s, conj(c)]. Columns are multiplied by G and rows by G^H.
!> Rotation i of a sequence acts on the indices (i, i + 1), and a sequence runs from its last index down.
module starsylv_rotations
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use starsylv_base, only: dp, power_of_two
   use starsylv_scalar, only: conj, abs1, abs2, divided, zero, one
   implicit none (type, external)
   private
   public :: rotation, make_rotation, turn_columns, turn_rows, rotate_columns, rotate_rows
   public :: make_two_rotations, pass_columns, pass_sequence, follow_bulge

   type, bind(c) :: rotation
      type(scalar) :: c, s
   end type rotation

   type(rotation), parameter, public :: no_rotation = rotation(one, zero)

   !> Sums of squares above this are unharmed by underflow. Factors are scaled, so none overflows.
   real(dp), parameter :: safe_square = 1.0e-280_dp
   integer, parameter, public :: group = 8   !< columns that take a sequence of row rotations together

   interface   ! to rotations.c
      !> A sequence on the rows of `group` columns, of which column j takes only the rotations below reach + j.
      pure subroutine rotate_group(count, reach, q, t, ldt) bind(c, name="ssv_rotate_group"//FIELD_TEXT//UNIT_TEXT)
         import :: c_int, dp, rotation
         implicit none (type, external)
         integer(c_int), value, intent(in) :: count, reach, ldt
         type(rotation), intent(in) :: q(count)
         type(scalar), intent(inout) :: t(ldt, *)
      end subroutine rotate_group

      !> A sequence of `count` rotations on the first count + 1 columns of a, in its first `rows` rows.
      pure subroutine rotate_columns(rows, count, q, a, lda) bind(c, name="ssv_rotate_columns"//FIELD_TEXT//UNIT_TEXT)
         import :: c_int, dp, rotation
         implicit none (type, external)
         integer(c_int), value, intent(in) :: rows, count, lda
         type(rotation), intent(in) :: q(count)
         type(scalar), intent(inout) :: a(lda, *)
      end subroutine rotate_columns

      !> An even number of a bulge's steps, on the first steps + 2 columns of a, in `length` rows; or if `across`, on
      !> those rows, in a multiple of `group` columns.
      pure subroutine follow_bulge(across, length, steps, q, a, lda) bind(c, name="ssv_chase"//FIELD_TEXT//UNIT_TEXT)
         import :: c_bool, c_int, dp, rotation
         implicit none (type, external)
         logical(c_bool), value, intent(in) :: across
         integer(c_int), value, intent(in) :: length, steps, lda
         type(rotation), intent(in) :: q(2, steps)
         type(scalar), intent(inout) :: a(lda, *)
      end subroutine follow_bulge
   end interface

contains

   !> The rotation with G^H (f, g) = (r, 0).
   pure subroutine make_rotation(f, g, q, r)
      type(scalar), value, intent(in) :: f, g
      type(rotation), intent(out) :: q
      type(scalar), intent(out) :: r
      real(dp) :: square, norm, lift

      square = abs2(f) + abs2(g)
      if (g == 0) then
         q = no_rotation
         r = f
      else if (square > safe_square .and. square < 1/safe_square) then
         norm = sqrt(square)
         q = rotation(divided(f, norm), divided(g, norm))
         r = norm
      else
         lift = power_of_two(-exponent(max(abs1(f), abs1(g))))
         norm = sqrt(abs2(f*lift) + abs2(g*lift))
         q = rotation(divided(f*lift, norm), divided(g*lift, norm))
         r = norm/lift
      end if
   end subroutine make_rotation

   !> The two that take (f, g, h) to (r, 0, 0). Their square roots do not wait for each other.
   pure subroutine make_two_rotations(f, g, h, q, r)
      type(scalar), value, intent(in) :: f, g, h
      type(rotation), intent(out) :: q(2)
      type(scalar), intent(out) :: r
      real(dp) :: lower, whole

      lower = abs2(g) + abs2(h)
      whole = lower + abs2(f)
      if (h /= 0 .and. lower > safe_square .and. whole < 1/safe_square) then
         lower = sqrt(lower)
         whole = sqrt(whole)
         q(2) = rotation(divided(g, lower), divided(h, lower))
         q(1) = rotation(divided(f, whole), lower/whole)
         r = whole
      else
         call make_rotation(g, h, q(2), r)
         call make_rotation(f, r, q(1), r)
      end if
   end subroutine make_two_rotations

   !> (x, y) <- (x, y) G
   elemental subroutine turn_columns(q, x, y)
      type(rotation), intent(in) :: q
      type(scalar), intent(inout) :: x, y
      type(scalar) :: first
      first = q%c*x + q%s*y
      y = conj(q%c)*y - conj(q%s)*x
      x = first
   end subroutine turn_columns

   !> (x; y) <- G^H (x; y)
   elemental subroutine turn_rows(q, x, y)
      type(rotation), intent(in) :: q
      type(scalar), intent(inout) :: x, y
      type(scalar) :: first
      first = conj(q%c)*x + conj(q%s)*y
      y = q%c*y - q%s*x
      x = first
   end subroutine turn_rows

   !> Moves a rotation through the triangular block [t11, t12; 0, t22]: `incoming` acts on its columns if the
   !> factor has sign +1, on its rows otherwise, and `outgoing` restores the shape from the other side.
   !> One diagonal entry comes from the determinant, so that zeros stay zero and small entries accurate.
   pure subroutine pass_block(sign, incoming, t11, t12, t22, outgoing)
      integer, value, intent(in) :: sign
      type(rotation), intent(in) :: incoming
      type(scalar), intent(inout) :: t11, t12, t22
      type(rotation), intent(out) :: outgoing
      type(scalar) :: c, s, f, g, near, far, r, other
      real(dp) :: square, norm

      c = incoming%c
      s = incoming%s
      if (sign > 0) then
         f = c*t11 + s*t12
         g = s*t22
         near = conj(c)*t12 - conj(s)*t11
         far = conj(c)*t22
      else
         f = c*t22 - s*t12
         g = s*t11
         near = conj(c)*t12 + conj(s)*t22
         far = -conj(c)*t11
      end if
      square = abs2(f) + abs2(g)
      if (square > safe_square .and. g /= 0) then
         norm = sqrt(square)
         outgoing = rotation(divided(f, norm), divided(g, norm))
         r = norm
         other = divided(t11*t22, norm)
      else
         call make_rotation(f, g, outgoing, r)
         other = sign*(outgoing%c*far - outgoing%s*near)
      end if
      t12 = conj(outgoing%c)*near + conj(outgoing%s)*far
      t11 = merge(r, other, sign > 0)
      t22 = merge(other, r, sign > 0)
   end subroutine pass_block

   !> Applies rotation i of a sequence to the rows (i, i + 1) of t, in the columns max(left, i + 2) to `right`.
   pure subroutine rotate_rows(count, q, t, ldt, left, right)
      integer, value, intent(in) :: count, ldt, left, right
      type(rotation), intent(in) :: q(count)
      type(scalar), intent(inout) :: t(ldt, *)
      integer :: first, last, i, j

      if (count <= 2) then
         if (count <= 0) return
         if (left <= 3 .and. right >= 3) call turn_rows(q(1), t(1, 3), t(2, 3))
         do j = max(left, 4), right
            if (count == 2) call turn_rows(q(2), t(2, j), t(3, j))
            call turn_rows(q(1), t(1, j), t(2, j))
         end do
         return
      end if
      ! Along a column each rotation waits for the last, so a group of columns goes together.
      do last = right, max(left, 3), -group
         first = max(left, 1, last - group + 1)
         if (last - first + 1 == group) then
            call rotate_group(min(count, last - 2), first - 2, q, t(1, first), ldt)
            cycle
         end if
         do i = min(count, last - 2), 1, -1
            !GCC$ novector
            do j = max(first, i + 2), last
               call turn_rows(q(i), t(i, j), t(i + 1, j))
            end do
         end do
      end do
   end subroutine rotate_rows

   !> Passes the rotations first..last through the triangular t, and updates its columns from row `top` down.
   !> The rows remain to be rotated, by `outgoing` for sign +1 and by `incoming` for sign -1.
   pure subroutine pass_columns(sign, first, last, incoming, outgoing, t, ldt, top)
      integer, value, intent(in) :: sign, first, last, ldt, top
      type(rotation), intent(in) :: incoming(first:last)
      type(rotation), intent(out) :: outgoing(first:last)
      type(scalar), intent(inout) :: t(ldt, *)
      type(rotation) :: q(4)
      integer :: low, high, i, j

      do high = last, first, -4
         low = max(first, high - 3)
         do j = high, low, -1
            call pass_block(sign, incoming(j), t(j, j), t(j, j + 1), t(j + 1, j + 1), outgoing(j))
            q(j - low + 1) = merge(incoming(j), outgoing(j), sign > 0)
            !GCC$ novector
            do i = j - 1, low, -1
               call turn_columns(q(j - low + 1), t(i, j), t(i, j + 1))
            end do
         end do
         if (low > top) call rotate_columns(low - top, high - low + 1, q, t(top, low), ldt)
      end do
   end subroutine pass_columns

   !> Passes the rotations first..last through the triangular t(top:right, top:right).
   pure subroutine pass_sequence(sign, first, last, incoming, outgoing, t, ldt, top, right)
      integer, value, intent(in) :: sign, first, last, ldt, top, right
      type(rotation), intent(in) :: incoming(first:last)
      type(rotation), intent(out) :: outgoing(first:last)
      type(scalar), intent(inout) :: t(ldt, *)

      call pass_columns(sign, first, last, incoming, outgoing, t, ldt, top)
      if (sign > 0) then
         call rotate_rows(last - first + 1, outgoing, t(first, first), ldt, 1, right - first + 1)
      else
         call rotate_rows(last - first + 1, incoming, t(first, first), ldt, 1, right - first + 1)
      end if
   end subroutine pass_sequence

end module starsylv_rotations

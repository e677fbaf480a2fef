!> Applies a block of sequences of rotations to many rows or columns, at two multiplications per pair of entries.
!>
!> The rotations are scaled ("fast Givens"). If the columns x and y are held as x = p X and y = q Y, then
!>
!>    c x + s y = c p (X + (s q / c p) Y),      conj(c) y - conj(s) x = conj(c) q (Y - (conj(s) p / conj(c) q) X).
!>
!> Each sum has the rounding errors of a plain rotation, however small c is; only the scales can leave the range.
!> So they are multiplied out after each block, and a block with tiny cosines takes plain rotations.
!>
!> A group of `depth` sequences moves in waves: in wave i, its sequence d = 0, 1, ... applies rotation i + d. Each
!> holds one column in registers, so a wave loads only column i, and stores only column i + depth.
module starsylv_wavefront
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use starsylv_base, only: dp
   use starsylv_scalar, only: conj, abs1, quotient, zero
   use starsylv_rotations, only: rotation, rotate_columns, turn_rows
   implicit none (type, external)
   private
   public :: wavefront, plan_wavefront, sweep_columns, sweep_rows

   integer, parameter :: depth = merge(WAVE_DEPTH, COMPLEX_WAVE_DEPTH, REALS_PER_SCALAR == 1)

   !> Limits on a block, which keep it in the cache. A `wavefront` is too large for the stack.
   integer, parameter, public :: max_sequences = 32 - mod(32, depth), max_length = WAVE_WINDOW - max_sequences
   integer, parameter :: max_groups = max_sequences/depth

   !> Scales only shrink, from `full_scale` to no less than its reciprocal. So the product of two is in range.
   real(dp), parameter :: full_scale = 2.0_dp**400

   !> A block on a window of `order` indices, which count from 0.
   type :: wavefront
      integer :: order, sequences, low(max_sequences), high(max_sequences)
      type(rotation) :: q(0:WAVE_WINDOW - 1, max_sequences)
      logical :: in_range
      integer(c_int) :: groups, spans(2, max_groups)   !< the last and the first wave of each group
      type(scalar) :: factors(2*max_sequences*(WAVE_WINDOW + depth))   !< two for each sequence of each wave
      type(scalar) :: scales(-depth:WAVE_WINDOW + depth)
   end type wavefront

   interface   ! to shears.c
      !> A block on the columns of a, in `length` rows; or if `across`, on its rows, in `length` columns.
      pure subroutine shear(across, length, order, groups, spans, factors, scales, a, lda) &
         bind(c, name="ssv_shear"//FIELD_TEXT//UNIT_TEXT)
         import :: c_bool, c_int, dp
         implicit none (type, external)
         logical(c_bool), value, intent(in) :: across
         integer(c_int), value, intent(in) :: length, order, groups, lda
         integer(c_int), intent(in) :: spans(2, groups)
         type(scalar), intent(in) :: factors(*), scales(order)
         type(scalar), intent(inout) :: a(lda, *)
      end subroutine shear
   end interface

contains

   !> The block of the sequences q(low(j):high(j), j), j = 1, 2, ..., on the indices first..last. Some may be empty.
   pure subroutine plan_wavefront(q, low, high, first, last, front)
      type(rotation), intent(in), contiguous :: q(:, :)
      integer, intent(in) :: low(:), high(:), first, last
      type(wavefront), intent(out) :: front
      integer :: j, used

      front%order = last - first + 1
      front%sequences = size(low)
      do j = 1, size(low)
         front%low(j) = low(j) - first
         front%high(j) = high(j) - first
         front%q(front%low(j):front%high(j), j) = q(low(j):high(j), j)
      end do
      front%in_range = .true.
      front%groups = 0
      front%scales = full_scale
      used = 0
      do j = 1, size(low), depth
         if (front%in_range) call plan_group(front, j, min(depth, size(low) - j + 1), used)
      end do
      front%scales = front%scales*(1/full_scale)
   end subroutine plan_wavefront

   !> Adds the group of `count` sequences from j on, after the `used` factors.
   pure subroutine plan_group(front, j, count, used)
      type(wavefront), intent(inout) :: front
      integer, intent(in) :: j, count
      integer, intent(inout) :: used
      integer :: span(2), length, d

      span = [WAVE_WINDOW, -WAVE_WINDOW]
      do d = 0, count - 1
         if (front%high(j + d) < front%low(j + d)) cycle
         span = [min(span(1), front%low(j + d) - d), max(span(2), front%high(j + d) - d)]
      end do
      if (span(2) < span(1)) return
      front%groups = front%groups + 1
      front%spans(:, front%groups) = span
      length = 2*depth*(span(2) - span(1) + 1)
      front%factors(used + 1:used + length) = zero
      do d = 0, count - 1
         associate (low => front%low(j + d), high => front%high(j + d))
            if (high < low .or. .not. front%in_range) cycle
            call plan_sequence(high - low + 1, front%q(low:, j + d), front%scales(low:), &
                               front%factors(used + 1 + 2*(d + depth*(span(2) + d - high))), front%in_range)
         end associate
      end do
      used = used + length
   end subroutine plan_group

   !> The factors of one sequence, which lie a wave apart, and what it does to the scales of its indices. Rotation i + 1
   !> comes before rotation i, so each index is first the left one of a rotation and then the right one of the next.
   pure subroutine plan_sequence(count, q, scales, factors, in_range)
      integer, value, intent(in) :: count
      type(rotation), intent(in) :: q(count)
      type(scalar), intent(inout) :: scales(count + 1), factors(2*depth, *)
      logical, intent(out) :: in_range
      type(scalar), dimension(WAVE_WINDOW + 1) :: left, right, first, second
      integer :: i, lost

      left(:count) = q%c*scales(:count)
      left(count + 1) = scales(count + 1)
      lost = 0
      do i = 1, count
         right(i) = conj(q(i)%c)*left(i + 1)
         lost = lost + merge(0, 1, min(abs1(left(i)), abs1(right(i))) > 1/full_scale)
         first(i) = q(i)%s*quotient(left(i + 1), left(i))
         second(i) = -conj(q(i)%s)*quotient(scales(i), right(i))
      end do
      in_range = lost == 0
      scales(1) = left(1)
      scales(2:) = right(:count)
      !GCC$ novector
      do i = 1, count
         factors(1, count + 1 - i) = first(i)
         factors(2, count + 1 - i) = second(i)
      end do
   end subroutine plan_sequence

   !> Rotates the columns of a from `first` on, in the rows top..bottom.
   pure subroutine sweep_columns(front, a, first, top, bottom)
      type(wavefront), intent(in) :: front
      type(scalar), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: first, top, bottom
      if (bottom >= top) call sweep(front, .false., a, size(a, 1), top, first, bottom - top + 1)
   end subroutine sweep_columns

   !> Rotates the rows of a from `first` on, in the columns left..right.
   pure subroutine sweep_rows(front, a, first, left, right)
      type(wavefront), intent(in) :: front
      type(scalar), intent(inout), contiguous :: a(:, :)
      integer, intent(in) :: first, left, right
      if (right >= left) call sweep(front, .true., a, size(a, 1), first, left, right - left + 1)
   end subroutine sweep_rows

   pure subroutine sweep(front, across, a, lda, row, column, length)
      type(wavefront), intent(in) :: front
      logical, intent(in) :: across
      integer, intent(in) :: lda, row, column, length
      type(scalar), intent(inout) :: a(lda, *)
      integer :: i, j, last

      if (front%in_range) then
         call shear(logical(across, c_bool), length, front%order, front%groups, front%spans, front%factors, &
                    front%scales(0), a(row, column), lda)
         return
      end if
      last = column + length - 1
      do j = 1, front%sequences
         associate (low => front%low(j), high => front%high(j))
            if (across) then
               do i = high, low, -1
                  call turn_rows(front%q(i, j), a(row + i, column:last), a(row + i + 1, column:last))
               end do
            else if (high >= low) then
               call rotate_columns(length, high - low + 1, front%q(low:high, j), a(row, column + low), lda)
            end if
         end associate
      end do
   end subroutine sweep

end module starsylv_wavefront

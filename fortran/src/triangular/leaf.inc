!> Solves a small tile with 1 x 1 diagonal blocks; with a star, together with its mirror image.
!>
!> The entries of an anti-diagonal do not depend on each other. So the tile is packed by anti-diagonals and the
!> coefficients by diagonals, the index k fastest, which turns each sum of the paper's Algorithm 2 into plain
!> vector operations over a whole anti-diagonal, whatever the period. Indices (i, j) count from 0 at the bottom
!> right corner. Each entry has r + 1 slots, the last for X_{r+1}. Zeros between the diagonals, and in the last
!> slot of the coefficients, let whole vectors overrun the ends.
module starsylv_leaf
   use starsylv_base, only: dp, star_none, star_adjoint
   use starsylv_scalar, only: conj, aligned, zero, one
   use starsylv_cyclic, only: lanes, solve_cycles, average
   use starsylv_system, only: matrix_view, triangular_system
   use starsylv_tiles, only: tile, leaf_workspace, max_leaf
   implicit none (type, external)
   private
   public :: solve_leaf, packed_length

   !> Columns of the packed workspace.
   integer, parameter :: x_part = 1, xb_part = 2, xd_part = 3, a_part = 4, c_part = 5, b_part = 6, d_part = 7
   integer, parameter, public :: packed_parts = 7
   integer, parameter :: gap = 8

   !> With q = r + 1 slots, slot k of X(i, j) is at entries(i + j) + i q + k, of the coefficient that
   !> multiplies X(i - t, .) at lefts(t) + i q + k, and of the one for X(., j - t) at rights(t) - j q + k.
   type :: layout
      integer :: m, n
      integer :: entries(0:2*max_leaf), lefts(0:max_leaf), rights(0:max_leaf)
   end type layout

   !> Where an entry of X and its diagonal coefficients are packed.
   type :: place
      integer :: x, left, right
   end type place

contains

   !> Enough for either kind of leaf, in whole cache lines.
   pure integer function packed_length(order, r, tiles)
      integer, intent(in) :: order, r, tiles
      packed_length = gap*(tiles*order*((order + gap)*(r + 1) + gap)/gap + 5)
   end function packed_length

   !> With a star, `tiles` is one tile on the diagonal or two mirror images. X_k is x(:, :, offset + k).
   subroutine solve_leaf(system, x, offset, tiles, work)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      integer, intent(in) :: offset
      type(tile), intent(in) :: tiles(:)
      type(leaf_workspace), intent(inout) :: work
      type(layout) :: at(2)
      integer :: ends(3), s, d, ld, q

      q = system%r + 1
      ld = size(work%packed, 1)
      ends = gap + aligned(work%packed) - 1
      work%packed(:ends(1), :) = zero
      do s = 1, size(tiles)
         call lay_out(tiles(s), q, ends, at(s), work%packed)
         call pack_tile(system, x, offset, tiles(s), at(s), work%packed)
      end do
      do d = 0, at(1)%m + at(1)%n - 2
         do s = 1, size(tiles)
            call form_right_hand_sides(at(s), d, q, ld, work%packed)
         end do
         call solve_anti_diagonal(system, at(1), at(size(tiles)), size(tiles) == 1, d, work)
         do s = 1, size(tiles)
            call complete_panels(at(s), d, q, ld, work%packed)
         end do
      end do
      do s = 1, size(tiles)
         call unpack_tile(system%r, x, offset, tiles(s), at(s), work%packed)
      end do
   end subroutine solve_leaf

   !> Places a tile after `ends` in the packed columns, and writes the zeros.
   pure subroutine lay_out(part, q, ends, at, packed)
      type(tile), intent(in) :: part
      integer, intent(in) :: q
      integer, intent(inout) :: ends(3)
      type(layout), intent(out) :: at
      type(scalar), intent(inout), contiguous :: packed(:, :)
      integer :: d, first

      at%m = part%bottom - part%top + 1
      at%n = part%right - part%left + 1
      do d = 0, at%m + at%n - 2
         first = max(0, d - at%n + 1)
         at%entries(d) = ends(1) - first*q
         call reserve(min(d, at%m - 1) - first + 1, ends(1), packed(:, x_part:xd_part))
      end do
      do d = 0, at%m - 1
         at%lefts(d) = ends(2) - d*q
         call reserve(at%m - d, ends(2), packed(:, a_part:c_part))
      end do
      do d = 0, at%n - 1
         at%rights(d) = ends(3) + (at%n - 1)*q
         call reserve(at%n - d, ends(3), packed(:, b_part:d_part))
      end do

   contains

      pure subroutine reserve(count, last, columns)
         integer, intent(in) :: count
         integer, intent(inout) :: last
         type(scalar), intent(inout), contiguous :: columns(:, :)
         integer :: c
         do c = 1, size(columns, 2)
            columns(last + q:last + count*q:q, c) = zero
            columns(last + count*q + 1:last + count*q + gap, c) = zero
         end do
         last = last + count*q + gap
      end subroutine reserve

   end subroutine lay_out

   pure subroutine pack_tile(system, x, offset, part, at, packed)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: offset
      type(tile), intent(in) :: part
      type(layout), intent(in) :: at
      type(scalar), intent(inout), contiguous :: packed(:, :)
      integer :: i, j, k, p, q

      q = system%r + 1
      do k = 1, system%r
         do j = 0, at%n - 1
            do i = 0, at%m - 1
               p = at%entries(i + j) + i*q + k
               packed(p, x_part) = x(part%bottom - i, part%right - j, offset + k)
               packed(p, xb_part) = part%w(part%bottom - i, part%right - j, 1, offset + k)
               packed(p, xd_part) = part%w(part%bottom - i, part%right - j, 2, offset + k)
            end do
         end do
      end do
      do k = 1, system%r
         call pack_left(system%a(k), system%alpha(k), packed(:, a_part))
         call pack_left(system%c(k), system%gamma(k), packed(:, c_part))
         call pack_right(system%b(k), packed(:, b_part))
         call pack_right(system%d(k), packed(:, d_part))
      end do

   contains

      pure subroutine pack_left(a, weight, column)
         type(matrix_view), intent(in) :: a
         type(scalar), intent(in) :: weight
         type(scalar), intent(inout) :: column(*)
         integer :: i, s
         do s = 0, at%m - 1
            if (associated(a%v)) then
               do i = s, at%m - 1
                  column(at%lefts(i - s) + i*q + k) = weight*a%v(part%bottom - i, part%bottom - s)
               end do
            else
               do i = s, at%m - 1
                  column(at%lefts(i - s) + i*q + k) = merge(weight, zero, i == s)
               end do
            end if
         end do
      end subroutine pack_left

      pure subroutine pack_right(b, column)
         type(matrix_view), intent(in) :: b
         type(scalar), intent(inout) :: column(*)
         integer :: j, t
         do j = 0, at%n - 1
            if (associated(b%v)) then
               do t = 0, j
                  column(at%rights(t) - j*q + k) = b%v(part%right - j + t, part%right - j)
               end do
            else
               do t = 0, j
                  column(at%rights(t) - j*q + k) = merge(one, zero, t == 0)
               end do
            end if
         end do
      end subroutine pack_right

   end subroutine pack_tile

   subroutine unpack_tile(r, x, offset, part, at, packed)
      integer, intent(in) :: r, offset
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: part
      type(layout), intent(in) :: at
      type(scalar), intent(in), contiguous :: packed(:, :)
      integer :: i, j, k, p

      do k = 1, r
         do j = 0, at%n - 1
            do i = 0, at%m - 1
               p = at%entries(i + j) + i*(r + 1) + k
               x(part%bottom - i, part%right - j, offset + k) = packed(p, x_part)
               part%w(part%bottom - i, part%right - j, 1, offset + k) = packed(p, xb_part)
               part%w(part%bottom - i, part%right - j, 2, offset + k) = packed(p, xd_part)
            end do
         end do
      end do
   end subroutine unpack_tile

   !> Adds to the panels, and subtracts from E, all that is known for anti-diagonal d.
   pure subroutine form_right_hand_sides(at, d, q, ld, p)
      type(layout), intent(in) :: at
      integer, value, intent(in) :: d, q, ld
      type(scalar), intent(inout) :: p(ld, packed_parts)
      type(scalar) :: xb(gap), xd(gap), first(gap), second(gap)
      integer :: low, high, f, here, there, by, t, l

      low = max(0, d - at%n + 1)
      high = min(d, at%m - 1)
      do f = low*q, (high + 1)*q - 1, gap
         here = at%entries(d) + f
         !$omp simd
         do l = 1, gap
            xb(l) = p(here + l, xb_part)
            xd(l) = p(here + l, xd_part)
            first(l) = zero
            second(l) = zero
         end do
         do t = d - f/q, 1, -1
            there = at%entries(d - t) + f
            by = at%rights(t) - d*q + f
            call add_product(xb, p(there + 1, x_part), p(by + 1, b_part))
            call add_product(xd, p(there + 2, x_part), p(by + 1, d_part))
         end do
         do t = min(high, (f + gap - 1)/q), 1, -1
            there = at%entries(d - t) - t*q + f
            by = at%lefts(t) + f
            call add_product(first, p(by + 1, a_part), p(there + 1, xb_part))
            call add_product(second, p(by + 1, c_part), p(there + 1, xd_part))
         end do
         by = at%lefts(0) + f
         !$omp simd
         do l = 1, gap
            p(here + l, xb_part) = xb(l)
            p(here + l, xd_part) = xd(l)
            p(here + l, x_part) = p(here + l, x_part) - (first(l) + p(by + l, a_part)*xb(l)) &
                                  + (second(l) + p(by + l, c_part)*xd(l))
         end do
      end do
      here = at%entries(d) + (high + 1)*q
      p(here + 1:here + gap, x_part:xd_part) = zero
   end subroutine form_right_hand_sides

   pure subroutine complete_panels(at, d, q, ld, p)
      type(layout), intent(in) :: at
      integer, value, intent(in) :: d, q, ld
      type(scalar), intent(inout) :: p(ld, packed_parts)
      integer :: f, here, by

      do f = max(0, d - at%n + 1)*q, (min(d, at%m - 1) + 1)*q - 1, gap
         here = at%entries(d) + f
         by = at%rights(0) - d*q + f
         call add_product(p(here + 1, xb_part), p(here + 1, x_part), p(by + 1, b_part))
         call add_product(p(here + 1, xd_part), p(here + 2, x_part), p(by + 1, d_part))
      end do
   end subroutine complete_panels

   pure subroutine add_product(s, u, v)
      type(scalar), intent(inout) :: s(gap)
      type(scalar), intent(in) :: u(gap), v(gap)
      integer :: l
      !$omp simd
      do l = 1, gap
         s(l) = s(l) + u(l)*v(l)
      end do
   end subroutine add_product

   !> Solves the small systems of anti-diagonal d. With a star, X(i, j) of `own` and X(j, i) of `mirror` form
   !> one cycle of period 2r. A diagonal entry is its own mirror for H, and a cycle of period r for T.
   pure subroutine solve_anti_diagonal(system, own, mirror, on_diagonal, d, work)
      type(triangular_system), intent(in) :: system
      type(layout), intent(in) :: own, mirror
      logical, intent(in) :: on_diagonal
      integer, intent(in) :: d
      type(leaf_workspace), intent(inout) :: work
      type(place) :: places(lanes, 2)
      integer :: high, first, used, l, i

      high = min(d, own%m - 1)
      if (system%star /= star_none .and. on_diagonal) then
         high = merge(d/2, (d + 1)/2 - 1, system%star == star_adjoint)
         if (system%star /= star_adjoint .and. mod(d, 2) == 0) then
            places(1, 1) = place_of(own, d/2, d/2)
            call solve_places(system%r, 1, 1, .false., places, work%packed, work%cycles)
         end if
      end if
      do first = max(0, d - own%n + 1), high, lanes
         used = min(lanes, high - first + 1)
         do l = 1, used
            i = first + l - 1
            places(l, 1) = place_of(own, i, d - i)
            if (system%star /= star_none) places(l, 2) = place_of(mirror, d - i, i)
         end do
         call solve_places(system%r, used, merge(1, 2, system%star == star_none), system%star == star_adjoint, &
                           places, work%packed, work%cycles)
      end do

   contains

      pure type(place) function place_of(at, i, j)
         type(layout), intent(in) :: at
         integer, intent(in) :: i, j
         associate (q => system%r + 1)
            place_of = place(at%entries(i + j) + i*q, at%lefts(0) + i*q, at%rights(0) - j*q)
         end associate
      end function place_of

   end subroutine solve_anti_diagonal

   !> Solves `used` cycles, each through `halves` entries. For H the unknowns of the second half are conjugated.
   pure subroutine solve_places(r, used, halves, conjugated, places, p, cycles)
      integer, value, intent(in) :: r, used, halves
      logical, value, intent(in) :: conjugated
      type(place), intent(in) :: places(lanes, 2)
      type(scalar), intent(inout), contiguous :: p(:, :)
      type(scalar), intent(out) :: cycles(lanes, r, halves, 3)
      integer, parameter :: chunk = 128   ! keeps the transposition in the cache
      integer :: h, l, k, start, last

      do h = 1, halves
         do start = 1, r, chunk
            last = min(r, start + chunk - 1)
            do k = start, merge(last, 0, used < lanes)
               cycles(:, k, h, 1) = one
               cycles(:, k, h, 2) = zero
               cycles(:, k, h, 3) = zero
            end do
            do l = 1, used
               associate (at => places(l, h))
                  !GCC$ novector
                  do k = start, last
                     cycles(l, k, h, 1) = p(at%left + k, a_part)*p(at%right + k, b_part)
                     cycles(l, k, h, 2) = p(at%left + k, c_part)*p(at%right + k, d_part)
                     cycles(l, k, h, 3) = p(at%x + k, x_part)
                  end do
               end associate
            end do
         end do
      end do
      if (conjugated) cycles(:, :, halves, :) = conj(cycles(:, :, halves, :))
      call solve_cycles(r*halves, cycles(:, :, :, 1), cycles(:, :, :, 2), cycles(:, :, :, 3))
      if (conjugated) then
         cycles(:, :, halves, 3) = conj(cycles(:, :, halves, 3))
         if (places(used, 1)%x == places(used, 2)%x) call average(cycles(used, :, 1, 3), cycles(used, :, halves, 3))
      end if
      do h = 1, halves
         do start = 1, r, chunk
            do l = 1, used
               !GCC$ novector
               do k = start, min(r, start + chunk - 1)
                  p(places(l, h)%x + k, x_part) = cycles(l, k, h, 3)
               end do
            end do
         end do
         do l = 1, used
            associate (closing => cycles(l, 1, halves + 1 - h, 3))
               p(places(l, h)%x + r + 1, x_part) = merge(conj(closing), closing, conjugated)
            end associate
         end do
      end do
   end subroutine solve_places

end module starsylv_leaf

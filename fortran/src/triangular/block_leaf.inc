!> Solves a real tile with 2 x 2 diagonal blocks, of up to `lanes` rows of blocks; for T, with its mirror image.
!>
!> It is leaf.inc with blocks for entries, where one of order 1 is padded with zeros. Block (i, j), counted from 0, is
!> in lane i of vector mod(i + j, n) of a square, and such a vector has four parts, one for each entry. As there, a
!> plane holds the squares of X_k and of its two panels, and the mirror image is packed transposed, as planes r + 1..2r.
module starsylv_block_leaf
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use starsylv_base, only: dp, int64, star_none
   use starsylv_scalar, only: aligned, zero, one
   use starsylv_cyclic, only: lanes
   use starsylv_block_cyclic, only: solve_block_cycles, grade_cycles, block_workspace
   use starsylv_system, only: stack_view, triangular_system, couples
   use starsylv_tiles, only: tile, leaf_workspace, max_leaf
   implicit none (type, external)
   private
   public :: solve_block_leaf, block_leaf_length

   integer, parameter :: vector = LEAF_BLOCK

   !> Index i of a side of a tile, counted from 1, is number `within` (0 or 1) in its `block` (from 0).
   type :: partition
      integer :: offset, indices, blocks
      integer :: block(2*max_leaf), within(2*max_leaf)
   end type partition

   !> The anti-diagonal d of m x n blocks is in the lanes low..high, counted from 0.
   type, bind(c) :: step
      integer(c_int) :: r, period, sides, m, n, d, low, high
   end type step

   interface   ! to block_leaf.c
      !> The terms and the padding of the cycles. The panels take all that is known. `tall` and `wide` are 1 for a
      !> block of order 2, in the order of `fixed` and of `sliding`.
      subroutine form_blocks(now, fixed, sliding, coupled, tall, wide, planes, terms, padding) &
         bind(c, name="ssv_form_blocks"//UNIT_TEXT)
         import :: c_bool, dp, step
         implicit none (type, external)
         type(step), intent(in) :: now
         type(scalar), intent(in) :: fixed(*), sliding(*)
         logical(c_bool), intent(in) :: coupled(*)
         real(dp), intent(in) :: tall(*), wide(*)
         type(scalar), intent(inout) :: planes(*), terms(*)
         real(dp), intent(inout) :: padding(*)
      end subroutine form_blocks

      !> Stores the solutions, and completes the panels with them.
      subroutine complete_blocks(now, fixed, sliding, planes, terms) bind(c, name="ssv_complete_blocks"//UNIT_TEXT)
         import :: dp, step
         implicit none (type, external)
         type(step), intent(in) :: now
         type(scalar), intent(in) :: fixed(*), sliding(*), terms(*)
         type(scalar), intent(inout) :: planes(*)
      end subroutine complete_blocks
   end interface

contains

   !> The room for the planes, the two sides' coefficients, the terms, a copy of half of them, and the elimination.
   !> Reads overrun the planes and the coefficients by up to a vector.
   pure function lengths(m, n, period, sides)
      integer, intent(in) :: m, n, period, sides
      integer(int64) :: lengths(6)
      lengths = int(period, int64)*[3*vector*n*sides, 8*m**2, 8*n**2, vector*(4 + sides), vector*(4 + sides)/2, &
                                    block_workspace]
      lengths(1) = lengths(1) + lanes*sides
   end function lengths

   pure integer(int64) function block_leaf_length(m, n, period, sides)
      integer, intent(in) :: m, n, period, sides
      block_leaf_length = sum(lengths(m, n, period, sides))
   end function block_leaf_length

   !> With a star, `tiles` is one tile on the diagonal or two mirror images.
   subroutine solve_block_leaf(system, x, tiles, work)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      type(leaf_workspace), intent(inout) :: work
      type(partition) :: rows, columns
      type(step) :: now
      real(dp) :: padding(lanes, 4), tall(0:lanes - 1), wide(-lanes:max_leaf + lanes)
      integer :: places(2*lanes, 2*max_leaf), d, i
      integer(int64) :: at(6), room(6)   ! of the six parts that `lengths` lists

      rows = find_blocks(system%row_pair, tiles(1)%top, tiles(1)%bottom)
      columns = find_blocks(system%column_pair, tiles(1)%left, tiles(1)%right)
      now = step(system%r, merge(1, 2, system%star == star_none)*system%r, size(x, 3)/system%r, rows%blocks, &
                 columns%blocks, 0, 0, 0)
      room = lengths(now%m, now%n, now%period, now%sides)
      at = aligned(work%packed) + [(sum(room(:i - 1)), i=1, size(room))]
      call find_places(rows, columns, places)
      tall = 0
      wide = 0
      do i = 1, rows%indices
         tall(rows%block(i)) = rows%within(i)
      end do
      do i = 1, columns%indices
         wide(now%n - 1 - columns%block(i)) = columns%within(i)
      end do
      associate (p => work%packed, planes => at(1), fixed => at(2), sliding => at(3), terms => at(4), spare => at(5))
         p(planes:terms - 1) = zero
         call pack_coefficients(system, now%period, .false., rows, p(fixed), work%coupled)
         call pack_coefficients(system, now%period, .true., columns, p(sliding), work%coupled)
         call move_planes(.true., now, tiles, places, x, p(planes))
         do d = now%m + now%n - 2, 0, -1
            now%d = d
            now%low = max(0, d - now%n + 1)
            now%high = min(d, now%m - 1)
            call form_blocks(now, p(fixed), p(sliding), work%coupled, tall, wide(0), p(planes), p(terms), padding)
            if (now%period > now%r .and. size(tiles) == 1) then
               call solve_own_mirror(p(terms), p(spare))
            else
               call solve(now%period, now%low, now%high, .false., p(terms))
            end if
            call complete_blocks(now, p(fixed), p(sliding), p(planes), p(terms))
         end do
         call move_planes(.false., now, tiles, places, x, p(planes))
      end associate

   contains

      subroutine solve(period, low, high, transposed, terms)
         integer, intent(in) :: period, low, high
         logical, intent(in) :: transposed
         type(scalar), intent(inout) :: terms(0:lanes - 1, 4, 4 + now%sides, period)
         integer :: k, side, entry

         if (system%graded) then
            terms(:low - 1, :, :, :) = zero
            terms(high + 1:, :, :, :) = zero
            call grade_cycles(period, now%sides, terms, work%scales, work%scales(1, period + 1))
         end if
         call solve_block_cycles(period, now%sides, low, high, terms, padding, logical(transposed, c_bool), &
                                 work%packed(at(6)))
         if (.not. system%graded) return
         do concurrent(entry=1:4, side=5:4 + now%sides, k=1:period)
            terms(:, entry, side, k) = terms(:, entry, side, k)*work%scales(:, k)
         end do
      end subroutine solve

      !> In a tile on the diagonal, the lanes i and d - i hold the same cycle; only one solution is kept. A diagonal
      !> block has a cycle of period r, which can be regular when the doubled one is not.
      subroutine solve_own_mirror(terms, short)
         type(scalar), intent(inout) :: terms(0:lanes - 1, 4, 4 + now%sides, now%r, 2)
         type(scalar), intent(out) :: short(0:lanes - 1, 4, 4 + now%sides, now%r)
         integer, parameter :: transposed(4) = [1, 3, 2, 4]
         integer :: lane, k, side

         if (mod(d, 2) == 0) then
            short = terms(:, :, :, :, 1)
            call solve(now%r, d/2, d/2, .true., short)
         end if
         if (2*now%low < d) call solve(now%period, now%low, (d - 1)/2, .false., terms)
         do concurrent(lane=now%low:d/2, side=5:4 + now%sides, k=1:now%r)
            if (2*lane == d) then
               terms(lane, :, side, k, 1) = short(lane, :, side, k)
            else
               terms(d - lane, :, side, k, 1) = terms(lane, transposed, side, k, 2)
            end if
            terms(d - lane, :, side, k, 2) = terms(lane, transposed, side, k, 1)
         end do
      end subroutine solve_own_mirror

   end subroutine solve_block_leaf

   pure type(partition) function find_blocks(pair, first, last) result(side)
      logical, intent(in) :: pair(:)
      integer, intent(in) :: first, last
      integer :: i

      side%offset = first - 1
      side%indices = last - first + 1
      side%blocks = 0
      side%within(1) = 0
      do i = 1, side%indices
         side%block(i) = side%blocks
         if (i < side%indices) side%within(i + 1) = merge(1, 0, pair(side%offset + i))
         if (.not. pair(side%offset + i)) side%blocks = side%blocks + 1
      end do
   end function find_blocks

   !> Where each entry of a tile lies in its square.
   pure subroutine find_places(rows, columns, places)
      type(partition), intent(in) :: rows, columns
      integer, intent(inout) :: places(2*lanes, *)
      integer :: starts(0:lanes + max_leaf), i, j

      do i = 0, rows%blocks + columns%blocks - 2
         starts(i) = vector*mod(i, columns%blocks)
      end do
      do j = 1, columns%indices
         do i = 1, rows%indices
            places(i, j) = starts(rows%block(i) + columns%block(j)) + lanes*(rows%within(i) + 2*columns%within(j)) + &
                           rows%block(i)
         end do
      end do
   end subroutine find_places

   !> The coefficients whose index is j, if `sliding`, or else i. They are B and D, or else A and C; in the mirror
   !> image, the other way round. B and D are transposed, so that all are upper triangular. Block (b, b + t) is in
   !> diagonal t, at place b, or if `sliding`, at that place from the end. `packed` comes in as zeros.
   pure subroutine pack_coefficients(system, period, sliding, side, packed, coupled)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: period
      logical, intent(in) :: sliding
      type(partition), intent(in) :: side
      type(scalar), intent(inout) :: packed(0:4*side%blocks**2 - 1, 2, period)
      logical(c_bool), intent(inout) :: coupled(2, 2, period)   !< by side, term and plane: see `couples`
      integer :: by_row(2*max_leaf), by_column(2*max_leaf), plane, k, which

      associate (count => side%blocks, block => side%block(:side%indices), within => side%within(:side%indices))
         by_row(:side%indices) = merge(count - 1 - block, block, sliding) + count*(within - 4*block)
         by_column(:side%indices) = count*(2*within + 4*block)
      end associate
      which = merge(2, 1, sliding)
      do plane = 1, period
         k = mod(plane - 1, system%r) + 1
         if (sliding .eqv. plane > system%r) then
            call pack_diagonals(system%a, system%alpha(k), .true., packed(:, 1, plane), coupled(which, 1, plane))
            call pack_diagonals(system%c, system%gamma(k), .true., packed(:, 2, plane), coupled(which, 2, plane))
         else
            call pack_diagonals(system%b, one, .false., packed(:, 1, plane), coupled(which, 1, plane))
            call pack_diagonals(system%d, one, .false., packed(:, 2, plane), coupled(which, 2, plane))
         end if
      end do

   contains

      pure subroutine pack_diagonals(a, weight, upper, diagonals, is_coupled)
         type(stack_view), intent(in) :: a
         type(scalar), intent(in) :: weight
         logical, intent(in) :: upper
         type(scalar), intent(inout) :: diagonals(0:*)
         logical(c_bool), intent(out) :: is_coupled
         integer :: i, j, first, last

         is_coupled = couples(a, k)
         do j = 1, side%indices
            first = j - side%within(j)   ! of the block of j
            last = first + side%within(min(first + 1, side%indices))
            if (a%slot(k) == 0) then
               diagonals(by_row(j) + by_column(j)) = weight
            else if (upper) then
               if (is_coupled) first = 1
               !GCC$ novector
               do i = first, last
                  diagonals(by_row(i) + by_column(j)) = weight*a%v(side%offset + i, side%offset + j, a%slot(k))
               end do
            else
               if (is_coupled) last = side%indices
               !GCC$ novector
               do i = first, last
                  diagonals(by_row(j) + by_column(i)) = a%v(side%offset + i, side%offset + j, a%slot(k))
               end do
            end if
         end do
      end subroutine pack_diagonals

   end subroutine pack_coefficients

   !> Copies the unknowns and their panels into the planes, or out of them.
   subroutine move_planes(inward, now, tiles, places, x, planes)
      logical, intent(in) :: inward
      type(step), intent(in) :: now
      type(tile), intent(in) :: tiles(:)
      integer, intent(in) :: places(2*lanes, *)
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(scalar), intent(inout) :: planes(3_int64*vector*now%n*now%period + lanes, now%sides)
      type(tile) :: part
      integer :: halves, half, side, k, slice, apart(2)

      halves = size(tiles)
      if (inward) halves = now%period/now%r   ! a tile on the diagonal is its own mirror image
      do half = 1, halves
         part = tiles(min(half, size(tiles)))
         apart = [1, 2*lanes]
         if (half == 2) apart = [2*lanes, 1]
         do side = 1, now%sides
            do k = 1, now%r
               slice = (side - 1)*now%r + k
               call move_plane(inward, places, apart, x(part%top:part%bottom, part%left:part%right, slice), &
                               part%w(part%top:part%bottom, part%left:part%right, :, slice), vector*now%n, &
                               planes(3_int64*vector*now%n*((half - 1)*now%r + k - 1) + 1, side))
            end do
         end do
      end do
   end subroutine move_planes

   !> The rows and the columns of x are so far `apart` in `places`.
   pure subroutine move_plane(inward, places, apart, x, panels, square, plane)
      logical, value, intent(in) :: inward
      integer, intent(in) :: places(0:*), apart(2)
      type(scalar), intent(inout) :: x(0:, 0:), panels(0:, 0:, :)
      integer, value, intent(in) :: square
      type(scalar), intent(inout) :: plane(0:square - 1, 3)
      integer :: i, j, place

      do j = 0, size(x, 2) - 1
         !GCC$ novector
         do i = 0, size(x, 1) - 1
            place = places(i*apart(1) + j*apart(2))
            if (inward) then
               plane(place, :) = [x(i, j), panels(i, j, 1), panels(i, j, 2)]
            else
               x(i, j) = plane(place, 1)
               panels(i, j, 1) = plane(place, 2)
               panels(i, j, 2) = plane(place, 3)
            end if
         end do
      end do
   end subroutine move_plane

end module starsylv_block_leaf

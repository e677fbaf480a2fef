!> Solves a tile of up to `lanes` rows and columns with 1 x 1 diagonal blocks; with a star, with its mirror image.
!>
!> The entries of an anti-diagonal do not depend on each other, so each is one vector: entry (i, j), counted from 0, is
!> in lane i of vector mod(i + j, lanes) of a square. Two anti-diagonals share that vector, in different lanes. The
!> coefficients are packed by diagonals, which turns each sum of the paper's Algorithm 2 into plain vector operations.
!>
!> A plane holds the squares of X_k and of its two panels. The mirror image is packed starred, as the planes r + 1..2r.
!> Then each plane couples to the next, entry by entry.
module starsylv_leaf
   use, intrinsic :: iso_c_binding, only: c_bool, c_int
   use starsylv_base, only: dp, int64, star_none, star_adjoint
   use starsylv_scalar, only: conj, aligned, zero, one, conj_if
   use starsylv_cyclic, only: lanes, chunk, solve_cycles, average
   use starsylv_system, only: stack_view, triangular_system
   use starsylv_tiles, only: tile, leaf_workspace
   implicit none (type, external)
   private
   public :: solve_leaf, packed_length

   !> Each diagonal of a coefficient is a vector. If its index is i, it is `fixed`, and lane i has the entry for i. If
   !> its index is j, it is `sliding`: the entries are in reverse, and each step reads them from a lane further on.
   !> Reads overrun by up to a vector, whose numbers must be finite.
   integer, parameter, public :: square = lanes**2, plane_length = 3*square

   !> The anti-diagonal d has its entries in the lanes low..high, within the whole chunks first..last. So many as its
   !> `reach` are solved already.
   type, bind(c) :: step
      integer(c_int) :: r, period, d, reach, low, high, first, last
   end type step

   interface   ! to leaf.c; an array may be given by its first entry
      !> Between an m x n tile and its square. If `across`, a holds the transpose of the tile.
      subroutine move_tile(inward, across, m, n, a, lda, packed) bind(c, name="ssv_move_tile"//FIELD_TEXT//UNIT_TEXT)
         import :: c_bool, c_int, dp
         implicit none (type, external)
         logical(c_bool), value, intent(in) :: inward, across
         integer(c_int), value, intent(in) :: m, n, lda
         type(scalar), intent(inout) :: a, packed(*)
      end subroutine move_tile

      !> The a, c and e of the cycles. The panels take all that is known.
      subroutine form_step(now, fixed, sliding, planes, cycles) bind(c, name="ssv_form_step"//FIELD_TEXT//UNIT_TEXT)
         import :: dp, step
         implicit none (type, external)
         type(step), intent(in) :: now
         type(scalar), intent(in) :: fixed(*), sliding(*)
         type(scalar), intent(inout) :: planes(*), cycles(*)
      end subroutine form_step

      subroutine complete_step(now, fixed, sliding, planes, solutions) &
         bind(c, name="ssv_complete_step"//FIELD_TEXT//UNIT_TEXT)
         import :: dp, step
         implicit none (type, external)
         type(step), intent(in) :: now
         type(scalar), intent(in) :: fixed(*), sliding(*), solutions(*)
         type(scalar), intent(inout) :: planes(*)
      end subroutine complete_step
   end interface

contains

   !> The room for the packed coefficients of one side of a tile.
   pure integer(int64) function packed_length(period)
      integer, intent(in) :: period
      packed_length = 2*(int(square, int64)*period + lanes)
   end function packed_length

   !> With a star, `tiles` is one tile on the diagonal or two mirror images.
   subroutine solve_leaf(system, x, tiles, work)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      type(leaf_workspace), intent(inout) :: work
      integer(int64) :: at(2)
      integer :: period

      period = merge(1, 2, system%star == star_none)*system%r
      call find_coefficients(1, tiles(1)%top, tiles(1)%bottom)
      call find_coefficients(2, tiles(1)%left, tiles(1)%right)
      call solve_planes(system, x, tiles, period, work%coefficients(at(1)), work%coefficients(at(2)), &
                        work%packed(aligned(work%packed)), work%cycles(aligned(work%cycles)))

   contains

      subroutine find_coefficients(side, first, last)
         integer, intent(in) :: side, first, last
         integer :: slot

         slot = mod((last - 1)/lanes, size(work%keys, 2))
         at(side) = aligned(work%coefficients) + lanes + packed_length(period)*(2*slot + side - 1)
         if (all(work%keys(:, slot + 1, side) == [first, last])) return
         work%keys(:, slot + 1, side) = [first, last]
         call pack_coefficients(system, period, side == 2, first, last, work%coefficients(at(side)))
         work%coefficients(at(side) - lanes:at(side) - 1) = zero
         work%coefficients(at(side) + 2_int64*square*period:at(side) + 2_int64*square*period + lanes - 1) = zero
      end subroutine find_coefficients

   end subroutine solve_leaf

   subroutine solve_planes(system, x, tiles, period, fixed, sliding, planes, cycles)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      integer, intent(in) :: period
      type(scalar), intent(in) :: fixed(*), sliding(*)
      type(scalar), intent(inout) :: planes(square, 3, period + 1), cycles(lanes, period, 3, 3)
      type(step) :: now
      integer :: r, m, n, offset, d, low, high

      r = system%r
      m = tiles(1)%bottom - tiles(1)%top + 1
      n = tiles(1)%right - tiles(1)%left + 1
      planes(:lanes, 1, period + 1) = zero
      do offset = 0, size(x, 3) - 1, r
         call move_planes(.true._c_bool, period/r)
         if (system%star == star_adjoint) planes(:, :, r + 1:period) = conj(planes(:, :, r + 1:period))
         do d = m + n - 2, 0, -1
            low = max(0, d - n + 1)
            high = min(d, m - 1)
            now = step(r, period, d, m + n - 2 - d, low, high, chunk*(low/chunk), chunk*(high/chunk + 1) - 1)
            call form_step(now, fixed, sliding, planes, cycles)
            if (period > r .and. size(tiles) == 1) then
               call solve_own_mirror(r, d, low, system%star == star_adjoint, cycles(:, :, :, 1), cycles(:, :, :, 2), &
                                     cycles(:, :, :, 3))
            else
               call solve_cycles(period, low + 1, high + 1, cycles(:, :, 1, 1), cycles(:, :, 2, 1), &
                                 cycles(:, :, 3, 1), cycles(:, :, :, 3))
            end if
            call complete_step(now, fixed, sliding, planes, cycles(:, :, 3, 1))
         end do
         if (system%star == star_adjoint) planes(:, :, r + 1:period) = conj(planes(:, :, r + 1:period))
         call move_planes(.false._c_bool, size(tiles))
      end do

   contains

      subroutine move_planes(inward, halves)
         logical(c_bool), intent(in) :: inward
         integer, intent(in) :: halves
         logical(c_bool) :: across
         type(tile) :: part
         integer :: half, k, plane, term

         do half = 1, halves
            across = half == 2
            part = tiles(min(half, size(tiles)))
            do k = 1, r
               plane = (half - 1)*r + k
               call move_tile(inward, across, m, n, x(part%top, part%left, offset + k), size(x, 1), planes(:, 1, plane))
               do term = 1, 2
                  call move_tile(inward, across, m, n, part%w(part%top, part%left, term, offset + k), size(part%w, 1), &
                                 planes(:, 1 + term, plane))
               end do
            end do
         end do
      end subroutine move_planes

   end subroutine solve_planes

   !> The diagonal blocks first:last whose index is j, if `sliding`, or else i. They are those of B and D, or else
   !> of A and C; in the mirror image, the other way round.
   pure subroutine pack_coefficients(system, period, sliding, first, last, blocks)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: period, first, last
      logical, intent(in) :: sliding
      type(scalar), intent(out) :: blocks(square, 2, period)
      integer :: plane, k

      blocks = zero
      do plane = 1, period
         k = mod(plane - 1, system%r) + 1
         if (sliding .eqv. plane > system%r) then
            call pack_diagonals(system%a, system%alpha(k), .true., blocks(:, 1, plane))
            call pack_diagonals(system%c, system%gamma(k), .true., blocks(:, 2, plane))
         else
            call pack_diagonals(system%b, one, .false., blocks(:, 1, plane))
            call pack_diagonals(system%d, one, .false., blocks(:, 2, plane))
         end if
      end do
      if (system%star == star_adjoint) blocks(:, :, system%r + 1:) = conj(blocks(:, :, system%r + 1:))

   contains

      pure subroutine pack_diagonals(a, weight, upper, packed)
         type(stack_view), intent(in) :: a
         type(scalar), intent(in) :: weight
         logical, intent(in) :: upper
         type(scalar), intent(inout) :: packed(0:square - 1)
         integer :: origin, direction, i, j

         origin = merge(lanes - 1, 0, sliding)
         direction = merge(-1, 1, sliding)
         if (a%slot(k) == 0) then
            packed(origin:origin + direction*(last - first):direction) = weight
            return
         end if
         do j = 0, last - first
            if (upper) then
               !GCC$ novector
               do i = 0, j
                  packed(origin + direction*i + (j - i)*lanes) = weight*a%v(first + i, first + j, a%slot(k))
               end do
            else
               !GCC$ novector
               do i = j, last - first
                  packed(origin + direction*j + (i - j)*lanes) = a%v(first + i, first + j, a%slot(k))
               end do
            end if
         end do
      end subroutine pack_diagonals

   end subroutine pack_coefficients

   !> Step d of a tile on the diagonal, where the lanes i and d - i hold the same cycle; only one solution is kept.
   !> For T, a diagonal entry has a cycle of period r, which can be regular when the doubled one is not.
   pure subroutine solve_own_mirror(r, d, low, adjoint, cycles, short, saved)
      integer, intent(in) :: r, d, low
      logical, intent(in) :: adjoint
      type(scalar), intent(inout) :: cycles(0:lanes - 1, r, 2, 3)
      type(scalar), intent(out) :: short(0:lanes - 1, r, 3), saved(lanes, 2*r, 3)
      integer :: i

      if (mod(d, 2) == 0 .and. .not. adjoint) then
         short = cycles(:, :, 1, :)
         call solve_cycles(r, d/2 + 1, d/2 + 1, short(:, :, 1), short(:, :, 2), short(:, :, 3), saved)
      end if
      call solve_cycles(2*r, low + 1, d - low + 1, cycles(:, :, :, 1), cycles(:, :, :, 2), cycles(:, :, :, 3), saved)
      do i = low, d/2
         if (2*i == d .and. adjoint) then
            cycles(i, :, 2, 3) = conj(cycles(i, :, 2, 3))
            call average(cycles(i, :, 1, 3), cycles(i, :, 2, 3))
         else if (2*i == d) then
            cycles(i, :, 1, 3) = short(i, :, 3)
         else
            cycles(d - i, :, 1, 3) = conj_if(cycles(i, :, 2, 3), adjoint)
         end if
         cycles(d - i, :, 2, 3) = conj_if(cycles(i, :, 1, 3), adjoint)
      end do
   end subroutine solve_own_mirror

end module starsylv_leaf

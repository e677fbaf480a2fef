!> Solves a tile of up to `lanes` rows and columns with 1 x 1 diagonal blocks; with a star, with its mirror image.
!>
!> The entries of an anti-diagonal do not depend on each other, so each is one vector: entry (i, j), counted from 0
!> at the bottom right corner, is in lane i at step i + j. The coefficients are packed by diagonals, which turns each
!> sum of the paper's Algorithm 2 into plain vector operations. Zeros fill the lanes outside the tile.
!>
!> The mirror image is packed starred, as the planes r + 1..2r. Then each plane couples to the next, entry by entry.
module starsylv_leaf
   use starsylv_base, only: dp, int64, star_none, star_adjoint
   use starsylv_scalar, only: conj, aligned, zero, one, conj_if
   use starsylv_products, only: add_product
   use starsylv_cyclic, only: lanes, chunk, solve_cycles, average
   use starsylv_system, only: stack_view, triangular_system
   use starsylv_tiles, only: tile, leaf_workspace
   implicit none (type, external)
   private
   public :: solve_leaf

   !> Diagonal t of a coefficient lies t*pitch after the main one, with a chunk of zeros in between. If its index is i,
   !> the entry for i is at chunk + i. If its index is j, the entry for j is at pitch - 1 - j, to slide past the lanes.
   integer, parameter :: pitch = lanes + chunk
   integer, parameter, public :: diagonals_length = lanes*(pitch + 1)

   !> A plane holds X and its two panels. Each comes after some steps of zeros, since sums take their terms in groups.
   integer, parameter :: margin = lanes*lanes/2, part_length = margin + lanes*(2*lanes - 1)
   integer, parameter :: x_at = margin, xb_at = x_at + part_length, xd_at = xb_at + part_length
   integer, parameter, public :: plane_length = 3*part_length

contains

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
         at(side) = aligned(work%coefficients) + 2_int64*diagonals_length*period*(2*slot + side - 1)
         if (all(work%keys(:, slot + 1, side) == [first, last])) return
         work%keys(:, slot + 1, side) = [first, last]
         call pack_coefficients(system, period, side == 2, first, last, work%coefficients(at(side)))
      end subroutine find_coefficients

   end subroutine solve_leaf

   subroutine solve_planes(system, x, tiles, period, fixed, sliding, planes, cycles)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      integer, intent(in) :: period
      type(scalar), intent(in) :: fixed(diagonals_length, 2, period), sliding(diagonals_length, 2, period)
      type(scalar), intent(out) :: planes(0:plane_length - 1, period), cycles(lanes, period, 3, 3)
      integer :: r, steps, offset, d, k, h, low, high, first, l

      r = system%r
      steps = tiles(1)%bottom - tiles(1)%top + tiles(1)%right - tiles(1)%left + 1
      do offset = 0, size(x, 3) - 1, r
         do h = 1, period/r
            do k = 1, r
               call pack_unknown(x(:, :, offset + k), tiles(min(h, size(tiles))), offset + k, h == 2, &
                                 system%star == star_adjoint, planes(:, (h - 1)*r + k))
            end do
         end do
         do d = 0, steps - 1
            low = max(0, d - (tiles(1)%right - tiles(1)%left))   ! the lanes that lie in the tile
            high = min(d, tiles(1)%bottom - tiles(1)%top)
            first = chunk*(low/chunk)
            do l = first, high, chunk
               do k = 1, r
                  call form_equation(d, l, .false., fixed(:, :, k), sliding(:, :, k), planes(:, k), &
                                     planes(:, following(k)), cycles(:, k, 1, 1), cycles(:, k, 2, 1), cycles(:, k, 3, 1))
               end do
               do k = r + 1, period
                  call form_equation(d, l, .true., sliding(:, :, k), fixed(:, :, k), planes(:, k), &
                                     planes(:, following(k)), cycles(:, k, 1, 1), cycles(:, k, 2, 1), cycles(:, k, 3, 1))
               end do
            end do
            if (period > r .and. size(tiles) == 1) then
               call solve_own_mirror(r, d, low, system%star == star_adjoint, cycles(:, :, :, 1), cycles(:, :, :, 2), &
                                     cycles(:, :, :, 3))
            else
               call solve_cycles(period, low + 1, high + 1, cycles(:, :, 1, 1), cycles(:, :, 2, 1), cycles(:, :, 3, 1), &
                                 cycles(:, :, :, 3))
            end if
            do l = first, high, chunk
               do k = 1, r
                  call complete_step(d, l, .false., sliding(:, :, k), cycles(:, k, 3, 1), cycles(:, following(k), 3, 1), &
                                     planes(:, k))
               end do
               do k = r + 1, period
                  call complete_step(d, l, .true., fixed(:, :, k), cycles(:, k, 3, 1), cycles(:, following(k), 3, 1), &
                                     planes(:, k))
               end do
            end do
         end do
         do h = 1, size(tiles)
            do k = 1, r
               call unpack_unknown(x(:, :, offset + k), tiles(h), offset + k, h == 2, system%star == star_adjoint, &
                                   planes(:, (h - 1)*r + k))
            end do
         end do
      end do

   contains

      pure integer function following(k)
         integer, intent(in) :: k
         following = k + 1
         if (k == period) following = 1
      end function following

   end subroutine solve_planes

   !> The diagonal blocks first:last whose index is j, if `sliding`, or else i. They are those of B and D, or else
   !> of A and C; in the mirror image, the other way round.
   pure subroutine pack_coefficients(system, period, sliding, first, last, blocks)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: period, first, last
      logical, intent(in) :: sliding
      type(scalar), intent(out) :: blocks(diagonals_length, 2, period)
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
         type(scalar), intent(inout) :: packed(0:diagonals_length - 1)
         integer :: origin, direction, i, s

         origin = start(0, sliding)
         direction = merge(-1, 1, sliding)
         if (a%slot(k) == 0) then
            packed(origin:origin + direction*(last - first):direction) = weight
            return
         end if
         do s = 0, last - first
            if (upper) then
               !GCC$ novector
               do i = s, last - first
                  packed(origin + direction*i + (i - s)*pitch) = weight*a%v(last - i, last - s, a%slot(k))
               end do
            else
               !GCC$ novector
               do i = 0, s
                  packed(origin + direction*s + (s - i)*pitch) = a%v(last - i, last - s, a%slot(k))
               end do
            end if
         end do
      end subroutine pack_diagonals

   end subroutine pack_coefficients

   pure subroutine pack_unknown(x, part, slice, mirrored, adjoint, plane)
      type(scalar), intent(in), contiguous :: x(:, :)
      type(tile), intent(in) :: part
      integer, intent(in) :: slice
      logical, intent(in) :: mirrored, adjoint
      type(scalar), intent(out) :: plane(0:plane_length - 1)

      plane = zero
      call skew(size(x, 1), x(:, part%left:part%right), part%bottom, plane(x_at))
      associate (rows => size(part%w, 1), bottom => part%bottom - lbound(part%w, 1) + 1)
         call skew(rows, part%w(:, part%left:part%right, 1, slice), bottom, plane(xb_at))
         call skew(rows, part%w(:, part%left:part%right, 2, slice), bottom, plane(xd_at))
      end associate
      if (mirrored .and. adjoint) plane = conj(plane)

   contains

      pure subroutine skew(ld, a, bottom, steps)
         integer, value, intent(in) :: ld, bottom
         type(scalar), intent(in) :: a(ld, part%left:part%right)
         type(scalar), intent(inout) :: steps(0:*)
         integer :: down, across, i, j

         down = stride(mirrored)
         across = stride(.not. mirrored)
         do j = 0, part%right - part%left
            !GCC$ unroll 8
            do i = 0, lanes - 1
               if (i > part%bottom - part%top) exit
               steps(i*down + j*across) = a(bottom - i, part%right - j)
            end do
         end do
      end subroutine skew

   end subroutine pack_unknown

   subroutine unpack_unknown(x, part, slice, mirrored, adjoint, plane)
      type(scalar), intent(inout), contiguous :: x(:, :)
      type(tile), intent(in) :: part
      integer, intent(in) :: slice
      logical, intent(in) :: mirrored, adjoint
      type(scalar), intent(inout) :: plane(0:plane_length - 1)

      if (mirrored .and. adjoint) plane = conj(plane)
      call straighten(size(x, 1), x(:, part%left:part%right), part%bottom, plane(x_at))
      associate (rows => size(part%w, 1), bottom => part%bottom - lbound(part%w, 1) + 1)
         call straighten(rows, part%w(:, part%left:part%right, 1, slice), bottom, plane(xb_at))
         call straighten(rows, part%w(:, part%left:part%right, 2, slice), bottom, plane(xd_at))
      end associate

   contains

      pure subroutine straighten(ld, a, bottom, steps)
         integer, value, intent(in) :: ld, bottom
         type(scalar), intent(inout) :: a(ld, part%left:part%right)
         type(scalar), intent(in) :: steps(0:*)
         integer :: down, across, i, j

         down = stride(mirrored)
         across = stride(.not. mirrored)
         do j = 0, part%right - part%left
            !GCC$ unroll 8
            do i = 0, lanes - 1
               if (i > part%bottom - part%top) exit
               a(bottom - i, part%right - j) = steps(i*down + j*across)
            end do
         end do
      end subroutine straighten

   end subroutine unpack_unknown

   !> The distance in a plane between neighbours in j, if `sliding`, or else in i.
   pure integer function stride(sliding)
      logical, intent(in) :: sliding
      stride = lanes + 1
      if (sliding) stride = lanes
   end function stride

   !> Where lane 0 finds the main diagonal of a coefficient at step d.
   pure integer function start(d, sliding)
      integer, intent(in) :: d
      logical, intent(in) :: sliding
      start = chunk
      if (sliding) start = pitch - 1 - d
   end function start

   !> The equations a x_k - c x_{k+1} = e of step d, in the chunk from `lane` on. The panels take all that is known.
   pure subroutine form_equation(d, lane, mirrored, lefts, rights, plane, next, a, c, e)
      integer, value, intent(in) :: d, lane
      logical, value, intent(in) :: mirrored
      type(scalar), intent(in) :: lefts(0:diagonals_length - 1, 2), rights(0:diagonals_length - 1, 2)
      type(scalar), intent(inout) :: plane(0:plane_length - 1)
      type(scalar), intent(in) :: next(0:plane_length - 1)
      type(scalar), intent(inout) :: a(0:lanes - 1), c(0:lanes - 1), e(0:lanes - 1)
      type(scalar), dimension(0:chunk - 1) :: xb, xd, first, second
      integer :: here, left, right, beside, below, l

      here = d*lanes + lane
      left = start(d, mirrored) + lane
      right = start(d, .not. mirrored) + lane
      beside = stride(.not. mirrored)
      below = stride(mirrored)
      !$omp simd
      do l = 0, chunk - 1
         xb(l) = plane(xb_at + here + l)
         xd(l) = plane(xd_at + here + l)
         first(l) = zero
         second(l) = zero
      end do
      if (reach(.not. mirrored) >= 4) then
         call add_terms(4, 7, beside, xb, plane, x_at + here, rights(right, 1))
         call add_terms(4, 7, beside, xd, next, x_at + here, rights(right, 2))
      end if
      if (reach(mirrored) >= 4) then
         call add_terms(4, 7, below, first, plane, xb_at + here, lefts(left, 1))
         call add_terms(4, 7, below, second, plane, xd_at + here, lefts(left, 2))
      end if
      call add_terms(1, 3, beside, xb, plane, x_at + here, rights(right, 1))
      call add_terms(1, 3, beside, xd, next, x_at + here, rights(right, 2))
      call add_terms(1, 3, below, first, plane, xb_at + here, lefts(left, 1))
      call add_terms(1, 3, below, second, plane, xd_at + here, lefts(left, 2))
      call add_product(chunk, first, lefts(left, 1), xb)
      call add_product(chunk, second, lefts(left, 2), xd)
      call set_product(a(lane), lefts(left, 1), rights(right, 1))
      call set_product(c(lane), lefts(left, 2), rights(right, 2))
      !$omp simd
      do l = 0, chunk - 1
         plane(xb_at + here + l) = xb(l)
         plane(xd_at + here + l) = xd(l)
         e(lane + l) = plane(x_at + here + l) - first(l) + second(l)
      end do

   contains

      !> The largest j in the chunk, if `sliding`, or else the largest i.
      pure integer function reach(sliding)
         logical, intent(in) :: sliding
         reach = min(d, lane + chunk - 1)
         if (sliding) reach = min(d - lane, lanes - 1)
      end function reach

   end subroutine form_equation

   !> Adds the products of the diagonals `near` to `far` with the entries so many strides before plane(at).
   pure subroutine add_terms(near, far, stride, total, plane, at, diagonals)
      integer, value, intent(in) :: near, far, stride, at
      type(scalar), intent(inout) :: total(0:chunk - 1)
      type(scalar), intent(in) :: plane(0:*), diagonals(0:*)
      integer(int64) :: t, l

      !$omp simd
      do l = 0, chunk - 1
         !GCC$ unroll 4
         do t = far, near, -1
            total(l) = total(l) + plane(at - t*stride + l)*diagonals(t*pitch + l)
         end do
      end do
   end subroutine add_terms

   !> Stores the solutions x_k of step d, and completes the panels with them and with x_{k+1}.
   pure subroutine complete_step(d, lane, mirrored, rights, x, next, plane)
      integer, value, intent(in) :: d, lane
      logical, value, intent(in) :: mirrored
      type(scalar), intent(in) :: rights(0:diagonals_length - 1, 2), x(0:lanes - 1), next(0:lanes - 1)
      type(scalar), intent(inout) :: plane(0:plane_length - 1)
      integer :: here, right, l

      here = d*lanes
      right = start(d, .not. mirrored)
      !$omp simd
      do l = lane, lane + chunk - 1
         plane(x_at + here + l) = x(l)
         plane(xb_at + here + l) = plane(xb_at + here + l) + x(l)*rights(right + l, 1)
         plane(xd_at + here + l) = plane(xd_at + here + l) + next(l)*rights(right + l, 2)
      end do
   end subroutine complete_step

   pure subroutine set_product(s, u, v)
      type(scalar), intent(out) :: s(chunk)
      type(scalar), intent(in) :: u(chunk), v(chunk)
      integer :: l
      !$omp simd
      do l = 1, chunk
         s(l) = u(l)*v(l)
      end do
   end subroutine set_product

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

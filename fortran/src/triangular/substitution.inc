!> Blocked back substitution for a triangular periodic system, in 2 m n (m + n) r real flops.
!>
!> As in the paper, the panels X_k B_k and X_{k+1} D_k are kept, but only for one outer tile at a time. A tile is
!> halved recursively: columns hand on their part of the panels, and rows their part of the right-hand sides,
!> both by GEMM. With a star, the tiles (I, J) and (J, I) are coupled and go together. For Hermitian unknowns, the one
!> below the diagonal is solved for, and the other is its adjoint.
module starsylv_substitution
   use starsylv_base, only: dp, int64, star_none, star_adjoint, status_success, status_out_of_memory
   use starsylv_tuning, only: chosen, least_team_order
   use starsylv_context, only: call_context, interrupted
   use starsylv_threads, only: team_size, my_place, announce, await
   use starsylv_scalar, only: is_complex, make_hermitian, prefer_huge_pages, zero, one
   use starsylv_products, only: accumulate, flip
   use starsylv_cyclic, only: lanes
   use starsylv_system, only: triangular_system, has_long_period, couples
   use starsylv_tiles, only: tile, leaf_workspace, max_leaf
   use starsylv_leaf, only: solve_leaf, plane_length, packed_length
   use starsylv_block_leaf, only: solve_block_leaf, block_leaf_length
   use starsylv_diagonal, only: solve_diagonal
   use starsylv_long_period, only: solve_long_period
   implicit none (type, external)
   private
   public :: back_substitute

   integer, parameter :: max_tile = 512           !< larger tiles gain nothing in GEMM, and their panels leave the cache
   integer, parameter :: cached_period = 32       !< up to here the data of a large leaf stay in the second-level cache
   integer, parameter :: block_leaf_width = 16    !< in blocks; the wider a leaf, the more of its steps fill the lanes
   integer, parameter :: kept_blocks = 16         !< packed diagonal blocks that neighbouring leaves share

contains

   !> Overwrites the right-hand sides x with the solution. A singular system gives huge or non-finite entries.
   !> x holds one stack of r matrices, or two in a row, which then share the elimination of 2 x 2 blocks.
   !> `growth` is set only for a long period: see solve_long_period.
   subroutine back_substitute(system, x, context, info, growth)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      real(dp), intent(out), optional :: growth
      integer, allocatable :: progress(:, :)
      integer :: threads, k

      if (system%diagonal) then
         call solve_diagonal(system, x, info)
         return
      end if
      if (has_long_period(system)) then
         do k = 0, size(x, 3) - 1, system%r
            call solve_long_period(system, x(:, :, k + 1:k + system%r), context, info, growth)
            if (info /= status_success) exit
         end do
         return
      end if
      allocate (progress(16, 0:system%m), source=0, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      threads = team_size(min(system%m, system%n)/chosen(context%blocks%tile, least_team_order(2*system%r)/2))
      if (threads == 1) then
         call solve_rows(system, x, context, 0, 1, progress, info)
      else
         !$omp parallel num_threads(threads) reduction(max:info)
         block
            integer :: me, members
            call my_place(me, members)
            call solve_rows(system, x, context, me, members, progress, info)
         end block
         !$omp end parallel
      end if
   end subroutine back_substitute

   !> The members of a team take the rows of tiles in turn, each following the one below it from right to left.
   !> progress(1, row), on a cache line of its own, counts the columns that are done.
   subroutine solve_rows(system, x, context, me, members, progress, info)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(in) :: me, members
      integer, intent(inout) :: progress(:, 0:)
      integer, intent(out) :: info
      type(scalar), allocatable, target :: panels(:, :)
      type(leaf_workspace) :: work
      type(tile) :: tiles(2)
      integer :: order, row, top, bottom, left, right, count
      logical :: stopped

      call allocate_workspace(system, size(x, 3)/system%r, context, members, order, work, panels, info)
      bottom = system%m
      do row = 0, system%m - 1
         top = tile_start(system%row_pair, bottom, order)
         right = merge(bottom, system%n, is_folded(system))
         do while (right >= 1 .and. mod(row, members) == me)
            left = tile_start(system%column_pair, right, order)
            if (members > 1 .and. row > 0) call await(progress(1, row - 1), system%n - left + 1)
            stopped = interrupted(context, 1 - real(bottom, dp)/system%m)
            if (info == status_success .and. .not. stopped) then   ! a member that stops must still let the others pass
               count = merge(1, 2, system%star == star_none .or. left == top)
               call open_tile(tiles(1), top, bottom, left, right, panels(:, 1))
               if (count == 2) call open_tile(tiles(2), left, right, top, bottom, panels(:, 2))
               call solve_tiles(system, x, tiles(:count), work)
               if (system%hermitian .and. left < top) call mirror_tile(x, tiles(1))
               call update_rows(system, x, tiles(1), merge(left, 1, system%hermitian), top - 1)
               if (count == 2) call update_rows(system, x, tiles(2), 1, left - 1)
            end if
            if (members > 1) call announce(progress(1, row), system%n - left + 1)
            right = left - 1
         end do
         bottom = top - 1
         if (bottom == 0) exit
      end do

   contains

      subroutine open_tile(part, top, bottom, left, right, store)
         type(tile), intent(out) :: part
         integer, intent(in) :: top, bottom, left, right
         type(scalar), intent(inout), contiguous, target :: store(:)
         part = tile(top, bottom, left, right, null())
         part%w(top:top + padded(bottom - top + 1) - 1, left:right, 1:2, 1:size(x, 3)) => store
         part%w = zero
         call update_panels(system, x, part, right + 1, system%n)
      end subroutine open_tile

   end subroutine solve_rows

   !> Whether the tiles above the diagonal come with those below it.
   pure logical function is_folded(system)
      type(triangular_system), intent(in) :: system
      is_folded = system%star /= star_none .or. system%hermitian
   end function is_folded

   !> Copies a solved tile to its place above the diagonal. One on the diagonal loses its skew part instead, which is
   !> all error, and would not be consistent with the copies.
   subroutine mirror_tile(x, part)
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: part
      integer :: k

      associate (i1 => part%top, i2 => part%bottom, j1 => part%left, j2 => part%right)
         do k = 1, size(x, 3)
            if (i1 == j1) then
               call make_hermitian(x(i1:i2, j1:j2, k), 1)
            else
               call flip(x(i1:i2, j1:j2, k), x(j1:j2, i1:i2, k), .true.)
            end if
         end do
      end associate
   end subroutine mirror_tile

   !> Chooses the order of the outer tiles and of the leaves, in diagonal blocks. Tiles of about half the order keep the
   !> panels near m n r numbers, and threads need smaller ones. A long period takes smaller leaves, for the cache.
   subroutine allocate_workspace(system, sides, context, threads, order, work, panels, info)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: sides, threads
      type(call_context), intent(in) :: context
      integer, intent(out) :: order, info
      type(leaf_workspace), intent(out) :: work
      type(scalar), allocatable, intent(out) :: panels(:, :)
      integer :: pairs(2), blocks(2), extents(2), halves, period, pieces, kept, paired
      integer(int64) :: block_leaf

      pairs = [count(system%row_pair), count(system%column_pair)]
      blocks = [system%m, system%n] - pairs
      paired = merge(1, 0, any(pairs > 0))
      halves = merge(1, 2, system%star == star_none)
      period = halves*system%r
      work%width = lanes
      if (period <= cached_period) work%width = block_leaf_width
      work%width = min(chosen(context%blocks%leaf, work%width), max_leaf)
      pieces = 2
      if (threads > 1) pieces = 5*threads
      order = lanes*min(max_tile/(lanes*(1 + paired)), (maxval(blocks) - 1)/(pieces*lanes) + 1)
      order = chosen(context%blocks%tile, order)
      extents = min(blocks, order) + min(pairs, order)
      block_leaf = paired*block_leaf_length(min(blocks(1), lanes), min(blocks(2), work%width), period, sides)
      kept = 1
      if (period <= cached_period) kept = min((max(system%m, system%n) - 1)/lanes + 1, kept_blocks)
      allocate (panels(2_int64*padded(extents(1))*extents(2)*system%r*sides, halves), &
                work%packed(lanes + max((period + 1_int64)*plane_length, block_leaf)), &
                work%cycles(lanes*(1 + 9_int64*period)), work%scales(lanes, 5*paired*period), &
                work%coupled(4*paired*period), work%keys(2, kept, 2), &
                work%coefficients(lanes + 2*packed_length(period)*kept), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      work%keys = 0
      call prefer_huge_pages(panels, size(panels, kind=int64))
      call prefer_huge_pages(work%packed, size(work%packed, kind=int64))
   end subroutine allocate_workspace

   !> A column stride that is no large power of two, which would thrash the caches.
   pure integer function padded(rows)
      integer, intent(in) :: rows
      padded = rows
      if (rows > 32) padded = 8*ior((rows + 7)/8, 1)
   end function padded

   !> The first index of so many diagonal blocks that end at `last`, or 1 if there are fewer.
   pure integer function tile_start(pair, last, blocks) result(first)
      logical, intent(in) :: pair(:)
      integer, intent(in) :: last, blocks
      integer :: b

      first = last + 1
      do b = 1, blocks
         first = first - 1
         if (first == 1) exit
         if (pair(first - 1)) first = first - 1
         if (first == 1) exit
      end do
   end function tile_start

   !> Solves one tile, or two mirror images.
   recursive subroutine solve_tiles(system, x, tiles, work)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      type(leaf_workspace), intent(inout) :: work
      type(tile) :: early(2), late(2)
      integer :: pairs(2), rows, columns, height, width, cut, s
      logical :: by_rows

      associate (own => tiles(1))
         pairs = [count(system%row_pair(own%top:own%bottom)), count(system%column_pair(own%left:own%right))]
         rows = own%bottom - own%top + 1 - pairs(1)   ! of blocks
         columns = own%right - own%left + 1 - pairs(2)
         height = min(lanes, work%width)
         width = merge(work%width, height, any(pairs > 0))
         if (rows <= height .and. columns <= width) then
            if (all(pairs == 0)) call solve_leaf(system, x, tiles, work)
            if (any(pairs > 0) .and. .not. is_complex) call solve_block_leaf(system, x, tiles, work)
            if (system%hermitian .and. own%top == own%left) call mirror_tile(x, own)
            return
         end if
         by_rows = rows > height .and. (rows >= columns .or. columns <= width)
         if (by_rows) then
            cut = tile_start(system%row_pair, own%bottom, half(rows, height))
         else
            cut = tile_start(system%column_pair, own%right, half(columns, width))
         end if
      end associate
      if (is_folded(system) .and. tiles(1)%top == tiles(1)%left) then
         call solve_diagonal_tile(system, x, tiles(1), cut, work)
         return
      end if
      do s = 1, size(tiles)
         call split(tiles(s), by_rows .eqv. s == 1, cut, early(s), late(s))
      end do
      call solve_tiles(system, x, early(:size(tiles)), work)
      do s = 1, size(tiles)
         if (by_rows .eqv. s == 1) then
            call update_rows(system, x, early(s), late(s)%top, late(s)%bottom)
         else
            call update_panels(system, x, late(s), early(s)%left, early(s)%right)
         end if
      end do
      call solve_tiles(system, x, late(:size(tiles)), work)

   contains

      !> About half of so many blocks, in whole leaves.
      pure integer function half(blocks, leaf)
         integer, intent(in) :: blocks, leaf
         half = leaf*((blocks/2 + leaf - 1)/leaf)
      end function half

   end subroutine solve_tiles

   !> A diagonal tile of a folded system: X22, then X21 with X12, then X11.
   recursive subroutine solve_diagonal_tile(system, x, whole, cut, work)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: whole
      integer, intent(in) :: cut
      type(leaf_workspace), intent(inout) :: work
      type(tile) :: lower, upper, part(2, 2)

      call split(whole, .true., cut, lower, upper)
      call split(lower, .false., cut, part(2, 2), part(2, 1))
      call split(upper, .false., cut, part(1, 2), part(1, 1))
      call solve_tiles(system, x, part(2:2, 2), work)
      call update_panels(system, x, part(2, 1), cut, whole%right)
      if (system%hermitian) then
         call solve_tiles(system, x, part(2:2, 1), work)
         call mirror_tile(x, part(2, 1))
      else
         call update_rows(system, x, part(2, 2), whole%top, cut - 1)
         call solve_tiles(system, x, [part(2, 1), part(1, 2)], work)
      end if
      call update_panels(system, x, part(1, 1), cut, whole%right)
      call update_rows(system, x, part(2, 1), whole%top, cut - 1)
      call solve_tiles(system, x, part(1:1, 1), work)
   end subroutine solve_diagonal_tile

   !> The rows, or columns, from `cut` on are solved early, the others late.
   subroutine split(whole, by_rows, cut, early, late)
      type(tile), intent(in) :: whole
      logical, intent(in) :: by_rows
      integer, intent(in) :: cut
      type(tile), intent(out) :: early, late

      early = whole
      late = whole
      if (by_rows) then
         early%top = cut
         late%bottom = cut - 1
      else
         early%left = cut
         late%right = cut - 1
      end if
   end subroutine split

   !> Subtracts the contribution of a solved tile from the right-hand sides in the rows first:last above it.
   subroutine update_rows(system, x, part, first, last)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: part
      integer, intent(in) :: first, last
      integer :: slice, k

      if (last < first) return
      associate (i1 => part%top, i2 => part%bottom, j1 => part%left, j2 => part%right)
         do slice = 1, size(x, 3)
            k = mod(slice - 1, system%r) + 1
            if (couples(system%a, k)) call accumulate("N", -system%alpha(k), &
               system%a%v(first:last, i1:i2, system%a%slot(k)), part%w(i1:i2, j1:j2, 1, slice), &
               x(first:last, j1:j2, slice))
            if (couples(system%c, k)) call accumulate("N", system%gamma(k), &
               system%c%v(first:last, i1:i2, system%c%slot(k)), part%w(i1:i2, j1:j2, 2, slice), &
               x(first:last, j1:j2, slice))
         end do
      end associate
   end subroutine update_rows

   !> Adds the contribution of the solved columns first:last to the panels of a tile on their left.
   subroutine update_panels(system, x, part, first, last)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:, :, :)
      type(tile), intent(in) :: part
      integer, intent(in) :: first, last
      integer :: slice, k

      if (last < first) return
      associate (i1 => part%top, i2 => part%bottom, j1 => part%left, j2 => part%right)
         do slice = 1, size(x, 3)
            k = mod(slice - 1, system%r) + 1
            if (couples(system%b, k)) call accumulate("N", one, x(i1:i2, first:last, slice), &
               system%b%v(first:last, j1:j2, system%b%slot(k)), part%w(i1:i2, j1:j2, 1, slice))
            if (.not. couples(system%d, k)) cycle
            if (k < system%r .or. system%star == star_none) then
               call accumulate("N", one, x(i1:i2, first:last, slice - k + mod(k, system%r) + 1), &
                               system%d%v(first:last, j1:j2, system%d%slot(k)), part%w(i1:i2, j1:j2, 2, slice))
            else
               call accumulate(merge("C", "T", system%star == star_adjoint), one, x(first:last, i1:i2, slice - k + 1), &
                               system%d%v(first:last, j1:j2, system%d%slot(k)), part%w(i1:i2, j1:j2, 2, slice))
            end if
         end do
      end associate
   end subroutine update_panels

end module starsylv_substitution

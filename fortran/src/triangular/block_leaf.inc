!> Solves a small real tile with 2 x 2 diagonal blocks; for T, together with its mirror image.
!>
!> It goes by anti-diagonals of blocks, whose cyclic systems are independent. A solved block at once updates the
!> panels on its left and the right-hand sides above it. For that the tile is packed, the panels and the right
!> coefficients transposed, with zeros that let whole vectors overrun. A block of order 1 is padded to order 2.
module starsylv_block_leaf
   use starsylv_base, only: dp, star_none
   use starsylv_scalar, only: aligned, zero, one
   use starsylv_cyclic, only: lanes
   use starsylv_block_cyclic, only: solve_block_cycles, grade_cycles
   use starsylv_system, only: stack_view, triangular_system, couples
   use starsylv_tiles, only: tile, leaf_workspace, max_leaf
   implicit none (type, external)
   private
   public :: solve_block_leaf, block_leaf_length

   !> The packed matrices of an equation: A, B, C, D without their diagonal blocks, then for each right-hand side
   !> X and the two panels.
   integer, parameter :: coefficients = 4, x_part = 1, panel_part = 2, parts = 3

   !> Block b = 1..count of some indices, counted from the last, is starts(b):starts(b - 1) - 1, counted from 1.
   type :: partition
      integer :: count, starts(0:max_leaf)
   end type partition

   !> The rows i1:i2 and columns j1:j2 of a packed tile.
   type :: block
      integer :: i1, i2, j1, j2
   end type block

contains

   !> The packed workspace for one equation of one tile.
   pure integer function block_leaf_length(order, sides)
      integer, intent(in) :: order, sides
      block_leaf_length = (order + lanes)*(order + 1)*(coefficients + parts*sides)
   end function block_leaf_length

   subroutine solve_block_leaf(system, x, tiles, work)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      type(leaf_workspace), intent(inout) :: work
      type(partition) :: blocks_of(2)
      integer :: order

      blocks_of(1) = find_blocks(system%row_pair(tiles(1)%top:tiles(1)%bottom))
      blocks_of(2) = find_blocks(system%column_pair(tiles(1)%left:tiles(1)%right))
      order = maxval(blocks_of%starts(0)) - 1
      call solve_packed(system, x, tiles, blocks_of, size(x, 3)/system%r, lanes*((order - 1)/lanes + 1), order, &
                        work%packed(aligned(work%packed)), work%diagonals, work%terms, work%store, work%scales)
   end subroutine solve_block_leaf

   pure type(partition) function find_blocks(pair) result(side)
      logical, intent(in) :: pair(:)
      integer :: i

      side%count = 0
      side%starts(0) = size(pair) + 1
      do i = size(pair), 1, -1
         if (i > 1 .and. pair(max(1, i - 1))) cycle
         side%count = side%count + 1
         side%starts(side%count) = i
      end do
   end function find_blocks

   subroutine solve_packed(system, x, tiles, blocks_of, sides, ld, order, p, diagonals, terms, store, scales)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      type(partition), intent(in) :: blocks_of(2)
      integer, intent(in) :: sides, ld, order
      type(scalar), intent(out) :: p(ld, order, coefficients + parts*sides, system%r, size(tiles))
      type(scalar), intent(out) :: diagonals(2, 2, coefficients, order, system%r, size(tiles))
      type(scalar), intent(out) :: terms(lanes, 2, 2, coefficients + sides, system%r, *), store(*)
      real(dp), intent(out) :: scales(lanes, system%r, *)
      type(block) :: blocks(0:max_leaf)
      integer :: d, i, k, s, low, high, halves

      do s = 1, size(tiles)
         do k = 1, system%r
            call pack_coefficients(system, k, tiles(s), blocks_of(s), blocks_of(3 - s), ld, order, p(:, :, :, k, s), &
                                   diagonals(:, :, :, :, k, s))
         end do
      end do
      call exchange(.true.)
      halves = merge(1, 2, system%star == star_none)
      do d = 0, blocks_of(1)%count + blocks_of(2)%count - 2
         low = max(0, d - blocks_of(2)%count + 1)
         high = min(d, blocks_of(1)%count - 1)
         do i = low, high
            blocks(i) = block(blocks_of(1)%starts(i + 1), blocks_of(1)%starts(i) - 1, &
                              blocks_of(2)%starts(d - i + 1), blocks_of(2)%starts(d - i) - 1)
         end do
         if (halves == 2 .and. size(tiles) == 1) then
            high = (d + 1)/2 - 1
            if (mod(d, 2) == 0) call solve_blocks(blocks(d/2:d/2), 1)
         end if
         do i = low, high, lanes
            call solve_blocks(blocks(i:min(high, i + lanes - 1)), halves)
         end do
      end do
      call exchange(.false.)

   contains

      !> Copies the unknowns and their panels into the packed tiles, or out of them.
      subroutine exchange(inward)
         logical, intent(in) :: inward
         integer :: s, slice, first, k

         do s = 1, size(tiles)
            do slice = 1, size(x, 3)
               first = coefficients + parts*((slice - 1)/system%r) + 1
               k = mod(slice - 1, system%r) + 1
               if (inward) call pack_unknown(x(:, :, slice), tiles(s), slice, ld, order, p(1, 1, first, k, s))
               if (.not. inward) call unpack_unknown(x(:, :, slice), tiles(s), slice, ld, order, p(1, 1, first, k, s))
            end do
         end do
      end subroutine exchange

      !> Solves for independent blocks. With two halves, the transposed equations of each mirror block follow.
      subroutine solve_blocks(batch, count)
         type(block), intent(in) :: batch(:)
         integer, intent(in) :: count
         real(dp) :: padding(lanes, 2, 2)
         type(block) :: b
         integer :: l, h, k, s, next(2)
         logical :: flipped

         padding = 1
         do l = 1, size(batch)
            associate (rows => 1 + batch(l)%i2 - batch(l)%i1, columns => 1 + batch(l)%j2 - batch(l)%j1)
               padding(l, 1, 1) = 0
               padding(l, rows, 1) = 0
               padding(l, 1, columns) = 0
               padding(l, rows, columns) = 0
            end associate
         end do
         do h = 1, count
            s = min(h, size(tiles))
            do k = 1, system%r
               if (size(batch) < lanes) terms(:, :, :, :, k, h) = zero
               do l = 1, size(batch)
                  call form_equation(mirrored(batch(l), h == 2), h == 2, sides, ld, order, p(:, :, :, k, s), &
                                     diagonals(:, :, :, :, k, s), l, terms(:, :, :, :, k, h))
               end do
            end do
         end do
         if (system%graded) call grade_cycles(system%r*count, sides, terms, scales, scales(1, 1, count + 1))
         call solve_block_cycles(system%r*count, sides, size(batch), terms, padding, count < halves, store)
         if (system%graded) then
            do concurrent(l=1:lanes, s=coefficients + 1:coefficients + sides, k=1:system%r, h=1:count)
               terms(l, :, :, s, k, h) = terms(l, :, :, s, k, h)*scales(l, k, h)
            end do
         end if
         do h = 1, count
            s = min(h, size(tiles))
            do k = 1, system%r
               next = [k + 1, h]
               if (k == system%r) next = [1, count + 1 - h]
               flipped = h == 2 .or. (k == system%r .and. count < halves)
               do l = 1, size(batch)
                  b = mirrored(batch(l), h == 2)
                  call spread_term(2, couples(system%c, k), couples(system%d, k), b, sides, &
                                   terms(l, 1, 1, coefficients + 1, next(1), next(2)), flipped, ld, order, &
                                   p(1, 1, 1, k, s), diagonals(1, 1, 4, b%j1, k, s))
                  call spread_term(1, couples(system%a, k), couples(system%b, k), b, sides, &
                                   terms(l, 1, 1, coefficients + 1, k, h), h == 2, ld, order, &
                                   p(1, 1, 1, k, s), diagonals(1, 1, 2, b%j1, k, s))
               end do
            end do
         end do
      end subroutine solve_blocks

   end subroutine solve_packed

   pure type(block) function mirrored(b, wanted)
      type(block), intent(in) :: b
      logical, intent(in) :: wanted
      mirrored = b
      if (wanted) mirrored = block(b%j1, b%j2, b%i1, b%i2)
   end function mirrored

   pure subroutine transpose_block(y)
      type(scalar), intent(inout) :: y(2, 2)
      type(scalar) :: held
      held = y(1, 2)
      y(1, 2) = y(2, 1)
      y(2, 1) = held
   end subroutine transpose_block

   !> Column i of `diagonals` is set for each block that starts at index i.
   subroutine pack_coefficients(system, k, part, rows, columns, ld, order, p, diagonals)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: k, ld, order
      type(tile), intent(in) :: part
      type(partition), intent(in) :: rows, columns
      type(scalar), intent(out) :: p(ld, order, coefficients), diagonals(2, 2, coefficients, order)

      call pack_coefficient(system%a, 1, rows, part%top - 1, system%alpha(k), -system%alpha(k))
      call pack_coefficient(system%b, 2, columns, part%left - 1, one, one)
      call pack_coefficient(system%c, 3, rows, part%top - 1, system%gamma(k), system%gamma(k))
      call pack_coefficient(system%d, 4, columns, part%left - 1, one, one)

   contains

      subroutine pack_coefficient(a, which, side, offset, weight, signed_weight)
         type(stack_view), intent(in) :: a
         integer, intent(in) :: which, offset
         type(partition), intent(in) :: side
         type(scalar), intent(in) :: weight, signed_weight
         integer :: b, first, last, t

         if (couples(a, k)) p(:, :, which) = zero
         do b = 1, side%count
            first = side%starts(b)
            last = side%starts(b - 1) - 1
            call diagonal_block(a, k, offset + first, offset + last, weight, diagonals(:, :, which, first))
            if (.not. couples(a, k)) cycle
            do t = first, last
               if (mod(which, 2) == 1) then
                  p(:first - 1, t, which) = signed_weight*a%v(offset + 1:offset + first - 1, offset + t, a%slot(k))
               else
                  p(:first - 1, t, which) = a%v(offset + t, offset + 1:offset + first - 1, a%slot(k))
               end if
            end do
         end do
      end subroutine pack_coefficient

   end subroutine pack_coefficients

   subroutine pack_unknown(x, part, slice, ld, order, p)
      type(scalar), intent(in), contiguous :: x(:, :)
      type(tile), intent(in) :: part
      integer, intent(in) :: slice, ld, order
      type(scalar), intent(out) :: p(ld, order, parts)
      integer :: m, j

      m = part%bottom - part%top + 1
      p = zero
      do j = 1, part%right - part%left + 1
         p(:m, j, x_part) = x(part%top:part%bottom, part%left + j - 1)
         p(j, :m, panel_part:) = part%w(part%top:part%bottom, part%left + j - 1, :, slice)
      end do
   end subroutine pack_unknown

   subroutine unpack_unknown(x, part, slice, ld, order, p)
      type(scalar), intent(inout), contiguous :: x(:, :)
      type(tile), intent(in) :: part
      integer, intent(in) :: slice, ld, order
      type(scalar), intent(in) :: p(ld, order, parts)
      integer :: m, j

      m = part%bottom - part%top + 1
      do j = 1, part%right - part%left + 1
         x(part%top:part%bottom, part%left + j - 1) = p(:m, j, x_part)
         part%w(part%top:part%bottom, part%left + j - 1, :, slice) = p(j, :m, panel_part:)
      end do
   end subroutine unpack_unknown

   !> Lane l of `terms`: the diagonal coefficients of block b, and E less all that is known.
   pure subroutine form_equation(b, transposed, sides, ld, order, p, diagonals, l, terms)
      type(block), intent(in) :: b
      logical, value, intent(in) :: transposed
      integer, value, intent(in) :: sides, ld, order, l
      type(scalar), intent(in) :: p(ld, order, coefficients + parts*sides), diagonals(2, 2, coefficients, order)
      type(scalar), intent(inout) :: terms(lanes, 2, 2, coefficients + sides)
      type(scalar) :: e(2, 2)
      integer :: j, s, side, x, w

      do side = 1, sides
         x = coefficients + parts*(side - 1) + x_part
         w = coefficients + parts*(side - 1) + panel_part
         do s = 1, 2
            j = merge(b%j1, b%j2, s == 1)
            e(:, s) = [p(b%i1, j, x), p(b%i2, j, x)*(b%i2 - b%i1)] &
                      - diagonals(:, 1, 1, b%i1)*p(j, b%i1, w) - diagonals(:, 2, 1, b%i1)*p(j, b%i2, w) &
                      + diagonals(:, 1, 3, b%i1)*p(j, b%i1, w + 1) + diagonals(:, 2, 3, b%i1)*p(j, b%i2, w + 1)
         end do
         e(:, 2) = e(:, 2)*(b%j2 - b%j1)
         if (transposed) call transpose_block(e)
         terms(l, :, :, coefficients + side) = e
      end do
      if (transposed) then
         do s = 1, 3, 2
            terms(l, :, :, s) = transpose(diagonals(:, :, s + 1, b%j1))
            terms(l, :, :, s + 1) = transpose(diagonals(:, :, s, b%i1))
         end do
      else
         do s = 1, 3, 2
            terms(l, :, :, s) = diagonals(:, :, s, b%i1)
            terms(l, :, :, s + 1) = diagonals(:, :, s + 1, b%j1)
         end do
      end if
   end subroutine form_equation

   !> Block b of Y has just been solved, in a term A Y B of an equation. It is the first lane of y, or its transpose.
   !> This completes that block of the panel Y B, and updates the panel to its left and the right-hand side above it.
   !> For the first of the two terms it also stores the block.
   pure subroutine spread_term(term, has_a, has_b, b, sides, y, transposed, ld, order, p, diagonal)
      integer, value, intent(in) :: term, sides, ld, order
      logical, value, intent(in) :: has_a, has_b, transposed
      type(block), value, intent(in) :: b
      type(scalar), intent(in) :: y(lanes, 4, *), diagonal(2, 2)
      type(scalar), intent(inout) :: p(ld, order, *)
      type(scalar) :: y11, y21, y12, y22, w11, w21, w12, w22
      integer :: side, x, w

      do side = 1, sides
         x = coefficients + parts*(side - 1) + x_part
         w = coefficients + parts*(side - 1) + panel_part + term - 1
         y11 = y(1, 1, side)
         y21 = y(1, merge(3, 2, transposed), side)
         y12 = y(1, merge(2, 3, transposed), side)
         y22 = y(1, 4, side)
         w11 = p(b%j1, b%i1, w) + y11*diagonal(1, 1) + y12*diagonal(2, 1)
         w21 = p(b%j1, b%i2, w) + y21*diagonal(1, 1) + y22*diagonal(2, 1)
         w12 = p(b%j2, b%i1, w) + y11*diagonal(1, 2) + y12*diagonal(2, 2)
         w22 = p(b%j2, b%i2, w) + y21*diagonal(1, 2) + y22*diagonal(2, 2)
         if (has_b) call add_product(b%j1 - 1, b%i2 > b%i1, ld, p(1, b%i1, w), p(1, b%j1, 2*term), &
                                     p(1, b%j2, 2*term), y11, y12, y21, y22)
         if (has_a) call add_product(b%i1 - 1, b%j2 > b%j1, ld, p(1, b%j1, x), p(1, b%i1, 2*term - 1), &
                                     p(1, b%i2, 2*term - 1), w11, w21*(b%i2 - b%i1), w12, w22*(b%i2 - b%i1))
         ! The padding goes first, and is overwritten.
         p(b%j2, b%i2, w) = w22
         p(b%j2, b%i1, w) = w12
         p(b%j1, b%i2, w) = w21
         p(b%j1, b%i1, w) = w11
         if (term == 2) cycle
         p(b%i2, b%j2, x) = y22
         p(b%i1, b%j2, x) = y12
         p(b%i2, b%j1, x) = y21
         p(b%i1, b%j1, x) = y11
      end do
   end subroutine spread_term

   !> Adds u f1 + v g1 to the first column of s, and u f2 + v g2 to the second if there are `two`.
   !> Whole vectors cover the first `length` entries.
   pure subroutine add_product(length, two, ld, s, u, v, f1, g1, f2, g2)
      integer, value, intent(in) :: length, ld
      logical, value, intent(in) :: two
      type(scalar), intent(inout) :: s(ld, *)
      type(scalar), intent(in) :: u(ld), v(ld)
      type(scalar), value, intent(in) :: f1, g1, f2, g2
      integer :: i, l

      do i = 0, length - 1, lanes
         !$omp simd
         do l = 1, lanes
            s(i + l, 1) = s(i + l, 1) + u(i + l)*f1 + v(i + l)*g1
         end do
         if (.not. two) cycle
         !$omp simd
         do l = 1, lanes
            s(i + l, 2) = s(i + l, 2) + u(i + l)*f2 + v(i + l)*g2
         end do
      end do
   end subroutine add_product

   !> weight * a_k(first:last, first:last), padded with zeros.
   pure subroutine diagonal_block(a, k, first, last, weight, d)
      type(stack_view), intent(in) :: a
      integer, value, intent(in) :: k, first, last
      type(scalar), intent(in) :: weight
      type(scalar), intent(out) :: d(2, 2)
      type(scalar) :: rest

      rest = weight*(last - first)
      if (a%slot(k) > 0) then
         d(:, 1) = [weight*a%v(first, first, a%slot(k)), rest*a%v(last, first, a%slot(k))]
         d(:, 2) = [rest*a%v(first, last, a%slot(k)), rest*a%v(last, last, a%slot(k))]
      else
         d(:, 1) = [weight, zero]
         d(:, 2) = [zero, rest]
      end if
   end subroutine diagonal_block

end module starsylv_block_leaf

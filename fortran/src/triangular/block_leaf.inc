!> Solves a small real tile with 2 x 2 diagonal blocks; for T, together with its mirror image.
!>
!> It goes by anti-diagonals of blocks, whose cyclic systems are independent. A block of order 1 is computed
!> as one of order 2 with a repeated index, which keeps the inner loops free of branches.
module starsylv_block_leaf
   use starsylv_base, only: dp, star_none
   use starsylv_scalar, only: zero, one
   use starsylv_cyclic, only: lanes, solve_block_cycles
   use starsylv_system, only: matrix_view, triangular_system
   use starsylv_tiles, only: tile, leaf_workspace, max_leaf
   implicit none (type, external)
   private
   public :: solve_block_leaf

   !> The rows i1:i2 and columns j1:j2 of the unknowns.
   type :: block
      integer :: i1, i2, j1, j2
   end type block

contains

   subroutine solve_block_leaf(system, x, tiles, work)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      type(leaf_workspace), intent(inout) :: work
      type(block) :: blocks(max_leaf + 1)
      integer :: rows(0:max_leaf), columns(0:max_leaf), m, n, d, i, low, high, halves

      call find_blocks(system%row_pair, tiles(1)%top, tiles(1)%bottom, rows, m)
      call find_blocks(system%column_pair, tiles(1)%left, tiles(1)%right, columns, n)
      halves = merge(1, 2, system%star == star_none)
      do d = 0, m + n - 2
         low = max(0, d - n + 1)
         high = min(d, m - 1)
         do i = low, high
            blocks(i + 1) = block(rows(i + 1), rows(i) - 1, columns(d - i + 1), columns(d - i) - 1)
         end do
         if (halves == 2 .and. size(tiles) == 1) then
            high = (d + 1)/2 - 1
            if (mod(d, 2) == 0) call solve_blocks(system, x, tiles, blocks(d/2 + 1:d/2 + 1), 1, work%terms, work%store)
         end if
         do i = low, high, lanes
            call solve_blocks(system, x, tiles, blocks(i + 1:min(high + 1, i + lanes)), halves, work%terms, work%store)
         end do
      end do
   end subroutine solve_block_leaf

   !> Block b = 1..count, counted from the last, has the indices starts(b):starts(b - 1) - 1.
   pure subroutine find_blocks(pair, first, last, starts, count)
      logical, intent(in) :: pair(:)
      integer, intent(in) :: first, last
      integer, intent(out) :: starts(0:), count
      integer :: i

      count = 0
      starts(0) = last + 1
      do i = last, first, -1
         if (i > first) then
            if (pair(i - 1)) cycle
         end if
         count = count + 1
         starts(count) = i
      end do
   end subroutine find_blocks

   !> Solves for independent blocks. With two halves, the transposed equations of each mirror block follow.
   subroutine solve_blocks(system, x, tiles, blocks, halves, terms, store)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(tile), intent(in) :: tiles(:)
      type(block), intent(in) :: blocks(:)
      integer, intent(in) :: halves
      type(scalar), intent(out) :: terms(lanes, 2, 2, 5, system%r, halves), store(*)
      type(scalar) :: equation(2, 2, 5)
      real(dp) :: padding(lanes, 2, 2)
      type(block) :: b
      integer :: l, k, s

      padding = 1
      if (size(blocks) < lanes) terms = zero
      do l = 1, size(blocks)
         b = blocks(l)
         padding(l, 1, 1) = 0
         padding(l, 1 + b%i2 - b%i1, 1) = 0
         padding(l, 1, 1 + b%j2 - b%j1) = 0
         padding(l, 1 + b%i2 - b%i1, 1 + b%j2 - b%j1) = 0
         do k = 1, system%r
            call form_equation(system, x, tiles(1), b, k, equation)
            terms(l, :, :, :, k, 1) = equation
            if (halves == 1) cycle
            call form_equation(system, x, tiles(size(tiles)), mirrored(b), k, equation)
            do s = 1, 5
               terms(l, :, :, merge(s, s + 2*mod(s, 2) - 1, s == 5), k, 2) = transpose(equation(:, :, s))
            end do
         end do
      end do
      call solve_block_cycles(system%r*halves, terms, padding, system%star /= star_none .and. halves == 1, store)
      do l = 1, size(blocks)
         b = blocks(l)
         do k = 1, system%r
            call put(x(:, :, k), b, terms(l, :, :, 5, k, 1))
            if (halves == 2) call put(x(:, :, k), mirrored(b), transpose(terms(l, :, :, 5, k, 2)))
         end do
         do k = 1, system%r
            call add_to_panels(system, x, tiles(1), b, k, b%j1, b%j2)
            if (halves == 2) call add_to_panels(system, x, tiles(size(tiles)), mirrored(b), k, b%i1, b%i2)
         end do
      end do
   end subroutine solve_blocks

   pure type(block) function mirrored(b)
      type(block), intent(in) :: b
      mirrored = block(b%j1, b%j2, b%i1, b%i2)
   end function mirrored

   !> Stores the part of v that the block has.
   pure subroutine put(a, b, v)
      type(scalar), intent(inout), contiguous :: a(:, :)
      type(block), intent(in) :: b
      type(scalar), intent(in) :: v(:, :)
      a(b%i2, b%j2) = v(1 + b%i2 - b%i1, 1 + b%j2 - b%j1)
      a(b%i1, b%j2) = v(1, 1 + b%j2 - b%j1)
      a(b%i2, b%j1) = v(1 + b%i2 - b%i1, 1)
      a(b%i1, b%j1) = v(1, 1)
   end subroutine put

   !> Equation k for block b: its diagonal coefficients, and E less all that is known.
   subroutine form_equation(system, x, part, b, k, equation)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:, :, :)
      type(tile), intent(in) :: part
      type(block), intent(in) :: b
      integer, intent(in) :: k
      type(scalar), intent(out) :: equation(2, 2, 5)
      type(scalar) :: first(2, 2), second(2, 2)

      call add_to_panels(system, x, part, b, k, b%j2 + 1, part%right)
      call left_product(system%a(k), 1, first)
      call left_product(system%c(k), 2, second)
      call diagonal_block(system%a(k), b%i1, b%i2, system%alpha(k), equation(:, :, 1))
      call diagonal_block(system%b(k), b%j1, b%j2, one, equation(:, :, 2))
      call diagonal_block(system%c(k), b%i1, b%i2, system%gamma(k), equation(:, :, 3))
      call diagonal_block(system%d(k), b%j1, b%j2, one, equation(:, :, 4))
      equation(:, 1, 5) = [x(b%i1, b%j1, k), x(b%i2, b%j1, k)]
      equation(:, 2, 5) = [x(b%i1, b%j2, k), x(b%i2, b%j2, k)]
      equation(:, :, 5) = equation(:, :, 5) - system%alpha(k)*first + system%gamma(k)*second
      if (b%i1 == b%i2) equation(2, :, 5) = zero
      if (b%j1 == b%j2) equation(:, 2, 5) = zero

   contains

      subroutine left_product(a, panel, s)
         type(matrix_view), intent(in) :: a
         integer, intent(in) :: panel
         type(scalar), intent(out) :: s(2, 2)
         integer :: t

         if (.not. associated(a%v)) then
            s(:, 1) = [part%w(b%i1, b%j1, panel, k), part%w(b%i2, b%j1, panel, k)]
            s(:, 2) = [part%w(b%i1, b%j2, panel, k), part%w(b%i2, b%j2, panel, k)]
            return
         end if
         s = zero
         !GCC$ novector
         do t = b%i1, part%bottom
            call add_outer(s, a%v(b%i1, t), a%v(b%i2, t), part%w(t, b%j1, panel, k), part%w(t, b%j2, panel, k))
         end do
      end subroutine left_product

   end subroutine form_equation

   !> Adds the contribution of the columns first:last of the unknowns to the panels of block b.
   subroutine add_to_panels(system, x, part, b, k, first, last)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:, :, :)
      type(tile), intent(in) :: part
      type(block), intent(in) :: b
      integer, value, intent(in) :: k, first, last

      call add(system%b(k), 1, k, .false.)
      call add(system%d(k), 2, merge(1, k + 1, k == system%r), k == system%r .and. system%star /= star_none)

   contains

      subroutine add(c, panel, unknown, transposed)
         type(matrix_view), intent(in) :: c
         integer, value, intent(in) :: panel, unknown
         logical, value, intent(in) :: transposed
         type(scalar) :: s(2, 2)
         integer :: t

         if (.not. associated(c%v) .and. first > b%j2) return
         s(:, 1) = [part%w(b%i1, b%j1, panel, k), part%w(b%i2, b%j1, panel, k)]
         s(:, 2) = [part%w(b%i1, b%j2, panel, k), part%w(b%i2, b%j2, panel, k)]
         if (.not. associated(c%v) .and. transposed) then
            s(:, 1) = [x(b%j1, b%i1, unknown), x(b%j1, b%i2, unknown)]
            s(:, 2) = [x(b%j2, b%i1, unknown), x(b%j2, b%i2, unknown)]
         else if (.not. associated(c%v)) then
            s(:, 1) = [x(b%i1, b%j1, unknown), x(b%i2, b%j1, unknown)]
            s(:, 2) = [x(b%i1, b%j2, unknown), x(b%i2, b%j2, unknown)]
         else if (transposed) then
            !GCC$ novector
            do t = first, last
               call add_outer(s, x(t, b%i1, unknown), x(t, b%i2, unknown), c%v(t, b%j1), c%v(t, b%j2))
            end do
         else
            !GCC$ novector
            do t = first, last
               call add_outer(s, x(b%i1, t, unknown), x(b%i2, t, unknown), c%v(t, b%j1), c%v(t, b%j2))
            end do
         end if
         part%w(b%i1, b%j1, panel, k) = s(1, 1)
         part%w(b%i2, b%j1, panel, k) = s(2, 1)
         part%w(b%i1, b%j2, panel, k) = s(1, 2)
         part%w(b%i2, b%j2, panel, k) = s(2, 2)
      end subroutine add

   end subroutine add_to_panels

   pure subroutine add_outer(s, u1, u2, v1, v2)
      type(scalar), intent(inout) :: s(2, 2)
      type(scalar), intent(in) :: u1, u2, v1, v2
      s(1, 1) = s(1, 1) + u1*v1
      s(2, 1) = s(2, 1) + u2*v1
      s(1, 2) = s(1, 2) + u1*v2
      s(2, 2) = s(2, 2) + u2*v2
   end subroutine add_outer

   !> weight * a(first:last, first:last), padded with zeros.
   pure subroutine diagonal_block(a, first, last, weight, d)
      type(matrix_view), intent(in) :: a
      integer, value, intent(in) :: first, last
      type(scalar), intent(in) :: weight
      type(scalar), intent(out) :: d(2, 2)
      type(scalar) :: rest

      rest = weight*(last - first)
      if (associated(a%v)) then
         d(:, 1) = [weight*a%v(first, first), rest*a%v(last, first)]
         d(:, 2) = [rest*a%v(first, last), rest*a%v(last, last)]
      else
         d(:, 1) = [weight, zero]
         d(:, 2) = [zero, rest]
      end if
   end subroutine diagonal_block

end module starsylv_block_leaf

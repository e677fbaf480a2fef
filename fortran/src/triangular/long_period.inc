!> Back substitution for small matrices with 1 x 1 diagonal blocks and a long period.
!>
!> Each entry's small system visits every k, which in the given layout is a cache miss per equation. So the
!> system is copied once with k as the fastest index, and every operation of Algorithm 2 becomes one on long
!> vectors. Blocks of up to 4 x 4 entries keep the panels small and reuse what is loaded. The cyclic systems are
!> solved by cyclic reduction, which vectorizes along k.
module starsylv_long_period
   use starsylv_base, only: dp, int64, star_none, star_adjoint, status_success, status_out_of_memory
   use starsylv_context, only: call_context, interrupted
   use starsylv_scalar, only: conj, peak, fill_random, prefer_huge_pages, zero, one
   use starsylv_products, only: add_product, transposed_copy
   use starsylv_cyclic, only: reduce_cycle, average
   use starsylv_system, only: stack_view, triangular_system
   implicit none (type, external)
   private
   public :: solve_long_period

   integer, parameter :: max_order = 4  !< of a block
   integer, parameter :: zero_plane = 1
   integer, parameter :: stretch = 64   !< values of k whose sums stay in registers or the first cache
   integer, parameter :: span = 8*stretch   !< values of k that are read in a row, so that the processor fetches ahead

   !> The first index is k. For each `slot` of the triangles of A and C, `left` has the plane that holds it, and `right`
   !> has those of B and D. If a coefficient is the identity throughout, its entries share two planes.
   !> x has X_{r+1} after X_r. The panels belong to the current block and to its mirror image.
   type :: packed_system
      integer :: m, n, r, star, order
      integer, allocatable :: left(:, :), right(:, :)
      type(scalar), allocatable :: planes(:, :), x(:, :, :), panels(:, :, :, :, :), cycles(:, :)
      real(dp) :: smallest_pivot = huge(1.0_dp)
      integer :: weakest(2) = 1   !< the entry whose small system has that pivot
   end type packed_system

contains

   !> `growth` is a lower bound on the norm of the inverse. As in slices.inc, it comes from solving for one row and one
   !> column alone: those of the entry with the smallest pivot.
   subroutine solve_long_period(system, x, context, info, growth)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      real(dp), intent(out), optional :: growth
      type(packed_system) :: p
      integer :: i1, i2, j1, j2, last_column

      call pack_system(system, x, p, info)
      if (info /= status_success) return
      do i2 = p%m, 1, -p%order
         i1 = max(1, i2 - p%order + 1)
         last_column = p%n
         if (p%star /= star_none) last_column = i2   ! the blocks to the right were solved with their mirror images
         do j2 = last_column, 1, -p%order
            j1 = max(1, j2 - p%order + 1)
            if (interrupted(context, 1 - real(i2, dp)/p%m)) return
            call solve_block(p, i1, i2, j1, j2)
         end do
      end do
      call unpack_solution(p%x, size(p%x, 1), p%m*p%n, p%r, x)
      if (present(growth)) growth = slice_growth(p) + 1/p%smallest_pivot
   end subroutine solve_long_period

   !> The place of entry (i, j) of an upper triangle, and of entry (j, i) of a lower one.
   pure integer function slot(i, j)
      integer, intent(in) :: i, j
      slot = j*(j - 1)/2 + i
   end function slot

   subroutine pack_system(system, x, p, info)
      type(triangular_system), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:, :, :)
      type(packed_system), intent(out) :: p
      integer, intent(out) :: info
      type(scalar), allocatable :: stage(:, :)
      integer :: length, planes, first, k, count

      p = packed_system(system%m, system%n, system%r, system%star, min(max_order, (max(system%m, system%n) + 1)/2))
      length = stretch*((p%r - 1)/stretch + 1) + 8   ! no power of two, which would thrash the caches
      allocate (p%left(slot(p%m, p%m), 2), p%right(slot(p%n, p%n), 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      planes = zero_plane
      call number_planes(system%a, p%m, p%left(:, 1), planes)
      call number_planes(system%c, p%m, p%left(:, 2), planes)
      call number_planes(system%b, p%n, p%right(:, 1), planes)
      call number_planes(system%d, p%n, p%right(:, 2), planes)
      allocate (p%planes(length, planes), p%x(length, p%m, p%n), &
                p%panels(length, p%order, p%order, 2, merge(1, 2, p%star == star_none)), &
                p%cycles(4*length + 64, 3), stage(max(p%m, p%n)**2 + 8, stretch), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(p%planes, size(p%planes, kind=int64))
      call prefer_huge_pages(p%x, size(p%x, kind=int64))
      call prefer_huge_pages(p%panels, size(p%panels, kind=int64))
      p%planes(:, zero_plane) = zero
      do first = 1, p%r, stretch
         count = min(stretch, p%r - first + 1)
         if (count < stretch) stage = zero
         call pack_triangles(system%a, p%m, .false., p%left(:, 1), system%alpha(first:))
         call pack_triangles(system%c, p%m, .false., p%left(:, 2), system%gamma(first:))
         call pack_triangles(system%b, p%n, .true., p%right(:, 1))
         call pack_triangles(system%d, p%n, .true., p%right(:, 2))
         do k = 1, count
            call copy(p%m*p%n, x(:, :, first + k - 1), stage(:, k))
         end do
         call transposed_copy(p%m*p%n, stretch, stage(1, 1), size(stage, 1), p%x(first, 1, 1), length)
      end do
      p%x(length - 7:, :, :) = zero

   contains

      subroutine pack_triangles(a, n, lower, places, weights)
         type(stack_view), intent(in) :: a
         integer, intent(in) :: n, places(:)
         logical, intent(in) :: lower
         type(scalar), intent(in), optional :: weights(:)
         type(scalar) :: weight
         integer :: i, j, k, own, order

         order = merge(1, n, places(1) == places(size(places)))
         weight = one
         do k = 1, count
            own = a%slot(first + k - 1)
            if (present(weights)) weight = weights(k)
            do j = 1, order
               if (own == 0) then
                  stage(slot(1, j):slot(j, j), k) = zero
                  stage(slot(j, j), k) = weight
               else if (lower) then
                  !GCC$ novector
                  do i = 1, j
                     stage(slot(i, j), k) = a%v(j, i, own)
                  end do
               else
                  !GCC$ novector
                  do i = 1, j
                     stage(slot(i, j), k) = weight*a%v(i, j, own)
                  end do
               end if
            end do
         end do
         call transposed_copy(slot(order, order), stretch, stage(1, 1), size(stage, 1), p%planes(first, places(1)), &
                              length)
      end subroutine pack_triangles

   end subroutine pack_system

   pure subroutine number_planes(a, n, places, last)
      type(stack_view), intent(in) :: a
      integer, intent(in) :: n
      integer, intent(out) :: places(:)
      integer, intent(inout) :: last
      integer :: i

      if (any(a%slot > 0)) then
         places = [(last + i, i=1, size(places))]
      else
         places = zero_plane
         places([(slot(i, i), i=1, n)]) = last + 1
      end if
      last = places(size(places))
   end subroutine number_planes

   pure subroutine copy(count, from, to)
      integer, intent(in) :: count
      type(scalar), intent(in) :: from(count)
      type(scalar), intent(out) :: to(count)
      to = from
   end subroutine copy

   pure subroutine unpack_solution(packed, length, entries, r, x)
      integer, value, intent(in) :: length, entries, r
      type(scalar), intent(in) :: packed(length, entries)
      type(scalar), intent(inout) :: x(entries, r)
      integer, parameter :: group = 16   ! of entries, whose planes are read side by side
      integer :: first, e

      do first = 1, r, span
         do e = 1, entries, group
            call transposed_copy(min(span, r - first + 1), min(group, entries - e + 1), packed(first, e), length, &
                                 x(e, first), entries)
         end do
      end do
   end subroutine unpack_solution

   !> The block (i1:i2, j1:j2); with a star, together with its mirror image.
   subroutine solve_block(p, i1, i2, j1, j2)
      type(packed_system), intent(inout) :: p
      integer, intent(in) :: i1, i2, j1, j2
      integer :: i, j, mirror
      logical :: on_diagonal, has_mirror

      on_diagonal = p%star /= star_none .and. i1 == j1
      mirror = merge(1, 2, on_diagonal .or. p%star == star_none)
      call start_panels(p, i1, i2, j1, j2, p%panels(:, :, :, :, 1))
      if (mirror == 2) call start_panels(p, j1, j2, i1, i2, p%panels(:, :, :, :, 2))
      do i = i2, i1, -1
         do j = j2, j1, -1
            if (on_diagonal .and. j > i) cycle
            call form_equations(p, i, j, i1, i2, j1, j2, p%panels(:, :, :, :, 1), 0)
            has_mirror = p%star /= star_none .and. i /= j
            if (has_mirror) call form_equations(p, j, i, j1, j2, i1, i2, p%panels(:, :, :, :, mirror), p%r)
            call solve_entry(p, i, j)
            call complete_panels(p, i, j, p%panels(:, i - i1 + 1, j - j1 + 1, :, 1))
            if (has_mirror) call complete_panels(p, j, i, p%panels(:, j - j1 + 1, i - i1 + 1, :, mirror))
         end do
      end do
      call update_above(p, i1, i2, j1, j2, p%panels(:, :, :, :, 1))
      if (mirror == 2) call update_above(p, j1, j2, i1, i2, p%panels(:, :, :, :, 2))
   end subroutine solve_block

   !> The contribution of the columns after j2 to the panels of a block.
   pure subroutine start_panels(p, i1, i2, j1, j2, w)
      type(packed_system), intent(in) :: p
      integer, intent(in) :: i1, i2, j1, j2
      type(scalar), intent(inout), contiguous :: w(:, i1:, j1:, :)
      type(scalar) :: s(stretch)
      integer :: from, k, i, j, t, term

      do from = 1, p%r, span
         do term = 1, 2
            do j = j1, j2
               do i = i1, i2
                  do k = from, min(p%r, from + span - 1), stretch
                     s = zero
                     do t = j2 + 1, p%n
                        call add_product(stretch, s, p%x(k + term - 1:, i, t), p%planes(k:, p%right(slot(j, t), term)))
                     end do
                     w(k:k + stretch - 1, i, j, term) = s
                  end do
               end do
            end do
         end do
      end do
   end subroutine start_panels

   !> Subtracts the contribution of a solved block from the right-hand sides above it.
   pure subroutine update_above(p, i1, i2, j1, j2, w)
      type(packed_system), intent(inout) :: p
      integer, intent(in) :: i1, i2, j1, j2
      type(scalar), intent(in), contiguous :: w(:, i1:, j1:, :)
      type(scalar) :: first(stretch), second(stretch)
      integer :: from, k, i, j, t

      do from = 1, p%r, span
         do i = 1, i1 - 1
            do j = j1, j2
               do k = from, min(p%r, from + span - 1), stretch
                  first = zero
                  second = p%x(k:k + stretch - 1, i, j)
                  do t = i1, i2
                     call add_product(stretch, first, p%planes(k:, p%left(slot(i, t), 1)), w(k:, t, j, 1))
                     call add_product(stretch, second, p%planes(k:, p%left(slot(i, t), 2)), w(k:, t, j, 2))
                  end do
                  p%x(k:k + stretch - 1, i, j) = second - first
               end do
            end do
         end do
      end do
   end subroutine update_above

   !> The r equations of entry (i, j), stored in the cyclic system after `offset`.
   pure subroutine form_equations(p, i, j, i1, i2, j1, j2, w, offset)
      type(packed_system), intent(inout) :: p
      integer, intent(in) :: i, j, i1, i2, j1, j2, offset
      type(scalar), intent(inout), contiguous :: w(:, i1:, j1:, :)
      type(scalar) :: s(stretch), sums(stretch, 2)
      integer :: k, t, term

      do k = 1, p%r, stretch
         do term = 1, 2
            s = w(k:k + stretch - 1, i, j, term)
            do t = j + 1, j2
               call add_product(stretch, s, p%x(k + term - 1:, i, t), p%planes(k:, p%right(slot(j, t), term)))
            end do
            w(k:k + stretch - 1, i, j, term) = s
            s = zero
            do t = i, i2
               call add_product(stretch, s, p%planes(k:, p%left(slot(i, t), term)), w(k:, t, j, term))
            end do
            sums(:, term) = s
            p%cycles(offset + k:offset + k + stretch - 1, term) = &
               p%planes(k:k + stretch - 1, p%left(slot(i, i), term)) &
               *p%planes(k:k + stretch - 1, p%right(slot(j, j), term))
         end do
         p%cycles(offset + k:offset + k + stretch - 1, 3) = p%x(k:k + stretch - 1, i, j) - sums(:, 1) + sums(:, 2)
      end do
   end subroutine form_equations

   !> Solves the cyclic system of entry (i, j), which with a star includes entry (j, i).
   pure subroutine solve_entry(p, i, j)
      type(packed_system), intent(inout) :: p
      integer, intent(in) :: i, j
      real(dp) :: pivot
      integer :: r, period

      r = p%r
      period = r
      if (p%star == star_adjoint .or. (p%star /= star_none .and. i /= j)) period = 2*r
      if (p%star == star_adjoint .and. i == j) p%cycles(r + 1:2*r, :) = p%cycles(:r, :)
      if (p%star == star_adjoint) p%cycles(r + 1:2*r, :) = conj(p%cycles(r + 1:2*r, :))
      call reduce_cycle(period, p%cycles(:, 1), p%cycles(:, 2), p%cycles(:, 3), pivot)
      if (pivot < p%smallest_pivot) p%weakest = [i, j]
      p%smallest_pivot = min(pivot, p%smallest_pivot)
      if (p%star == star_adjoint) then
         p%cycles(r + 1:2*r, 3) = conj(p%cycles(r + 1:2*r, 3))
         if (i == j) call average(p%cycles(:r, 3), p%cycles(r + 1:2*r, 3))
      end if
      p%x(:r, i, j) = p%cycles(:r, 3)
      if (period > r) p%x(:r, j, i) = p%cycles(r + 1:2*r, 3)
      p%x(r + 1, i, j) = p%cycles(period - r + 1, 3)
      if (period > r) p%x(r + 1, j, i) = p%cycles(1, 3)
      if (p%star /= star_adjoint) return
      p%x(r + 1, i, j) = conj(p%x(1, j, i))
      p%x(r + 1, j, i) = conj(p%x(1, i, j))
   end subroutine solve_entry

   pure subroutine complete_panels(p, i, j, w)
      type(packed_system), intent(in) :: p
      integer, intent(in) :: i, j
      type(scalar), intent(inout) :: w(:, :)
      call complete(p%r, w(:, 1), p%x(:, i, j), p%planes(:, p%right(slot(j, j), 1)))
      call complete(p%r, w(:, 2), p%x(2:, i, j), p%planes(:, p%right(slot(j, j), 2)))
   contains
      pure subroutine complete(r, panel, x, diagonal)
         integer, intent(in) :: r
         type(scalar), intent(inout) :: panel(r)
         type(scalar), intent(in) :: x(r), diagonal(r)
         panel = panel + x*diagonal
      end subroutine complete
   end subroutine complete_panels

   !> Solves for the weakest entry's column and row alone, with random right-hand sides. It overwrites p%x.
   real(dp) function slice_growth(p) result(growth)
      type(packed_system), intent(inout) :: p
      real(dp) :: pivot
      integer :: r, i, row, column

      r = p%r
      column = p%weakest(2)
      row = merge(p%weakest(1), column, p%star == star_none)
      growth = 0
      if (p%star /= star_none) then
         do i = p%m, 1, -1
            call form_slice(p%left, p%right(slot(column, column), :), p%x(:, :, 1), i, 0)
            call form_slice(p%right, p%left(slot(row, row), :), p%x(:, :, p%n), i, r)
            if (p%star == star_adjoint) p%cycles(r + 1:2*r, :) = conj(p%cycles(r + 1:2*r, :))
            call solve_slice(2*r)
            p%x(:r + 1, i, 1) = p%cycles(:r + 1, 3)
            p%x(:r + 1, i, p%n) = p%cycles(r + 1:2*r + 1, 3)
            if (p%star == star_adjoint) p%x(:r + 1, i, p%n) = conj(p%x(:r + 1, i, p%n))
         end do
         return
      end if
      do i = p%m, 1, -1
         call form_slice(p%left, p%right(slot(column, column), :), p%x(:, :, 1), i, 0)
         call solve_slice(r)
         p%x(:r + 1, i, 1) = p%cycles(:r + 1, 3)
      end do
      do i = p%n, 1, -1
         call form_slice(p%right, p%left(slot(row, row), :), p%x(:, 1, :), i, 0)
         call solve_slice(r)
         p%x(:r + 1, 1, i) = p%cycles(:r + 1, 3)
      end do

   contains

      subroutine form_slice(triangles, weights, y, i, offset)
         integer, intent(in) :: triangles(:, :), weights(2), i, offset
         type(scalar), intent(in) :: y(:, :)
         integer :: t

         associate (e => p%cycles(offset + 1:offset + r, 3), planes => p%planes(:r, :))
            call fill_random(e, int(r, int64))
            do t = i + 1, size(y, 2)
               e = e - planes(:, weights(1))*planes(:, triangles(slot(i, t), 1))*y(:r, t) &
                   + planes(:, weights(2))*planes(:, triangles(slot(i, t), 2))*y(2:r + 1, t)
            end do
            do t = 1, 2
               p%cycles(offset + 1:offset + r, t) = planes(:, weights(t))*planes(:, triangles(slot(i, i), t))
            end do
         end associate
      end subroutine form_slice

      subroutine solve_slice(period)
         integer, intent(in) :: period
         call reduce_cycle(period, p%cycles(:, 1), p%cycles(:, 2), p%cycles(:, 3), pivot)
         p%cycles(period + 1, 3) = p%cycles(1, 3)
         growth = growth + peak(p%cycles(:period, 3:3))
      end subroutine solve_slice

   end function slice_growth

end module starsylv_long_period

!> Cheap screens for ill-conditioning, for triangular input, where a second solve would double the cost.
!>
!> The equations for column j of the unknowns alone form a diagonal block of the block triangular matrix M, and
!> so do those for row i; with a star, row and column j form one together. The inverse of a diagonal block
!> bounds that of M from below. Taken at the nearest pair of eigenvalues, these slices show what the departure
!> from normality on either side makes of the gap, in O(n^2 r). What the two sides make of it together shows in a
!> window of a third of the rows and columns, which is a diagonal block too.
module starsylv_slices
   use starsylv_base, only: dp, int64, star_none, star_adjoint, status_success, status_out_of_memory
   use starsylv_context, only: call_context
   use starsylv_scalar, only: conj, conj_if, peak, fill_random, zero
   use starsylv_cyclic, only: reduce_cycle
   use starsylv_system, only: stack_view, triangular_system, allocate_system, diagonal => diagonal_entry
   use starsylv_adjoint, only: substitute
   implicit none (type, external)
   private
   public :: slice_growth, window_growth

contains

   !> The largest entry of the slices' solutions for random right-hand sides, or NaN. No 2 x 2 blocks.
   subroutine slice_growth(system, i, j, growth, info)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: i, j
      real(dp), intent(out) :: growth
      integer, intent(out) :: info
      real(dp) :: other

      if (system%star /= star_none) then
         call solve_slice(system, system%r, system%r, j, growth, info)
      else
         call solve_slice(system, system%r, 0, j, growth, info)
         if (info == status_success) call solve_slice(system, 0, system%r, i, other, info)
         if (info == status_success) growth = growth + other
      end if
   end subroutine slice_growth

   !> The same for the window around entry (i, j). With a star, its rows and its columns lie around both i and j.
   subroutine window_growth(system, i, j, context, growth, info)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: i, j
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: growth
      integer, intent(out) :: info
      type(scalar), allocatable, target :: left(:, :, :, :), right(:, :, :, :), x(:, :, :)
      type(triangular_system) :: window
      integer, allocatable :: rows(:), columns(:)
      real(dp) :: top
      integer :: m, n, k

      m = window_order(system%m)
      n = window_order(system%n)
      allocate (rows(m), columns(n), left(m, m, system%r, 2), right(n, n, system%r, 2), x(m, n, system%r), stat=info)
      if (info == 0) call allocate_system(window, m, n, system%r, system%star, info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      if (system%star == star_none) then
         call centre(rows, i, 1, system%m)
         call centre(columns, j, 1, system%n)
      else
         call centre(rows(:m/2), min(i, j), 1, system%m - (m - m/2))
         call centre(rows(m/2 + 1:), max(i, j), maxval([0, rows(:m/2)]) + 1, system%m)
         columns(:) = rows
      end if
      window%alpha(:) = system%alpha
      window%gamma(:) = system%gamma
      do k = 1, system%r
         call extract(system%a, rows, left(:, :, :, 1), window%a)
         call extract(system%c, rows, left(:, :, :, 2), window%c)
         call extract(system%b, columns, right(:, :, :, 1), window%b)
         call extract(system%d, columns, right(:, :, :, 2), window%d)
      end do
      call fill_random(x, size(x, kind=int64))
      call substitute(window, x, .false., context, info)
      growth = 0
      do k = 1, system%r
         top = peak(x(:, :, k))
         if (growth <= huge(growth) .and. .not. top <= growth) growth = top
      end do

   contains

      !> Large windows shrink to a quarter, to keep within a few percent of the solve.
      pure integer function window_order(order)
         integer, intent(in) :: order
         window_order = max(min(order, 6), min(128, (order + 2)/3), order/4)
      end function window_order

      pure subroutine centre(indices, middle, low, high)
         integer, intent(out) :: indices(:)
         integer, intent(in) :: middle, low, high
         integer :: t
         do t = 1, size(indices)
            indices(t) = max(low, min(middle - size(indices)/2, high - size(indices) + 1)) + t - 1
         end do
      end subroutine centre

      subroutine extract(a, indices, store, part)
         type(stack_view), intent(in) :: a
         integer, intent(in) :: indices(:)
         type(scalar), intent(out), contiguous, target :: store(:, :, :)
         type(stack_view), intent(inout) :: part
         if (a%slot(k) == 0) return
         store(:, :, k) = a%v(indices, indices, a%slot(k))
         part%v => store
         part%slot(k) = k
      end subroutine extract

   end subroutine window_growth

   !> One cycle of vector equations: `columns` of them for column `fixed`, then `rows` for row `fixed`.
   subroutine solve_slice(system, columns, rows, fixed, growth, info)
      type(triangular_system), intent(in) :: system
      integer, intent(in) :: columns, rows, fixed
      real(dp), intent(out) :: growth
      integer, intent(out) :: info
      type(scalar), allocatable :: x(:, :), weights(:, :), cycles(:, :)
      type(scalar) :: terms(3)
      real(dp) :: pivot
      integer :: n, period, i, k, p

      n = merge(system%m, system%n, columns > 0)
      period = columns + rows
      allocate (x(n, period + 1), weights(2, period), cycles(2*period + 32, 3), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call fill_random(x, size(x, kind=int64))
      do k = 1, columns
         weights(:, k) = [system%alpha(k)*diagonal(system%b, k, fixed), system%gamma(k)*diagonal(system%d, k, fixed)]
      end do
      do k = 1, rows
         weights(:, columns + k) = [system%alpha(k)*diagonal(system%a, k, fixed), &
                                    system%gamma(k)*diagonal(system%c, k, fixed)]
      end do
      do i = n, 1, -1
         do p = 1, period
            if (p <= columns) then
               terms = [weights(1, p)*diagonal(system%a, p, i), weights(2, p)*diagonal(system%c, p, i), x(i, p)]
            else
               k = p - columns
               terms = [weights(1, p)*diagonal(system%b, k, i), weights(2, p)*diagonal(system%d, k, i), &
                        x(i, p) - weights(1, p)*below(system%b, p) + weights(2, p)*below(system%d, p + 1)]
               if (system%star == star_adjoint) terms = conj(terms)
            end if
            cycles(p, :) = terms
         end do
         call reduce_cycle(period, cycles(:, 1), cycles(:, 2), cycles(:, 3), pivot)
         x(i, :period) = cycles(:period, 3)
         x(i, period + 1) = x(i, 1)
         do k = 1, columns
            associate (above => x(:i - 1, k), a => system%a, c => system%c)
               if (a%slot(k) > 0) above = above - weights(1, k)*x(i, k)*a%v(:i - 1, i, a%slot(k))
               if (c%slot(k) > 0) above = above + weights(2, k)*x(i, k + 1)*c%v(:i - 1, i, c%slot(k))
            end associate
         end do
      end do
      growth = peak(x)

   contains

      !> The known part of entry i of (row unknown p) times b. For H, x holds the conjugates of these unknowns.
      function below(b, p) result(total)
         type(stack_view), intent(in) :: b
         integer, intent(in) :: p
         type(scalar) :: total
         integer :: t

         total = zero
         if (b%slot(k) == 0) return
         associate (column => b%v(:, i, b%slot(k)), conjugated => system%star == star_adjoint)
            !$omp simd reduction(+:total)
            do t = i + 1, n
               total = total + conj_if(x(t, p), conjugated)*column(t)
            end do
         end associate
      end function below

   end subroutine solve_slice

end module starsylv_slices

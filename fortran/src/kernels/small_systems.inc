!> Solves `lanes` tiny equations A X B - C X D = E at once, one per vector lane, by LU on their Kronecker matrices.
module starsylv_small_systems
   use starsylv_base, only: dp
   use starsylv_scalar, only: abs1, one
   use starsylv_cyclic, only: lanes, over
   implicit none (type, external)
   private
   public :: solve_small_systems

contains

   !> The columns of w after the first m n hold right-hand sides, and then their solutions.
   pure subroutine solve_small_systems(m, n, sides, a, b, c, d, w)
      integer, intent(in) :: m, n, sides
      type(scalar), intent(in) :: a(lanes, m, m), b(lanes, n, n), c(lanes, m, m), d(lanes, n, n)
      type(scalar), intent(inout) :: w(lanes, m*n, m*n + sides)
      type(scalar) :: held(lanes)
      integer :: i, j, k, s, t, l

      do t = 1, n
         do s = 1, m
            do j = 1, n
               do i = 1, m
                  !$omp simd
                  do l = 1, lanes
                     w(l, i + m*(j - 1), s + m*(t - 1)) = a(l, i, s)*b(l, t, j) - c(l, i, s)*d(l, t, j)
                  end do
               end do
            end do
         end do
      end do
      do k = 1, m*n
         call bring_up_pivots(m*n, sides, k, w)
         !$omp simd
         do l = 1, lanes
            w(l, k, k) = over(one, w(l, k, k))
         end do
         do j = k + 1, m*n + sides
            held = w(:, k, j)*w(:, k, k)
            w(:, k, j) = held
            call subtract(m*n - k, held, w(:, k + 1:, k), w(:, k + 1:, j))
         end do
      end do
      do j = m*n + 1, m*n + sides
         do k = m*n, 2, -1
            held = w(:, k, j)
            call subtract(k - 1, held, w(:, :k - 1, k), w(:, :k - 1, j))
         end do
      end do
   end subroutine solve_small_systems

   pure subroutine subtract(rows, factor, u, v)
      integer, intent(in) :: rows
      type(scalar), intent(in) :: factor(lanes), u(lanes, rows)
      type(scalar), intent(inout) :: v(lanes, rows)
      integer :: i, l
      do i = 1, rows
         !$omp simd
         do l = 1, lanes
            v(l, i) = v(l, i) - factor(l)*u(l, i)
         end do
      end do
   end subroutine subtract

   !> Partial pivoting in column k, in each lane by itself.
   pure subroutine bring_up_pivots(order, sides, k, w)
      integer, intent(in) :: order, sides, k
      type(scalar), intent(inout) :: w(lanes, order, order + sides)
      real(dp) :: top(lanes), row(lanes)
      type(scalar) :: held
      integer :: i, j, l

      top = abs1(w(:, k, k))
      row = k
      do i = k + 1, order
         !$omp simd
         do l = 1, lanes
            row(l) = merge(real(i, dp), row(l), abs1(w(l, i, k)) > top(l))
            top(l) = max(top(l), abs1(w(l, i, k)))
         end do
      end do
      do l = 1, lanes
         i = int(row(l))
         !GCC$ novector
         do j = k, order + sides
            held = w(l, k, j)
            w(l, k, j) = w(l, i, j)
            w(l, i, j) = held
         end do
      end do
   end subroutine bring_up_pivots

end module starsylv_small_systems

!> One step of Hammarling's method in real arithmetic, for a stable 2 x 2 block T with complex eigenvalues.
!>
!> With the trace 2 alpha and the determinant mu^2, Cayley and Hamilton give T Y = Y S_0 for
!>
!>    Y = (G, (T - 2 alpha) G / mu) / w,    S_0 = [2 alpha, -mu; mu, 0],    w^2 = -4 alpha.
!>
!> So Y is a factor of the Gramian, with twice as many columns as G. If Y = U (Q_1, Q_2) with orthonormal rows, then
!> S = Q S_0 Q^T and W = w Q_1 satisfy T U = U S, U W = G and S + S^T + W W^T = 0, even if U is singular.
module starsylv_conjugate_pair
   use starsylv_base, only: dp, status_success, status_out_of_memory
   implicit none (type, external)
   private
   public :: factor_pair

contains

   !> g holds G^T, and receives W^T. m is S^T.
   pure subroutine factor_pair(t, g, u, m, info)
      real(dp), intent(in) :: t(:, :)
      real(dp), intent(inout) :: g(:, :)
      real(dp), intent(out) :: u(:, :), m(:, :)
      integer, intent(out) :: info
      real(dp), allocatable :: y(:, :)   ! Y^T, and then Q^T
      real(dp) :: alpha, mu, w, turn(2, 2), shifted(2, 2), row(2)
      integer :: p, power, i, j

      p = size(g, 1)
      allocate (y(2*p, 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      alpha = t(1, 1)/2 + t(2, 2)/2
      w = 2*sqrt(-alpha)
      call equalize(t, alpha, turn, shifted, mu)
      power = exponent(maxval(abs(g)))
      y(:p, :) = scale(g, -power)
      if (power < minexponent(w) + digits(w)) y(:p, :) = 0
      do i = 1, p
         row = y(i, :)
         y(p + i, :) = matmul(turn, matmul(shifted, matmul(row, turn)))
      end do
      call orthonormalize(y, u)
      u = scale(u/w, power)
      g = w*y(:p, :)
      do j = 1, 2
         do i = 1, 2
            m(i, j) = 2*alpha*dot_product(y(:p, i), y(:p, j)) &
                      + mu*(dot_product(y(:p, i), y(p + 1:, j)) - dot_product(y(p + 1:, i), y(:p, j)))
         end do
      end do
   end subroutine factor_pair

   !> (T - 2 alpha) / mu = turn shifted turn^T, where the rotation makes the diagonal entries equal. Then no product
   !> with T cancels, however far T is from normal.
   pure subroutine equalize(t, alpha, turn, shifted, mu)
      real(dp), intent(in) :: t(:, :), alpha
      real(dp), intent(out) :: turn(2, 2), shifted(2, 2), mu
      real(dp) :: unit, a(2, 2), half_gap, symmetric, skew, radius, cosine, sine, discriminant, large

      unit = scale(1.0_dp, exponent(maxval(abs(t))))
      a = t/unit
      half_gap = (a(1, 1) - a(2, 2))/2
      symmetric = (a(1, 2) + a(2, 1))/2
      skew = (a(1, 2) - a(2, 1))/2
      radius = sign(hypot(half_gap, symmetric), symmetric)
      cosine = 1
      sine = 0
      if (radius /= 0) cosine = sqrt((1 + symmetric/radius)/2)
      if (radius /= 0) sine = -half_gap/(2*radius*cosine)
      turn = reshape([cosine, sine, -sine, cosine], [2, 2])
      discriminant = min(half_gap**2 + a(1, 2)*a(2, 1), 0.0_dp)   ! the product of the entries off the diagonal
      large = radius + sign(skew, radius)
      shifted = -alpha/unit
      shifted(1, 2) = large
      shifted(2, 1) = discriminant/large
      if (sign(skew, radius) /= skew) shifted = transpose(shifted)
      mu = hypot(alpha/unit, sqrt(-discriminant))
      shifted = shifted/mu
      mu = mu*unit
   end subroutine equalize

   !> y = q u^T, with q returned in y. A column that adds nothing becomes zero (Kahan and Parlett).
   pure subroutine orthonormalize(y, u)
      real(dp), intent(inout) :: y(:, :)
      real(dp), intent(out) :: u(:, :)
      real(dp) :: share, before
      integer :: pass

      u = 0
      u(2, 2) = length(y(:, 2))
      if (u(2, 2) > 0) y(:, 2) = y(:, 2)/u(2, 2)
      do pass = 1, 2
         before = length(y(:, 1))
         share = dot_product(y(:, 2), y(:, 1))
         y(:, 1) = y(:, 1) - share*y(:, 2)
         u(1, 2) = u(1, 2) + share
      end do
      if (length(y(:, 1)) <= before/2) y(:, 1) = 0
      u(1, 1) = length(y(:, 1))
      if (u(1, 1) > 0) y(:, 1) = y(:, 1)/u(1, 1)
   end subroutine orthonormalize

   pure real(dp) function length(x)
      real(dp), intent(in) :: x(:)
      length = maxval(abs(x))
      if (length > 0) length = length*sqrt(sum((x/length)**2))
   end function length

end module starsylv_conjugate_pair

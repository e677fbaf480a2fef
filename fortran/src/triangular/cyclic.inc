!> Cyclic bidiagonal systems a_k x_k - c_k x_{k+1} = e_k, x_{p+1} = x_1, solved in O(p) by orthogonal
!> elimination (the paper's lemma on the small systems). Pivoted elimination can grow exponentially in p.
!>
!> Short systems are solved `lanes` at a time, one per vector lane. The equations must be scaled to
!> norms near 1: then a pivot below `negligible` means singularity, and gives a huge or non-finite x.
!> Brackets around complex values keep gfortran from vectorizing. So the scalar systems have none in their loops over
!> lanes; the block systems do, since only real Schur forms have blocks.
module starsylv_cyclic
   use starsylv_base, only: dp
   use starsylv_scalar, only: conj, abs1, abs2, zero
   implicit none (type, external)
   private
   public :: solve_cycles, reduce_cycle, solve_block_cycles, average

   integer, parameter, public :: lanes = 8
   !> Columns of a block equation, whose unknowns are the 4 entries of a 2 x 2 matrix: the coefficients of
   !> x_k, of x_{k+1} and of x_p start after these offsets, and so do the right-hand sides.
   integer, parameter :: next_block = 4, last_block = 8, rhs_block = 12
   integer, parameter :: max_sides = 2   !< right-hand sides that can share one elimination
   integer, parameter :: width = rhs_block + max_sides
   !> Scalars per equation in the workspace of solve_block_cycles.
   integer, parameter, public :: block_workspace = lanes*4*width
   real(dp), parameter :: negligible = 1.0e-150_dp

contains

   !> Scalar systems. The solution replaces e; a and c are destroyed.
   pure subroutine solve_cycles(period, a, c, e)
      integer, intent(in) :: period
      type(scalar), intent(inout) :: a(lanes, period), c(lanes, period), e(lanes, period)
      ! The last equation, u x_k + v x_p = f, is rotated against each of the others in turn.
      type(scalar) :: u(lanes), v(lanes), f(lanes), pivot, cosine, sine, coupling, rhs
      real(dp) :: inverse
      integer :: k, l

      u = -c(:, period)
      v = a(:, period)
      f = e(:, period)
      do k = 1, period - 1
         !$omp simd private(pivot, cosine, sine, coupling, rhs, inverse)
         do l = 1, lanes
            pivot = a(l, k) + merge(negligible, 0.0_dp, abs1(a(l, k)) < negligible/2)
            inverse = 1/sqrt(abs2(pivot) + abs2(u(l)))
            cosine = pivot*inverse
            sine = u(l)*inverse
            coupling = c(l, k)
            rhs = e(l, k)
            ! What remains of equation k: x_k = e_k + c_k x_{k+1} - a_k x_p.
            a(l, k) = conj(sine)*v(l)*inverse
            c(l, k) = conj(cosine)*coupling*inverse
            pivot = conj(cosine)*rhs + conj(sine)*f(l)
            e(l, k) = pivot*inverse
            u(l) = sine*coupling
            v(l) = cosine*v(l)
            f(l) = cosine*f(l) - sine*rhs
         end do
         if (iand(k, 15) == 0) then   ! u or v decays, and subnormal numbers are slow
            where (abs1(u) < 1.0e-100_dp) u = zero
            where (abs1(v) < 1.0e-100_dp) v = zero
         end if
      end do
      !$omp simd private(pivot)
      do l = 1, lanes
         pivot = u(l) + v(l)
         pivot = pivot + merge(negligible, 0.0_dp, abs1(pivot) < negligible/2)
         pivot = conj(pivot)*(1/abs2(pivot))
         f(l) = f(l)*pivot
      end do
      e(:, period) = f
      do k = period - 1, 1, -1
         !$omp simd
         do l = 1, lanes
            e(l, k) = e(l, k) - a(l, k)*f(l) + c(l, k)*e(l, k + 1)
         end do
      end do
   end subroutine solve_cycles

   !> One long scalar system, by cyclic reduction: a rotation of two neighbouring equations eliminates the unknown
   !> that they share, which halves the period. The arrays need room for 2 period + 32 entries.
   !> The solution replaces e(:period), and `pivot` is the modulus of the last pivot.
   pure recursive subroutine reduce_cycle(period, a, c, e, pivot)
      integer, value, intent(in) :: period
      type(scalar), intent(inout) :: a(*), c(*), e(*)
      real(dp), intent(out) :: pivot
      type(scalar) :: last
      integer :: pairs, next

      if (period == 1) then
         last = a(1) - c(1)
         last = last + merge(negligible, 0.0_dp, abs1(last) < negligible/2)
         pivot = abs1(last)
         e(1) = e(1)/last
         return
      end if
      pairs = period/2
      next = period + 1
      call eliminate_even(pairs, a(:period), c(:period), e(:period), a(next:next + pairs), c(next:next + pairs), &
                          e(next:next + pairs))
      if (2*pairs < period) then
         a(next + pairs) = a(period)
         c(next + pairs) = c(period)
         e(next + pairs) = e(period)
      end if
      call reduce_cycle(period - pairs, a(next), c(next), e(next), pivot)
      e(next + period - pairs) = e(next)
      if (2*pairs < period) e(period) = e(next + pairs)
      call recover_even(pairs, a(:period), e(:period), e(next:next + pairs))
   end subroutine reduce_cycle

   !> What remains of pair j is x_{2j} = e(1, j) + a(1, j) x_{2j-1} + a(2, j) x_{2j+1}.
   pure subroutine eliminate_even(pairs, a, c, e, half_a, half_c, half_e)
      integer, value, intent(in) :: pairs
      type(scalar), intent(inout) :: a(2, pairs), e(2, pairs)
      type(scalar), intent(in) :: c(2, pairs)
      type(scalar), intent(inout) :: half_a(pairs), half_c(pairs), half_e(pairs)
      type(scalar) :: cosine, sine, first
      real(dp) :: inverse
      integer :: j

      !$omp simd private(cosine, sine, first, inverse)
      do j = 1, pairs
         cosine = a(2, j) + merge(negligible, 0.0_dp, abs1(a(2, j)) < negligible/2)
         inverse = 1/sqrt(abs2(cosine) + abs2(c(1, j)))
         cosine = cosine*inverse
         sine = c(1, j)*inverse
         first = e(1, j)
         half_a(j) = cosine*a(1, j)
         half_c(j) = sine*c(2, j)
         half_e(j) = cosine*first + sine*e(2, j)
         first = conj(cosine)*e(2, j) - conj(sine)*first
         e(1, j) = first*inverse
         e(2, j) = first   ! unused, but stores without gaps vectorize
         a(1, j) = conj(sine)*a(1, j)*inverse
         a(2, j) = conj(cosine)*c(2, j)*inverse
      end do
   end subroutine eliminate_even

   pure subroutine recover_even(pairs, a, e, odd)
      integer, value, intent(in) :: pairs
      type(scalar), intent(in) :: a(2, pairs), odd(pairs + 1)
      type(scalar), intent(inout) :: e(2, pairs)
      integer :: j
      !$omp simd
      do j = 1, pairs
         e(2, j) = e(1, j) + a(1, j)*odd(j) + a(2, j)*odd(j + 1)
         e(1, j) = odd(j)
      end do
   end subroutine recover_even

   !> Merges the halves of a doubled system's solution. If they disagree, the system is singular, and their
   !> average could cancel the huge entries that show it.
   pure subroutine average(x, y)
      type(scalar), intent(inout) :: x(:), y(:)
      if (sum(abs1(x - y)) <= sum(abs1(x + y))) x = (x + y)/2
      y = x
   end subroutine average

   !> Systems A_k X_k B_k - C_k X_{k+1} D_k = E_k in 2 x 2 matrices: terms(:, :, :, :, k) is A, B, C, D and each E.
   !> X_{p+1} is X_1, or its transpose. Smaller matrices are padded with zeros, and `padding` is 1 where
   !> an entry of X is absent, else 0. The solution replaces E.
   pure subroutine solve_block_cycles(period, sides, terms, padding, transposed, m)
      integer, intent(in) :: period, sides
      type(scalar), intent(inout) :: terms(lanes, 2, 2, 4 + sides, period)
      real(dp), intent(in) :: padding(lanes, 4)
      logical, intent(in) :: transposed
      type(scalar), intent(out) :: m(lanes, 4, width, period)
      type(scalar) :: w(lanes, 8, width)   ! equation k above the last equation
      type(scalar), parameter :: nothing(lanes, 4) = zero
      integer :: k, i

      w(:, :, width) = zero
      call expand(sides, terms(:, :, :, :, period), padding, w, 4, last_block, 0)
      if (transposed) w(:, 5:8, 2:3) = w(:, 5:8, 3:2:-1)
      do k = 1, period - 1
         call expand(sides, terms(:, :, :, :, k), padding, w, 0, 0, next_block)
         w(:, 1:4, last_block + 1:last_block + 4) = zero
         w(:, 5:8, next_block + 1:next_block + 4) = zero
         do i = 1, 4
            call reflect(w, i, i, rhs_block + sides)
         end do
         m(:, :, :, k) = w(:, 1:4, :)
         w(:, 5:8, 1:4) = w(:, 5:8, next_block + 1:next_block + 4)
         if (iand(k, 15) == 0) then
            where (abs1(w(:, 5:8, :last_block + 4)) < 1.0e-100_dp) w(:, 5:8, :last_block + 4) = zero
         end if
      end do
      w(:, 5:8, last_block + 1:last_block + 4) = w(:, 5:8, last_block + 1:last_block + 4) + w(:, 5:8, 1:4)
      do i = 1, 4
         call reflect(w, 4 + i, last_block + i, rhs_block + sides)
      end do
      m(:, :, 1:4, period) = w(:, 5:8, last_block + 1:last_block + 4)
      m(:, :, next_block + 1:rhs_block, period) = zero
      do i = 1, sides
         m(:, :, rhs_block + i, period) = w(:, 5:8, rhs_block + i)
         call substitute(m(:, :, :, period), i, nothing, nothing, terms(:, :, :, 4 + i, period))
      end do
      do k = period - 1, 1, -1
         do i = 1, sides
            call substitute(m(:, :, :, k), i, terms(:, :, :, 4 + i, k + 1), terms(:, :, :, 4 + i, period), &
                            terms(:, :, :, 4 + i, k))
         end do
      end do
   end subroutine solve_block_cycles

   !> Writes the Kronecker form of an equation into the 4 rows of w after `row`, and the given columns.
   pure subroutine expand(sides, terms, padding, w, row, this, next)
      integer, value, intent(in) :: sides
      type(scalar), intent(in) :: terms(lanes, 2, 2, 4 + sides)
      real(dp), intent(in) :: padding(lanes, 4)
      type(scalar), intent(inout) :: w(lanes, 8, width)
      integer, value, intent(in) :: row, this, next
      integer :: i, j, s, t, l, e

      do e = 1, 4
         i = 2 - mod(e, 2)
         j = (e + 1)/2
         do t = 1, 2
            do s = 1, 2
               !$omp simd
               do l = 1, lanes
                  w(l, row + e, this + s + 2*t - 2) = terms(l, i, s, 1)*terms(l, t, j, 2)
                  w(l, row + e, next + s + 2*t - 2) = -terms(l, i, s, 3)*terms(l, t, j, 4)
               end do
            end do
         end do
         w(:, row + e, this + e) = w(:, row + e, this + e) + padding(:, e)
         do s = 1, sides
            w(:, row + e, rhs_block + s) = terms(:, i, j, 4 + s)
         end do
      end do
   end subroutine expand

   !> The Householder step that clears column j below row i. It leaves the reciprocal of the pivot.
   pure subroutine reflect(w, i, j, last)
      type(scalar), intent(inout) :: w(lanes, 8, width)
      integer, intent(in) :: i, j, last
      type(scalar) :: dot(lanes), reciprocal(lanes), head
      real(dp) :: squares(lanes), weight(lanes), norm
      integer :: l, s, t

      squares = merge(abs2(w(:, 8, j)), 0.0_dp, i < 8)
      do s = i + 1, 7
         squares = squares + abs2(w(:, s, j))
      end do
      !$omp simd private(head, norm)
      do l = 1, lanes
         head = w(l, i, j) + merge(negligible, 0.0_dp, abs1(w(l, i, j)) < negligible/2)
         norm = sqrt(squares(l) + abs2(head))
         weight(l) = 1/(norm*(norm + abs(head)))
#if REALS_PER_SCALAR == 2
         reciprocal(l) = -abs(head)/(head*norm)
         w(l, i, j) = head + head*(norm/abs(head))
#else
         reciprocal(l) = -sign(weight(l)*(norm + abs(head)), head)
         w(l, i, j) = head + sign(norm, head)
#endif
      end do
      do t = j + 1, last
         !$omp simd
         do l = 1, lanes
            dot(l) = conj(w(l, i, j))*w(l, i, t)
         end do
         do s = i + 1, 8
            !$omp simd
            do l = 1, lanes
               dot(l) = dot(l) + conj(w(l, s, j))*w(l, s, t)
            end do
         end do
         do s = i, 8
            !$omp simd
            do l = 1, lanes
               w(l, s, t) = w(l, s, t) - w(l, s, j)*(dot(l)*weight(l))
            end do
         end do
      end do
      w(:, i, j) = reciprocal
   end subroutine reflect

   !> x_k from the triangular equation m that couples it to x_{k+1} and x_p.
   pure subroutine substitute(m, side, next, last, x)
      type(scalar), intent(in) :: m(lanes, 4, width), next(lanes, 4), last(lanes, 4)
      integer, value, intent(in) :: side
      type(scalar), intent(out) :: x(lanes, 4)
      type(scalar) :: total(lanes)
      integer :: i, j, l

      do i = 4, 1, -1
         total = m(:, i, rhs_block + side)
         do j = 1, 4
            !$omp simd
            do l = 1, lanes
               total(l) = total(l) - (m(l, i, last_block + j)*last(l, j) + m(l, i, next_block + j)*next(l, j))
            end do
         end do
         do j = 4, i + 1, -1
            !$omp simd
            do l = 1, lanes
               total(l) = total(l) - m(l, i, j)*x(l, j)
            end do
         end do
         x(:, i) = total*m(:, i, i)
      end do
   end subroutine substitute

end module starsylv_cyclic

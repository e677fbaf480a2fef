!> The cyclic systems of a real Schur form's 2 x 2 blocks, `lanes` at a time, by Householder elimination.
!> Pivoted elimination can grow exponentially in the period. The equations must be scaled to norms near 1.
module starsylv_block_cyclic
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: conj, abs1, abs2, zero
   use starsylv_cyclic, only: lanes, negligible
   implicit none (type, external)
   private
   public :: solve_block_cycles, grade_cycles

   !> Columns of a block equation, whose unknowns are the 4 entries of a 2 x 2 matrix: the coefficients of
   !> x_k, of x_{k+1} and of x_p start after these offsets, and so do the right-hand sides.
   integer, parameter :: next_block = 4, last_block = 8, rhs_block = 12
   integer, parameter :: max_sides = 2   !< right-hand sides that can share one elimination
   integer, parameter :: width = rhs_block + max_sides
   !> Scalars per equation in the workspace of solve_block_cycles.
   integer, parameter, public :: block_workspace = lanes*4*width

contains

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

      squares = 0
      if (i < 8) squares = abs2(w(:, 8, j))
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

   !> Reflections smear the errors of large X_k over small ones. So this divides each X_k by scales(:, k), a bound on
   !> its size from the recurrence in the direction in which the cycle contracts. The solution must be scaled back.
   pure subroutine grade_cycles(period, sides, terms, scales, work)
      integer, intent(in) :: period, sides
      type(scalar), intent(inout) :: terms(lanes, 4, 4 + sides, period)
      real(dp), intent(out) :: scales(lanes, period), work(lanes, period, 4)
      real(dp), parameter :: least = 2.0_dp**(-1000), least_gain = 1.0e-150_dp
      real(dp), dimension(lanes) :: ratio, drift, forth, back, weight
      integer :: turn, k, j, i

      associate (first => work(:, :, 1), second => work(:, :, 2), constant => work(:, :, 3), backward => work(:, :, 4))
         ratio = 1
         drift = 0
         do k = 1, period
            first(:, k) = max(least_gain, gain(terms(:, :, 1, k))*gain(terms(:, :, 2, k)))
            second(:, k) = max(least_gain, gain(terms(:, :, 3, k))*gain(terms(:, :, 4, k)))
            constant(:, k) = max(largest_entry(terms(:, :, 5, k)), largest_entry(terms(:, :, 4 + sides, k)))
            ratio = ratio*(first(:, k)/second(:, k))
            drift = drift + binary_order(ratio)
            ratio = ratio/rounded_down(ratio)
         end do
         forth = least
         back = least
         do turn = 1, 2
            do k = 1, period
               forth = max(least, min(1/least, max(forth*first(:, k), constant(:, k))/second(:, k)))
               scales(:, mod(k, period) + 1) = forth
               j = period + 1 - k
               back = max(least, min(1/least, max(back*second(:, j), constant(:, j))/first(:, j)))
               backward(:, j) = back
            end do
         end do
         ! A merge of the two arrays would be plainer, but GCC 12 loads them under a wrong mask with AVX2.
         weight = merge(1.0_dp, 0.0_dp, drift < 0)
         do k = 1, period
            scales(:, k) = rounded_down(weight*scales(:, k) + (1 - weight)*backward(:, k))
         end do
         do k = 1, period
            j = mod(k, period) + 1
            weight = 1/rounded_down(max(first(:, k)*scales(:, k), second(:, k)*scales(:, j), tiny(least)))
            do i = 1, 4
               terms(:, i, 1, k) = terms(:, i, 1, k)*(scales(:, k)*weight)
               terms(:, i, 3, k) = terms(:, i, 3, k)*(scales(:, j)*weight)
               terms(:, i, 5, k) = terms(:, i, 5, k)*weight
               if (sides == 2) terms(:, i, 6, k) = terms(:, i, 6, k)*weight
            end do
         end do
      end associate
   end subroutine grade_cycles

   !> That of a full block is the root of its determinant, since its eigenvalues are of one modulus.
   pure function gain(a)
      type(scalar), intent(in) :: a(lanes, 4)
      real(dp) :: gain(lanes)
      gain = sqrt(abs1(a(:, 1)*a(:, 4) - a(:, 2)*a(:, 3)))
      gain = merge(gain, largest_entry(a), gain > 0)
   end function gain

   pure function largest_entry(a)
      type(scalar), intent(in) :: a(lanes, 4)
      real(dp) :: largest_entry(lanes)
      largest_entry = max(abs1(a(:, 1)), abs1(a(:, 2)), abs1(a(:, 3)), abs1(a(:, 4)))
   end function largest_entry

   !> floor(log2(x)) of a positive x, from its bits.
   elemental integer function binary_order(x)
      real(dp), intent(in) :: x
      binary_order = int(shiftr(transfer(x, 0_int64), 52)) - 1023
   end function binary_order

   !> The power of two at or below a positive x.
   elemental real(dp) function rounded_down(x)
      real(dp), intent(in) :: x
      rounded_down = transfer(shiftl(shiftr(transfer(x, 0_int64), 52), 52), x)
   end function rounded_down

end module starsylv_block_cyclic

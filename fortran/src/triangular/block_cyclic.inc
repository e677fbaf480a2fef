!> The cyclic systems of a real Schur form's 2 x 2 blocks, `lanes` at a time, by Householder elimination.
!> Pivoted elimination can grow exponentially in the period. The equations must be scaled to norms near 1.
module starsylv_block_cyclic
   use starsylv_base, only: dp, int64
   use starsylv_scalar, only: conj, abs1, abs2, zero
   use starsylv_cyclic, only: lanes, chunk, negligible
   implicit none (type, external)
   private
   public :: solve_block_cycles, grade_cycles

   !> Columns of a block equation, whose unknowns are the 4 entries of a 2 x 2 matrix: the coefficients of
   !> x_k, of x_{k+1} and of x_p start after these offsets, and so do the right-hand sides.
   integer, parameter :: next_block = 4, last_block = 8, rhs_block = 12
   integer, parameter :: max_sides = 2   !< right-hand sides that can share one elimination
   integer, parameter :: width = rhs_block + max_sides
   !> Scalars per equation in the workspace of solve_block_cycles.
   integer, parameter, public :: block_workspace = chunk*4*width

contains

   !> Systems A_k X_k B_k - C_k X_{k+1} D_k = E_k in 2 x 2 matrices: terms(:, :, :, :, k) is A, B, C, D and each E.
   !> X_{p+1} is X_1, or its transpose. Smaller matrices are padded with zeros, and `padding` is 1 where
   !> an entry of X is absent, else 0. The solution replaces E, in at least the first `used` lanes.
   pure subroutine solve_block_cycles(period, sides, used, terms, padding, transposed, m)
      integer, intent(in) :: period, sides, used
      type(scalar), intent(inout) :: terms(lanes, 2, 2, 4 + sides, period)
      real(dp), intent(in) :: padding(lanes, 4)
      logical, intent(in) :: transposed
      type(scalar), intent(out) :: m(chunk, 4, width, period)
      integer :: offset

      do offset = 0, used - 1, chunk
         call solve_chunk(period, sides, offset, terms, padding, transposed, m)
      end do
   end subroutine solve_block_cycles

   !> The lanes after `offset`. m receives the triangular equations.
   pure subroutine solve_chunk(period, sides, offset, terms, padding, transposed, m)
      integer, value, intent(in) :: period, sides, offset
      type(scalar), intent(inout) :: terms(lanes, 4, 4 + sides, period)
      real(dp), intent(in) :: padding(lanes, 4)
      logical, intent(in) :: transposed
      type(scalar), intent(out) :: m(chunk, 4, width, period)
      type(scalar), dimension(chunk, 4, width) :: w   ! the last equation, as elimination leaves it
      type(scalar), dimension(chunk, 4) :: x, next, last
      integer :: k, i

      call expand(sides, offset, terms(:, :, :, period), padding, w, last_block, 0)
      if (transposed) w(:, :, 2:3) = w(:, :, 3:2:-1)
      do k = 1, period - 1
         call expand(sides, offset, terms(:, :, :, k), padding, m(:, :, :, k), 0, next_block)
         m(:, :, last_block + 1:last_block + 4, k) = zero
         w(:, :, next_block + 1:next_block + 4) = zero
         do i = 1, 4
            call reflect(i, i, rhs_block + sides, m(:, :, :, k), w)
         end do
         w(:, :, 1:4) = w(:, :, next_block + 1:next_block + 4)
         if (iand(k, 15) == 0) then
            where (abs1(w(:, :, :last_block + 4)) < 1.0e-100_dp) w(:, :, :last_block + 4) = zero
         end if
      end do
      w(:, :, last_block + 1:last_block + 4) = w(:, :, last_block + 1:last_block + 4) + w(:, :, 1:4)
      do i = 1, 4
         call reflect(i, last_block + i, rhs_block + sides, w)
      end do
      do i = 1, sides
         last = w(:, :, rhs_block + i)
         call substitute(w(:, :, last_block + 1:last_block + 4), last)
         terms(offset + 1:offset + chunk, :, 4 + i, period) = last
         next = last
         do k = period - 1, 1, -1
            x = m(:, :, rhs_block + i, k)
            call subtract(m(:, :, last_block + 1:last_block + 4, k), last, x)
            call subtract(m(:, :, next_block + 1:next_block + 4, k), next, x)
            call substitute(m(:, :, 1:4, k), x)
            terms(offset + 1:offset + chunk, :, 4 + i, k) = x
            next = x
         end do
      end do
   end subroutine solve_chunk

   !> Writes the Kronecker form of an equation into w, after the given columns.
   pure subroutine expand(sides, offset, terms, padding, w, this, next)
      integer, value, intent(in) :: sides, offset, this, next
      type(scalar), intent(in) :: terms(lanes, 2, 2, 4 + sides)
      real(dp), intent(in) :: padding(lanes, 2, 2)
      type(scalar), intent(inout) :: w(chunk, 2, 2, width)
      integer :: i, j, s, t, l

      do t = 1, 2
         do s = 1, 2
            !$omp simd
            do l = 1, chunk
               do j = 1, 2
                  do i = 1, 2
                     w(l, i, j, this + s + 2*t - 2) = terms(offset + l, i, s, 1)*terms(offset + l, t, j, 2)
                     w(l, i, j, next + s + 2*t - 2) = -terms(offset + l, i, s, 3)*terms(offset + l, t, j, 4)
                  end do
               end do
               w(l, s, t, this + s + 2*t - 2) = w(l, s, t, this + s + 2*t - 2) + padding(offset + l, s, t)
            end do
         end do
      end do
      do s = 1, sides
         w(:, :, :, rhs_block + s) = terms(offset + 1:offset + chunk, :, :, 4 + s)
      end do
   end subroutine expand

   !> The Householder step that clears column j below row i, in the rows of `upper` and any `lower` ones. It leaves the
   !> reciprocal of the pivot. Zeros stand for the rows above i, which gives every loop a constant length.
   pure subroutine reflect(i, j, last, upper, lower)
      integer, value, intent(in) :: i, j, last
      type(scalar), intent(inout) :: upper(chunk, 4, width)
      type(scalar), intent(inout), optional :: lower(chunk, 4, width)
      type(scalar) :: v(chunk, 8), head, dot
      real(dp) :: weight(chunk), norm, others
      integer :: l, s, t

      v = zero
      do s = 2, 4
         if (s > i) v(:, s) = upper(:, s, j)
      end do
      if (present(lower)) v(:, 5:) = lower(:, :, j)
      !$omp simd private(head, norm, others)
      do l = 1, chunk
         others = abs2(v(l, 2)) + abs2(v(l, 3)) + abs2(v(l, 4)) &
                  + (abs2(v(l, 5)) + abs2(v(l, 6)) + abs2(v(l, 7)) + abs2(v(l, 8)))
         head = upper(l, i, j) + merge(negligible, 0.0_dp, abs1(upper(l, i, j)) < negligible/2)
         norm = sqrt(others + abs2(head))
         weight(l) = 1/(norm*(norm + abs(head)))
#if REALS_PER_SCALAR == 2
         upper(l, i, j) = -abs(head)/(head*norm)
         v(l, i) = head + head*(norm/abs(head))
#else
         upper(l, i, j) = -sign(weight(l)*(norm + abs(head)), head)
         v(l, i) = head + sign(norm, head)
#endif
      end do
      if (.not. present(lower)) then
         do t = j + 1, last
            !$omp simd private(dot)
            do l = 1, chunk
               dot = zero
               do s = 1, 4
                  dot = dot + conj(v(l, s))*upper(l, s, t)
               end do
               do s = 1, 4
                  upper(l, s, t) = upper(l, s, t) - v(l, s)*(dot*weight(l))
               end do
            end do
         end do
         return
      end if
      do t = j + 1, last
         !$omp simd private(dot)
         do l = 1, chunk
            dot = zero
            do s = 1, 4
               dot = dot + (conj(v(l, s))*upper(l, s, t) + conj(v(l, 4 + s))*lower(l, s, t))
            end do
            do s = 1, 4
               upper(l, s, t) = upper(l, s, t) - v(l, s)*(dot*weight(l))
               lower(l, s, t) = lower(l, s, t) - v(l, 4 + s)*(dot*weight(l))
            end do
         end do
      end do
   end subroutine reflect

   !> x <- x - m y
   pure subroutine subtract(m, y, x)
      type(scalar), intent(in) :: m(chunk, 4, 4), y(chunk, 4)
      type(scalar), intent(inout) :: x(chunk, 4)
      integer :: i, l

      do i = 1, 4
         !$omp simd
         do l = 1, chunk
            x(l, i) = x(l, i) - (m(l, i, 1)*y(l, 1) + m(l, i, 2)*y(l, 2) + m(l, i, 3)*y(l, 3) + m(l, i, 4)*y(l, 4))
         end do
      end do
   end subroutine subtract

   !> x <- m^-1 x, for a triangular m with reciprocals on its diagonal.
   pure subroutine substitute(m, x)
      type(scalar), intent(in) :: m(chunk, 4, 4)
      type(scalar), intent(inout) :: x(chunk, 4)
      integer :: l

      !$omp simd
      do l = 1, chunk
         x(l, 4) = x(l, 4)*m(l, 4, 4)
         x(l, 3) = (x(l, 3) - m(l, 3, 4)*x(l, 4))*m(l, 3, 3)
         x(l, 2) = (x(l, 2) - m(l, 2, 4)*x(l, 4) - m(l, 2, 3)*x(l, 3))*m(l, 2, 2)
         x(l, 1) = (x(l, 1) - m(l, 1, 4)*x(l, 4) - m(l, 1, 3)*x(l, 3) - m(l, 1, 2)*x(l, 2))*m(l, 1, 1)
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

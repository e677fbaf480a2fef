!> Cyclic bidiagonal systems a_k x_k - c_k x_{k+1} = e_k, x_{p+1} = x_1, solved in O(p) by cyclic reduction.
!>
!> Two neighbouring equations give one without the unknown that they share, which halves the period. Later that
!> unknown comes from whichever of the two has the smaller terms, once both are divided by its coefficients. So the
!> residual of every equation is small beside its own terms, however the sizes of the x_k wander. The paper's
!> rotations would smear the errors of the large x_k over the small ones.
!>
!> A pivot that vanishes is replaced by `negligible`, so that a singular system gives a huge or non-finite x.
!> Brackets around complex values keep gfortran from vectorizing, so the loops have none.
module starsylv_cyclic
   use starsylv_base, only: dp
   use starsylv_scalar, only: conj, abs1, abs2
   implicit none (type, external)
   private
   public :: solve_cycles, reduce_cycle, average, over

   !> Short systems are solved this many at a time, one per vector lane.
   integer, parameter, public :: lanes = LEAF_LANES
   !> Where vectors are short, lanes that hold no system are left out, this many at a time.
   integer, parameter, public :: chunk = max(4, VECTOR_LENGTH)
   real(dp), parameter, public :: negligible = ZERO_PIVOT
   real(dp), parameter :: vanishing = 1.0e-300_dp

contains

   !> x / y, for any y.
   elemental function over(x, y)
      type(scalar), value, intent(in) :: x, y
      type(scalar) :: over, pivot
#if REALS_PER_SCALAR == 2
      real(dp) :: lift
#endif
      pivot = y + merge(negligible, 0.0_dp, abs1(y) < vanishing)
#if REALS_PER_SCALAR == 2
      lift = 1/abs1(pivot)
      pivot = pivot*lift
      lift = lift/abs2(pivot)
      over = x*conj(pivot)
      over = over*lift
#else
      over = x/pivot
#endif
   end function over

   !> The equation a x_1 - c x_3 = e that follows from a1 x_1 - c1 x_2 = e1 and a2 x_2 - c2 x_3 = e2.
   elemental subroutine eliminate(a1, c1, e1, a2, c2, e2, a, c, e)
      type(scalar), value, intent(in) :: a1, c1, e1, a2, c2, e2
      type(scalar), intent(out) :: a, c, e
      type(scalar) :: p, q
      real(dp) :: weight

      p = a2 + merge(negligible, 0.0_dp, max(abs1(a2), abs1(c1)) < vanishing)
      weight = 1/max(abs1(p), abs1(c1))
      p = p*weight
      q = c1*weight
      a = p*a1
      c = q*c2
      e = p*e1 + q*e2
   end subroutine eliminate

   !> x_2 from the one of those two equations whose terms are the smaller beside its coefficient of x_2. On a tie, as
   !> when all terms vanish, it is the one with the larger coefficient.
   elemental function recovered(a1, c1, e1, a2, c2, e2, x1, x3) result(x2)
      type(scalar), value, intent(in) :: a1, c1, e1, a2, c2, e2, x1, x3
      type(scalar) :: x2, first, second, pivot
      real(dp) :: first_pivot, second_pivot, first_terms, second_terms, first_cost, second_cost, by_first, by_second

      first = a1*x1
      second = c2*x3
      first_pivot = abs1(a2)
      second_pivot = abs1(c1)
      first_terms = first_pivot*(abs1(first) + abs1(e1))
      second_terms = second_pivot*(abs1(second) + abs1(e2))
      first_cost = merge(first_pivot, first_terms, first_terms == second_terms)
      second_cost = merge(second_pivot, second_terms, first_terms == second_terms)
      by_first = merge(1.0_dp, 0.0_dp, first_cost < second_cost)   ! a weight, since a branch would not vectorize
      by_second = 1 - by_first
      first = first - e1
      second = second + e2
      x2 = first*by_first + second*by_second
      pivot = c1*by_first + a2*by_second
      x2 = over(x2, pivot)
   end function recovered

   !> Short systems, in at least the lanes low..high. The solution replaces e; a and c are destroyed.
   pure subroutine solve_cycles(period, low, high, a, c, e, saved)
      integer, value, intent(in) :: period, low, high
      type(scalar), intent(inout), dimension(chunk, 0:lanes/chunk - 1, period) :: a, c, e
      type(scalar), intent(out) :: saved(chunk, 0:lanes/chunk - 1, 3, period)   ! at the second of a pair, the first
      integer :: first, last, stride, k, middle, next, h, l

      first = (low - 1)/chunk
      last = (high - 1)/chunk
      stride = 1
      do while (stride < period)
         middle = 1 + stride
         do while (middle <= period)
            k = middle - stride
            do h = first, last
               !$omp simd
               do l = 1, chunk
                  saved(l, h, 1, middle) = a(l, h, k)
                  saved(l, h, 2, middle) = c(l, h, k)
                  saved(l, h, 3, middle) = e(l, h, k)
                  call eliminate(a(l, h, k), c(l, h, k), e(l, h, k), a(l, h, middle), c(l, h, middle), &
                                 e(l, h, middle), a(l, h, k), c(l, h, k), e(l, h, k))
               end do
            end do
            middle = middle + 2*stride
         end do
         stride = 2*stride
      end do
      do h = first, last
         !$omp simd
         do l = 1, chunk
            e(l, h, 1) = over(e(l, h, 1), a(l, h, 1) - c(l, h, 1))
         end do
      end do
      do while (stride > 1)
         stride = stride/2
         middle = 1 + stride
         do while (middle <= period)
            k = middle - stride
            next = middle + stride
            if (next > period) next = 1
            do h = first, last
               !$omp simd
               do l = 1, chunk
                  e(l, h, middle) = recovered(saved(l, h, 1, middle), saved(l, h, 2, middle), saved(l, h, 3, middle), &
                                              a(l, h, middle), c(l, h, middle), e(l, h, middle), e(l, h, k), &
                                              e(l, h, next))
               end do
            end do
            middle = middle + 2*stride
         end do
      end do
   end subroutine solve_cycles

   !> One long system, in vectors along k. The arrays need room for 2 period + 32 entries.
   !> The solution replaces e(:period), and `pivot` is the modulus of the last pivot.
   pure recursive subroutine reduce_cycle(period, a, c, e, pivot)
      integer, value, intent(in) :: period
      type(scalar), intent(inout) :: a(*), c(*), e(*)
      real(dp), intent(out) :: pivot
      integer :: pairs, next

      if (period == 1) then
         pivot = max(abs1(a(1) - c(1)), negligible)
         e(1) = over(e(1), a(1) - c(1))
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
      call recover_even(pairs, a(:period), c(:period), e(:period), e(next:next + pairs))
   end subroutine reduce_cycle

   pure subroutine eliminate_even(pairs, a, c, e, half_a, half_c, half_e)
      integer, value, intent(in) :: pairs
      type(scalar), intent(in) :: a(2, pairs), c(2, pairs), e(2, pairs)
      type(scalar), intent(inout) :: half_a(pairs), half_c(pairs), half_e(pairs)
      integer :: j
      !$omp simd
      do j = 1, pairs
         call eliminate(a(1, j), c(1, j), e(1, j), a(2, j), c(2, j), e(2, j), half_a(j), half_c(j), half_e(j))
      end do
   end subroutine eliminate_even

   pure subroutine recover_even(pairs, a, c, e, odd)
      integer, value, intent(in) :: pairs
      type(scalar), intent(in) :: a(2, pairs), c(2, pairs), odd(pairs + 1)
      type(scalar), intent(inout) :: e(2, pairs)
      integer :: j
      !$omp simd
      do j = 1, pairs
         e(2, j) = recovered(a(1, j), c(1, j), e(1, j), a(2, j), c(2, j), e(2, j), odd(j), odd(j + 1))
         e(1, j) = odd(j)
      end do
   end subroutine recover_even

   !> A doubled system finds each unknown twice, as x and as y, and this sets both to their mean. But if they differ by
   !> more than that mean, the system is singular. Then x is kept, since the mean could hide its huge entries.
   pure subroutine average(x, y)
      type(scalar), intent(inout) :: x(:), y(:)
      if (sum(abs1(x/2 - y/2)) <= sum(abs1(x/2 + y/2))) x = x/2 + y/2
      y = x
   end subroutine average

end module starsylv_cyclic

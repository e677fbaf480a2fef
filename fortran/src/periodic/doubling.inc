!> Doubling: each step takes a recurrence twice as far, by matrix products alone. It is much faster than a Schur form
!> where it converges soon, and gives way elsewhere.
module starsylv_doubling
   use starsylv_base, only: dp, eps, star_none
   use starsylv_tuning, only: doubling_orders
   use starsylv_context, only: call_context, with_team, interrupted
   use starsylv_verdict, only: demands, error_bound, is_clear, needs_judging, safety
   use starsylv_scalar, only: abs1, peak, is_hermitian, one
   use starsylv_isolation, only: may_be_reducible
   use starsylv_dense, only: has_room, times, add_times, add_hermitian, adjoint_of, norm_of, divide
   use starsylv_problem, only: problem, dense
   implicit none (type, external)
   private
   public :: solved_by_doubling, riccati_map, composed, double_to_limit

   !> More squarings cost as much as the Schur form.
   integer, parameter :: max_squarings = 12

   type :: matrix
      type(scalar), allocatable :: v(:, :)
   end type matrix

   !> X -> H + A^H X (I + G X)^-1 A, for Hermitian G and H. With G = 0 it is a step of Stein's equation.
   type :: riccati_map
      type(scalar), allocatable :: a(:, :), g(:, :), h(:, :)
   end type riccati_map

contains

   !> Smith's method for Stein's equation X = A X B + Q: X is the sum of the A^k Q B^k. The powers come first, since
   !> their norms tell at little cost whether the sum converges, and how much it amplifies errors. The result is false
   !> unless that and the residual pass the screens of the verdict.
   logical function solved_by_doubling(given, e, x, wanted, given_context, bound, amplification) result(solved)
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :)
      type(scalar), intent(out), contiguous :: x(:, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: given_context
      type(error_bound), intent(out) :: bound
      real(dp), intent(out), optional :: amplification   !< about the norm of the inverse
      type(matrix) :: left(0:max_squarings), right(0:max_squarings)
      type(scalar), allocatable :: residual(:, :)
      type(scalar) :: factor
      type(call_context) :: context
      real(dp) :: gain, growth, defect
      logical :: is_mirrored
      integer :: steps, j

      solved = .false.
      if (wanted%refine .or. wanted%estimate) return
      if (.not. is_stein(given, left(0)%v, right(0)%v, factor)) return
      context = with_team(given_context, max(given%m, given%n))
      is_mirrored = given%m == given%n
      if (is_mirrored) is_mirrored = all(right(0)%v == adjoint_of(left(0)%v))
      growth = 1
      do steps = 0, max_squarings
         gain = norm_of(left(steps)%v)
         if (is_mirrored) gain = gain**2
         if (.not. is_mirrored) gain = gain*norm_of(right(steps)%v)
         if (gain <= eps) exit
         growth = growth + 2**steps*gain   ! this power stands for so many terms
         if (steps == max_squarings .or. .not. passes(eps)) return
         if (interrupted(context)) return
         if (gain**2 <= eps) exit
         left(steps + 1)%v = times(context, left(steps)%v, left(steps)%v)
         if (is_mirrored) right(steps + 1)%v = adjoint_of(left(steps + 1)%v)
         if (.not. is_mirrored) right(steps + 1)%v = times(context, right(steps)%v, right(steps)%v)
      end do
      if (gain <= eps) steps = steps - 1

      x = factor*e
      if (is_mirrored) is_mirrored = is_hermitian(x)
      residual = x
      do j = steps, 0, -1
         if (interrupted(context, real(steps - j, dp)/(steps + 1))) return
         call add_term(j, x)
      end do
      residual(:, :) = residual - x
      call add_term(0, residual)
      defect = norm_of(residual)/norm_of(x)
      solved = defect <= eps*(1 + norm_of(left(0)%v)*norm_of(right(0)%v)) .and. is_moderate(norm_of(x))
      if (solved) solved = passes(max(defect, eps))
      if (present(amplification)) amplification = growth

   contains

      !> Only a share 1 / n of a residual lies along the slowest mode.
      logical function passes(backward_error)
         real(dp), intent(in) :: backward_error
         bound = error_bound(growth*backward_error, growth*backward_error*min(1.0_dp, safety/min(given%m, given%n)))
         passes = is_clear(growth) .and. .not. needs_judging(demands(), bound)
      end function passes

      subroutine add_term(j, total)
         integer, intent(in) :: j
         type(scalar), intent(inout) :: total(:, :)
         if (is_mirrored) call add_hermitian(context, times(context, left(j)%v, x), right(j)%v, total)
         if (.not. is_mirrored) call add_times(context, one, times(context, left(j)%v, x), right(j)%v, total)
      end subroutine add_term

   end function solved_by_doubling

   !> Whether the system is X = a X b + factor E, with coefficients whose Schur forms would be costly.
   logical function is_stein(given, a, b, factor)
      type(problem), intent(in) :: given
      type(scalar), allocatable, intent(out) :: a(:, :), b(:, :)
      type(scalar), intent(out) :: factor
      type(scalar), pointer, contiguous :: left(:, :, :), right(:, :, :)
      type(scalar) :: scalars(2)

      is_stein = .false.
      if (given%r /= 1 .or. given%star /= star_none .or. given%form /= dense .or. associated(given%engine)) return
      if (min(given%m, given%n) < max(doubling_orders(1), max(given%m, given%n)/2)) return
      if (max(given%m, given%n) > doubling_orders(2)) return
      scalars = [one, -one]
      if (associated(given%scalars)) scalars = scalars*given%scalars(:, 1)
      left => given%a
      right => given%b
      if (.not. (associated(left) .or. associated(right))) then
         left => given%c
         right => given%d
         scalars = scalars(2:1:-1)
      else if (associated(given%c) .or. associated(given%d)) then
         return
      end if
      if (.not. (associated(left) .and. associated(right) .and. all(is_moderate(abs1(scalars))))) return
      if (may_be_reducible(left) .or. is_hermitian(left(:, :, 1))) return
      is_stein = has_room(2.0_dp*(max_squarings + 3)*max(given%m, given%n)**2)
      if (.not. is_stein) return
      factor = 1/scalars(2)
      a = -scalars(1)*factor*left(:, :, 1)
      b = right(:, :, 1)
      is_stein = is_moderate(norm_of(a)**8)
   end function is_stein

   !> Far from overflow and underflow.
   elemental logical function is_moderate(x)
      real(dp), intent(in) :: x
      is_moderate = x > 1.0e-100_dp .and. x < 1.0e100_dp
   end function is_moderate

   !> The map X -> outer(inner(X)), after Chu, Fan, Lin and Wang. With `at_zero`, only its H is set.
   type(riccati_map) function composed(context, outer, inner, at_zero) result(both)
      type(call_context), intent(in) :: context
      type(riccati_map), intent(in) :: outer, inner
      logical, intent(in) :: at_zero
      type(scalar), allocatable :: w(:, :)
      integer :: n, j

      n = size(outer%a, 1)
      allocate (w(n, merge(2, 3, at_zero)*n))
      w(:, :n) = times(context, outer%g, inner%h)
      do j = 1, n
         w(j, j) = w(j, j) + 1
      end do
      w(:, n + 1:2*n) = outer%a
      if (.not. at_zero) w(:, 2*n + 1:) = outer%g
      call divide(context, w)
      both%h = outer%h
      call add_hermitian(context, adjoint_of(outer%a), times(context, inner%h, w(:, n + 1:2*n)), both%h)
      if (at_zero) return
      both%a = times(context, inner%a, w(:, n + 1:2*n))
      both%g = inner%g
      call add_hermitian(context, times(context, inner%a, w(:, 2*n + 1:)), adjoint_of(inner%a), both%g)
   end function composed

   !> Composes a map with itself until its H is a fixed point, to some digits less than the working precision.
   !> Only that H is left.
   logical function double_to_limit(context, map) result(converged)
      type(call_context), intent(in) :: context
      type(riccati_map), intent(inout) :: map
      integer, parameter :: max_steps = 50
      real(dp), parameter :: small_power = 3.0e-4_dp   ! a step changes H by its square, the next by its fourth power
      integer :: step

      converged = .false.
      do step = 1, max_steps
         if (interrupted(context) .or. .not. peak(map%a) + peak(map%h) <= huge(eps)) return
         converged = norm_of(map%a) <= small_power
         map = composed(context, map, map, at_zero=converged)
         if (converged) return
      end do
   end function double_to_limit

end module starsylv_doubling

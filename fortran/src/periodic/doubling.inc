!> Doubling for Stein's equation: each step takes its recurrence twice as far, by matrix products alone. It is much
!> faster than a Schur form where it converges soon, and gives way elsewhere.
module starsylv_doubling
   use starsylv_base, only: dp, eps, star_none
   use starsylv_tuning, only: doubling_orders
   use starsylv_context, only: call_context, with_team, interrupted
   use starsylv_verdict, only: demands, error_bound, screening, passes_screen, safety
   use starsylv_scalar, only: abs1, is_hermitian, adjoint_copy, one
   use starsylv_isolation, only: may_be_reducible
   use starsylv_dense, only: multiply, multiply_hermitian, norm_of
   use starsylv_problem, only: problem, dense
   implicit none (type, external)
   private
   public :: solve_by_doubling, is_moderate

   !> More squarings cost as much as the Schur form.
   integer, parameter :: max_squarings = 12

   type :: matrix
      type(scalar), allocatable :: v(:, :)
   end type matrix

contains

   !> Smith's method for Stein's equation X = A X B + Q: X is the sum of the A^k Q B^k. The powers come first, since
   !> their norms tell at little cost whether the sum converges, and how much it amplifies errors. The method is not
   !> backward stable, so its solution must pass the screen even if no check is wanted. The growth is unbounded if this
   !> way does not apply, or gives up.
   subroutine solve_by_doubling(given, e, x, given_context, found)
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :)
      type(scalar), intent(out), contiguous :: x(:, :)
      type(call_context), intent(in) :: given_context
      type(screening), intent(out) :: found
      type(matrix) :: left(0:max_squarings), right(0:max_squarings)
      type(scalar), allocatable :: residual(:, :), half(:, :)
      type(scalar) :: factor
      type(call_context) :: context
      real(dp) :: gain, growth, defect
      logical :: is_mirrored
      integer :: steps, j, stat

      call read_stein(given, left(0)%v, right(0)%v, factor)
      if (.not. allocated(left(0)%v)) return
      allocate (residual, half, mold=x, stat=stat)
      if (stat /= 0) return
      context = with_team(given_context, max(given%m, given%n))
      is_mirrored = given%m == given%n
      if (is_mirrored) call adjoint_copy(left(0)%v, half, .true.)
      if (is_mirrored) is_mirrored = all(right(0)%v == half)
      growth = 1
      do steps = 0, max_squarings
         gain = norm_of(left(steps)%v)
         if (is_mirrored) then
            gain = gain**2
         else
            gain = gain*norm_of(right(steps)%v)
         end if
         if (gain <= eps) exit
         growth = growth + 2**steps*gain   ! this power stands for 2**steps terms
         if (steps == max_squarings .or. .not. passes_screen(screened(eps), demands())) return
         if (interrupted(context)) return
         if (gain**2 <= eps) exit
         allocate (left(steps + 1)%v(given%m, given%m), right(steps + 1)%v(given%n, given%n), stat=stat)
         if (stat /= 0) return
         call multiply(context, left(steps)%v, left(steps)%v, left(steps + 1)%v)
         if (is_mirrored) then
            call adjoint_copy(left(steps + 1)%v, right(steps + 1)%v, .true.)
         else
            call multiply(context, right(steps)%v, right(steps)%v, right(steps + 1)%v)
         end if
      end do
      if (gain <= eps) steps = steps - 1

      x = factor*e
      if (is_mirrored) is_mirrored = is_hermitian(x)
      residual(:, :) = x
      do j = steps, 0, -1
         if (interrupted(context, real(steps - j, dp)/(steps + 1))) return
         call add_term(j, x)
      end do
      residual(:, :) = residual - x
      call add_term(0, residual)
      defect = norm_of(residual)/norm_of(x)
      if (defect <= eps*(1 + norm_of(left(0)%v)*norm_of(right(0)%v)) .and. is_moderate(norm_of(x))) then
         found = screened(max(defect, eps))
      end if

   contains

      !> Only a share 1 / n of a residual lies along the slowest mode.
      type(screening) function screened(backward_error)
         real(dp), intent(in) :: backward_error
         associate (worst => growth*backward_error)
            screened = screening(growth, error_bound(worst, worst*min(1.0_dp, safety/min(given%m, given%n))))
         end associate
      end function screened

      subroutine add_term(j, total)
         integer, intent(in) :: j
         type(scalar), intent(inout) :: total(:, :)
         call multiply(context, left(j)%v, x, half)
         if (is_mirrored) then
            call multiply_hermitian(context, half, right(j)%v, total, "NN", one)
         else
            call multiply(context, half, right(j)%v, total, add=one)
         end if
      end subroutine add_term

   end subroutine solve_by_doubling

   !> Writes the system as X = a X b + factor E. `a` stays unallocated unless it has that form, with coefficients whose
   !> Schur forms would be costly.
   subroutine read_stein(given, a, b, factor)
      type(problem), intent(in) :: given
      type(scalar), allocatable, intent(out) :: a(:, :), b(:, :)
      type(scalar), intent(out) :: factor
      type(scalar), pointer, contiguous :: left(:, :, :), right(:, :, :)
      type(scalar) :: scalars(2)
      integer :: stat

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
      allocate (b, source=right(:, :, 1), stat=stat)
      if (stat == 0) allocate (a(given%m, given%m), stat=stat)
      if (stat /= 0) return
      factor = 1/scalars(2)
      a(:, :) = -scalars(1)*factor*left(:, :, 1)
      if (.not. is_moderate(norm_of(a)**8)) deallocate (a)
   end subroutine read_stein

   !> Far from overflow and underflow.
   elemental logical function is_moderate(x)
      real(dp), intent(in) :: x
      is_moderate = x > 1.0e-100_dp .and. x < 1.0e100_dp
   end function is_moderate

end module starsylv_doubling

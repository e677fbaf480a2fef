!> Doubling for Stein's equation: each step takes its recurrence twice as far, by matrix products alone. It is much
!> faster than a Schur form where it converges soon, and gives way elsewhere.
module starsylv_doubling
   use starsylv_base, only: dp, eps, star_none
   use starsylv_tuning, only: doubling_orders
   use starsylv_context, only: call_context, with_team, interrupted
   use starsylv_verdict, only: error_bound, screening, safety, doubtful_error, unbounded
   use starsylv_scalar, only: abs1, is_hermitian, scale_by, one
   use starsylv_isolation, only: may_be_reducible
   use starsylv_dense, only: multiply, multiply_hermitian, take_adjoint, norm_of
   use starsylv_problem, only: problem, dense
   implicit none (type, external)
   private
   public :: squares, square_until_small, solve_by_doubling, is_moderate

   integer, parameter, public :: max_squarings = 18

   type :: matrix
      type(scalar), allocatable :: v(:, :)
   end type matrix

   !> The powers 2**j of both coefficients in X = A X (B x ... x B) + Q. Only the product of their scales is kept.
   type :: squares
      type(matrix) :: left(0:max_squarings), right(0:max_squarings)
      integer :: last = -1             !< the last j that the sum needs
      real(dp) :: growth = unbounded   !< about the sum of the norms of all powers, or unbounded if they gave up
   end type squares

contains

   !> The powers 0 are given. The others come before any sum, since their norms tell at little cost whether it
   !> converges, and how much it amplifies errors. B is the adjoint of A if `is_mirrored`.
   subroutine square_until_small(self, order, is_mirrored, most_squarings, most_growth, context)
      type(squares), intent(inout) :: self
      integer, intent(in) :: order, most_squarings
      logical, intent(in) :: is_mirrored
      real(dp), intent(in) :: most_growth
      type(call_context), intent(in) :: context
      real(dp) :: gain, growth, left_norm, right_norm
      integer :: j, stat

      growth = 1
      do j = 0, most_squarings
         left_norm = norm_of(self%left(j)%v)
         right_norm = left_norm
         if (.not. is_mirrored) right_norm = norm_of(self%right(j)%v)
         gain = left_norm*right_norm**order
         if (gain <= eps) exit
         growth = growth + 2**j*gain   ! this power stands for 2**j terms
         if (j == most_squarings .or. .not. growth <= most_growth) return
         if (interrupted(context)) return
         self%last = j
         if (gain**2 <= eps) exit
         allocate (self%left(j + 1)%v, mold=self%left(j)%v, stat=stat)
         if (stat == 0) allocate (self%right(j + 1)%v, mold=self%right(j)%v, stat=stat)
         if (stat /= 0) return
         if (.not. is_mirrored) then   ! or one side could overflow while the other underflows
            call scale_by(self%right(j)%v, -exponent(right_norm))
            call scale_by(self%left(j)%v, order*exponent(right_norm))
         end if
         call multiply(context, self%left(j)%v, self%left(j)%v, self%left(j + 1)%v)
         if (is_mirrored) then
            call take_adjoint(context, self%left(j + 1)%v, self%right(j + 1)%v)
         else
            call multiply(context, self%right(j)%v, self%right(j)%v, self%right(j + 1)%v)
         end if
      end do
      self%growth = growth
   end subroutine square_until_small

   !> Smith's method for Stein's equation X = A X B + Q: X is the sum of the A^k Q B^k. The method is not backward
   !> stable, so its solution must pass the screen even if no check is wanted. The growth is unbounded if this way does
   !> not apply, or gives up.
   subroutine solve_by_doubling(given, e, x, given_context, found)
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :)
      type(scalar), intent(out), contiguous :: x(:, :)
      type(call_context), intent(in) :: given_context
      type(screening), intent(out) :: found
      integer, parameter :: most_squarings = 12   ! more cost as much as the Schur form
      type(squares) :: powers
      type(scalar), allocatable :: residual(:, :), half(:, :)
      type(scalar) :: factor
      type(call_context) :: context
      real(dp) :: share, defect
      logical :: is_mirrored
      integer :: j, stat

      call read_stein(given, powers%left(0)%v, powers%right(0)%v, factor)
      if (.not. allocated(powers%left(0)%v)) return
      allocate (residual, half, mold=x, stat=stat)
      if (stat /= 0) return
      context = with_team(given_context, max(given%m, given%n))
      is_mirrored = given%m == given%n
      if (is_mirrored) call take_adjoint(context, powers%left(0)%v, half)
      if (is_mirrored) is_mirrored = all(powers%right(0)%v == half)
      share = min(1.0_dp, safety/min(given%m, given%n))   ! only 1 / n of a residual lies along the slowest mode
      call square_until_small(powers, 1, is_mirrored, most_squarings, doubtful_error/(eps*share), context)
      if (powers%growth == unbounded) return

      x = factor*e
      if (is_mirrored) is_mirrored = is_hermitian(x)
      residual(:, :) = x
      do j = powers%last, 0, -1
         if (interrupted(context, real(powers%last - j, dp)/(powers%last + 1))) return
         call add_term(j, x)
      end do
      residual(:, :) = residual - x
      call add_term(0, residual)
      defect = norm_of(residual)/norm_of(x)
      if (.not. is_moderate(norm_of(x))) return
      if (defect <= eps*(1 + norm_of(powers%left(0)%v)*norm_of(powers%right(0)%v))) then
         associate (worst => powers%growth*max(defect, eps))
            found = screening(powers%growth, error_bound(worst, worst*share))
         end associate
      end if

   contains

      subroutine add_term(j, total)
         integer, intent(in) :: j
         type(scalar), intent(inout) :: total(:, :)
         call multiply(context, powers%left(j)%v, x, half)
         if (is_mirrored) then
            call multiply_hermitian(context, half, powers%right(j)%v, total, "NN", one)
         else
            call multiply(context, half, powers%right(j)%v, total, add=one)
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

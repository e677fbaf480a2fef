!> What every solution of a Riccati equation must pass, whichever way found it: its closed loop is stable, its residual
!> in extra precision is at rounding level, and its error has a bound from the common verdict.
module starsylv_certificate
   use starsylv_base, only: dp, int64, eps, status_out_of_memory, status_success, status_ill_conditioned
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, to_complex
   use starsylv_verdict, only: demands, error_bound, safety, unbounded, warning_error
   use starsylv_plant, only: plant
   use starsylv_plant_units, only: units
   use starsylv_modes, only: margin_of
   use starsylv_riccati_residual, only: iterate, riccati_operator, evaluate, advance, relative_residual, gain_change, &
      rounding_change, constant_term
   use starsylv_closed_loop, only: linearization, solve_linearized, find_poles, is_harmless, relative_size, &
      step_solver
   use starsylv_scalar, only: abs1, fill_random
   use starsylv_own_driver, only: as_linear_system, judge_nonlinear
   implicit none (type, external)
   private
   public :: solution, last_step, certify, accept, holds_to_rounding

   !> It exists once x is allocated.
   type :: solution
      type(scalar), allocatable :: x(:, :, :), gain(:, :, :)
      type(scaled), allocatable :: poles(:)   !< if they are wanted
      real(dp) :: error = unbounded           !< a bound on the relative error of each X_j
      logical :: is_in_doubt = .false.        !< whether the verdict is a warning
      logical :: is_on_boundary = .false.     !< whether `pole` is, to rounding
      type(scaled) :: pole
      logical :: is_final = .false.           !< if not, another start might do better
   end type solution

   !> What Newton's method knows of its last step, which is not yet added to X.
   type :: last_step
      type(scalar), allocatable :: d(:, :, :), shift(:, :, :)   !< of X and of the gain
      real(dp) :: change = unbounded       !< its relative size
      real(dp) :: error = 0                !< a bound on its own relative error
      logical :: has_converged = .false.   !< whether the next would be far smaller
   end type last_step

   !> The residual of a solution may be this many times the effect of rounding, which is a few eps.
   real(dp), parameter :: rounding_level = 2.0_dp**12*eps
   !> Below this relative step, the verdict's refinement takes over, which keeps the Schur form.
   real(dp), parameter, public :: small_step = 1.0e-8_dp
   !> No pole further from the boundary is said to be on it, however sensitive it is.
   real(dp), parameter :: near_boundary = 1.0e-4_dp

contains

   logical function holds_to_rounding(p, it, loop, balanced)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      type(scalar), intent(in) :: loop(:, :, :)
      type(units), intent(in) :: balanced
      holds_to_rounding = relative_residual(p, it, loop, balanced) <= rounding_level
   end function holds_to_rounding

   subroutine accept(it, error, found)
      type(iterate), intent(inout) :: it
      real(dp), intent(in) :: error
      type(solution), intent(inout) :: found
      call move_alloc(it%x, found%x)
      call move_alloc(it%gain, found%gain)
      found%error = error
   end subroutine accept

   !> `it` is evaluated, and `linear` is its closed loop, factored and stable. A failure leaves `found` without an x.
   subroutine certify(p, balanced, it, linear, step, wanted, context, found, info)
      type(plant), intent(in), target :: p
      type(units), intent(in) :: balanced
      type(iterate), intent(inout), target :: it
      type(linearization), intent(in), target :: linear
      type(last_step), intent(in) :: step
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(solution), intent(out) :: found
      integer, intent(out) :: info
      type(scalar), allocatable :: e(:, :, :), x(:, :, :), shift(:, :, :)
      real(dp) :: sensitivity, error, moved
      logical :: holds

      allocate (e, x, mold=it%x, stat=info)
      if (info == 0) allocate (shift, mold=it%gain, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call rounding_change(p, it, 0, context, e, info)
      if (info == status_success) call solve_linearized(linear, e, context, x, error, info)
      if (info /= status_success) return
      x(:, :, :) = safety*x
      sensitivity = relative_size(p, it%x, linear, x)
      holds = holds_to_rounding(p, it, linear%loop, balanced)

      found%pole = linear%pole
      if (is_near_boundary(p, balanced, linear, step%has_converged)) then
         call gain_change(p, it, linear%loop, x, context, shift, info)
         if (info == status_success) call test_margin(shift)
         if (.not. (step%has_converged .or. found%is_on_boundary) .and. info == status_success) then
            shift(:, :, :) = 2*step%shift   ! steps that halve have as far to go again
            call test_margin(shift)
         end if
         if (info /= status_success) return
      end if

      if (step%has_converged) then
         it%gain(:, :, :) = it%gain + step%shift
         call advance(it, step%d, context)
      end if
      moved = 0
      if (found%is_on_boundary .and. step%has_converged) then
         error = max(safety*max(step%change, eps), sensitivity)
      else if (found%is_on_boundary) then   ! the sensitivity doubles as the step halves, until the two meet
         error = safety*max(step%change, sqrt(step%change*sensitivity))
      else if (step%has_converged) then
         call judge(error, moved)
      else
         error = max(safety*step%change, sensitivity)
      end if
      if (info /= status_success) return

      if (step%has_converged .and. .not. (holds .and. max(step%change, moved) <= small_step)) then
         shift(:, :, :) = it%gain
         call evaluate(p, it, .false., context, info)
         if (info /= status_success) return
         holds = holds_to_rounding(p, it, linear%loop, balanced)
         it%gain(:, :, :) = shift
      end if
      if (.not. holds .or. (error >= 1 .and. .not. step%has_converged)) return
      found%is_in_doubt = found%is_on_boundary .or. error > warning_error
      found%is_final = step%has_converged .or. (found%is_on_boundary .and. error <= warning_error)
      call accept(it, error, found)

   contains

      !> The pole is on the boundary if this change of the gain, with its own rounding, moves it by half its margin.
      subroutine test_margin(change)
         type(scalar), intent(inout), contiguous :: change(:, :, :)
         type(scalar), allocatable :: noise(:, :, :)
         type(scaled), allocatable :: poles(:)

         allocate (noise, mold=change, stat=info)
         if (info == 0) allocate (poles(p%n), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call fill_random(noise, size(noise, kind=int64))
         change = change + eps*noise*it%gain
         if (is_harmless(p, linear, change)) return
         change = it%gain + change
         call find_poles(p, change, context, poles, info)
         if (info /= status_success) return
         found%is_on_boundary = .not. abs(minval(margin_of(poles, p%discrete)) - linear%margin) < linear%margin/2
      end subroutine test_margin

      !> The common verdict, which refines X if it is in doubt. `moved` is the size of that correction.
      subroutine judge(error, moved)
         real(dp), intent(out) :: error, moved
         type(riccati_operator) :: system
         type(error_bound) :: bound

         x(:, :, :) = it%x
         call constant_term(p, it%gain, context, e, info)
         if (info == status_success) call as_linear_system(linear%given, .false., system%linear_system, info)
         if (info /= status_success) return
         system%p => p
         system%is_linear = .false.
         system%solution => it
         bound = error_bound(min(max(step%change, sensitivity, eps), 0.5_dp), step%change)
         if (sensitivity > small_step) bound = error_bound()
         call judge_nonlinear(system, step_solver(linear=linear), e, x, bound, wanted, context, error, info)
         if (info > status_ill_conditioned) return
         info = status_success
         e(:, :, :) = x - it%x
         moved = relative_size(p, it%x, linear, e)
         where (e /= 0) e = e - it%tail
         if (moved > 100*eps) then   ! a smaller change is mostly the rounding of X, which a cheap input would magnify
            call gain_change(p, it, linear%loop, e, context, shift, info)
            it%gain(:, :, :) = it%gain + shift
         end if
         call advance(it, e, context)
      end subroutine judge

   end subroutine certify

   !> In continuous time the measure is the pole itself, or the fastest rate of the open loop. The balanced units of a
   !> cheap input exaggerate that rate. So for a pole that `is_settled`, only what no units can change is counted.
   logical function is_near_boundary(p, balanced, linear, is_settled)
      type(plant), intent(in) :: p
      type(units), intent(in) :: balanced
      type(linearization), intent(in) :: linear
      logical, intent(in) :: is_settled
      real(dp), allocatable :: rates(:)
      real(dp) :: rate
      integer :: i

      rate = 1
      if (.not. p%discrete) then
         rate = abs(to_complex(linear%pole))
         do i = 1, p%n
            rates = abs1(p%ab(:, i, 1))/balanced%rows(:, 1)*balanced%states(i, 1)
            if (is_settled) rates = sqrt(rates*(abs1(p%ab(i, :p%n, 1))/balanced%rows(i, 1)*balanced%states(:, 1)))
            rate = max(rate, maxval(rates))
         end do
      end if
      is_near_boundary = linear%margin <= near_boundary*rate
   end function is_near_boundary

end module starsylv_certificate

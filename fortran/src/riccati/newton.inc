!> Newton's method for a Riccati equation, with residuals in extra precision. Each step solves the Lyapunov equation of
!> the closed loop. It only finds candidates: certificate.inc decides whether one is a solution.
module starsylv_newton
   use starsylv_base, only: dp, eps, status_out_of_memory, status_success, status_singular, status_unstable, &
      status_overflow, status_no_convergence, status_invalid_argument, status_cancelled
   use starsylv_context, only: call_context, interrupted
   use starsylv_verdict, only: demands, screening, passes_screen, safety, doubtful_error, warning_error
   use starsylv_plant, only: plant
   use starsylv_plant_units, only: units
   use starsylv_riccati_residual, only: iterate, start_iterate, evaluate, advance, gain_change, to_linear_form
   use starsylv_closed_loop, only: linearization, linearize, factor_if_stable, solve_linearized, is_harmless, &
      largest_norm, relative_size, harmless_share
   use starsylv_certificate, only: solution, last_step, certify, accept, holds_to_rounding, small_step
   use starsylv_scalar, only: set_identity
   use starsylv_own_driver, only: solve_by_doubling, norm_of
   implicit none (type, external)
   private
   public :: newton, forgive

   !> From a poor start, or towards a pole on the boundary, a step only halves the error. Steps that are small and still
   !> no shorter than an earlier one are noise.
   integer, parameter :: max_steps = 120, max_setbacks = 5
   !> Steps that halve go on until they are this small, beside X.
   real(dp), parameter :: near_limit = 1.0e-11_dp

   !> How the iteration has gone.
   type :: course
      real(dp) :: length = huge(eps), shortest = huge(eps)   !< of the last step, and of any
      integer :: setbacks = 0
      logical :: is_halving = .false., may_stride = .true.
      real(dp) :: stride = 1   !< the multiple of the last step that was taken
   end type course

contains

   !> A numerical failure of one attempt only means that it has found nothing.
   pure subroutine forgive(info)
      integer, intent(inout) :: info
      if (any(info == [status_singular, status_unstable, status_overflow, status_no_convergence, &
                       status_invalid_argument])) info = status_success
   end subroutine forgive

   !> `it` is the start. If its gain `is_imposed`, the first step finds the cost of that feedback. If the steps do not
   !> converge, the candidate is the iterate with the shortest one.
   subroutine newton(p, balanced, it, is_imposed, wanted, context, found, info)
      type(plant), intent(in), target :: p
      type(units), intent(in) :: balanced
      type(iterate), intent(inout), target :: it
      logical, intent(in) :: is_imposed
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(solution), intent(out) :: found
      integer, intent(out) :: info
      type(linearization), target :: linear
      type(last_step) :: step
      type(iterate) :: best
      type(course) :: so_far
      integer :: count
      logical :: is_damped

      allocate (step%d, mold=it%x, stat=info)
      if (info == 0) allocate (step%shift, mold=it%gain, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success .and. is_imposed) then
         call impose_gain()
         if (info == status_success) call find_step(p, it, linear, context, step, info)
         if (info == status_success) call advance(it, step%d, context)
      end if
      do count = 1, max_steps
         if (info == status_success) call improve_gain(p, it, is_imposed .or. count > 1, context, is_damped, info)
         if (info == status_success) call linearize(p, balanced, it%gain, context, linear, info)
         if (info == status_success .and. count == 1 .and. .not. wanted%estimate) then
            call finish_by_doubling(p, balanced, it, linear, step, context, found, info)
            if (allocated(found%x)) return
         end if
         if (info == status_success) call find_step(p, it, linear, context, step, info)
         if (info /= status_success .and. so_far%stride > 1) then   ! the long step has crossed the boundary
            call forgive(info)
            call copy_iterate(best, it)
            so_far = course(may_stride=.false.)
            cycle
         end if
         if (info == status_success .and. is_damped) then
            call advance(it, step%d, context)
            cycle
         end if
         if (info == status_success) call test_convergence(p, it, linear, so_far%setbacks >= max_setbacks, context, &
                                                           step, info)
         if (info /= status_success) exit
         call follow(so_far, largest_norm(step%d), step%change)
         if (step%has_converged .or. (so_far%is_halving .and. step%change <= near_limit)) then
            call certify(p, balanced, it, linear, step, wanted, context, found, info)
            if (allocated(found%x) .or. step%has_converged) exit
         end if
         if (so_far%length == so_far%shortest .and. info == status_success) then
            if (.not. allocated(best%x)) call start_iterate(p, it%x, best, info)
            if (info == status_success) call copy_iterate(it, best)
         end if
         if (so_far%setbacks > 2*max_setbacks) exit
         step%d(:, :, :) = so_far%stride*step%d
         call advance(it, step%d, context)
      end do
      call forgive(info)
      if (allocated(found%x) .or. .not. allocated(best%x) .or. info /= status_success) return

      call copy_iterate(best, it)
      call impose_gain()
      if (info == status_success) call find_step(p, it, linear, context, step, info)
      if (info == status_success) call certify(p, balanced, it, linear, step, wanted, context, found, info)
      call forgive(info)

   contains

      subroutine impose_gain()
         call evaluate(p, it, .true., context, info)
         if (info == status_success) call linearize(p, balanced, it%gain, context, linear, info)
      end subroutine impose_gain

   end subroutine newton

   !> Evaluates X, with the gain that is best for it. In continuous time and for a cheap input that may be far larger
   !> than the optimal one, and rounding would then lose the slow poles. Any gain on the way there from one that
   !> `is_stable` is stable too, and costs less. So its growth is limited.
   subroutine improve_gain(p, it, is_stable, context, is_damped, info)
      type(plant), intent(in) :: p
      type(iterate), intent(inout) :: it
      logical, intent(in) :: is_stable
      type(call_context), intent(in) :: context
      logical, intent(out) :: is_damped
      integer, intent(out) :: info
      real(dp), parameter :: max_growth = 64
      type(scalar), allocatable :: before(:, :, :)
      real(dp) :: share

      is_damped = .false.
      info = status_success
      if (is_stable .and. .not. p%discrete) allocate (before, source=it%gain, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call evaluate(p, it, .false., context, info)
      if (info /= status_success .or. .not. allocated(before)) return
      share = max_growth*largest_norm(before)/largest_norm(it%gain)
      is_damped = share > 0 .and. share < 1
      if (.not. is_damped) return
      it%gain(:, :, :) = before + share*(it%gain - before)
      call evaluate(p, it, .true., context, info)
   end subroutine improve_gain

   !> Notes a step of this length, and chooses how many times it is taken. Towards a pole on the boundary each step is
   !> half of the error, and twice the step would end nearly on the boundary (Guo and Lancaster). So a little less is
   !> taken.
   pure subroutine follow(self, length, change)
      type(course), intent(inout) :: self
      real(dp), intent(in) :: length, change
      real(dp), parameter :: long_stride = 2 - 1/32.0_dp

      self%is_halving = abs(length/(self%length*(1 - self%stride/2)) - 1) < 0.1_dp .and. change < harmless_share
      self%length = length
      if (length < self%shortest) then
         self%shortest = length
         self%setbacks = 0
      else if (change < harmless_share) then
         self%setbacks = self%setbacks + 1
      end if
      self%stride = merge(long_stride, 1.0_dp, self%is_halving .and. self%may_stride .and. self%setbacks == 0)
   end subroutine follow

   pure subroutine copy_iterate(from, to)
      type(iterate), intent(in) :: from
      type(iterate), intent(inout) :: to
      to%x(:, :, :) = from%x
      to%tail(:, :, :) = from%tail
      to%gain(:, :, :) = from%gain
   end subroutine copy_iterate

   subroutine find_step(p, it, linear, context, step, info)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      type(linearization), intent(inout), target :: linear
      type(call_context), intent(in) :: context
      type(last_step), intent(inout) :: step
      integer, intent(out) :: info
      type(scalar), allocatable :: e(:, :, :)

      step%has_converged = .false.
      allocate (e, source=it%residual, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call to_linear_form(p, e, context, info)
      if (info == status_success) call factor_if_stable(p, context, linear, info)
      if (info == status_success) call solve_linearized(linear, e, context, step%d, step%error, info)
      if (interrupted(context)) info = status_cancelled
      if (info /= status_success) return
      step%change = relative_size(p, it%x, linear, step%d)
      call gain_change(p, it, linear%loop, step%d, context, step%shift, info)
   end subroutine find_step

   !> A small step ends the iteration if the next would be far smaller. Norms may show that. Otherwise the next step is
   !> found, with the same closed loop. An iteration that `is_stuck` in noise needs no small step.
   subroutine test_convergence(p, it, linear, is_stuck, context, step, info)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      type(linearization), intent(in), target :: linear
      logical, intent(in) :: is_stuck
      type(call_context), intent(in) :: context
      type(last_step), intent(inout) :: step
      integer, intent(out) :: info
      !> In continuous time a cheap input makes the gain change far more than X does.
      real(dp), parameter :: settled_gain = 1.0e-3_dp
      type(scalar), allocatable :: e(:, :, :), next(:, :, :)
      real(dp) :: error

      info = status_success
      if (step%change > merge(harmless_share, small_step, is_stuck)) return
      step%has_converged = is_harmless(p, linear, step%shift) .and. step%error < harmless_share
      if (step%has_converged) return
      if (.not. p%discrete .and. largest_norm(step%shift) > settled_gain*largest_norm(it%gain)) return
      step%has_converged = step%change <= eps
      if (step%has_converged) return
      allocate (e, next, mold=it%x, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call gain_change(p, it, linear%loop, step%d, context, step%shift, info, e)
      if (info == status_success) call to_linear_form(p, e, context, info)
      if (info == status_success) call solve_linearized(linear, e, context, next, error, info)
      if (info == status_success) step%has_converged = largest_norm(next) <= harmless_share*largest_norm(step%d)
   end subroutine test_convergence

   !> The certificate without a Schur form. Doubling converges only for a stable loop, and passes the screen only if it
   !> is well-conditioned. Then one step is enough, if both it and the effect of rounding the data are tiny.
   subroutine finish_by_doubling(p, balanced, it, linear, step, context, found, info)
      type(plant), intent(in) :: p
      type(units), intent(in) :: balanced
      type(iterate), intent(inout) :: it
      type(linearization), intent(in) :: linear
      type(last_step), intent(inout) :: step
      type(call_context), intent(in) :: context
      type(solution), intent(inout) :: found
      integer, intent(out) :: info
      type(scalar), allocatable :: e(:, :, :)
      type(screening) :: screened
      real(dp) :: change, size_of_x, sensitivity, reach, spread_of_e

      info = status_success
      if (.not. p%discrete .or. p%r > 1 .or. p%blur > 0 .or. allocated(linear%scales)) return
      allocate (e, source=it%residual, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call to_linear_form(p, e, context, info)
      if (info /= status_success) return
      call solve_by_doubling(linear%given, e(:, :, 1), step%d(:, :, 1), context, screened)
      if (.not. passes_screen(screened, demands())) return
      size_of_x = largest_norm(it%x)
      change = largest_norm(step%d)/size_of_x
      spread_of_e = 1
      if (allocated(p%e)) spread_of_e = norm_of(p%inverse_e)
      associate (feedback => (1 + largest_norm(it%gain))*spread_of_e, loop => largest_norm(linear%a))
         associate (terms => largest_norm(p%ab)*feedback)
            sensitivity = terms*loop + eps*terms**2 + largest_norm(p%cost)*feedback**2/size_of_x
         end associate
         if (allocated(p%e)) sensitivity = sensitivity + largest_norm(p%e)*spread_of_e
         sensitivity = eps*screened%growth*sensitivity
         if (change > doubtful_error .or. safety*sensitivity > warning_error) return
         ! A relative change of X changes the closed loop `reach` times as much.
         call set_identity(e(:, :, 1))
         call gain_change(p, it, e, e, context, step%shift, info)
         reach = size_of_x*largest_norm(p%ab(:, p%n + 1:, :))*largest_norm(step%shift)
      end associate
      if (info /= status_success .or. .not. screened%growth*reach*max(change, sensitivity) <= harmless_share) return
      if (.not. holds_to_rounding(p, it, linear%loop, balanced)) return
      call gain_change(p, it, linear%loop, step%d, context, step%shift, info)
      if (info /= status_success) return
      it%gain(:, :, :) = it%gain + step%shift
      call advance(it, step%d, context)
      found%is_final = .true.
      call accept(it, safety*max(change, sensitivity), found)
   end subroutine finish_by_doubling

end module starsylv_newton

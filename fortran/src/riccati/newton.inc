!> Newton's method for a Riccati equation, with residuals in extra precision. Each step solves the Lyapunov equation of
!> the closed loop, whose Schur form also shows that the loop is stable. The last one goes before the common verdict.
module starsylv_newton
   use starsylv_base, only: dp, int64, eps, status_success, status_ill_conditioned, status_singular, status_unstable, &
      status_overflow, status_no_convergence, status_invalid_argument, status_cancelled
   use starsylv_context, only: call_context, interrupted
   use starsylv_scaled, only: scaled, to_complex, log2_modulus
   use starsylv_verdict, only: verdict, demands, error_bound, screening, safety, doubtful_error, warning_error, &
      is_accepted => passes_screen
   use starsylv_stability, only: pose_lyapunov, check_stability, instability
   use starsylv_plant, only: plant
   use starsylv_riccati_residual, only: iterate, riccati_operator, evaluate, advance, gain_change, closed_loop, &
      rounding_change, constant_term, over
   use starsylv_own_driver, only: problem, factorization, factorize, solve_again, as_linear_system, is_in_doubt, &
      judge_by_inverses, amplification_of, adjoint_copy, fill_random, times, norm_of, is_singular, adjoint_of, &
      solve_by_doubling
   use starsylv_product_eigenvalues, only: product_eigenvalues
   implicit none (type, external)
   private
   public :: run, newton, find_poles

   !> How a run ends. If it has `stalled`, its iterates were stable until a pole came within rounding of the boundary,
   !> or crossed it.
   integer, parameter, public :: never_stable = 0, stalled = 1, converged = 2

   type :: run
      integer :: ending = never_stable
      type(iterate) :: last              !< with a stable closed loop
      real(dp) :: error = huge(eps)      !< a bound on the relative error of each X_j
      real(dp) :: shrinkage = huge(eps)  !< the last step beside the largest iterate
      integer :: outcome = status_success   !< of the verdict, if it has converged
      logical :: met_singular_weight = .false.
   end type run

   type :: linearization
      type(scalar), allocatable :: loop(:, :, :), turned(:, :, :), masses(:, :, :), adjoints(:, :, :, :)
      type(problem) :: given
      type(factorization) :: factors
      real(dp) :: margin = 0   !< of the least stable pole
   end type linearization

   !> From a poor start, or towards a pole on the boundary, a step only halves the error.
   integer, parameter :: max_steps = 120, max_setbacks = 5
   !> Below this relative step, the verdict's refinement takes over, which keeps the Schur form.
   real(dp), parameter :: small_step = 1.0e-8_dp
   !> A change of the closed loop is harmless if it uses up at most this share of the margin.
   real(dp), parameter :: harmless_share = 0.01_dp

contains

   !> `it` is the start. If its gain `is_imposed`, the first step finds the cost of that feedback.
   subroutine newton(p, it, is_imposed, wanted, context, found, info)
      type(plant), intent(in), target :: p
      type(iterate), intent(inout), target :: it
      logical, intent(in) :: is_imposed
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(run), intent(out) :: found
      integer, intent(out) :: info
      type(linearization), target :: now
      type(scalar), allocatable :: d(:, :, :), shift(:, :, :)
      type(verdict) :: solved
      real(dp) :: margin_before, change, sensitivity, top, shortest, widest_margin
      integer :: step, setbacks

      allocate (d, mold=it%x)
      top = 0
      widest_margin = 0
      shortest = huge(eps)
      setbacks = 0
      do step = 1, max_steps
         margin_before = now%margin
         call evaluate(p, it, is_imposed .and. step == 1, context, info)
         found%met_singular_weight = info == status_overflow
         if (info == status_success) call pose(p, it%gain, context, now, info)
         if (info == status_success .and. step == 1 .and. .not. is_imposed) then
            if (passes_screen(p, it, now, wanted, context, found)) exit
         end if
         if (info == status_success) call factor_if_stable(p, context, now, info)
         if (info == status_success) call solve_linearized(now, -it%residual, step > 1, context, d, solved, info)
         if (interrupted(context)) info = status_cancelled
         if (info /= status_success) exit
         if (is_imposed .and. step == 1) then
            call advance(it, d, context)
            cycle
         end if
         change = relative_size(p, it, now, d)
         top = max(top, total_norm(it%x))
         widest_margin = max(widest_margin, now%margin)
         if (total_norm(d) < shortest) then
            found = run(stalled, it, safety*change, total_norm(d)/max(top, tiny(eps)))
            shortest = total_norm(d)
            setbacks = 0
         else
            setbacks = setbacks + 1
         end if
         shift = gain_change(p, it, now%loop, d, context)
         call advance(it, d, context)
         if (change > small_step .and. (setbacks < max_setbacks .or. change > harmless_share)) cycle
         if (.not. (abs(now%margin - margin_before) <= harmless_share*now%margin .or. &
                    (is_harmless(p, now, shift, context) .and. solved%error < harmless_share))) cycle
         it%gain = it%gain + shift
         call conclude(p, it, now, error_bound(max(change, solved%error), change), wanted, context, found, &
                       sensitivity, info)
         ! Unless a pole has been on its way to the boundary, it is X itself that rounding leaves open.
         if (found%ending == stalled .and. now%margin > harmless_share*widest_margin) then
            found%error = max(found%error, sensitivity)
            found%shrinkage = max(found%shrinkage, sensitivity)
         end if
         exit
      end do
      if (any(info == [status_singular, status_unstable, status_overflow, status_no_convergence, &
                       status_invalid_argument])) info = status_success
   end subroutine newton

   !> The Lyapunov equation of the closed loop.
   subroutine pose(p, gain, context, now, info)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(linearization), intent(out), target :: now
      integer, intent(out) :: info
      integer :: j

      now%loop = closed_loop(p, gain, context)
      allocate (now%turned, mold=now%loop)
      if (allocated(p%e)) allocate (now%masses, mold=p%e)
      do j = 1, p%r
         call adjoint_copy(now%loop(:, :, j), now%turned(:, :, j), .true.)
         if (allocated(p%e)) call adjoint_copy(p%e(:, :, j), now%masses(:, :, j), .true.)
      end do
      call pose_lyapunov(now%turned, p%discrete, now%adjoints, now%given, info, now%masses)
   end subroutine pose

   !> The cheap way to finish, without a Schur form. Doubling converges only for a stable loop, and succeeds only if it
   !> is well-conditioned. Then one step is enough, if both it and the effect of rounding the data are tiny.
   logical function passes_screen(p, it, now, wanted, context, found) result(passes)
      type(plant), intent(in) :: p
      type(iterate), intent(inout) :: it
      type(linearization), intent(in) :: now
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(run), intent(inout) :: found
      type(scalar), allocatable :: d(:, :, :)
      type(screening) :: screened
      real(dp) :: amplification, change, size_of_x, sensitivity, reach

      allocate (d, mold=it%x)
      passes = .not. wanted%estimate
      if (passes) call solve_by_doubling(now%given, -it%residual(:, :, 1), d(:, :, 1), context, screened)
      passes = is_accepted(screened, demands())
      amplification = screened%growth
      if (.not. passes) return
      size_of_x = total_norm(it%x)
      change = total_norm(d)/size_of_x
      associate (terms => total_norm(p%ab)*(1 + total_norm(it%gain)), b => p%ab(:, p%n + 1:, 1))
         sensitivity = eps*amplification*(terms*total_norm(now%loop) + eps*terms**2 + &
                                          total_norm(p%cost)*(1 + total_norm(it%gain))**2/size_of_x)
         ! A relative change of X changes the closed loop so many times as much.
         reach = size_of_x*norm_of(b)*norm_of(over(context, it%weight(:, :, 1), adjoint_of(b)))
      end associate
      passes = change <= doubtful_error .and. safety*sensitivity <= warning_error .and. &
               amplification*reach*max(change, sensitivity) <= harmless_share
      if (passes) passes = .not. is_singular(context, it%weight(:, :, 1))
      if (.not. passes) return
      it%gain = it%gain + gain_change(p, it, now%loop, d, context)
      call advance(it, d, context)
      found = run(converged, it, safety*max(change, sensitivity), 0.0_dp)
   end function passes_screen

   !> It fails with status_unstable unless the closed loop is stable, and would stay so if its entries were rounded.
   subroutine factor_if_stable(p, context, now, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(linearization), intent(inout), target :: now
      integer, intent(out) :: info
      type(verdict) :: finding
      logical :: looks_stable

      call factorize(now%factors, now%given, context, info)
      if (info == status_success) call check_stability(now%factors, now%given, p%discrete, .true., context, &
                                                       looks_stable, finding, info)
      if (info == status_success .and. looks_stable) now%margin = margin_of(finding%lambda, p%discrete)
   end subroutine factor_if_stable

   real(dp) function margin_of(pole, discrete) result(margin)
      type(scaled), intent(in) :: pole
      logical, intent(in) :: discrete
      if (discrete) margin = min(1.0_dp, -log2_modulus(pole))
      if (.not. discrete) margin = -real(to_complex(pole), dp)
   end function margin_of

   !> A step needs few digits, so it is refined only if asked `carefully`, or if the factors are in doubt.
   subroutine solve_linearized(now, e, carefully, context, d, solved, info)
      type(linearization), intent(in), target :: now
      type(scalar), intent(in), contiguous :: e(:, :, :)
      logical, intent(in) :: carefully
      type(call_context), intent(in) :: context
      type(scalar), intent(out), contiguous :: d(:, :, :)
      type(verdict), intent(out) :: solved
      integer, intent(out) :: info

      call solve_again(now%factors, now%given, e, d, .false., .false., &
                       demands(check=carefully .or. is_in_doubt(now%factors)), context, solved, info)
      if (info == status_ill_conditioned .or. (info == status_overflow .and. all(d == 0))) info = status_success
   end subroutine solve_linearized

   real(dp) function total_norm(stack)
      type(scalar), intent(in) :: stack(:, :, :)
      integer :: j
      total_norm = maxval([(norm_of(stack(:, :, j)), j=1, size(stack, 3))])
   end function total_norm

   !> The largest |d_j| / |X_j|. An X_j that vanishes is measured by the rounding errors of the others, and of Q.
   real(dp) function relative_size(p, it, now, d)
      type(plant), intent(in) :: p
      type(iterate), intent(in) :: it
      type(linearization), intent(in) :: now
      type(scalar), intent(in) :: d(:, :, :)
      real(dp) :: floor, gain
      integer :: j

      gain = total_norm(now%loop)
      if (p%discrete) gain = max(gain, 1.0_dp)**2
      if (allocated(p%e)) gain = gain*max(total_norm(p%e), 1.0_dp)**2
      floor = max(eps*max(total_norm(it%x), total_norm(p%cost(:p%n, :p%n, :))/gain), tiny(eps))
      relative_size = maxval([(norm_of(d(:, :, j))/max(norm_of(it%x(:, :, j)), floor), j=1, p%r)])
   end function relative_size

   !> A screen by norms alone: whether a change of the gain is too small to bring a pole near the boundary.
   logical function is_harmless(p, now, shift, context)
      type(plant), intent(in) :: p
      type(linearization), intent(in) :: now
      type(scalar), intent(in) :: shift(:, :, :)
      type(call_context), intent(in) :: context
      integer :: j

      is_harmless = .false.
      if (allocated(p%e)) return
      do j = 1, p%r
         if (amplification_of(now%factors)*norm_of(times(context, p%ab(:, p%n + 1:, j), shift(:, :, j))) > &
             harmless_share*norm_of(now%loop(:, :, j))) return
      end do
      is_harmless = .true.
   end function is_harmless

   !> The run has converged, unless rounding the data could move a pole to the boundary or make the weight singular.
   subroutine conclude(p, it, now, bound, wanted, context, found, sensitivity, info)
      type(plant), intent(in), target :: p
      type(iterate), intent(inout), target :: it
      type(linearization), intent(in), target :: now
      type(error_bound), intent(in) :: bound
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(run), intent(inout) :: found
      real(dp), intent(out) :: sensitivity
      integer, intent(out) :: info
      type(scalar), allocatable, target :: e(:, :, :), x(:, :, :)
      type(scalar), allocatable :: shift(:, :, :)
      type(riccati_operator) :: system
      type(error_bound) :: both
      type(verdict) :: solved
      integer :: j

      info = status_success
      sensitivity = huge(eps)
      if (p%discrete) found%met_singular_weight = any([(is_singular(context, it%weight(:, :, j)), j=1, p%r)])
      if (found%met_singular_weight) found%ending = never_stable
      if (found%met_singular_weight) return

      allocate (x, mold=it%x)
      call solve_linearized(now, safety*rounding_change(p, it, 0, context), .false., context, x, solved, info)
      if (info /= status_success) return
      sensitivity = relative_size(p, it, now, x)
      allocate (shift, mold=it%gain)
      call fill_random(shift, size(shift, kind=int64))
      shift = eps*shift*it%gain + gain_change(p, it, now%loop, x, context)
      if (.not. is_harmless(p, now, shift, context)) then
         if (.not. keeps_margin(p, now, it%gain + shift, context)) return
      end if

      x = it%x
      e = constant_term(p, it%gain, context)
      call as_linear_system(now%given, .false., system%linear_system, info)
      system%p => p
      system%is_linear = .false.
      system%solution => it
      both = error_bound(min(max(bound%worst, sensitivity), 0.5_dp), bound%likely)
      if (sensitivity > small_step) both = error_bound()
      if (info == status_success) call judge_by_inverses(now%factors, now%given, system, e, x, both, wanted, context, &
                                                         found%error, info)
      if (info > status_ill_conditioned) return
      if (relative_size(p, it, now, x - it%x) > 100*eps) then
         it%gain = it%gain + gain_change(p, it, now%loop, x - it%x, context)
      end if
      it%x = x
      found = run(converged, it, found%error, 0.0_dp, info)
      info = status_success
   end subroutine conclude

   logical function keeps_margin(p, now, gain, context)
      type(plant), intent(in) :: p
      type(linearization), intent(in) :: now
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(scaled), allocatable :: poles(:)
      integer :: info

      allocate (poles(p%n))
      call find_poles(p, gain, context, poles, info)
      keeps_margin = info == status_success
      if (.not. keeps_margin) return
      keeps_margin = abs(margin_of(poles(maxloc(instability(poles, p%discrete), 1)), p%discrete) - now%margin) < &
         now%margin/2
   end function keeps_margin

   !> The eigenvalues of the closed loop: of its pencil with E, or of its product over a period.
   subroutine find_poles(p, gain, context, poles, info)
      type(plant), intent(in) :: p
      type(scalar), intent(in) :: gain(:, :, :)
      type(call_context), intent(in) :: context
      type(scaled), intent(out) :: poles(:)
      integer, intent(out) :: info
      type(scalar), allocatable :: factors(:, :, :)
      integer :: j

      factors = closed_loop(p, gain, context)
      if (allocated(p%e)) then
         factors = reshape([factors, p%e], [p%n, p%n, 2])
         call product_eigenvalues(factors, [1, -1], .false., poles, context, info)
      else
         call product_eigenvalues(factors, [(1, j=1, p%r)], .false., poles, context, info)
      end if
   end subroutine find_poles

end module starsylv_newton

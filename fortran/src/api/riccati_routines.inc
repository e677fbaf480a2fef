!> The public routines for Riccati equations, for one field. Each finds the stabilizing solution X, and on request the
!> gain of u = -gain x, the poles of the closed loop, and a bound on the error. On failure X is NaN. With
!> `dual`, the arguments are the A, C, W and V of a filter, and the closed loop is A - gain C.
module starsylv_riccati_routines
   use starsylv_base, only: dp, is_set, star_none, status_invalid_argument
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled
   use starsylv_riccati_finding, only: riccati_options, riccati_finding, not_finite
   use starsylv_reports, only: solver_status, riccati_report, check_shape, check_sizes
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_riccati, only: solve_riccati
   use starsylv_arguments, only: held_stack, hold, check_finite, not_a_number
   use starsylv_single_solves, only: to_demands
   use starsylv_own_driver, only: dense
   implicit none (type, external)
   private
   public :: solve_continuous_are, solve_discrete_are, solve_periodic_are, solve_stacks

   interface solve_continuous_are
      module procedure continuous_riccati
   end interface solve_continuous_are
   interface solve_discrete_are
      module procedure discrete_riccati
   end interface solve_discrete_are
   interface solve_periodic_are
      module procedure periodic_riccati
   end interface solve_periodic_are

contains

   !> A^H X E + E^H X A - (E^H X B + S) R^-1 (B^H X E + S^H) + Q = 0
   subroutine continuous_riccati(a, b, q, r, x, status, e, s, balanced, gain, poles, forward_error, check, progress, &
                                 dual)
      type(scalar), intent(in), target :: a(:, :), b(:, :), q(:, :), r(:, :)
      type(scalar), intent(inout) :: x(:, :)
      type(solver_status), intent(out) :: status
      type(scalar), intent(in), target, optional :: e(:, :), s(:, :)
      logical, intent(in), optional :: balanced, check, dual
      type(scalar), intent(out), optional :: gain(:, :)
      type(scaled), intent(out), optional :: poles(:)
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      call solve_one(.false., a, b, q, r, x, status, e, s, balanced, gain, poles, forward_error, check, progress, &
                     dual)
   end subroutine continuous_riccati

   !> A^H X A - E^H X E - (A^H X B + S) (R + B^H X B)^-1 (B^H X A + S^H) + Q = 0
   subroutine discrete_riccati(a, b, q, r, x, status, e, s, balanced, gain, poles, forward_error, check, progress, &
                               dual)
      type(scalar), intent(in), target :: a(:, :), b(:, :), q(:, :), r(:, :)
      type(scalar), intent(inout) :: x(:, :)
      type(solver_status), intent(out) :: status
      type(scalar), intent(in), target, optional :: e(:, :), s(:, :)
      logical, intent(in), optional :: balanced, check, dual
      type(scalar), intent(out), optional :: gain(:, :)
      type(scaled), intent(out), optional :: poles(:)
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      call solve_one(.true., a, b, q, r, x, status, e, s, balanced, gain, poles, forward_error, check, progress, &
                     dual)
   end subroutine discrete_riccati

   subroutine solve_one(discrete, a, b, q, r, x, status, e, s, balanced, gain, poles, forward_error, check, progress, &
                        dual)
      logical, intent(in) :: discrete
      type(scalar), intent(in), target :: a(:, :), b(:, :), q(:, :), r(:, :)
      type(scalar), intent(inout), target :: x(:, :)
      type(solver_status), intent(out) :: status
      type(scalar), intent(in), target, optional :: e(:, :), s(:, :)
      logical, intent(in), optional :: balanced, check, dual
      type(scalar), intent(inout), target, optional :: gain(:, :)
      type(scaled), intent(out), optional :: poles(:)
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      type(held_stack), target :: held(6), found(2)
      type(riccati_options) :: options

      options%discrete = discrete
      options%dual = is_set(dual)
      if (present(balanced)) options%balanced = balanced
      call hold(a, held(1), status)
      call hold(b, held(2), status)
      call hold(q, held(3), status)
      call hold(r, held(4), status)
      if (present(e)) call hold(e, held(5), status)
      if (present(s)) call hold(s, held(6), status)
      call hold(x, found(1), status)
      if (present(gain)) call hold(gain, found(2), status)
      call solve_stacks(options, held(1)%v, held(2)%v, held(3)%v, held(4)%v, found(1)%v, status, held(5)%v, &
                        held(6)%v, found(2)%v, poles, forward_error, check, progress)
      if (allocated(found(1)%copy) .and. size(found(1)%v) > 0) x = found(1)%v(:, :, 1)
      if (allocated(found(2)%copy)) then
         if (size(found(2)%v) > 0) gain = found(2)%v(:, :, 1)
      end if
   end subroutine solve_one

   !> X_k = A_k^H X_{k+1} A_k - (A_k^H X_{k+1} B_k + S_k) (R_k + B_k^H X_{k+1} B_k)^-1 (...)^H + Q_k, with X_{r+1} = X_1
   subroutine periodic_riccati(a, b, q, r, x, status, s, gain, poles, forward_error, check, progress, &
                               dual)
      type(scalar), intent(in) :: a(:, :, :), b(:, :, :), q(:, :, :), r(:, :, :)
      type(scalar), intent(inout) :: x(:, :, :)
      type(solver_status), intent(out) :: status
      type(scalar), intent(in), optional :: s(:, :, :)
      type(scalar), intent(out), optional :: gain(:, :, :)
      type(scaled), intent(out), optional :: poles(:)
      real(dp), intent(out), optional :: forward_error
      logical, intent(in), optional :: check, dual
      procedure(progress_callback), optional :: progress
      call solve_stacks(riccati_options(dual=is_set(dual)), a, b, q, r, x, status, s=s, gain=gain, poles=poles, &
                        forward_error=forward_error, check=check, progress=progress)
   end subroutine periodic_riccati

   subroutine solve_stacks(options, a, b, q, r, x, status, e, s, gain, poles, forward_error, check, progress)
      type(riccati_options), intent(in) :: options
      type(scalar), intent(in) :: a(:, :, :), b(:, :, :), q(:, :, :), r(:, :, :)
      type(scalar), intent(inout) :: x(:, :, :)
      type(solver_status), intent(inout) :: status
      type(scalar), intent(in), optional :: e(:, :, :), s(:, :, :)
      type(scalar), intent(out), optional :: gain(:, :, :)
      type(scaled), intent(out), optional :: poles(:)
      real(dp), intent(out), optional :: forward_error
      logical, intent(in), optional :: check
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      type(riccati_finding) :: finding
      integer :: n, m, period, info

      call enter(frame, context, progress)
      n = size(a, 1)
      m = size(b, merge(1, 2, options%dual))
      period = size(a, 3)
      call check_sizes(status, 2*n + m, 2*n + m, 2*period, star_none)
      call check_shape(status, "A", shape(a), [n, n, period])
      call check_shape(status, "B", shape(b), merge([m, n, period], [n, m, period], options%dual))
      call check_shape(status, "Q", shape(q), shape(a))
      call check_shape(status, "R", shape(r), [m, m, period])
      call check_shape(status, "X", shape(x), shape(a))
      if (present(e)) call check_shape(status, "E", shape(e), shape(a))
      if (present(s)) call check_shape(status, "S", shape(s), [n, m, period])
      if (present(gain)) call check_shape(status, "gain", shape(gain), [size(b, 2), size(b, 1), period])
      if (present(poles)) call check_shape(status, "poles", shape(poles), [n])
      if (.not. status%failed() .and. size(a) > 0) then
         call solve_riccati(a, b, q, r, x, options, to_demands(check, estimate=present(forward_error)), context, &
                            finding, info, e, s, gain, poles)
         if (info == status_invalid_argument .and. finding%fault == not_finite) then
            call check_finite(status, "A", a, dense)
            call check_finite(status, "B", b, dense)
            call check_finite(status, "Q", q, dense)
            call check_finite(status, "R", r, dense)
            if (present(e)) call check_finite(status, "E", e, dense)
            if (present(s)) call check_finite(status, "S", s, dense)
         else
            status = riccati_report(info, finding, options%dual)
         end if
      end if
      if (status%failed()) x = not_a_number()
      if (status%failed() .and. present(gain)) gain = not_a_number()
      if (present(forward_error)) forward_error = merge(not_a_number(), finding%error, status%failed())
      call leave(frame, status)
   end subroutine solve_stacks

end module starsylv_riccati_routines

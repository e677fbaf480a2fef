!> The public routines that keep a factorization, or give its verdict, for one field.
module starsylv_repeated_solves
   use starsylv_base, only: dp, status_success, status_singular, status_invalid_argument, allocation_status, is_set
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict
   use starsylv_reports, only: solver_status, report, reject, check_shape
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_arguments, only: describe, check_entries
   use starsylv_single_solves, only: to_demands, conclude
   use starsylv_own_driver, only: problem, outline, dense, triangles, factorization, factorize, read_spectra, judge, &
      judge_closely, solve_factored_system => solve_again
   implicit none (type, external)
   private
   public :: factored_system, factor_periodic, solve_again, check_nonsingular

   !> It keeps the coefficients too, for the residuals of refinement.
   type :: factored_system
      private
      type(factorization) :: core
      type(outline) :: given
      logical :: check = .true.
      type(scalar), allocatable :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
   end type factored_system

   interface factor_periodic
      module procedure factor
   end interface factor_periodic
   interface solve_again
      module procedure solve_with_factors
   end interface solve_again
   interface check_nonsingular
      module procedure give_verdict
   end interface check_nonsingular

contains

   !> Keeps the Schur forms for solve_again. It needs A or C, and B or D, for the sizes.
   subroutine factor(a, b, c, d, factors, status, star, triangular, check, progress)
      type(scalar), intent(in), contiguous, target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(factored_system), intent(out) :: factors
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular, check
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      integer :: stat

      call enter(frame, context, progress)
      if (present(check)) factors%check = check
      stat = 0
      if (present(a)) allocate (factors%a, source=a, stat=stat)
      if (present(b) .and. stat == 0) allocate (factors%b, source=b, stat=stat)
      if (present(c) .and. stat == 0) allocate (factors%c, source=c, stat=stat)
      if (present(d) .and. stat == 0) allocate (factors%d, source=d, stat=stat)
      status = report(allocation_status(stat))
      call prepare(.false., a, b, c, d, factors, context, status, star, triangular)
      call leave(frame, status)
   end subroutine factor

   subroutine prepare(closely, a, b, c, d, factors, context, status, star, triangular)
      logical, intent(in) :: closely
      type(scalar), intent(in), contiguous, target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(factored_system), intent(inout), target :: factors
      type(call_context), intent(in) :: context
      type(solver_status), intent(inout) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular
      type(problem) :: given
      integer :: sizes(3), info

      sizes = -1
      if (present(d)) sizes(2:3) = [size(d, 1), size(d, 3)]
      if (present(c)) sizes(1:3:2) = [size(c, 1), size(c, 3)]
      if (present(b)) sizes(2:3) = [size(b, 1), size(b, 3)]
      if (present(a)) sizes(1:3:2) = [size(a, 1), size(a, 3)]
      if (any(sizes < 0)) call reject(status, "one of A and C, and one of B and D, must be present")
      call describe(sizes, merge(triangles, dense, is_set(triangular)), given, status, star, a, b, c, d)
      if (status%failed()) return
      if (all(sizes > 0)) then
         call factorize(factors%core, given, context, info)
         if (info == status_success .and. factors%check) call judge(factors%core, given, context, info)
         if (info == status_success .and. closely) call judge_closely(factors%core, given, context, info)
         if (info == status_invalid_argument) call check_entries(status, given)
         if (info > status_invalid_argument) status = report(info)
         if (info == status_success) status = report(factors%core%outcome, factors%core%finding, given%star)
      end if
      if (status%code <= status_singular) factors%given = given%outline
   end subroutine prepare

   !> Solves a factored system, or its adjoint in the real inner product, for new right-hand sides.
   subroutine solve_with_factors(factors, e, x, status, adjoint, refine, forward_error, check, progress)
      type(factored_system), intent(in), target :: factors
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(solver_status), intent(out) :: status
      logical, intent(in), optional :: adjoint, refine, check
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      type(problem) :: given
      type(verdict) :: finding
      logical :: checked
      integer :: info

      call enter(frame, context, progress)
      given%outline = factors%given
      if (allocated(factors%a)) given%a => factors%a
      if (allocated(factors%b)) given%b => factors%b
      if (allocated(factors%c)) given%c => factors%c
      if (allocated(factors%d)) given%d => factors%d
      checked = factors%check
      if (present(check)) checked = checked .and. check
      if (given%r < 0) call reject(status, "factors has not been set by factor_periodic")
      call check_shape(status, "E", shape(e), [given%m, given%n, given%r])
      call check_shape(status, "X", shape(x), shape(e))
      info = status_success
      if (.not. status%failed() .and. size(e) > 0) then
         call solve_factored_system(factors%core, given, e, x, is_set(adjoint), .false., &
                                    to_demands(checked, refine, present(forward_error)), context, finding, info)
      end if
      call conclude(given, e, x, finding, info, status, forward_error)
      call leave(frame, status)
   end subroutine solve_with_factors

   !> The verdict alone, with a close estimate of the reciprocal condition number and the spectra of the left
   !> and the right formal product. With T or H there is one product, and mu equals lambda.
   subroutine give_verdict(a, b, c, d, status, star, triangular, rcond, lambda, mu)
      type(scalar), intent(in), contiguous :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular
      real(dp), intent(out), optional :: rcond
      type(scaled), intent(out), optional :: lambda(:), mu(:)
      type(call_frame), target :: frame
      type(call_context) :: context
      type(factored_system), target :: factors
      type(verdict) :: finding
      integer :: info

      call enter(frame, context)
      if (present(lambda)) call check_shape(status, "lambda", shape(lambda), [size(a, 1)])
      if (present(mu)) call check_shape(status, "mu", shape(mu), [size(b, 1)])
      call prepare(.true., a, b, c, d, factors, context, status, star, triangular)
      if (present(rcond)) rcond = merge(1, 0, status%code <= status_singular)
      if (status%code <= status_singular .and. allocated(factors%core%parts)) then   ! an empty system has none
         if (present(rcond)) rcond = factors%core%finding%rcond
         info = status_success
         if (present(lambda) .or. present(mu)) call read_spectra(factors%core, finding, info, lambda, mu)
         if (info /= status_success) status = report(info)
      end if
      call leave(frame, status)
   end subroutine give_verdict

end module starsylv_repeated_solves

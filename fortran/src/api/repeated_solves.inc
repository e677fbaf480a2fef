!> The public routines that keep a factorization, or give its verdict, for one field.
module starsylv_repeated_solves
   use starsylv_base, only: dp, status_success, status_singular, status_invalid_argument, allocation_status, is_set
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict
   use starsylv_reports, only: solver_status, report, reject, check_shape
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_arguments, only: held_stack, hold, describe, check_entries
   use starsylv_single_solves, only: to_demands, conclude
   use starsylv_own_driver, only: problem, outline, dense, triangles, factorization, factorize, read_spectra, judge, &
      judge_closely, solve_factored_system => solve_again
   implicit none (type, external)
   private
   public :: factored_system, factor_periodic, solve_again, check_nonsingular

   !> What it holds is hidden even from the compiler of a program, which thus needs no rebuilding when that changes.
   type :: factored_system
      private
      class(*), allocatable :: state
   end type factored_system

   !> It keeps the coefficients too, for the residuals of refinement.
   type :: kept_factors
      type(factorization) :: core
      type(outline) :: given
      logical :: check = .true.
      type(scalar), allocatable :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
   end type kept_factors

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
      type(scalar), intent(in), target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(factored_system), intent(out) :: factors
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular, check
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      type(kept_factors), allocatable :: kept
      integer :: stat

      call enter(frame, context, progress)
      allocate (kept, stat=stat)
      if (present(check) .and. stat == 0) kept%check = check
      if (present(a) .and. stat == 0) allocate (kept%a, source=a, stat=stat)
      if (present(b) .and. stat == 0) allocate (kept%b, source=b, stat=stat)
      if (present(c) .and. stat == 0) allocate (kept%c, source=c, stat=stat)
      if (present(d) .and. stat == 0) allocate (kept%d, source=d, stat=stat)
      status = report(allocation_status(stat))
      if (stat == 0) call prepare(.false., a, b, c, d, kept, context, status, star, triangular)
      if (status%code <= status_singular) call move_alloc(kept, factors%state)
      call leave(frame, status)
   end subroutine factor

   subroutine prepare(closely, a, b, c, d, factors, context, status, star, triangular)
      logical, intent(in) :: closely
      type(scalar), intent(in), target, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(kept_factors), intent(inout), target :: factors
      type(call_context), intent(in) :: context
      type(solver_status), intent(inout) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular
      type(problem) :: given
      type(held_stack), target :: held(4)
      integer :: sizes(3), info

      sizes = -1
      if (present(d)) sizes(2:3) = [size(d, 1), size(d, 3)]
      if (present(c)) sizes(1:3:2) = [size(c, 1), size(c, 3)]
      if (present(b)) sizes(2:3) = [size(b, 1), size(b, 3)]
      if (present(a)) sizes(1:3:2) = [size(a, 1), size(a, 3)]
      if (any(sizes < 0)) call reject(status, "one of A and C, and one of B and D, must be present")
      call describe(sizes, merge(triangles, dense, is_set(triangular)), given, held, status, star, a, b, c, d)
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
      type(scalar), intent(in), target :: e(:, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      type(solver_status), intent(out) :: status
      logical, intent(in), optional :: adjoint, refine, check
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      type(kept_factors), pointer :: kept
      type(held_stack), target :: constants
      type(problem) :: given
      type(verdict) :: finding
      logical :: checked
      integer :: info

      call enter(frame, context, progress)
      kept => contents(factors)
      if (associated(kept)) then
         given%outline = kept%given
         if (allocated(kept%a)) given%a => kept%a
         if (allocated(kept%b)) given%b => kept%b
         if (allocated(kept%c)) given%c => kept%c
         if (allocated(kept%d)) given%d => kept%d
      else
         call reject(status, "factors has not been set by factor_periodic")
      end if
      call check_shape(status, "E", shape(e), [given%m, given%n, given%r])
      call check_shape(status, "X", shape(x), shape(e))
      call hold(e, constants, status, x)
      info = status_success
      if (.not. status%failed() .and. size(e) > 0) then
         checked = kept%check
         if (present(check)) checked = checked .and. check
         call solve_factored_system(kept%core, given, constants%v, x, is_set(adjoint), .false., &
                                    to_demands(checked, refine, present(forward_error)), context, finding, info)
      end if
      call conclude(given, constants%v, x, finding, info, status, forward_error)
      call leave(frame, status)
   end subroutine solve_with_factors

   function contents(factors) result(kept)
      type(factored_system), intent(in), target :: factors
      type(kept_factors), pointer :: kept

      kept => null()
      if (.not. allocated(factors%state)) return
      select type (state => factors%state)
      type is (kept_factors)
         kept => state
      end select
   end function contents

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
      type(kept_factors), target :: factors
      type(verdict) :: finding
      integer :: info

      call enter(frame, context)
      if (present(lambda)) call check_shape(status, "lambda", shape(lambda), [size(a, 1)])
      if (present(mu)) call check_shape(status, "mu", shape(mu), [size(b, 1)])
      call prepare(.true., a, b, c, d, factors, context, status, star, triangular)
      if (present(rcond)) rcond = merge(1, 0, status%code <= status_singular)
      if (status%code <= status_singular .and. size(a) > 0 .and. size(b) > 0) then
         if (present(rcond)) rcond = factors%core%finding%rcond
         info = status_success
         if (present(lambda) .or. present(mu)) call read_spectra(factors%core, finding, info, lambda, mu)
         if (info /= status_success) status = report(info)
      end if
      call leave(frame, status)
   end subroutine give_verdict

end module starsylv_repeated_solves

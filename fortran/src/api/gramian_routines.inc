!> The public routines for the triangular factors of Gramians, for one field.
module starsylv_gramian_routines
   use starsylv_base, only: dp, star_none, status_invalid_argument, is_set
   use starsylv_context, only: call_context
   use starsylv_verdict, only: verdict
   use starsylv_reports, only: solver_status, report, check_shape, check_sizes
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_gramian, only: gramian_factors
   use starsylv_arguments, only: check_finite, not_a_number
   use starsylv_own_driver, only: dense
   implicit none (type, external)
   private
   public :: lyapunov_factor, periodic_lyapunov_factor

   interface lyapunov_factor
      module procedure factor_one
   end interface lyapunov_factor
   interface periodic_lyapunov_factor
      module procedure factor_period
   end interface periodic_lyapunov_factor

contains

   !> The lower triangular L with X = L L^H, where A X E^H + E X A^H + B B^H = 0, or if `discrete`,
   !> A X A^H - E X E^H + B B^H = 0.
   subroutine factor_one(a, b, l, status, e, discrete, progress, check)
      type(scalar), intent(in), contiguous, target :: a(:, :), b(:, :)
      type(scalar), intent(out), contiguous, target :: l(:, :)
      type(solver_status), intent(out) :: status
      type(scalar), intent(in), contiguous, target, optional :: e(:, :)
      logical, intent(in), optional :: discrete, check
      procedure(progress_callback), optional :: progress
      type(scalar), pointer, contiguous :: a_stack(:, :, :), b_stack(:, :, :), l_stack(:, :, :), e_stack(:, :, :)

      a_stack(1:size(a, 1), 1:size(a, 2), 1:1) => a
      b_stack(1:size(b, 1), 1:size(b, 2), 1:1) => b
      l_stack(1:size(l, 1), 1:size(l, 2), 1:1) => l
      nullify (e_stack)
      if (present(e)) e_stack(1:size(e, 1), 1:size(e, 2), 1:1) => e
      call factor(a_stack, b_stack, l_stack, is_set(discrete), status, e_stack, progress, check)
   end subroutine factor_one

   !> The same for each X_k of X_{k+1} = A_k X_k A_k^H + B_k B_k^H.
   subroutine factor_period(a, b, l, status, progress, check)
      type(scalar), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      type(scalar), intent(out), contiguous :: l(:, :, :)
      type(solver_status), intent(out) :: status
      procedure(progress_callback), optional :: progress
      logical, intent(in), optional :: check
      call factor(a, b, l, .true., status, progress=progress, check=check)
   end subroutine factor_period

   subroutine factor(a, b, l, discrete, status, e, progress, check)
      type(scalar), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      type(scalar), intent(out), contiguous :: l(:, :, :)
      logical, intent(in) :: discrete
      type(solver_status), intent(out) :: status
      type(scalar), intent(in), contiguous, optional :: e(:, :, :)
      procedure(progress_callback), optional :: progress
      logical, intent(in), optional :: check
      type(call_frame), target :: frame
      type(call_context) :: context
      type(verdict) :: finding
      integer :: info

      call enter(frame, context, progress)
      call check_sizes(status, size(a, 1), size(a, 1), size(a, 3), star_none)
      call check_shape(status, "A", shape(a), [size(a, 1), size(a, 1), size(a, 3)])
      call check_shape(status, "B", shape(b), [size(a, 1), size(b, 2), size(a, 3)])
      call check_shape(status, "L", shape(l), shape(a))
      if (present(e)) call check_shape(status, "E", shape(e), shape(a))
      if (.not. status%failed() .and. size(a) > 0) then
         call gramian_factors(a, b, l, discrete, is_set(check) .or. .not. present(check), context, finding, info, e)
         if (info == status_invalid_argument) then
            call check_finite(status, "A", a, dense)
            call check_finite(status, "B", b, dense)
            if (present(e)) call check_finite(status, "E", e, dense)
         else
            status = report(info, finding)
         end if
      end if
      if (status%failed()) l = not_a_number()
      call leave(frame, status)
   end subroutine factor

end module starsylv_gramian_routines

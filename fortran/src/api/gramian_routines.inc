!> The public routines for the triangular factors of Gramians, for one field.
module starsylv_gramian_routines
   use starsylv_base, only: dp, star_none, status_invalid_argument, is_set
   use starsylv_context, only: call_context
   use starsylv_verdict, only: verdict
   use starsylv_reports, only: solver_status, report, check_shape, check_sizes
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_gramian, only: gramian_factors
   use starsylv_arguments, only: held_stack, hold, check_finite, not_a_number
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
      type(scalar), intent(in), target :: a(:, :), b(:, :)
      type(scalar), intent(inout), contiguous, target :: l(:, :)
      type(solver_status), intent(out) :: status
      type(scalar), intent(in), target, optional :: e(:, :)
      logical, intent(in), optional :: discrete, check
      procedure(progress_callback), optional :: progress
      type(scalar), pointer, contiguous :: stack(:, :, :)
      type(held_stack), target :: held(3)

      call hold(a, held(1), status, l)
      call hold(b, held(2), status, l)
      if (present(e)) call hold(e, held(3), status, l)
      stack(1:size(l, 1), 1:size(l, 2), 1:1) => l
      call factor(held(1)%v, held(2)%v, stack, is_set(discrete), status, held(3)%v, progress, check)
   end subroutine factor_one

   !> The same for each X_k of X_{k+1} = A_k X_k A_k^H + B_k B_k^H.
   subroutine factor_period(a, b, l, status, progress, check)
      type(scalar), intent(in), target :: a(:, :, :), b(:, :, :)
      type(scalar), intent(inout), contiguous, target :: l(:, :, :)
      type(solver_status), intent(out) :: status
      procedure(progress_callback), optional :: progress
      logical, intent(in), optional :: check
      type(held_stack), target :: held(2)

      call hold(a, held(1), status, l)
      call hold(b, held(2), status, l)
      call factor(held(1)%v, held(2)%v, l, .true., status, progress=progress, check=check)
   end subroutine factor_period

   subroutine factor(a, b, l, discrete, status, e, progress, check)
      type(scalar), intent(in), contiguous :: a(:, :, :), b(:, :, :)
      type(scalar), intent(out), contiguous :: l(:, :, :)
      logical, intent(in) :: discrete
      type(solver_status), intent(inout) :: status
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

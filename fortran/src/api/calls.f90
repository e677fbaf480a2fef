!> What surrounds every public call: the caller's progress routine, and its floating-point traps.
!> The solvers let infinities and NaNs arise and then look for them, so traps are off until the call returns.
module starsylv_calls
   use, intrinsic :: iso_c_binding, only: c_int64_t
   use, intrinsic :: ieee_exceptions, only: ieee_get_halting_mode, ieee_all
   use starsylv_base, only: dp, status_cancelled
   use starsylv_observer, only: observer, phase_names
   use starsylv_context, only: call_context
   use starsylv_reports, only: solver_status, report
   implicit none (type, external)
   private
   public :: progress_callback, call_frame, enter, leave

   abstract interface
      !> Hears the phase, and the fraction of it that is done. It may set `cancel`, which starts as false.
      subroutine progress_callback(phase, fraction, cancel)
         import :: dp
         implicit none (type, external)
         character(*), intent(in) :: phase
         real(dp), intent(in) :: fraction
         logical, intent(inout) :: cancel
      end subroutine progress_callback
   end interface

   interface   ! to platform.c
      subroutine hold_traps(environment) bind(c, name="starsylv_hold_traps")
         import :: c_int64_t
         implicit none (type, external)
         integer(c_int64_t), intent(out) :: environment(16)
      end subroutine hold_traps

      subroutine restore_traps(environment) bind(c, name="starsylv_restore_traps")
         import :: c_int64_t
         implicit none (type, external)
         integer(c_int64_t), intent(in) :: environment(16)
      end subroutine restore_traps
   end interface

   type, extends(observer) :: call_frame
      procedure(progress_callback), pointer, nopass :: callback => null()
      integer(c_int64_t) :: environment(16)
      logical :: traps(size(ieee_all))
   contains
      procedure :: notify
   end type call_frame

contains

   subroutine enter(frame, context, progress)
      type(call_frame), intent(out), target :: frame
      type(call_context), intent(out) :: context
      procedure(progress_callback), optional :: progress

      call ieee_get_halting_mode(ieee_all, frame%traps)
      call hold_traps(frame%environment)
      if (any(frame%traps)) then   ! the caller's threads have them too
         !$omp parallel
         block
            integer(c_int64_t) :: unused(16)
            call hold_traps(unused)
         end block
         !$omp end parallel
      end if
      if (.not. present(progress)) return
      frame%callback => progress
      context%watch => frame
      call frame%start()
   end subroutine enter

   subroutine leave(frame, status)
      type(call_frame), intent(inout) :: frame
      type(solver_status), intent(inout) :: status

      if (frame%cancelled) status = report(status_cancelled)
      if (associated(frame%callback) .and. .not. status%failed()) call frame%finish()
      !$omp parallel if (any(frame%traps))
      call restore_traps(frame%environment)
      !$omp end parallel
   end subroutine leave

   logical function notify(self, phase, fraction) result(cancel)
      class(call_frame), intent(inout) :: self
      integer, intent(in) :: phase
      real(dp), intent(in) :: fraction
      cancel = .false.
      call self%callback(trim(phase_names(phase)), fraction, cancel)
   end function notify

end module starsylv_calls

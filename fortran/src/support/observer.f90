!> Tells the caller how far a long call has come, and lets the caller cancel it.
module starsylv_observer
   use starsylv_base, only: dp, int64
   !$ use omp_lib, only: omp_get_level, omp_get_ancestor_thread_num
   implicit none (type, external)
   private
   public :: observer

   !> The phases of a call, in order. Each is reported with fractions that never fall, and that end at 1.
   integer, parameter, public :: phase_schur = 1, phase_substitution = 2, phase_verdict = 3, phase_refinement = 4
   character(12), parameter, public :: phase_names(4) = [character(12) :: "schur", "substitution", "verdict", &
                                                         "refinement"]
   integer, parameter :: reports_per_second = 20

   type, abstract :: observer
      logical :: cancelled = .false.
      logical :: follows_phases = .true.   !< if not, it is only asked now and then whether to go on
      integer :: phase = 0, level = 0
      real(dp) :: fraction = 0
      integer(int64) :: last_report = 0
   contains
      procedure(notification), deferred :: notify
      procedure :: start, update, finish
   end type observer

   abstract interface
      !> True cancels the call.
      logical function notification(self, phase, fraction)
         import :: observer, dp
         implicit none (type, external)
         class(observer), intent(inout) :: self
         integer, intent(in) :: phase
         real(dp), intent(in) :: fraction
      end function notification
   end interface

contains

   subroutine start(self)
      class(observer), intent(inout) :: self
      !$ self%level = omp_get_level()
   end subroutine start

   !> Any thread may call this, but only the one that started the call reports.
   subroutine update(self, phase, fraction)
      class(observer), intent(inout) :: self
      integer, intent(in) :: phase
      real(dp), intent(in) :: fraction
      integer(int64) :: now, rate
      logical :: is_due

      !$ if (omp_get_ancestor_thread_num(self%level + 1) > 0) return
      call system_clock(now, rate)
      if (self%last_report == 0) self%last_report = now
      is_due = (now - self%last_report)*reports_per_second >= rate
      if (phase > self%phase) then
         call self%finish()
         self%phase = phase
         self%fraction = 0
         is_due = is_due .or. self%follows_phases
      end if
      if (phase == self%phase) self%fraction = max(self%fraction, min(fraction, 1.0_dp))
      if (.not. is_due) return
      call tell(self, self%fraction)
      call system_clock(self%last_report)
   end subroutine update

   !> Reports the end of the present phase.
   subroutine finish(self)
      class(observer), intent(inout) :: self
      if (self%phase > 0 .and. self%follows_phases) call tell(self, 1.0_dp)
   end subroutine finish

   subroutine tell(self, fraction)
      class(observer), intent(inout) :: self
      real(dp), intent(in) :: fraction
      if (self%cancelled) return
      if (.not. self%notify(self%phase, fraction)) return
      !$omp atomic write
      self%cancelled = .true.
   end subroutine tell

end module starsylv_observer

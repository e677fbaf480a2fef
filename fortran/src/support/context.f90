!> What travels down a call beside its data: who watches it, how far it has come, and the threads that it may use.
module starsylv_context
   use starsylv_base, only: dp, eps
   use starsylv_observer, only: observer, phase_schur, phase_substitution
   use starsylv_tuning, only: tuning, chosen, least_team_order, shared_work
   use starsylv_threads, only: team_size
   implicit none (type, external)
   private
   public :: call_context, with_team, in_phase, part_of, member_context, batch_threads, interrupted, is_cancelled
   public :: expect_workspace

   type :: call_context
      type(tuning) :: blocks
      integer :: threads = 1
      class(observer), pointer :: watch => null()
      integer :: phase = phase_schur
      real(dp) :: span(2) = [0.0_dp, 1.0_dp]   !< the part of that phase that this call stands for
      logical :: is_member = .false.           !< of a batch, whose members all report in the batch's phase
      real(dp) :: negligible = eps             !< beside its factor, a diagonal entry of a Schur form that counts as 0
   end type call_context

   interface
      !> Says how much a call will allocate in all, so that a loop of calls keeps its pages: see platform.c.
      subroutine expect_workspace(bytes) bind(c, name="starsylv_expect_workspace")
         use, intrinsic :: iso_c_binding, only: c_double
         implicit none (type, external)
         real(c_double), value, intent(in) :: bytes
      end subroutine expect_workspace
   end interface

contains

   !> The context for work on matrices of order n, or on so many `factors` of that order, with as many threads as pay.
   type(call_context) function with_team(context, n, factors) result(inner)
      type(call_context), intent(in) :: context
      integer, intent(in) :: n
      integer, intent(in), optional :: factors
      integer :: least

      least = least_team_order(1)
      if (present(factors)) least = least_team_order(factors)
      inner = context
      inner%threads = team_size(2*n/chosen(context%blocks%team, least))
   end function with_team

   type(call_context) function in_phase(context, phase) result(inner)
      type(call_context), intent(in) :: context
      integer, intent(in) :: phase
      inner = context
      if (.not. context%is_member) inner%phase = phase
   end function in_phase

   !> The context for the part of a call between two fractions of its work.
   type(call_context) function part_of(context, from, to) result(inner)
      type(call_context), intent(in) :: context
      real(dp), intent(in) :: from, to
      inner = context
      inner%span = context%span(1) + [from, to]*(context%span(2) - context%span(1))
   end function part_of

   !> The context for the members first to last of a batch of `count`, which report in one phase. A lone member is a
   !> call like any other.
   type(call_context) function member_context(context, first, last, count) result(inner)
      type(call_context), intent(in) :: context
      integer, intent(in) :: first, last, count
      inner = context
      if (count == 1) return
      inner = in_phase(part_of(context, real(first - 1, dp)/count, real(last, dp)/count), phase_substitution)
      inner%is_member = .true.
   end function member_context

   !> The threads for `count` independent pieces of work, each of so many `operations`.
   integer function batch_threads(count, operations)
      integer, intent(in) :: count
      real(dp), intent(in) :: operations
      batch_threads = team_size(int(min(real(count, dp), count*operations/shared_work)))
   end function batch_threads

   !> Reports the fraction of a call that is done, and says whether the caller wants to stop. A routine that stops
   !> leaves garbage, so the answer stays true until the top of the call turns it into a status.
   logical function interrupted(context, fraction)
      type(call_context), intent(in) :: context
      real(dp), intent(in), optional :: fraction
      real(dp) :: done

      interrupted = .false.
      if (.not. associated(context%watch)) return
      done = context%span(1)
      if (present(fraction)) done = done + fraction*(context%span(2) - context%span(1))
      call context%watch%update(context%phase, done)
      interrupted = is_cancelled(context)
   end function interrupted

   logical function is_cancelled(context)
      type(call_context), intent(in) :: context
      is_cancelled = .false.
      if (.not. associated(context%watch)) return
      !$omp atomic read
      is_cancelled = context%watch%cancelled
   end function is_cancelled

end module starsylv_context

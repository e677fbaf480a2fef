!> The whole solve of a periodic system, from its coefficients to its verdict. All sizes must be positive.
module starsylv_solver
   use starsylv_base, only: dp, status_success, status_cancelled
   use starsylv_observer, only: phase_substitution
   use starsylv_context, only: call_context, in_phase, is_cancelled, expect_workspace
   use starsylv_verdict, only: verdict, demands, screening, passes_screen
   use starsylv_problem, only: problem, restore_symmetry
   use starsylv_factorization, only: factorization, factorize, solve_once
   use starsylv_in_place, only: solve_in_place
   use starsylv_doubling, only: solve_by_doubling
   use starsylv_tall, only: solve_tall
   implicit none (type, external)
   private
   public :: solve_system

   integer, parameter :: work_arrays = 12   !< about so many for each equation

contains

   !> The ways to solve, from the cheapest. Each leaves to the next what it does not apply to, or what fails the screen.
   !> Saved `forms`, as for reduce_system, are cheaper than any way that would compute.
   subroutine solve_system(given, e, x, wanted, context, finding, info, forms)
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), intent(inout), optional :: forms(*)
      type(factorization), target :: factors
      type(screening) :: found
      logical :: settled

      call expect_workspace(work_arrays*storage_size(x)/8*given%r*real(max(given%m, given%n), dp)**2)
      call solve_in_place(given, e, x, wanted, in_phase(context, phase_substitution), found, info)
      if (info /= status_success) return
      settled = passes_screen(found, wanted)

      if (.not. (settled .or. present(forms) .or. wanted%refine .or. wanted%estimate)) then
         call solve_by_doubling(given, e(:, :, 1), x(:, :, 1), in_phase(context, phase_substitution), found)
         settled = passes_screen(found, demands())
      end if

      if (settled) then
         call restore_symmetry(given, e, x)
         finding%error = found%bound%worst
         if (is_cancelled(context)) info = status_cancelled
         return
      end if

      if (.not. present(forms)) call solve_tall(given, e, x, wanted, context, finding, settled, info)
      if (settled) return

      call factorize(factors, given, context, info, forms)
      if (info == status_success) call solve_once(factors, given, e, x, wanted, context, finding, info)
   end subroutine solve_system

end module starsylv_solver

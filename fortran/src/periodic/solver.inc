!> The whole solve of a periodic system, from its coefficients to its verdict. All sizes must be positive.
module starsylv_solver
   use starsylv_base, only: dp, star_conjugate, status_success, status_ill_conditioned, status_singular, status_overflow
   use starsylv_observer, only: phase_substitution
   use starsylv_context, only: call_context, in_phase, is_cancelled
   use starsylv_verdict, only: verdict, demands, error_bound, is_clear, zero_pivot_growth
   use starsylv_conditioning, only: probe
   use starsylv_problem, only: problem, triangles, strict_triangles, has_twin, restore_symmetry
   use starsylv_schur_inverse, only: error_spread, solve_factored
   use starsylv_factorization, only: factorization, factorize, judge, solve_again, conclude_solve
   use starsylv_in_place, only: solve_in_place
   use starsylv_doubling, only: solved_by_doubling
   implicit none (type, external)
   private
   public :: solve_system

contains

   !> Triangular input is solved in place, a stable Stein equation by doubling, and a tall unknown without the large
   !> Schur form. Whatever they cannot settle takes the general path. `forms` are as for reduce_system.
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
      type(error_bound) :: bound
      logical :: settled

      if (any(given%form == [triangles, strict_triangles]) .and. given%star /= star_conjugate .and. &
          .not. (has_twin(given%outline) .or. wanted%refine .or. wanted%estimate)) then
         call solve_in_place(given, e, x, wanted%check, in_phase(context, phase_substitution), settled, info)
         if (settled .and. info == status_success) call restore_symmetry(given, e, x)
         if (settled) return
      end if
      if (.not. present(forms)) then
         info = status_success
         if (solved_by_doubling(given, e(:, :, 1), x(:, :, 1), wanted, in_phase(context, phase_substitution), &
                                bound)) then
            call restore_symmetry(given, e, x)
            finding%error = bound%worst
            if (.not. is_cancelled(context)) return
         end if
      end if
      call factorize(factors, given, context, info, once=.true., forms=forms)
      if (info /= status_success) return
      call solve_and_judge()
      if (settled) return
      call factorize(factors, given, context, info)
      if (info == status_success) call solve_and_judge()

   contains

      subroutine solve_and_judge()
         type(error_spread) :: spread
         type(probe) :: probed
         logical :: is_tall
         integer :: solved

         settled = .true.
         if (wanted%check .and. has_twin(given%outline)) then
            call judge(factors, given, context, info)
            if (info == status_success) call solve_again(factors, given, e, x, .false., .false., wanted, context, &
                                                         finding, info)
            return
         end if
         associate (form => factors%parts(1)%first%form, inner => in_phase(context, phase_substitution))
            if (wanted%check) call solve_factored(form, e, x, .false., inner, spread, info, probed=probed)
            if (.not. wanted%check) call solve_factored(form, e, x, .false., inner, spread, info)
            if (info /= status_success .and. info /= status_overflow) return
            is_tall = allocated(form%tall)
            settled = .not. is_tall .or. (is_clear(probed%growth) .and. spread%growth < zero_pivot_growth)
            if (.not. settled) return
            solved = info
            if (wanted%check) call judge(factors, given, context, info, probed)
            if (wanted%check .and. info /= status_success) return
            if (factors%outcome == status_singular) then
               call solve_again(factors, given, e, x, .false., .false., wanted, context, finding, info)
               return
            end if
         end associate
         info = solved
         call conclude_solve(factors, given, e, x, .false., spread, wanted, context, finding, info)
         settled = .not. (is_tall .and. info == status_ill_conditioned)   ! a warning needs the spectra
      end subroutine solve_and_judge

   end subroutine solve_system

end module starsylv_solver

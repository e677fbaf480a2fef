!> The whole solve of a periodic system, from its coefficients to its verdict. All sizes must be positive.
module starsylv_solver
   use starsylv_base, only: dp, star_conjugate, status_success, status_ill_conditioned, status_singular, status_overflow
   use starsylv_observer, only: phase_substitution
   use starsylv_context, only: call_context, in_phase
   use starsylv_verdict, only: verdict, demands
   use starsylv_conditioning, only: probe, is_clear
   use starsylv_problem, only: problem, triangles, strict_triangles, has_twin, restore_symmetry
   use starsylv_schur_system, only: factorization, factorize
   use starsylv_schur_inverse, only: cycle_inverse, error_spread, solve_factored
   use starsylv_judgement, only: judge, accept_probe, judge_solution
   use starsylv_in_place, only: solve_in_place
   implicit none (type, external)
   private
   public :: solve_system, solve_again

contains

   !> Triangular input is solved in place, and a tall unknown without the large Schur form. Whatever they cannot
   !> settle takes the general path. `forms` are as for factorize.
   subroutine solve_system(given, e, x, wanted, context, finding, info, forms)
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), intent(inout), optional :: forms(*)
      type(factorization), allocatable, target :: factors
      logical :: settled

      if (any(given%form == [triangles, strict_triangles]) .and. given%star /= star_conjugate .and. &
          .not. (has_twin(given%outline) .or. wanted%refine .or. wanted%estimate)) then
         call solve_in_place(given, e, x, wanted%check, in_phase(context, phase_substitution), settled, info)
         if (settled .and. info == status_success) call restore_symmetry(given, e, x)
         if (settled) return
      end if
      call factorize(factors, given, context, info, once=.true., forms=forms)
      if (info == status_success) call solve_and_judge(settled)
      if (info > status_singular .and. info /= status_overflow) return
      if (.not. allocated(factors%tall) .or. (settled .and. info == status_success)) return
      call factorize(factors, given, context, info)
      if (info == status_success) call solve_and_judge(settled)

   contains

      subroutine solve_and_judge(settled)
         logical, intent(out) :: settled
         type(error_spread) :: spread
         type(probe) :: probed

         settled = .true.
         if (wanted%check .and. has_twin(given%outline)) then
            call judge(factors, given, .false., context, info)
         else if (wanted%check) then
            call solve_factored(cycle_inverse(factors), e, x, in_phase(context, phase_substitution), spread, info, &
                                probed=probed)
            if (info /= status_success .and. info /= status_overflow) return
            if (is_clear(probed)) then
               call accept_probe(factors, probed)
               call finish(cycle_inverse(factors), given, e, x, spread, wanted, context, finding, info)
               return
            end if
            settled = .not. allocated(factors%tall)
            if (.not. settled) return
            call judge(factors, given, .false., context, info, probed)
         end if
         if (info == status_success) then
            call solve_again(factors, given, e, x, .false., .false., wanted, context, finding, info)
         end if
      end subroutine solve_and_judge

   end subroutine solve_system

   !> Solves a factored system, or its adjoint. `imaginary` says that real e and x stand for imaginary parts.
   subroutine solve_again(factors, given, e, x, adjoint, imaginary, wanted, context, finding, info)
      type(factorization), intent(in), target :: factors
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint, imaginary
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(cycle_inverse) :: solver
      type(error_spread) :: spread

      finding = factors%finding
      info = factors%outcome
      if (info == status_singular .and. wanted%check) return
      solver = cycle_inverse(factors, adjoint, imaginary .and. has_twin(given%outline))
      call solve_factored(solver, e, x, in_phase(context, phase_substitution), spread, info)
      call finish(solver, given, e, x, spread, wanted, context, finding, info)
   end subroutine solve_again

   subroutine finish(solver, given, e, x, spread, wanted, context, finding, info)
      type(cycle_inverse), intent(in) :: solver
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      type(error_spread), intent(in) :: spread
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(inout) :: info

      call judge_solution(solver, given, e, x, spread, wanted, context, finding, info)
      if (info <= status_ill_conditioned) call restore_symmetry(given, e, x)
   end subroutine finish

end module starsylv_solver

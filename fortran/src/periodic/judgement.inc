!> The verdict on a factored periodic system, and on each of its solutions.
module starsylv_judgement
   use starsylv_base, only: dp, int64, eps, star_none, status_success, status_ill_conditioned, &
      status_no_convergence, status_out_of_memory
   use starsylv_observer, only: phase_verdict, phase_refinement
   use starsylv_context, only: call_context, in_phase, with_team
   use starsylv_verdict, only: verdict, demands, uniqueness, classify_system, classify_solution, is_settled, &
      doubtful_error, always_reported
   use starsylv_scalar, only: fill_random, prefer_huge_pages
   use starsylv_system, only: triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_terms, only: linear_system, scaled_vector, load_vector
   use starsylv_equilibration, only: scale_equations, scale_unknowns
   use starsylv_conditioning, only: probe, read_probe, is_clear, estimate_rcond
   use starsylv_sensitivity, only: certify, test_uniqueness
   use starsylv_extended_lu, only: extended_lu, fits_extended_lu, factor_extended
   use starsylv_problem, only: problem, has_twin, as_linear_system
   use starsylv_schur_system, only: factorization, factorize, view, examine
   use starsylv_schur_inverse, only: cycle_inverse, error_spread
   implicit none (type, external)
   private
   public :: judge, accept_probe, judge_solution

   !> If balancing magnifies the errors of a solution more than this, refinement restores its backward stability.
   real(dp), parameter :: tolerated_units = 8

contains

   !> Sets self%outcome. With `closely`, it also finds a close rcond, and the error of a generic solution.
   !> A singular system can still be examined. A probe that came with a solve need not be repeated.
   subroutine judge(self, given, closely, context, info, probed)
      type(factorization), allocatable, intent(inout), target :: self
      type(problem), intent(in) :: given
      logical, intent(in) :: closely
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(probe), intent(in), optional :: probed
      type(uniqueness) :: found
      type(call_context) :: plan

      plan = in_phase(with_team(context, max(given%m, given%n)), phase_verdict)
      info = status_success
      if (present(probed)) then
         call accept_probe(self, probed)
      else
         call run_probe(self, plan, info)
      end if
      if (info == status_success .and. .not. is_clear(self%probed)) then
         self%in_doubt = .true.
         call settle_doubt(self, given, closely, plan, found, info)
         call classify_system(found, max(given%m, given%n), self%outcome, self%finding%error)
         self%finding%error = max(self%finding%error, found%error)
         self%outcome = max(self%outcome, classify_solution(found%error))
      end if
      if (info /= status_success .or. (self%outcome == status_success .and. .not. closely)) return
      call explain(self, closely, plan, self%finding, info)
   end subroutine judge

   subroutine accept_probe(self, probed)
      type(factorization), intent(inout) :: self
      type(probe), intent(in) :: probed
      self%probed = probe(max(self%probed%growth, probed%growth), max(self%probed%amplification, probed%amplification))
      self%finding%rcond = min(1.0_dp, 0.5_dp/self%probed%growth)
   end subroutine accept_probe

   subroutine run_probe(self, context, info)
      type(factorization), intent(inout), target :: self
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(scalar), allocatable :: y(:, :, :)
      integer :: copy

      allocate (y(self%chains%given%m, self%chains%given%n, self%chains%period), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call prefer_huge_pages(y, size(y, kind=int64))
      do copy = 1, merge(2, 1, has_twin(self%chains%given))
         call fill_random(y, size(y, kind=int64))
         call view(self, system, info, copy == 2)
         if (info == status_success) call substitute(system, y, .false., context, info)
         if (info /= status_success) return
         call accept_probe(self, read_probe(y))
      end do
   end subroutine run_probe

   !> Tests for uniqueness. If that fails, the factors may be to blame and not the system. So they are tried with
   !> the unknowns scaled, and then replaced: by LU in extra precision, or by Schur forms without balancing.
   subroutine settle_doubt(self, given, closely, context, found, info)
      type(factorization), allocatable, intent(inout), target :: self
      type(problem), intent(in) :: given
      logical, intent(in) :: closely
      type(call_context), intent(in) :: context
      type(uniqueness), intent(out) :: found
      integer, intent(out) :: info
      type(factorization), allocatable, target :: second
      type(extended_lu), allocatable :: lu(:)
      type(linear_system) :: systems(2)
      type(uniqueness) :: other
      integer :: copies, copy, attempt
      logical :: changed

      copies = merge(2, 1, has_twin(given%outline))
      do copy = 1, copies
         call as_linear_system(given, .false., copy == 2, systems(copy), info)
         if (info /= status_success) return
      end do
      call test(self, found)
      if (is_settled(found) .or. info /= status_success) return
      changed = .false.
      if (.not. found%converged) call scale_unknowns(self%chains%scaling, changed)
      if (changed) then
         call test(self, other)
         if (other%converged) found = other
         if (is_settled(found) .or. info /= status_success) return
         if (.not. other%converged) self%chains%scaling%unknowns = 0
         call scale_equations(self%chains%scaling)
      end if
      if (fits_extended_lu(systems(1))) then
         do attempt = 1, 2
            allocate (lu(copies), stat=info)
            if (info /= 0) info = status_out_of_memory
            do copy = 1, copies
               if (info == status_success) call factor_extended(lu(copy), systems(copy), &
                                                                cycle_inverse(self, twin=copy == 2), attempt == 2, &
                                                                   context, info)
            end do
            if (info /= status_success) return
            call move_alloc(lu, self%lu)
            call test(self, found)
            if (found%converged .or. info /= status_success .or. any(self%lu%is_singular)) exit
         end do
         found%stagnant = .not. found%converged
      else if (self%chains%balanced .and. .not. found%converged) then
         call factorize(second, given, context, info, unbalanced=.true.)
         if (info == status_success) then
            second%in_doubt = .true.
            call accept_probe(second, self%probed)
            call test(second, other)
            if (other%converged) found = other
            if (other%converged) call move_alloc(second, self)
         end if
         if (info == status_no_convergence) info = status_success
      end if

   contains

      subroutine test(factors, worst)
         type(factorization), intent(in), target :: factors
         type(uniqueness), intent(out) :: worst
         type(uniqueness) :: one
         integer :: copy

         do copy = 1, copies
            call test_uniqueness(systems(copy), cycle_inverse(factors, twin=copy == 2), closely, context, one, info)
            if (info /= status_success) return
            worst = uniqueness(max(worst%radius, one%radius), max(worst%sensitivity, one%sensitivity), &
                               worst%converged .and. one%converged, worst%stagnant .or. one%stagnant, &
                               max(worst%error, one%error))
         end do
      end subroutine test

   end subroutine settle_doubt

   !> Adds the condition estimate and the nearest eigenvalues to a finding.
   subroutine explain(self, closely, context, finding, info)
      type(factorization), intent(in), target :: self
      logical, intent(in) :: closely
      type(call_context), intent(in) :: context
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(triangular_system) :: system
      real(dp) :: rcond
      integer :: copy

      finding%rcond = 1
      do copy = 1, merge(2, 1, has_twin(self%chains%given))
         call view(self, system, info, copy == 2)
         if (info == status_success) call estimate_rcond(system, self%chains%scaling, merge(4, 2, closely), context, &
                                                         rcond, info)
         if (info /= status_success) return
         finding%rcond = min(finding%rcond, rcond)
      end do
      call examine(self, finding, info)
   end subroutine explain

   !> The normwise bound on the error of a solution, and whether it calls for refinement.
   !>
   !> Dense coefficients spread the rounding errors over many entries, which keeps them well below the bound. For one
   !> equation without a star there is more room still: the errors are those of any solver on Schur forms.
   subroutine screen(self, spread, bound, in_doubt)
      type(factorization), intent(in) :: self
      type(error_spread), intent(in) :: spread
      real(dp), intent(out) :: bound
      logical, intent(out) :: in_doubt
      real(dp), parameter :: small_order = 8, dense_margin = 8
      real(dp) :: threshold

      bound = min(eps*self%probed%amplification, 1.0_dp)*max(spread%total, 1.0_dp)
      bound = min(bound, 0.5_dp)
      if (self%in_doubt) bound = 1
      threshold = doubtful_error
      associate (given => self%chains%given, excess => max(1.0_dp, max(self%chains%given%m, &
         self%chains%given%n)/small_order))
         if (self%chains%is_full .and. .not. self%chains%balanced) then
            if (given%r == 1 .and. given%star == star_none) then
               threshold = threshold*excess**1.5_dp
            else
               threshold = threshold*min(excess, dense_margin)
            end if
         end if
      end associate
      in_doubt = bound > threshold .or. (self%chains%balanced .and. spread%units > tolerated_units)
   end subroutine screen

   !> Refines the solution x if it is in doubt or if that is wanted, and gives its verdict in `info`.
   subroutine judge_solution(solver, given, e, x, spread, wanted, context, finding, info)
      type(cycle_inverse), intent(in) :: solver
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous, target :: e(:, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      type(error_spread), intent(in) :: spread
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(inout) :: info
      type(scalar), pointer, contiguous :: vector(:), constants(:)
      type(linear_system) :: system
      type(scaled_vector), target :: right_hand_sides
      type(call_context) :: plan
      real(dp) :: bound
      logical :: in_doubt

      finding = solver%factors%finding
      call screen(solver%factors, spread, bound, in_doubt)
      finding%error = bound
      if (.not. ((in_doubt .and. wanted%check) .or. wanted%refine .or. wanted%estimate)) return
      if (info /= status_success) return
      plan = in_phase(with_team(context, max(given%m, given%n)), phase_refinement)
      vector(1:size(x, kind=int64)) => x
      constants(1:size(e, kind=int64)) => e
      call as_linear_system(given, solver%adjoint, solver%twin, system, info)
      if (info == status_success) call load_vector(system%equations, right_hand_sides, info, constants)
      if (info == status_success) call certify(system, solver, right_hand_sides, vector, wanted, bound, plan, &
                                               finding%error, info)
      if (info /= status_success .or. .not. wanted%check) return
      if (solver%factors%finding%error > always_reported .and. .not. wanted%estimate) then
         finding%error = max(finding%error, solver%factors%finding%error)
      end if
      if (classify_solution(finding%error) == status_success .and. solver%factors%finding%error <= always_reported) then
         return
      end if
      if (finding%i == 0 .and. .not. allocated(solver%factors%tall)) then
         call explain(solver%factors, .false., plan, finding, info)
      end if
      if (info == status_success) info = status_ill_conditioned
   end subroutine judge_solution

end module starsylv_judgement

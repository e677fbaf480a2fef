!> A periodic system in Schur form with its verdict, ready for any number of right-hand sides. This screens it, and
!> hands it and its solutions to judge.inc.
module starsylv_factorization
   use starsylv_base, only: dp, int64, eps, star_none, status_success, status_ill_conditioned, status_singular, &
      status_overflow, status_out_of_memory
   use starsylv_observer, only: phase_substitution, phase_verdict
   use starsylv_context, only: call_context, in_phase, with_team
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict, demands, error_bound, is_clear, needs_judging, zero_pivot_growth
   use starsylv_scalar, only: fill_random, prefer_huge_pages
   use starsylv_system, only: triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_conditioning, only: probe, read_probe, estimate_rcond
   use starsylv_operators, only: scaled_vector, load_vector
   use starsylv_residual, only: linear_system
   use starsylv_judge, only: standing, judge_system, judge_solution
   use starsylv_problem, only: problem, has_twin, as_linear_system, restore_symmetry
   use starsylv_schur_system, only: schur_system, reduce_system, view, examine
   use starsylv_schur_inverse, only: schur_inverse, error_spread, solve_factored, pivot_product
   use starsylv_alternatives, only: alternatives_for
   implicit none (type, external)
   private
   public :: factorization, factorize, judge, judge_closely, solve_again, conclude_solve, best_form, read_spectra
   public :: normwise_bound

   type :: judged_inverse
      type(schur_inverse) :: first
      type(standing) :: known
   end type judged_inverse

   type :: factorization
      type(judged_inverse), allocatable :: parts(:)   !< the system, and its twin if it has one
      logical :: is_judged = .false.
      integer :: outcome = status_success             !< or ill-conditioned or singular
      type(verdict) :: finding
   end type factorization

contains

   !> It gives no verdict yet. `once` and `forms` are as for reduce_system.
   subroutine factorize(self, given, context, info, once, forms)
      type(factorization), intent(out) :: self
      type(problem), intent(in) :: given
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      logical, intent(in), optional :: once
      type(scalar), intent(inout), optional :: forms(*)

      allocate (self%parts(merge(2, 1, has_twin(given%outline))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call reduce_system(self%parts(1)%first%form, given, context, info, once, forms=forms)
      if (info /= status_success .or. size(self%parts) == 1) return
      self%parts(2) = self%parts(1)
      self%parts(2)%first%form%twin = .true.
   end subroutine factorize

   !> Sets self%outcome. A singular system can still be examined. A probe that came with a solve is not repeated.
   subroutine judge(self, given, context, info, probed)
      type(factorization), intent(inout), target :: self
      type(problem), intent(in) :: given
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(probe), intent(in), optional :: probed
      type(problem) :: own
      type(probe) :: found
      integer :: part

      info = status_success
      self%is_judged = .true.
      own = given
      do part = 1, size(self%parts)
         associate (first => self%parts(part)%first, known => self%parts(part)%known)
            if (present(probed)) found = probed
            if (.not. present(probed)) call run_probe(first%form, in_phase(context, phase_verdict), found, info)
            first%growth = found%growth
            first%amplification = found%amplification
            self%finding%rcond = min(self%finding%rcond, 0.5_dp/found%growth)
            if (info /= status_success) return
            if (is_clear(found%growth)) cycle
            first%form%graded = .true.
            first%is_dense = first%form%chains%is_full
            own%twin = part == 2
            block
               type(linear_system) :: system
               call as_linear_system(own, .false., system, info)
               if (info == status_success) call judge_system(system, first, alternatives_for(own), context, known, info)
            end block
            if (info /= status_success) return
            self%outcome = max(self%outcome, known%outcome)
            self%finding%error = max(self%finding%error, known%error)
            self%finding%has_witness = known%has_witness
            if (known%outcome == status_singular) exit
         end associate
      end do
      if (self%outcome /= status_success) call explain(self, 2, context, self%finding, info)
   end subroutine judge

   !> Adds to a verdict what a report needs: a close rcond, and whether a random right-hand side would get a warning.
   subroutine judge_closely(self, given, context, info)
      type(factorization), intent(inout), target :: self
      type(problem), intent(in) :: given
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: e(:, :, :), x(:, :, :)
      type(verdict) :: finding

      if (self%outcome == status_success .and. any(self%parts%known%in_doubt)) then
         allocate (e(given%m, given%n, given%r), x(given%m, given%n, given%r), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info /= status_success) return
         call fill_random(e, size(e, kind=int64))
         call solve_again(self, given, e, x, .false., .false., demands(), context, finding, info)
         if (info > status_singular .and. info /= status_overflow) return
         if (info == status_ill_conditioned) self%outcome = info
         if (info == status_ill_conditioned) self%finding%error = finding%error
      end if
      call explain(self, 4, context, self%finding, info)
   end subroutine judge_closely

   subroutine run_probe(form, context, found, info)
      type(schur_system), intent(in), target :: form
      type(call_context), intent(in) :: context
      type(probe), intent(out) :: found
      integer, intent(out) :: info
      type(triangular_system) :: system
      type(scalar), allocatable :: y(:, :, :)

      allocate (y(form%chains%given%m, form%chains%given%n, form%chains%period), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call view(form, system, info)
      if (info /= status_success) return
      call prefer_huge_pages(y, size(y, kind=int64))
      call fill_random(y, size(y, kind=int64))
      call substitute(system, y, .false., with_team(context, max(system%m, system%n)), info)
      found = read_probe(y)
   end subroutine run_probe

   !> The Schur forms that the verdict found best.
   function best_form(self) result(form)
      type(factorization), intent(in), target :: self
      type(schur_system), pointer :: form

      form => self%parts(1)%first%form
      if (.not. allocated(self%parts(1)%known%better)) return
      select type (better => self%parts(1)%known%better)
      type is (schur_inverse)
         form => better%form
      end select
   end function best_form

   !> Adds the nearest pair of eigenvalues to `finding`, and returns the spectra if asked. Their rounding errors can
   !> close the gap of a system that is nonsingular: it is then given as eps.
   subroutine read_spectra(self, finding, info, lambda, mu)
      type(factorization), intent(in), target :: self
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(scaled), intent(out), optional :: lambda(:), mu(:)
      type(schur_system), pointer :: form

      form => best_form(self)
      call examine(form, self%outcome == status_singular, finding, info, lambda, mu)
      if (self%is_judged .and. self%outcome /= status_singular .and. finding%gap <= sqrt(tiny(eps))) finding%gap = eps
   end subroutine read_spectra

   !> Adds the nearest eigenvalues to a finding, and the condition estimate from so many steps of inverse iteration.
   subroutine explain(self, steps, context, finding, info)
      type(factorization), intent(in), target :: self
      integer, intent(in) :: steps
      type(call_context), intent(in) :: context
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(triangular_system) :: system
      real(dp) :: rcond
      integer :: part

      finding%rcond = 1
      do part = 1, size(self%parts)
         associate (form => self%parts(part)%first%form)
            call view(form, system, info)
            if (info == status_success) call estimate_rcond(system, form%chains%scaling, steps, &
                                                            in_phase(context, phase_verdict), rcond, info)
         end associate
         if (info /= status_success) return
         finding%rcond = min(finding%rcond, rcond)
      end do
      call read_spectra(self, finding, info)
   end subroutine explain

   !> Dense coefficients spread the rounding errors over many entries. That keeps them well below the worst case, if the
   !> solution has grown like the probe's, and so lies in few modes. For one equation without a star there is more room
   !> in any case: the errors are those of any solver on Schur forms.
   type(error_bound) function normwise_bound(solver, spread) result(bound)
      type(schur_inverse), intent(in) :: solver
      type(error_spread), intent(in) :: spread
      real(dp), parameter :: small_order = 8, dense_margin = 8, like_the_probe = 0.01_dp
      !> The eigenvalues of a tiny matrix are off by some ulps, which an LU of its Kronecker matrix would avoid. And the
      !> probe can miss the one mode that matters, so the solution serves as a second sample.
      real(dp), parameter :: tiny_order = 10, some_ulps = 16
      !> If balancing magnifies the errors more than this, refinement must restore the backward stability.
      real(dp), parameter :: tolerated_units = 8
      real(dp) :: excess

      bound%worst = min(min(eps*solver%amplification, 1.0_dp)*max(spread%total, 1.0_dp), 0.5_dp)
      bound%likely = bound%worst
      associate (c => solver%form%chains)
         excess = max(1.0_dp, max(c%given%m, c%given%n)/small_order)
         if (c%balanced .and. spread%units > tolerated_units) then
            bound%likely = 1
         else if (max(c%given%m, c%given%n) < tiny_order) then
            bound%likely = min(some_ulps*max(bound%worst, eps*spread%growth), 1.0_dp)
         else if (c%balanced .or. .not. c%is_full) then
            return
         else if (c%given%r == 1 .and. c%given%star == star_none) then
            bound%likely = bound%worst/excess**1.5_dp
         else if (spread%growth > like_the_probe*solver%amplification) then
            bound%likely = bound%worst/min(excess, dense_margin)
         end if
      end associate
   end function normwise_bound

   !> Solves the system, or its adjoint. `imaginary` says that real e and x stand for imaginary parts.
   subroutine solve_again(self, given, e, x, adjoint, imaginary, wanted, context, finding, info)
      type(factorization), intent(in), target :: self
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint, imaginary
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(error_spread) :: spread
      type(problem) :: own

      finding = self%finding
      info = self%outcome
      if (info == status_singular .and. wanted%check) return
      own = given
      own%twin = imaginary .and. has_twin(given%outline)
      call solve_factored(self%parts(merge(2, 1, own%twin))%first%form, e, x, adjoint, &
                          in_phase(context, phase_substitution), spread, info)
      call conclude_solve(self, own, e, x, adjoint, spread, wanted, context, finding, info)
   end subroutine solve_again

   !> Takes x and `info` from solve_factored, and leaves the final solution and its verdict.
   subroutine conclude_solve(self, given, e, x, adjoint, spread, wanted, context, finding, info)
      type(factorization), intent(in), target :: self
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous, target :: e(:, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      logical, intent(in) :: adjoint
      type(error_spread), intent(in) :: spread
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(inout) :: info
      type(scalar), pointer, contiguous :: vector(:), constants(:)
      type(linear_system) :: system
      type(scaled_vector), target :: right_hand_sides
      type(error_bound) :: bound
      integer :: outcome

      finding = self%finding
      if (info /= status_success .and. info /= status_overflow) return
      associate (first => self%parts(merge(2, 1, given%twin))%first, known => self%parts(merge(2, 1, given%twin))%known)
         if (.not. self%is_judged .and. spread%growth > zero_pivot_growth .and. .not. allocated(first%form%tall)) then
            finding%is_inconsistent = pivot_product(first%form) == 0
         end if
         if (finding%is_inconsistent) info = status_singular
         if (allocated(known%better)) info = status_success
         if (.not. known%in_doubt) bound = normwise_bound(first, spread)
         finding%error = bound%worst
         if (info == status_success .and. (needs_judging(wanted, bound) .or. allocated(known%better))) then
            vector(1:size(x, kind=int64)) => x
            constants(1:size(e, kind=int64)) => e
            call as_linear_system(given, adjoint, system, info)
            if (info == status_success) call load_vector(system%equations, right_hand_sides, info, constants)
            if (info == status_success) call judge_solution(system, first, alternatives_for(given), known, &
               right_hand_sides, vector, bound, wanted, context, finding%error, info)
         else if (info == status_success) then
            call restore_symmetry(given, e, x)
         end if
         if (info == status_success .or. info > status_singular) return
         if (finding%i > 0 .or. allocated(first%form%tall)) return
      end associate
      call explain(self, 2, context, finding, outcome)
      if (outcome /= status_success) info = outcome
   end subroutine conclude_solve

end module starsylv_factorization

!> A periodic system in Schur form with its verdict, ready for any number of right-hand sides. It hands what fails
!> the screen to judge.inc, and answers questions about the system. No caller sees its inverses.
module starsylv_factorization
   use starsylv_base, only: dp, int64, eps, status_success, status_ill_conditioned, status_singular, status_overflow, &
      status_out_of_memory
   use starsylv_observer, only: phase_substitution, phase_verdict
   use starsylv_context, only: call_context, in_phase, with_team
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict, demands, error_bound, screening, is_clear, needs_judging, &
      unbounded, zero_pivot_growth
   use starsylv_scalar, only: fill_random, prefer_huge_pages
   use starsylv_system, only: triangular_system
   use starsylv_adjoint, only: substitute
   use starsylv_conditioning, only: probe, read_probe, estimate_rcond
   use starsylv_operators, only: inverse, scaled_vector, load_vector
   use starsylv_refinement, only: refine, convergence
   use starsylv_residual, only: linear_system
   use starsylv_judge, only: standing, judge_system, judge_solution
   use starsylv_problem, only: problem, outline, has_twin, as_linear_system, restore_symmetry
   use starsylv_periodic_inverse, only: periodic_inverse, error_spread, solve_factored, normwise_bound
   use starsylv_schur_system, only: reduce_system, copy_form, view, examine, exchange_forms
   use starsylv_schur_inverse, only: schur_inverse, pivot_product
   use starsylv_alternatives, only: alternatives_for
   implicit none (type, external)
   private
   public :: factorization, factorize, judge, judge_closely, solve_once, solve_again, finish_solution, solve_roughly
   public :: read_spectra, save_forms, best_form, outline_of, is_in_doubt, first_form_holds, eigenvalues_hold
   public :: screening_for, amplification_of

   type :: judged_inverse
      type(schur_inverse) :: first
      type(standing) :: known
   end type judged_inverse

   type :: factorization
      type(judged_inverse), allocatable, private :: parts(:)   !< the system, and its twin if it has one
      logical, private :: is_judged = .false.
      integer :: outcome = status_success   !< or ill-conditioned or singular
      type(verdict) :: finding
   end type factorization

contains

   !> It gives no verdict yet. `forms` are as for reduce_system.
   subroutine factorize(self, given, context, info, forms)
      type(factorization), intent(out) :: self
      type(problem), intent(in) :: given
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), intent(inout), optional :: forms(*)

      allocate (self%parts(merge(2, 1, has_twin(given%outline))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call reduce_system(self%parts(1)%first, given, context, info, forms=forms)
      if (info /= status_success .or. size(self%parts) == 1) return
      call copy_form(self%parts(1)%first, self%parts(2)%first, info)
      self%parts(2)%first%twin = .true.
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
            if (.not. present(probed)) call run_probe(first, in_phase(context, phase_verdict), found, info)
            first%growth = found%growth
            first%amplification = found%amplification
            self%finding%rcond = min(self%finding%rcond, 0.5_dp/found%growth)
            if (info /= status_success) return
            if (is_clear(found%growth)) cycle
            first%graded = .true.
            first%is_dense = first%chains%is_full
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

      if (self%outcome == status_success .and. is_in_doubt(self)) then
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
      type(schur_inverse), intent(in), target :: form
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
      type(schur_inverse), pointer :: form

      form => self%parts(1)%first
      if (.not. allocated(self%parts(1)%known%kept%better)) return
      select type (better => self%parts(1)%known%kept%better)
      type is (schur_inverse)
         form => better
      end select
   end function best_form

   !> Adds the nearest pair of eigenvalues to `finding`, and returns the spectra if asked. Their rounding errors can
   !> close the gap of a system that is nonsingular: it is then given as eps.
   subroutine read_spectra(self, finding, info, lambda, mu)
      type(factorization), intent(in), target :: self
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(scaled), intent(out), optional :: lambda(:), mu(:)
      type(schur_inverse), pointer :: form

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
         associate (form => self%parts(part)%first)
            call view(form, system, info)
            if (info == status_success) call estimate_rcond(system, form%chains%scaling, steps, &
                                                            in_phase(context, phase_verdict), rcond, info)
         end associate
         if (info /= status_success) return
         finding%rcond = min(finding%rcond, rcond)
      end do
      call read_spectra(self, finding, info)
   end subroutine explain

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
      call solve_factored(self%parts(merge(2, 1, own%twin))%first, e, x, adjoint, &
                          in_phase(context, phase_substitution), spread, info)
      call conclude_solve(self, own, e, x, adjoint, spread, wanted, context, finding, info)
   end subroutine solve_again

   !> The first solve of a system that is not yet judged. The probe of the screen shares its back substitution.
   subroutine solve_once(self, given, e, x, wanted, context, finding, info)
      type(factorization), intent(inout), target :: self
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(error_spread) :: spread
      type(probe) :: probed
      integer :: solved

      if (.not. wanted%check .or. size(self%parts) > 1) then
         info = status_success
         if (wanted%check) call judge(self, given, context, info)
         if (info /= status_success) return
         call solve_again(self, given, e, x, .false., .false., wanted, context, finding, info)
         return
      end if
      call solve_factored(self%parts(1)%first, e, x, .false., in_phase(context, phase_substitution), spread, solved, &
                          probed=probed)
      info = solved
      if (solved == status_success .or. solved == status_overflow) call judge(self, given, context, info, probed)
      if (info /= status_success) return
      finding = self%finding
      info = merge(status_singular, solved, self%outcome == status_singular)
      call conclude_solve(self, given, e, x, .false., spread, wanted, context, finding, info)
   end subroutine solve_once

   !> Takes x and `info` from solve_factored, and leaves the final solution and its verdict.
   subroutine conclude_solve(self, given, e, x, adjoint, spread, wanted, context, finding, info)
      type(factorization), intent(in), target :: self
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: e(:, :, :)
      type(scalar), intent(inout), contiguous :: x(:, :, :)
      logical, intent(in) :: adjoint
      type(error_spread), intent(in) :: spread
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(inout) :: finding
      integer, intent(inout) :: info
      integer :: outcome

      if (info /= status_success .and. info /= status_overflow) return
      associate (first => self%parts(merge(2, 1, given%twin))%first, known => self%parts(merge(2, 1, given%twin))%known)
         if (.not. self%is_judged .and. spread%growth > zero_pivot_growth) then
            associate (determinant => pivot_product(first))
               finding%is_inconsistent = determinant%modulus == 0
            end associate
         end if
         if (finding%is_inconsistent) info = status_singular
         if (allocated(known%kept%better)) info = status_success
         call finish_solution(first, known, given, e, x, adjoint, spread, wanted, context, finding%error, info)
      end associate
      if (info == status_success .or. info > status_singular .or. finding%i > 0) return
      call explain(self, 2, context, finding, outcome)
      if (outcome /= status_success) info = outcome
   end subroutine conclude_solve

   !> Screens the solution that any inverse has found, and hands it to the judge if it fails. It is only bounded if
   !> `info` comes in with a failure.
   subroutine finish_solution(first, known, given, e, x, adjoint, spread, wanted, context, error, info)
      class(periodic_inverse), intent(in) :: first
      type(standing), intent(in) :: known
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous, target :: e(:, :, :)
      type(scalar), intent(inout), contiguous, target :: x(:, :, :)
      logical, intent(in) :: adjoint
      type(error_spread), intent(in) :: spread
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: error
      integer, intent(inout) :: info
      type(scalar), pointer, contiguous :: vector(:), constants(:)
      type(linear_system) :: system
      type(scaled_vector), target :: right_hand_sides
      type(error_bound) :: bound

      if (.not. known%in_doubt) bound = normwise_bound(first, spread)
      error = bound%worst
      if (info /= status_success) return
      if (.not. (needs_judging(wanted, bound) .or. allocated(known%kept%better))) then
         call restore_symmetry(given, e, x)
         return
      end if
      vector(1:size(x, kind=int64)) => x
      constants(1:size(e, kind=int64)) => e
      call as_linear_system(given, adjoint, system, info)
      if (info == status_success) call load_vector(system%equations, right_hand_sides, info, constants)
      if (info == status_success) call judge_solution(system, first, alternatives_for(given), known, right_hand_sides, &
                                                      vector, bound, wanted, context, error, info)
   end subroutine finish_solution

   !> A solution with a few digits, as a step of Newton's method needs. `error` estimates its relative error.
   subroutine solve_roughly(self, given, e, x, context, error, info)
      type(factorization), intent(in), target :: self
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous, target :: e(:, :, :)
      type(scalar), intent(out), contiguous, target :: x(:, :, :)
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: error
      integer, intent(out) :: info
      real(dp), parameter :: rough = 1.0e-3_dp
      type(scalar), pointer, contiguous :: vector(:), constants(:)
      class(inverse), pointer :: best
      type(scaled_vector), target :: right_hand_sides
      type(linear_system) :: system
      type(error_spread) :: spread
      type(error_bound) :: bound
      type(convergence) :: found

      vector(1:size(x, kind=int64)) => x
      constants(1:size(e, kind=int64)) => e
      best => self%parts(1)%first
      if (first_form_holds(self)) then
         call solve_factored(self%parts(1)%first, e, x, .false., in_phase(context, phase_substitution), spread, info)
         if (info == status_overflow .and. all(x == 0)) info = status_success
         if (.not. is_in_doubt(self)) bound = normwise_bound(self%parts(1)%first, spread)
         error = bound%worst
         if (info == status_success) call restore_symmetry(given, e, x)
         if (info /= status_success .or. error <= rough) return
      end if
      error = unbounded
      call as_linear_system(given, .false., system, info)
      if (info == status_success) call load_vector(system%equations, right_hand_sides, info, constants)
      if (info == status_success .and. .not. first_form_holds(self)) then
         best => self%parts(1)%known%kept%better
         call best%apply(right_hand_sides, vector, .false., context, info)
         call restore_symmetry(given, e, x)
      end if
      if (info == status_success) call refine(system, best, right_hand_sides, vector, rough, 1.0_dp, context, found, &
                                              info)
      error = found%error
   end subroutine solve_roughly

   !> Its sizes are negative if nothing was factored.
   type(outline) function outline_of(self)
      type(factorization), intent(in) :: self
      outline_of = outline()
      if (allocated(self%parts)) outline_of = self%parts(1)%first%chains%given
   end function outline_of

   subroutine save_forms(self, buffer)
      type(factorization), intent(inout) :: self
      type(scalar), intent(inout) :: buffer(*)
      call exchange_forms(self%parts(1)%first, buffer, saving=.true.)
   end subroutine save_forms

   !> Whether the system has failed the screen.
   pure logical function is_in_doubt(self)
      type(factorization), intent(in) :: self
      is_in_doubt = any(self%parts%known%in_doubt)
   end function is_in_doubt

   !> Whether the verdict needed no better inverse than the first Schur forms.
   pure logical function first_form_holds(self)
      type(factorization), intent(in) :: self
      first_form_holds = .not. allocated(self%parts(1)%known%kept%better)
   end function first_form_holds

   !> Whether the eigenvalues of the best Schur forms can be trusted. They cannot if only an LU could invert the system.
   logical function eigenvalues_hold(self)
      type(factorization), intent(in), target :: self
      type(schur_inverse), pointer :: form
      form => best_form(self)
      eigenvalues_hold = first_form_holds(self) .or. .not. associated(form, self%parts(1)%first)
   end function eigenvalues_hold

   !> What the screen would be told of a solution from these Schur forms, if its largest unknown is `ratio` times its
   !> smallest. Balancing could magnify the errors by any amount.
   type(screening) function screening_for(self, ratio) result(found)
      type(factorization), intent(in) :: self
      real(dp), intent(in) :: ratio
      associate (first => self%parts(1)%first)
         found = screening(first%growth, normwise_bound(first, error_spread(total=ratio)))
         if (allocated(first%chains%products(1)%d)) found%bound = error_bound()
      end associate
   end function screening_for

   !> About the condition number of the system, in the units in which it was given.
   pure real(dp) function amplification_of(self)
      type(factorization), intent(in) :: self
      amplification_of = merge(unbounded, self%parts(1)%first%amplification, self%parts(1)%first%chains%balanced)
   end function amplification_of

end module starsylv_factorization

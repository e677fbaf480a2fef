!> Lower triangular factors X_k = L_k L_k^H of the solutions of stable Lyapunov equations:
!>
!>    A X E^H + E X A^H + B B^H = 0,    or    E_k X_{k+1} E_k^H = A_k X_k A_k^H + B_k B_k^H.
!>
!> The Schur form, the balancing and the verdict are those of a solve. Hammarling's method gives the factors, and where
!> they are in doubt, L L^H is held against a judged solve.
module starsylv_gramian
   use starsylv_base, only: dp, eps, status_success, status_ill_conditioned, status_singular, status_unstable, &
      status_overflow, status_invalid_argument, status_cancelled, status_out_of_memory
   use starsylv_observer, only: phase_substitution, phase_verdict
   use starsylv_context, only: call_context, in_phase, with_team, is_cancelled
   use starsylv_scaled, only: scaled, relative_to, log2_modulus, to_complex, operator(/)
   use starsylv_verdict, only: verdict, demands, is_clear, needs_judging, doubtful_error, warning_error, &
      safety
   use starsylv_hammarling_factors, only: bound_inverse, find_factors, make_lower
   use starsylv_own_driver, only: conj, peak, largest, scale_by, adjoint_copy, set_identity, make_hermitian, one, &
      kernel_table, select_kernels, euclidean_norm, probe, inverse, problem, schur_system, schur_inverse, &
      error_spread, examine, periodic_alternatives, alternatives_for, factorization, factorize, judge, solve_again, &
      best_form, normwise_bound
   implicit none (type, external)
   private
   public :: gramian_factors

contains

   !> If the equation is unstable, or within rounding of that, finding%lambda is its least stable eigenvalue.
   subroutine gramian_factors(a, b, l, discrete, check, context, finding, info, e)
      type(scalar), intent(in), contiguous, target :: a(:, :, :), b(:, :, :)
      type(scalar), intent(out), contiguous :: l(:, :, :)
      logical, intent(in) :: discrete, check
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), intent(in), contiguous, target, optional :: e(:, :, :)
      type(scalar), allocatable, target :: adjoints(:, :, :, :)
      type(factorization), target :: factors
      type(schur_system), pointer :: form
      type(problem) :: given
      logical :: looks_stable
      integer :: n, r, k

      n = size(a, 1)
      r = size(a, 3)
      allocate (adjoints(n, n, r, merge(2, 1, present(e))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, r
         if (.not. peak(b(:, :, k)) <= huge(eps)) info = status_invalid_argument
         call adjoint_copy(a(:, :, k), adjoints(:, :, k, 1), .true.)
         if (present(e)) call adjoint_copy(e(:, :, k), adjoints(:, :, k, 2), .true.)
      end do
      given = problem(m=n, n=n, r=r, a=a)
      if (present(e)) given%c => e
      if (discrete) then
         given%b => adjoints(:, :, :, 1)
         if (present(e)) given%d => adjoints(:, :, :, 2)
      else
         adjoints(:, :, :, 1) = -adjoints(:, :, :, 1)
         given%d => adjoints(:, :, :, 1)
         if (present(e)) given%b => adjoints(:, :, :, 2)
      end if
      if (info == status_success) call factorize(factors, given, context, info)
      if (info == status_success) call check_stability(factors, given, discrete, check, context, looks_stable, finding, &
                                                       info)
      if (info == status_success .and. looks_stable) then
         form => best_form(factors)
         call find_factors(form%chains, b, discrete, l, in_phase(with_team(context, n), phase_substitution), info)
      else
         l = 0
      end if
      if (is_cancelled(context)) info = status_cancelled
      if (info /= status_success .or. .not. check) return
      if (is_in_doubt(factors, l)) call compare_with_solution(factors, given, b, l, context, finding, info)
   end subroutine gramian_factors

   !> The eigenvalues tell whether the system is stable, if the verdict trusts their Schur form. Otherwise the system may
   !> be stable though they do not `look` so.
   subroutine check_stability(factors, given, discrete, check, context, looks_stable, finding, info)
      type(factorization), intent(inout), target :: factors
      type(problem), intent(in) :: given
      logical, intent(in) :: discrete, check
      type(call_context), intent(in) :: context
      logical, intent(out) :: looks_stable
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(schur_system), pointer :: form
      real(dp) :: bound
      logical :: is_stable

      form => best_form(factors)
      call find_least_stable(form, discrete, finding%lambda, looks_stable, info)
      is_stable = looks_stable
      finding%has_witness = .true.
      if (check .and. info == status_success) then
         bound = huge(bound)
         if (looks_stable .and. .not. discrete) then
            call bound_inverse(form%chains, in_phase(with_team(context, given%n), phase_verdict), bound, info)
         end if
         if (is_clear(safety**2*bound)) then
            call judge(factors, given, context, info, probe(safety**2*bound, bound))
         else if (info == status_success) then
            call judge(factors, given, context, info)
         end if
         is_stable = is_stable .and. factors%outcome /= status_singular
         if (factors%outcome == status_singular .and. looks_stable) finding%has_witness = factors%finding%has_witness
      end if
      if (info /= status_success) return
      if (allocated(factors%parts(1)%known%better) .and. factors%outcome /= status_singular) then
         form => best_form(factors)
         call find_least_stable(form, discrete, finding%lambda, looks_stable, info)
         is_stable = looks_stable
         if (associated(form, factors%parts(1)%first%form) .and. info == status_success) then
            call test_definiteness(factors, given, discrete, finding%lambda, looks_stable, context, is_stable, info)
         end if
      end if
      if (info == status_success .and. .not. is_stable) info = status_unstable
   end subroutine check_stability

   subroutine find_least_stable(form, discrete, least, is_stable, info)
      type(schur_system), intent(in) :: form
      logical, intent(in) :: discrete
      type(scaled), intent(out) :: least
      logical, intent(out) :: is_stable
      integer, intent(out) :: info
      type(scaled), allocatable :: lambda(:)
      real(dp), allocatable :: excess(:)   ! negative for a stable eigenvalue
      type(verdict) :: finding

      is_stable = .false.
      allocate (lambda(form%chains%given%n), excess(form%chains%given%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call examine(form, .false., finding, info, lambda)
      if (info /= status_success) return
      if (discrete) then
         excess(:) = log2_modulus(lambda)
      else
         excess(:) = real(relative_to(lambda, maxval(lambda%exponent)), dp)
         where (lambda%denominator == 0) excess = huge(eps)
         where (real(lambda%mantissa, dp) < 0 .and. lambda%denominator /= 0) excess = min(excess, -tiny(eps))
      end if
      least = lambda(maxloc(excess, 1))
      is_stable = maxval(excess) < 0
   end subroutine find_least_stable

   !> Without eigenvalues to trust: a system is stable if its Gramian for B = I is positive definite. Rounding can hide
   !> a small negative part, so an unstable eigenvalue still counts if a second opinion has it too.
   subroutine test_definiteness(factors, given, discrete, least, looks_stable, context, is_stable, info)
      type(factorization), intent(in), target :: factors
      type(problem), intent(in) :: given
      logical, intent(in) :: discrete, looks_stable
      type(scaled), intent(in) :: least
      type(call_context), intent(in) :: context
      logical, intent(out) :: is_stable
      integer, intent(out) :: info
      real(dp), parameter :: agreement = 1.0e-8_dp
      type(scalar), allocatable :: e(:, :, :), x(:, :, :)
      real(dp), allocatable :: roots(:)
      class(inverse), allocatable :: opinion
      type(periodic_alternatives) :: others
      type(verdict) :: finding
      type(scaled) :: other
      real(dp) :: defect
      integer :: j, k

      is_stable = .true.
      info = status_success
      others = alternatives_for(given)
      if (.not. looks_stable .and. least%denominator /= 0) then
         call others%prepare(0, factors%parts(1)%first, opinion, context, info)
      end if
      if (allocated(opinion)) then
         select type (opinion)
         type is (schur_inverse)
            call find_least_stable(opinion%form, discrete, other, is_stable, info)
            if (.not. abs(to_complex(other/least) - 1) < agreement) is_stable = .true.
         end select
      end if
      if (.not. is_stable .or. info /= status_success) return
      allocate (e(given%n, given%n, given%r), x(given%n, given%n, given%r), roots(given%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, given%r
         call set_identity(e(:, :, k))
      end do
      call solve_again(factors, given, -e, x, .false., .false., demands(.false., refine=.true.), context, finding, info)
      do k = 1, given%r
         roots(:) = [(real(x(j, j, k), dp), j=1, given%n)]
         is_stable = all(roots > 0)
         if (.not. is_stable) return
         x(:, :, k) = x(:, :, k)/spread(sqrt(roots), 1, given%n)/spread(sqrt(roots), 2, given%n)
         call factor_semidefinite(x(:, :, k), e(:, :, k), defect)
         is_stable = defect < agreement
         if (.not. is_stable) return
      end do
   end subroutine test_definiteness

   !> l l^H = x by Cholesky's method with the largest pivots, up to the `defect` that keeps x from being semidefinite.
   !> It destroys x, and l is not triangular.
   pure subroutine factor_semidefinite(x, l, defect)
      type(scalar), intent(inout) :: x(:, :)
      type(scalar), intent(out) :: l(:, :)
      real(dp), intent(out) :: defect
      real(dp) :: root
      integer :: step, i, j

      l = 0
      defect = 0
      do step = 1, size(x, 1)
         i = maxloc([(real(x(j, j), dp), j=1, size(x, 1))], 1)
         if (.not. real(x(i, i), dp) > 0) exit
         root = sqrt(real(x(i, i), dp))
         l(:, step) = x(:, i)/root
         defect = max(defect, root*(maxval(abs(l(:, step))) - root))
         where (abs(l(:, step)) > root) l(:, step) = l(:, step)*(root/abs(l(:, step)))
         do j = 1, size(x, 1)
            x(:, j) = x(:, j) - l(:, step)*conj(l(j, step))
         end do
         x(:, i) = 0
         x(i, :) = 0
      end do
      defect = max(defect, maxval(abs(x)))
   end subroutine factor_semidefinite

   !> Whether a solve with these unknowns would be judged. Balancing and their sizes can magnify its errors.
   logical function is_in_doubt(factors, l)
      type(factorization), intent(in) :: factors
      type(scalar), intent(in) :: l(:, :, :)
      type(error_spread) :: spread
      real(dp), allocatable :: sizes(:)
      integer :: k

      is_in_doubt = .true.
      if (factors%parts(1)%known%in_doubt .or. allocated(factors%parts(1)%first%form%chains%products(1)%d)) return
      sizes = [(largest(l(:, :, k)), k=1, size(l, 3))]
      spread%total = min(maxval(sizes)/max(minval(sizes), tiny(eps)), 1/eps)**2
      is_in_doubt = needs_judging(demands(), normwise_bound(factors%parts(1)%first, spread))
   end function is_in_doubt

   !> A factor cannot be refined. If L L^H is further from the refined X than the sensitivity explains, L is replaced by
   !> a factor of X, whose small singular values are less accurate.
   subroutine compare_with_solution(factors, given, b, l, context, finding, info)
      type(factorization), intent(in), target :: factors
      type(problem), intent(in) :: given
      type(scalar), intent(in), contiguous :: b(:, :, :)
      type(scalar), intent(inout), contiguous :: l(:, :, :)
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), allocatable :: e(:, :, :), x(:, :, :), copy(:, :, :), work(:, :)
      type(kernel_table) :: kernels
      real(dp) :: distance, defect
      integer :: power, k, outcome

      allocate (e, x, mold=l, stat=info)
      if (info == 0) allocate (copy, source=b, stat=info)
      if (info == 0) allocate (work(given%n, given%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      kernels = select_kernels(context)
      power = maxval([(exponent(largest(b(:, :, k))), k=1, given%r)])
      e = 0
      do k = 1, given%r
         call scale_by(copy(:, :, k), -power)
         call kernels%multiply("N", "C", copy(:, :, k), copy(:, :, k), e(:, :, k), context, add=-one)
         call make_hermitian(e(:, :, k), 1)
      end do
      call solve_again(factors, given, e, x, .false., .false., demands(), context, finding, outcome)
      if (outcome <= status_ill_conditioned) distance = largest_distance()
      if (outcome <= status_ill_conditioned .and. distance > doubtful_error) then
         call solve_again(factors, given, e, x, .false., .false., demands(estimate=.true.), context, finding, outcome)
         if (distance > min(finding%error/2, warning_error)) then
            do k = 1, given%r
               work(:, :) = x(:, :, k)
               call factor_semidefinite(work, l(:, :, k), defect)
               if (info == status_success) call make_lower(l(:, :, k), work, context, info)
               call scale_by(l(:, :, k), power)
               if (.not. peak(l(:, :, k)) <= huge(eps)) info = status_overflow
            end do
            distance = largest_distance()
         end if
         finding%error = max(finding%error, distance)
         if (distance > warning_error) outcome = max(outcome, status_ill_conditioned)
      end if
      ! X may lie outside the floating-point range where its factor does not.
      if (outcome == status_overflow .and. .not. factors%parts(1)%known%in_doubt) outcome = status_success
      info = max(info, outcome)

   contains

      real(dp) function largest_distance() result(worst)
         type(scalar), allocatable :: own(:, :)
         real(dp) :: norm
         integer :: k, top

         worst = 0
         do k = 1, given%r
            own = l(:, :, k)
            call scale_by(own, -power)
            top = exponent(largest(x(:, :, k)))
            norm = euclidean_norm(x(:, :, k), top)
            work(:, :) = x(:, :, k)
            call kernels%multiply("N", "C", own, own, work, context, add=-one)
            if (norm > 0) worst = max(worst, euclidean_norm(work, top)/norm)
         end do
      end function largest_distance

   end subroutine compare_with_solution

end module starsylv_gramian

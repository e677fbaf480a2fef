!> Lyapunov equations as periodic systems, and whether the system behind one is stable:
!>
!>    A X E^H + E X A^H,    or    A_k X_k A_k^H - E_k X_{k+1} E_k^H.
module starsylv_stability
   use starsylv_base, only: dp, eps, status_success, status_singular, status_unstable, status_out_of_memory, &
      status_invalid_argument
   use starsylv_observer, only: phase_verdict
   use starsylv_context, only: call_context, in_phase, with_team
   use starsylv_scaled, only: scaled, relative_to, log2_modulus, to_complex, operator(/)
   use starsylv_verdict, only: verdict, demands, screening, passes_screen, is_clear, safety
   use starsylv_hammarling_factors, only: bound_inverse
   use starsylv_scalar, only: conj, adjoint_copy, set_identity
   use starsylv_own_driver, only: probe, problem, schur_inverse, examine, reduce_afresh, factorization, factorize, &
      judge, solve_again, best_form, first_form_holds, eigenvalues_hold, solve_by_doubling, restore_symmetry
   implicit none (type, external)
   private
   public :: pose_lyapunov, solve_if_stable, check_stability, instability, factor_semidefinite

contains

   !> `given` refers to a, to e, and to their `adjoints`.
   subroutine pose_lyapunov(a, discrete, adjoints, given, info, e)
      type(scalar), intent(in), contiguous, target :: a(:, :, :)
      logical, intent(in) :: discrete
      type(scalar), allocatable, intent(out), target :: adjoints(:, :, :, :)
      type(problem), intent(out) :: given
      integer, intent(out) :: info
      type(scalar), intent(in), contiguous, target, optional :: e(:, :, :)
      integer :: n, r, k

      n = size(a, 1)
      r = size(a, 3)
      allocate (adjoints(n, n, r, merge(2, 1, present(e))), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, r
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
   end subroutine pose_lyapunov

   !> Solves A X + X A^H = E, or A X A^H - X = E. If A is not safely stable, finding%lambda is its least stable
   !> eigenvalue.
   subroutine solve_if_stable(a, e, x, discrete, wanted, context, finding, info)
      type(scalar), intent(in), contiguous, target :: a(:, :, :), e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      logical, intent(in) :: discrete
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(verdict), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), allocatable, target :: adjoints(:, :, :, :)
      type(factorization), target :: factors
      type(problem) :: given
      type(screening) :: found
      logical :: looks_stable

      call pose_lyapunov(a, discrete, adjoints, given, info)
      if (info /= status_success) return
      if (.not. wanted%refine) call solve_by_doubling(given, e(:, :, 1), x(:, :, 1), context, found)
      if (passes_screen(found, demands())) then   ! the powers of A have vanished
         call restore_symmetry(given, e, x)
         return
      end if
      call factorize(factors, given, context, info)
      if (info == status_success) call check_stability(factors, given, discrete, wanted%check, context, looks_stable, &
                                                       finding, info)
      if (info == status_success) call solve_again(factors, given, e, x, .false., .false., wanted, context, finding, &
                                                   info)
   end subroutine solve_if_stable

   !> Negative for the stable eigenvalues, and the larger the less stable.
   pure function instability(lambda, discrete) result(excess)
      type(scaled), intent(in) :: lambda(:)
      logical, intent(in) :: discrete
      real(dp) :: excess(size(lambda))

      if (discrete) then
         excess = log2_modulus(lambda)
      else
         excess = real(relative_to(lambda, maxval(lambda%exponent)), dp)
         where (lambda%denominator == 0) excess = huge(eps)
         where (real(lambda%mantissa, dp) < 0 .and. lambda%denominator /= 0) excess = min(excess, -tiny(eps))
      end if
   end function instability

   !> The eigenvalues tell whether the system is stable, if the verdict trusts their Schur form. Otherwise the system
   !> may be stable though they do not `look` so.
   subroutine check_stability(factors, given, discrete, check, context, looks_stable, finding, info)
      type(factorization), intent(inout), target :: factors
      type(problem), intent(in) :: given
      logical, intent(in) :: discrete, check
      type(call_context), intent(in) :: context
      logical, intent(out) :: looks_stable
      type(verdict), intent(inout) :: finding
      integer, intent(out) :: info
      type(schur_inverse), pointer :: form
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
      if (.not. first_form_holds(factors) .and. factors%outcome /= status_singular) then
         form => best_form(factors)
         call find_least_stable(form, discrete, finding%lambda, looks_stable, info)
         is_stable = looks_stable
         if (.not. eigenvalues_hold(factors) .and. info == status_success) then
            call test_definiteness(factors, given, discrete, finding%lambda, looks_stable, context, is_stable, info)
         end if
      end if
      if (info == status_success .and. .not. is_stable) info = status_unstable
   end subroutine check_stability

   subroutine find_least_stable(form, discrete, least, is_stable, info)
      type(schur_inverse), intent(in) :: form
      logical, intent(in) :: discrete
      type(scaled), intent(out) :: least
      logical, intent(out) :: is_stable
      integer, intent(out) :: info
      type(scaled), allocatable :: lambda(:)
      real(dp), allocatable :: excess(:)
      type(verdict) :: finding

      is_stable = .false.
      allocate (lambda(form%chains%given%n), excess(form%chains%given%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call examine(form, .false., finding, info, lambda)
      if (info /= status_success) return
      excess(:) = instability(lambda, discrete)
      least = lambda(maxloc(excess, 1))
      is_stable = maxval(excess) < 0
   end subroutine find_least_stable

   !> Without eigenvalues to trust: a system is stable if its Gramian for B = I is positive definite. Rounding can hide
   !> a small negative part, so an unstable eigenvalue still counts if a second opinion has it too, far more closely
   !> than it lies to the boundary.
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
      type(schur_inverse) :: opinion
      type(verdict) :: finding
      type(scaled) :: other
      real(dp) :: distance, defect
      integer :: j, k

      is_stable = .true.
      info = status_success
      if (.not. looks_stable .and. least%denominator /= 0) then
         call reduce_afresh(given, opinion, context, info)
         if (info == status_success) then
            call find_least_stable(opinion, discrete, other, is_stable, info)
            distance = max(eps, abs(to_complex(other/least) - 1))
            if (.not. distance < min(agreement, maxval(instability([least], discrete))/100)) is_stable = .true.
         end if
         if (info == status_invalid_argument) info = status_success   ! an entry has overflowed
      end if
      if (.not. is_stable .or. info /= status_success) return
      allocate (e(given%n, given%n, given%r), x(given%n, given%n, given%r), roots(given%n), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do k = 1, given%r
         call set_identity(e(:, :, k))
      end do
      e(:, :, :) = -e
      call solve_again(factors, given, e, x, .false., .false., demands(.false., refine=.true.), context, finding, info)
      do k = 1, given%r
         roots(:) = [(real(x(j, j, k), dp), j=1, given%n)]
         is_stable = all(roots > 0)
         if (.not. is_stable) return
         do j = 1, given%n
            x(:, j, k) = x(:, j, k)/sqrt(roots(j))/sqrt(roots)
         end do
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

end module starsylv_stability

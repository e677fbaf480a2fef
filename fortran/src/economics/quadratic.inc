!> The P with lead P^2 + current P + lag = 0 whose eigenvalues are the roots below a threshold.
!>
!> A Schur form counts the roots and gives a first P. Newton's method, with residuals in extra precision, takes that to
!> rounding level: its step solves (current + lead P) D + lead D P = -residual, whose two spectra are together the
!> roots. Only the columns of the states are nonzero, and only they are worked on.
module starsylv_quadratic
   use starsylv_base, only: dp, int64, eps, is_set, status_success, status_ill_conditioned, status_singular, &
      status_invalid_argument, status_out_of_memory, status_cancelled, status_unstable, cause_none, cause_unstable, &
      cause_undecided, cause_indeterminate, cause_rank, cause_singular
   use starsylv_observer, only: phase_refinement
   use starsylv_context, only: call_context, with_team, in_phase, is_cancelled, expect_workspace
   use starsylv_scaled, only: scaled, to_scaled, log2_modulus, operator(*)
   use starsylv_verdict, only: demands, error_bound, is_clear, harmless, warning_error, unbounded
   use starsylv_scalar, only: peak, zero, one
   use starsylv_own_driver, only: scaled_vector, load_vector, multiply_parts, add_parts, select_kernels, standing, &
      judge_system, judge_nonlinear, no_alternatives
   use starsylv_power_operator, only: power_operator, shape_operator, add_product, copy_rounding_errors
   use starsylv_power_units, only: power_units, find_units
   use starsylv_power_inverse, only: power_inverse, invert_power, run_probe, solve_power, read_eigenvalues
   use starsylv_roots, only: model, balance_model, model_pencil, find_roots, first_solution, moduli_of, is_dependent
   implicit none (type, external)
   private
   public :: solve_model, quadratic_finding

   type :: quadratic_finding
      integer :: cause = cause_none
      integer :: unstable = 0, forward = 0   !< the roots as economists count them, and the variables that look forward
      real(dp) :: error = 0
      type(scaled) :: root   !< the one that is nearest to mending a wrong count, or else to the threshold
   end type quadratic_finding

   !> The derivative at some P, with the residual and the perturbations of the equation itself. The variables are in
   !> their given units, since errors are measured in those.
   type, extends(power_operator) :: quadratic_operator
      type(scalar), allocatable :: current(:, :), lag(:, :)
      integer, allocatable :: states(:)
   contains
      procedure :: residual, rounding_effect
   end type quadratic_operator

   !> Below this relative step, the verdict's refinement takes over, which keeps the Schur forms.
   real(dp), parameter :: small_step = 1.0e-8_dp
   !> From this size on, P could be the image of rounding errors in eigenvectors that are dependent.
   real(dp), parameter :: steep = 1.0e10_dp

contains

   !> n must be positive. The 2n `eigenvalues` come by rising modulus, also if there is no solution.
   subroutine solve_model(lead, current, lag, threshold, p, wanted, given_context, finding, info, eigenvalues)
      type(scalar), intent(in) :: lead(:, :), current(:, :), lag(:, :)
      real(dp), intent(in) :: threshold
      type(scalar), intent(out) :: p(:, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: given_context
      type(quadratic_finding), intent(out) :: finding
      integer, intent(out) :: info
      type(scaled), intent(out), optional :: eigenvalues(:)
      integer, parameter :: work_arrays = 30
      type(call_context) :: context
      type(model) :: m
      type(model_pencil) :: form
      type(scalar), allocatable :: columns(:, :)
      real(dp), allocatable :: moduli(:)
      real(dp) :: steepness
      integer :: n, j

      info = status_invalid_argument
      if (.not. all([peak(lead), peak(current), peak(lag)] <= huge(eps))) return
      n = size(lead, 1)
      call expect_workspace(work_arrays*storage_size(p)/8*real(n, dp)**2)
      context = with_team(given_context, n)
      call balance_model(lead, current, lag, m, info)
      if (info == status_success) call find_roots(m, context, form, info)
      if (info /= status_success) return
      if (present(eigenvalues)) eigenvalues = all_roots(form%roots, n - size(m%states), n - size(m%forward))
      moduli = moduli_of(form%roots, threshold)
      call count_roots(form%roots, moduli/threshold, size(m%forward), finding)
      steepness = 0
      p = zero
      if (finding%cause == cause_none .and. size(m%states) > 0) then
         allocate (columns(n, size(m%states)), stat=info)
         if (info /= 0) info = status_out_of_memory
         if (info == status_success) call first_solution(m, form, moduli < threshold, context, columns, steepness, info)
         if (info == status_success) call polish(m, threshold, columns, wanted, in_phase(context, phase_refinement), &
                                                 finding%error, info)
         if (is_cancelled(context)) info = status_cancelled
         if (info == status_out_of_memory .or. info == status_cancelled) return
         if (info <= status_ill_conditioned .and. (steepness < steep .or. finding%error <= warning_error)) then
            do j = 1, size(m%states)
               p(:, m%states(j)) = columns(:, j)
            end do
            return
         end if
         finding%cause = merge(cause_undecided, cause_rank, steepness < steep)
      end if
      if (is_dependent(m, context, info)) finding%cause = cause_singular
      if (info == status_success .and. finding%cause /= cause_none) info = status_unstable
   end subroutine solve_model

   !> The moduli are over the threshold. A root that rounding could have taken across it leaves the count undecided.
   pure subroutine count_roots(roots, moduli, forward, finding)
      type(scaled), intent(in) :: roots(:)
      real(dp), intent(in) :: moduli(:)
      integer, intent(in) :: forward
      type(quadratic_finding), intent(inout) :: finding
      real(dp), parameter :: rounding = 100*eps

      finding%forward = forward
      finding%unstable = count(moduli >= 1)
      if (size(roots) == 0) return
      if (any(abs(moduli - 1) <= rounding)) then
         finding%cause = cause_undecided
      else if (finding%unstable < forward) then
         finding%cause = cause_indeterminate
      else if (finding%unstable > forward) then
         finding%cause = cause_unstable
      end if
      select case (finding%cause)
      case (cause_indeterminate)
         finding%root = roots(maxloc(moduli, 1, moduli < 1))
      case (cause_unstable)
         finding%root = roots(minloc(moduli, 1, moduli >= 1))
      case default
         finding%root = roots(minloc(abs(moduli - 1), 1))
      end select
   end subroutine count_roots

   pure function all_roots(roots, zeros, infinities) result(sorted)
      type(scaled), intent(in) :: roots(:)
      integer, intent(in) :: zeros, infinities
      type(scaled), allocatable :: sorted(:)
      real(dp), allocatable :: logs(:)
      integer :: i

      allocate (sorted(zeros + size(roots) + infinities), source=scaled(1, 0, 0))
      sorted(:zeros) = scaled(0, 1, 0)
      logs = merge(log2_modulus(roots), huge(eps), roots%denominator /= 0)
      do i = 1, size(roots)
         sorted(zeros + count(logs < logs(i)) + count(logs(:i) == logs(i))) = roots(i)
      end do
   end function all_roots

   !> Newton's method, and the certificate of its result. p comes in the units of m, and leaves in the given ones. It
   !> fails unless the steps converge, to a P that the derivative shows to be the only one with its eigenvalues.
   subroutine polish(m, threshold, p, wanted, context, error, info)
      type(model), intent(in) :: m
      real(dp), intent(in) :: threshold
      type(scalar), intent(inout), contiguous, target :: p(:, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: error
      integer, intent(out) :: info
      integer, parameter :: max_steps = 10
      type(quadratic_operator) :: system
      type(power_inverse), target :: solver
      type(scaled_vector), target :: r
      type(scalar), pointer, contiguous :: vector(:), step(:, :)
      type(scalar), allocatable :: tail(:)
      type(power_units) :: scaling
      type(error_bound) :: bound
      real(dp) :: change, first_change, spread
      integer :: count, j

      error = unbounded
      call pose(m, system, info)
      if (info == status_success) call load_vector(system%equations, r, info)
      if (info /= status_success) return
      allocate (tail, mold=r%v, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, size(p, 2)
         p(:, j) = p(:, j)*(m%units/m%units(m%states(j)))
      end do
      vector(1:size(p, kind=int64)) => p
      step(1:size(p, 1), 1:size(p, 2)) => r%v
      first_change = 0
      do count = 1, max_steps
         if (.not. peak(p) <= huge(eps)) exit
         call linearize(system, p, context, info)
         if (info == status_success) call find_units(scaling, system, info, m%units, m%units(m%states))
         if (info == status_success) call invert_power(solver, system, scaling, context, info)
         if (info == status_success) call system%residual(vector, r, tail, context, info)
         if (info == status_success) call solve_power(solver, r%v, context, spread, info)
         if (info /= status_success) return
         change = balanced_size(step)/balanced_size(p)
         if (count == 1) first_change = change
         p = p + step
         if (.not. change <= small_step) cycle
         if (count > 1 .and. .not. has_stable_roots(solver, threshold)) exit
         call certify()
         return
      end do
      info = status_singular

   contains

      real(dp) function balanced_size(a) result(top)
         type(scalar), intent(in) :: a(:, :)
         integer :: j
         top = maxval([(maxval(abs(a(:, j))/m%units)*m%units(m%states(j)), j=1, size(a, 2))])
      end function balanced_size

      !> The first step was the error of a backward stable solve, and so a sample of the sensitivity.
      subroutine certify()
         real(dp), parameter :: alarming_bound = 1.0e-6_dp
         type(standing) :: known

         call run_probe(solver, context, info)
         if (info == status_success .and. .not. is_clear(solver%growth)) then
            call judge_system(system%power_operator, solver, no_alternatives(), context, known, info)
            if (info == status_success .and. known%outcome == status_singular) info = status_singular
         end if
         if (info /= status_success) return
         spread = balanced_size(p)/peak(p)*(maxval(m%units)/minval(m%units(m%states)))
         bound%worst = eps*solver%amplification*max(spread, 1.0_dp)
         if (first_change > harmless .or. .not. bound%worst <= alarming_bound) bound = error_bound()
         system%is_linear = .false.
         call judge_nonlinear(system, solver, system%lag, vector, bound, wanted, context, error, info)
         if (.not. wanted%check .and. .not. wanted%estimate) error = max(first_change, eps)
      end subroutine certify

   end subroutine polish

   !> Whether the eigenvalues of P are below the threshold, and the other roots are not.
   logical function has_stable_roots(solver, threshold)
      type(power_inverse), intent(in) :: solver
      real(dp), intent(in) :: threshold
      type(scaled), allocatable :: others(:), own(:)

      call read_eigenvalues(solver, others, own)
      associate (moduli => moduli_of([own, others*to_scaled(-1.0_dp)], threshold))
         has_stable_roots = all(moduli(:size(own)) < threshold) .and. all(moduli(size(own) + 1:) >= threshold)
      end associate
   end function has_stable_roots

   subroutine pose(m, system, info)
      type(model), intent(in) :: m
      type(quadratic_operator), intent(inout) :: system
      integer, intent(out) :: info
      integer :: j

      system%states = m%states
      call shape_operator(system, m%lead, size(m%states), 1, info)
      if (info == status_success) allocate (system%current, mold=m%current, stat=info)
      if (info == status_success) allocate (system%lag(size(m%rows), size(m%states)), stat=info)
      if (info /= status_success) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, size(m%rows)
         system%current(:, j) = m%current(:, j)/m%units(j)
         if (j <= size(system%forward)) system%b(:, j) = system%b(:, j)/m%units(system%forward(j))
         if (j <= size(m%states)) system%lag(:, j) = m%lag(:, m%states(j))/m%units(m%states(j))
      end do
   end subroutine pose

   subroutine linearize(system, p, context, info)
      type(quadratic_operator), intent(inout) :: system
      type(scalar), intent(in) :: p(:, :)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scalar), allocatable :: forward(:, :, :), next(:, :, :)
      integer :: j

      allocate (forward(size(system%forward), size(p, 2), 1), next(size(p, 1), size(p, 2), 1), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      do j = 1, size(p, 2)
         forward(:, j, 1) = p(system%forward, j)
         system%c(:, j) = p(system%states, j)
      end do
      call multiply_parts(system%b, forward, .true., next, context, info)
      system%a(:, :) = system%current
      do j = 1, size(p, 2)
         system%a(:, system%states(j)) = system%a(:, system%states(j)) + next(:, j, 1)
      end do
   end subroutine linearize

   !> total <- total - lead P^2 - current P, for P = x + tail, in the precision of the total's parts.
   subroutine subtract_terms(system, lead, current, x, total, context, info, tail)
      class(quadratic_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: lead(:, :), current(:, :)
      type(scalar), intent(inout), contiguous :: total(:, :, :)
      type(scalar), intent(in) :: x(size(total, 1), size(total, 2))
      type(call_context), intent(in) :: context
      integer, intent(inout) :: info
      type(scalar), intent(in), optional :: tail(size(total, 1), size(total, 2))
      type(scalar), allocatable :: p(:, :, :), forward(:, :, :), states(:, :, :), square(:, :, :), more(:, :, :)
      integer :: s, parts, j

      s = size(x, 2)
      parts = merge(2, 1, present(tail))
      allocate (p(size(x, 1), s, parts), forward(size(lead, 2), s, parts), states(s, s, parts), &
                square(size(lead, 2), s, size(total, 3)), more(size(lead, 2), s, size(total, 3)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      p(:, :, 1) = x
      if (present(tail)) p(:, :, 2) = tail
      do j = 1, s
         forward(:, j, :) = p(system%forward, j, :)
         states(:, j, :) = p(system%states, j, :)
      end do
      call add_product(-one, current, p, total, context, info)
      if (size(forward) == 0) return
      call multiply_parts(forward(:, :, 1), states, .true., square, context, info)
      if (present(tail)) then
         call multiply_parts(forward(:, :, 2), states, .true., more, context, info)
         call add_parts(one, more, square, select_kernels(context))
      end if
      call add_product(-one, lead, square, total, context, info)
   end subroutine subtract_terms

   subroutine residual(system, x, r, r_tail, context, info, e, x_tail, triple)
      class(quadratic_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      type(scaled_vector), intent(inout), target :: r
      type(scalar), intent(out), contiguous :: r_tail(:)
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      logical, intent(in), optional :: triple
      type(scalar), allocatable :: total(:, :, :)
      type(scalar), pointer, contiguous :: matrix(:, :)

      allocate (total(size(system%lag, 1), size(system%lag, 2), merge(3, 2, is_set(triple))), source=zero, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      total(:, :, 1) = -system%lag
      call subtract_terms(system, system%b, system%current, x, total, context, info, x_tail)
      matrix(1:size(total, 1), 1:size(total, 2)) => r%v
      matrix = total(:, :, 1) + total(:, :, 2)
      if (is_set(triple)) matrix = matrix + total(:, :, 3)
      r%powers(:) = 0
      r_tail = zero
   end subroutine residual

   subroutine rounding_effect(system, x, sample, r, context, info, e, x_tail, r_tail)
      class(quadratic_operator), intent(in) :: system
      type(scalar), intent(in), contiguous :: x(:)
      integer, intent(in) :: sample
      type(scaled_vector), intent(inout), target :: r
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      type(scaled_vector), intent(in), optional :: e
      type(scalar), intent(in), contiguous, optional :: x_tail(:)
      type(scalar), intent(out), optional :: r_tail(*)
      type(scalar), allocatable :: lead(:, :), current(:, :), lag(:, :)
      type(scalar), pointer, contiguous :: total(:, :, :)

      info = status_success
      call copy_rounding_errors(system%b, 1, sample, lead, info)
      call copy_rounding_errors(system%current, 2, sample, current, info)
      call copy_rounding_errors(system%lag, 3, sample, lag, info)
      if (info /= status_success) return
      total(1:size(lag, 1), 1:size(lag, 2), 1:1) => r%v
      total(:, :, 1) = lag
      call subtract_terms(system, lead, current, x, total, context, info)
      r%powers(:) = 0
      if (present(r_tail)) r_tail(:size(x, kind=int64)) = zero
   end subroutine rounding_effect

end module starsylv_quadratic

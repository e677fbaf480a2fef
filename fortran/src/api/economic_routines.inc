!> The public routines for the equations of economic models, for one field. On failure the solution is NaN.
module starsylv_economic_routines
   use starsylv_base, only: dp, star_none, status_singular, status_unstable, cause_unstable, cause_indeterminate, &
      cause_rank, cause_singular
   use starsylv_context, only: call_context
   use starsylv_scaled, only: scaled, is_zero
   use starsylv_verdict, only: verdict
   use starsylv_reports, only: solver_status, report, reject, check_shape, check_sizes, text, number
   use starsylv_calls, only: progress_callback, call_frame, enter, leave
   use starsylv_quadratic, only: solve_model, quadratic_finding
   use starsylv_kronecker, only: solve_kronecker, max_factors, max_entries
   use starsylv_arguments, only: held_stack, hold, not_a_number
   use starsylv_single_solves, only: to_demands
   use starsylv_scalar, only: peak
   implicit none (type, external)
   private
   public :: solve_quadratic, solve_kronecker_sylvester, check_power

   interface solve_quadratic
      module procedure find_policy
   end interface solve_quadratic
   interface solve_kronecker_sylvester
      module procedure solve_power_equation
   end interface solve_kronecker_sylvester

contains

   !> The P with lead P^2 + current P + lag = 0 whose eigenvalues are the roots below `threshold` in modulus.
   subroutine find_policy(lead, current, lag, p, status, threshold, eigenvalues, forward_error, check, progress)
      type(scalar), intent(in) :: lead(:, :), current(:, :), lag(:, :)
      type(scalar), intent(inout) :: p(:, :)
      type(solver_status), intent(out) :: status
      real(dp), intent(in), optional :: threshold
      type(scaled), intent(out), optional :: eigenvalues(:)
      real(dp), intent(out), optional :: forward_error
      logical, intent(in), optional :: check
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      type(quadratic_finding) :: finding
      real(dp) :: limit
      integer :: n, info

      call enter(frame, context, progress)
      n = size(lead, 1)
      limit = 1 + 1.0e-6_dp
      if (present(threshold)) limit = threshold
      if (.not. (limit > 0 .and. limit <= huge(limit))) call reject(status, "threshold must be positive and finite")
      call check_sizes(status, 2*n, 2*n, 1, star_none)
      call check_matrix(status, "lead", lead, n, n)
      call check_matrix(status, "current", current, n, n)
      call check_matrix(status, "lag", lag, n, n)
      call check_shape(status, "P", shape(p), [n, n])
      if (present(eigenvalues)) call check_shape(status, "eigenvalues", shape(eigenvalues), [2*n])
      if (.not. status%failed() .and. n > 0) then
         call solve_model(lead, current, lag, limit, p, to_demands(check, estimate=present(forward_error)), context, &
                          finding, info, eigenvalues)
         status = quadratic_report(info, finding)
      end if
      if (status%failed()) p = not_a_number()
      if (present(forward_error)) forward_error = merge(not_a_number(), finding%error, status%failed())
      call leave(frame, status)
   end subroutine find_policy

   !> a X + b X (c x ... x c) = d, with `order` factors, of which the first has the slowest index. The default is 2.
   subroutine solve_power_equation(a, b, c, d, x, status, order, refine, forward_error, check, progress)
      type(scalar), intent(in) :: a(:, :), b(:, :), c(:, :)
      type(scalar), intent(in), target :: d(:, :)
      type(scalar), intent(inout), target :: x(:, :)
      type(solver_status), intent(out) :: status
      integer, intent(in), optional :: order
      logical, intent(in), optional :: refine, check
      real(dp), intent(out), optional :: forward_error
      procedure(progress_callback), optional :: progress
      type(call_frame), target :: frame
      type(call_context) :: context
      type(held_stack), target :: given, found
      type(verdict) :: finding
      type(scaled) :: factors(max_factors)
      integer :: n, m, k, info

      call enter(frame, context, progress)
      n = size(a, 1)
      m = size(c, 1)
      k = 2
      if (present(order)) k = order
      call check_power(status, n, m, k)
      call check_matrix(status, "a", a, n, n)
      call check_matrix(status, "b", b, n, n)
      call check_matrix(status, "c", c, m, m)
      if (.not. status%failed()) call check_matrix(status, "d", d, n, m**k)
      call check_shape(status, "X", shape(x), shape(d))
      if (.not. status%failed() .and. size(x) > 0) then
         call hold(d, given, status, x)
         call hold(x, found, status)
      end if
      if (.not. status%failed() .and. size(x) > 0) then
         call solve_kronecker(a, b, c, given%v(:, :, 1), k, found%v(:, :, 1), &
                              to_demands(check, refine, present(forward_error)), context, finding, factors(:k), info)
         if (allocated(found%copy)) x = found%v(:, :, 1)
         status = kronecker_report(info, finding)
      end if
      if (status%failed()) x = not_a_number()
      if (present(forward_error)) forward_error = merge(not_a_number(), finding%error, status%failed())
      call leave(frame, status)
   end subroutine solve_power_equation

   subroutine check_power(status, n, m, order)
      type(solver_status), intent(inout) :: status
      integer, intent(in) :: n, m, order

      call check_sizes(status, n, m, 1, star_none)
      if (order < 1 .or. order > max_factors) call reject(status, "order must be from 1 to "//text(max_factors))
      if (status%failed()) return
      if (log(real(max(n, 1), dp)) + order*log(real(max(m, 1), dp)) > log(max_entries + 0.5_dp)) then
         call reject(status, "X may have at most "//trim(text(max_entries))//" entries")
      end if
   end subroutine check_power

   subroutine check_matrix(status, name, a, rows, columns)
      type(solver_status), intent(inout) :: status
      character(*), intent(in) :: name
      type(scalar), intent(in) :: a(:, :)
      integer, intent(in) :: rows, columns
      call check_shape(status, name, shape(a), [rows, columns])
      if (.not. peak(a) <= huge(1.0_dp)) call reject(status, name//" has a NaN or an infinity")
   end subroutine check_matrix

   type(solver_status) function quadratic_report(info, finding) result(status)
      integer, intent(in) :: info
      type(quadratic_finding), intent(in) :: finding
      character(:), allocatable :: counts

      if (info /= status_unstable) then
         status = report(info, verdict(error=finding%error))
         return
      end if
      status = solver_status(info, "", finding%cause)
      counts = trim(text(finding%unstable))//" unstable root(s) for "//trim(text(finding%forward))// &
               " forward-looking variable(s)"
      select case (finding%cause)
      case (cause_indeterminate)
         status%message = "the model is indeterminate: it has "//counts
      case (cause_unstable)
         status%message = "the model has no stable solution: it has "//counts
      case (cause_rank)
         status%message = "the model has "//counts//", but the eigenvectors of the stable roots are dependent"
      case (cause_singular)
         status%message = "the equations of the model are dependent, to working precision"
      case default
         status%message = "no unique stable solution was found, and no proof that there is none: the count is "// &
                          counts//", and the root nearest to the threshold is "//number(finding%root)
      end select
   end function quadratic_report

   type(solver_status) function kronecker_report(info, finding) result(status)
      integer, intent(in) :: info
      type(verdict), intent(in) :: finding

      if (info /= status_singular) then
         status = report(info, verdict(error=finding%error))
         return
      end if
      status = solver_status(info, "the equation is singular to working precision")
      if (.not. (finding%has_witness .or. finding%is_inconsistent)) then
         status%message = trim(status%message)//", or else beyond the methods of this library"
      end if
      if (finding%lambda%denominator == 0 .and. is_zero(finding%lambda)) then
         status%message = trim(status%message)//": the pencil (a, b) has the eigenvalue 0/0"
      else
         status%message = trim(status%message)//": the eigenvalue "//trim(number(finding%lambda))//" of (a, b) is "// &
                          "the nearest to minus a product of eigenvalues of c, "//number(finding%mu)
      end if
   end function kronecker_report

end module starsylv_economic_routines

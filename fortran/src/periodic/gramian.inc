!> Lower triangular factors X_k = L_k L_k^H of the solutions of stable Lyapunov equations:
!>
!>    A X E^H + E X A^H + B B^H = 0,    or    E_k X_{k+1} E_k^H = A_k X_k A_k^H + B_k B_k^H.
!>
!> The Schur form, the balancing and the verdict are those of a solve. Hammarling's method gives the factors, and where
!> they are in doubt, L L^H is held against a judged solve.
module starsylv_gramian
   use starsylv_base, only: dp, eps, status_success, status_ill_conditioned, status_overflow, status_invalid_argument, &
      status_cancelled, status_out_of_memory
   use starsylv_observer, only: phase_substitution
   use starsylv_context, only: call_context, in_phase, with_team, is_cancelled
   use starsylv_verdict, only: verdict, demands, passes_screen, doubtful_error, warning_error
   use starsylv_hammarling_factors, only: find_factors, make_lower
   use starsylv_stability, only: pose_lyapunov, check_stability, factor_semidefinite
   use starsylv_scalar, only: peak, largest, scale_by, one
   use starsylv_own_driver, only: make_hermitian, kernel_table, select_kernels, euclidean_norm, problem, &
      schur_inverse, factorization, factorize, solve_again, best_form, screening_for, is_in_doubt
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
      type(schur_inverse), pointer :: form
      type(problem) :: given
      logical :: looks_stable
      integer :: k

      call pose_lyapunov(a, discrete, adjoints, given, info, e)
      do k = 1, size(b, 3)
         if (.not. peak(b(:, :, k)) <= huge(eps)) info = status_invalid_argument
      end do
      if (info == status_success) call factorize(factors, given, context, info)
      if (info == status_success) call check_stability(factors, given, discrete, check, context, looks_stable, &
                                                       finding, info)
      if (info == status_success .and. looks_stable) then
         form => best_form(factors)
         call find_factors(form%chains, b, discrete, l, in_phase(with_team(context, given%n), phase_substitution), &
                           info)
      else
         l = 0
      end if
      if (is_cancelled(context)) info = status_cancelled
      if (info /= status_success .or. .not. check) return
      if (passes_screen(screening_for(factors, ratio_of_sizes(l)), demands())) return
      call compare_with_solution(factors, given, b, l, context, finding, info)
   end subroutine gramian_factors

   !> Of the largest Gramian to the smallest.
   real(dp) function ratio_of_sizes(l) result(ratio)
      type(scalar), intent(in) :: l(:, :, :)
      real(dp) :: top, least
      integer :: k

      top = 0
      least = huge(eps)
      do k = 1, size(l, 3)
         top = max(top, largest(l(:, :, k)))
         least = min(least, largest(l(:, :, k)))
      end do
      ratio = min(top/max(least, tiny(eps)), 1/eps)**2
   end function ratio_of_sizes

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
      type(scalar), allocatable :: e(:, :, :), x(:, :, :), copy(:, :, :), work(:, :), own(:, :)
      type(kernel_table) :: kernels
      real(dp) :: distance, defect
      integer :: power, k, outcome

      allocate (e, x, mold=l, stat=info)
      if (info == 0) allocate (copy, source=b, stat=info)
      if (info == 0) allocate (work(given%n, given%n), own(given%n, given%n), stat=info)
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
      if (outcome == status_overflow .and. .not. is_in_doubt(factors)) outcome = status_success
      info = max(info, outcome)

   contains

      real(dp) function largest_distance() result(worst)
         real(dp) :: norm
         integer :: k, top

         worst = 0
         do k = 1, given%r
            own(:, :) = l(:, :, k)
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

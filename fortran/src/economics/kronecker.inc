!> a X + b X (c x ... x c) = d, under the common verdict. It is singular if the pencil (a, b) is, or if one of its
!> eigenvalues is the negative of a product of `order` eigenvalues of c.
module starsylv_kronecker
   use starsylv_base, only: dp, int64, eps, status_success, status_singular, status_overflow, status_cancelled, &
      status_invalid_argument
   use starsylv_observer, only: phase_substitution
   use starsylv_context, only: call_context, with_team, in_phase, part_of, is_cancelled, expect_workspace
   use starsylv_scaled, only: scaled, to_scaled, to_complex, operator(*)
   use starsylv_verdict, only: verdict, demands, error_bound, screening, passes_screen, is_clear, needs_judging, &
      zero_pivot_growth
   use starsylv_scalar, only: peak, scale_by
   use starsylv_own_driver, only: scaled_vector, load_vector, standing, judge_system, judge_solution, no_alternatives, &
      is_moderate
   use starsylv_power_operator, only: power_operator, shape_operator
   use starsylv_power_units, only: power_units, find_units
   use starsylv_power_doubling, only: double_power
   use starsylv_power_inverse, only: power_inverse, invert_power, run_probe, solve_power, read_eigenvalues
   implicit none (type, external)
   private
   public :: solve_kronecker

   !> The limits on the number of factors, and on the entries of X.
   integer, parameter, public :: max_factors = 64, max_entries = 2**30

contains

   !> All sizes must be positive. If the outcome is singular or ill-conditioned, finding%lambda is the eigenvalue of
   !> the pencil, and `factors` are those of c, whose product finding%mu comes nearest to -lambda.
   subroutine solve_kronecker(a, b, c, d, order, x, wanted, given_context, finding, factors, info)
      type(scalar), intent(in) :: a(:, :), b(:, :), c(:, :)
      type(scalar), intent(in), contiguous, target :: d(:, :)
      integer, intent(in) :: order
      type(scalar), intent(out), contiguous, target :: x(:, :)
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: given_context
      type(verdict), intent(out) :: finding
      type(scaled), intent(out) :: factors(order)
      integer, intent(out) :: info
      integer, parameter :: work_arrays = 8
      type(call_context) :: context
      type(power_operator) :: system
      type(power_units) :: scaling
      type(screening) :: doubled
      type(power_inverse), target :: first
      type(standing), target :: known
      real(dp) :: d_peak
      integer :: c_power, left_power, d_power

      info = status_invalid_argument
      d_peak = peak(d)
      if (.not. all([peak(a), peak(b), peak(c), d_peak] <= huge(eps))) return
      call expect_workspace(work_arrays*storage_size(x)/8*real(size(x, kind=int64), dp))
      context = with_team(given_context, int(sqrt(real(size(x, kind=int64), dp))/4))
      call shape_operator(system, b, size(c, 1), order, info)
      if (info /= status_success) return
      call normalize()
      call find_units(scaling, system, info)
      if (info /= status_success) return
      if (is_moderate(d_peak) .and. .not. wanted%refine) then
         call double_power(system, scaling, d, x, in_phase(context, phase_substitution), doubled)
      end if
      if (is_cancelled(context)) then
         info = status_cancelled
         return
      else if (passes_screen(doubled, demands(estimate=wanted%estimate))) then
         finding%rcond = min(1.0_dp, 0.5_dp/doubled%growth)
         finding%error = doubled%bound%worst
         call scale_back(-left_power)
         return
      end if
      call invert_power(first, system, scaling, with_team(context, size(a, 1)), info)
      if (info == status_success .and. (wanted%check .or. wanted%refine)) then
         call run_probe(first, part_of(in_phase(context, phase_substitution), 0.0_dp, 0.3_dp), info)
         finding%rcond = min(1.0_dp, 0.5_dp/first%growth)
      end if
      if (info == status_success .and. wanted%check .and. .not. is_clear(first%growth)) then
         call judge_system(system, first, no_alternatives(), context, known, info)
         if (info == status_success .and. known%outcome == status_singular) info = status_singular
         finding%has_witness = known%has_witness
      end if
      if (info == status_success) call solve()
      if (is_cancelled(context)) info = status_cancelled
      if (info == status_success .or. info > status_singular) return
      call find_nearest(first, finding, factors)
      factors = factors*to_scaled(1.0_dp, int(c_power, int64))
      finding%lambda = finding%lambda*to_scaled(1.0_dp, int(order*c_power, int64))
      finding%mu = finding%mu*to_scaled(1.0_dp, int(order*c_power, int64))

   contains

      !> The largest entries of c, of d and of the larger term come near 1.
      subroutine normalize()
         c_power = exponent(peak(c))
         d_power = exponent(d_peak)
         left_power = exponent(peak(b)) + order*c_power
         if (peak(b) == 0 .or. peak(c) == 0) left_power = exponent(peak(a))
         if (peak(a) > 0) left_power = max(left_power, exponent(peak(a)))
         system%a(:, :) = a
         system%c(:, :) = c
         if (peak(c) == 0) system%b(:, :) = 0
         call scale_by(system%a, -left_power)
         call scale_by(system%b, order*c_power - left_power)
         call scale_by(system%c, -c_power)
      end subroutine normalize

      subroutine solve()
         type(scalar), pointer, contiguous :: vector(:), constants(:)
         type(scaled_vector), target :: e
         type(error_bound) :: bound
         real(dp) :: spread

         x = d
         call scale_by(x, -d_power)
         call solve_power(first, x, part_of(in_phase(context, phase_substitution), 0.3_dp, 1.0_dp), spread, info)
         if (.not. wanted%check .and. info /= status_cancelled .and. .not. peak(x) < zero_pivot_growth) then
            call find_nearest(first, finding, factors)
            finding%is_inconsistent = finding%gap == 0
            if (finding%is_inconsistent) info = status_singular
         end if
         if (info == status_overflow .and. allocated(known%kept%better)) info = status_success
         if (info /= status_success) return
         if (.not. known%in_doubt) bound%worst = min(eps*first%amplification*spread, 0.5_dp)
         bound%likely = bound%worst
         finding%error = bound%worst
         if (needs_judging(wanted, bound)) then
            vector(1:size(x, kind=int64)) => x
            constants(1:size(d, kind=int64)) => d
            call load_vector(system%equations, e, info, constants)
            if (info /= status_success) return
            e%powers(1) = -d_power
            call judge_solution(system, first, no_alternatives(), known, e, vector, bound, wanted, context, &
                                finding%error, info)
            if (info > status_singular) return
         end if
         call scale_back(d_power - left_power)
      end subroutine solve

      subroutine scale_back(power)
         integer, intent(in) :: power
         call scale_by(x, power)
         associate (top => peak(x))
            if (.not. top <= huge(eps) .or. (top == 0 .and. d_peak > 0)) info = status_overflow
         end associate
      end subroutine scale_back

   end subroutine solve_kronecker

   !> The gap is the relative distance of the nearest pair. It is 0, with the eigenvalue 0/0, if the pencil is singular.
   subroutine find_nearest(first, finding, factors)
      type(power_inverse), intent(in) :: first
      type(verdict), intent(inout) :: finding
      type(scaled), intent(out) :: factors(:)
      type(scaled), allocatable :: of_pencil(:), of_c(:)
      complex(dp), allocatable :: lambda(:), mu(:)
      real(dp), allocatable :: gaps(:)
      integer, allocatable :: picks(:)
      complex(dp) :: total
      integer :: k

      call read_eigenvalues(first, of_pencil, of_c)
      lambda = to_complex(of_pencil)
      mu = to_complex(of_c)
      finding%lambda = scaled(0, 0, 0)
      finding%gap = huge(eps)
      allocate (picks(size(factors)), source=1)   ! every choice that does not fall
      do while (size(lambda) > 0)
         total = product(mu(picks))
         gaps = merge(abs(lambda + total)/(1 + abs(total)), 1.0_dp, of_pencil%denominator /= 0)
         if (minval(gaps) < finding%gap) then
            finding%gap = minval(gaps)
            finding%lambda = of_pencil(minloc(gaps, 1))
            finding%mu = to_scaled(total)
            factors = of_c(picks)
         end if
         k = findloc(picks < size(mu), .true., 1, back=.true.)
         if (k == 0) exit
         picks(k:) = picks(k) + 1
      end do
      if (is_pencil_singular()) then
         finding%lambda = scaled(0, 0, 0)
         finding%gap = 0
      end if

   contains

      logical function is_pencil_singular()
         real(dp), parameter :: rounding = 100*eps
         integer :: j
         is_pencil_singular = size(lambda) == 0 .or. .not. peak(first%left) < 1/rounding .or. &
                              any([(all(abs(first%pencil(j, j, :)) <= rounding), j=1, size(lambda))])
      end function is_pencil_singular

   end subroutine find_nearest

end module starsylv_kronecker

!> The stabilizing solution of a continuous, discrete or periodic Riccati equation: see plant.inc.
!>
!> Each start in turn goes to Newton's method, until one converges. The last is any stabilizing feedback. From there the
!> iterates fall to the maximal solution (Kleinman, Hewer), even if that leaves a pole on the boundary.
module starsylv_riccati
   use starsylv_base, only: dp, int64, eps, power_of_two, status_success, status_ill_conditioned, status_unstable, &
      status_overflow, status_cancelled, status_out_of_memory
   use starsylv_context, only: call_context, with_team, is_cancelled
   use starsylv_scaled, only: scaled, to_complex, operator(/)
   use starsylv_verdict, only: demands, safety
   use starsylv_riccati_finding, only: riccati_options, riccati_finding, pole_on_boundary, unreachable_mode, &
      eigenvalue_on_boundary, singular_weight, no_start_found
   use starsylv_stability, only: instability, factor_semidefinite
   use starsylv_plant, only: plant, units, read_plant, following, balanced_units, converted
   use starsylv_riccati_residual, only: iterate, start_iterate, evaluate
   use starsylv_starts, only: start_without_inputs, start_from_pencil, tame_plant
   use starsylv_newton, only: run, newton, find_poles, never_stable, stalled, converged
   use starsylv_own_driver, only: abs1, peak, scale_by, fill_random, zero, has_room, norm_of
   implicit none (type, external)
   private
   public :: solve_riccati

   !> The starts. The third is the second again, in the units in which its result has a diagonal near 1.
   integer, parameter :: without_inputs = 1, from_pencil = 2, rescaled = 3, any_feedback = 4

contains

   !> The stacks run forward in time. n must be positive. u = -gain x.
   subroutine solve_riccati(a, b, q, r, x, options, wanted, given_context, finding, info, e, s, gain, poles)
      type(scalar), intent(in) :: a(:, :, :), b(:, :, :), q(:, :, :), r(:, :, :)
      type(scalar), intent(inout) :: x(:, :, :)
      type(riccati_options), intent(in) :: options
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: given_context
      type(riccati_finding), intent(out) :: finding
      integer, intent(out) :: info
      type(scalar), intent(in), optional :: e(:, :, :), s(:, :, :)
      type(scalar), intent(inout), optional :: gain(:, :, :)
      type(scaled), intent(out), optional :: poles(:)
      real(dp), parameter :: matrices_per_step = 48   ! of order n + m, at the most
      type(call_context) :: context
      type(plant), target :: p
      type(run) :: best
      integer :: j, k

      context = with_team(given_context, size(a, 1))
      info = status_out_of_memory
      if (.not. has_room(matrices_per_step*size(a, 3)*real(size(a, 1) + size(b, 2), dp)**2)) return
      call read_plant(a, b, q, r, options, context, p, finding, info, e, s)
      if (info == status_success) call search(p, options%balanced, wanted, context, best, finding, info)
      if (info == status_success .and. present(poles)) call find_poles(p, best%last%gain, context, poles, info)
      if (is_cancelled(context)) info = status_cancelled
      if (info /= status_success) return
      if (wanted%check) info = best%outcome
      finding%error = best%error
      do j = 1, p%r
         k = p%r + 1 - j
         x(:, :, k) = best%last%x(:, :, following(p, j))
         call scale_by(x(:, :, k), p%cost_power)
         if (.not. peak(x(:, :, k)) <= huge(eps)) info = status_overflow
         if (present(gain)) gain(:, :, k) = best%last%gain(:, :, j)*spread(p%inputs(:, j), 2, p%n)
      end do
   end subroutine solve_riccati

   subroutine search(p, balanced, wanted, context, best, finding, info)
      type(plant), intent(in), target :: p
      logical, intent(in) :: balanced
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      type(run), intent(out) :: best
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(scalar), allocatable :: x(:, :, :)
      type(scaled), allocatable :: spectrum(:), unused(:)
      type(units) :: first, u
      type(iterate), target :: it
      type(run) :: found
      logical :: is_stabilizable, has_singular_weight
      integer :: way

      first = balanced_units(p, balanced)
      u = first
      is_stabilizable = .false.
      has_singular_weight = .false.
      info = status_success
      do way = without_inputs, any_feedback
         select case (way)
         case (without_inputs)
            call start_without_inputs(converted(p, u), context, x)
         case (from_pencil)
            call start_from_pencil(converted(p, u), context, x, spectrum, info)
         case (rescaled)
            if (.not. (allocated(x) .and. balanced)) cycle
            call even_out(x, u)
            call start_from_pencil(converted(p, u), context, x, unused, info)
         case default
            u = first
            call start_from_pencil(tame_plant(converted(p, u)), context, x, unused, info)
            if (.not. allocated(x)) allocate (x(p%n, p%n, p%r), source=zero)   ! the open loop may be stable
         end select
         if (info /= status_success .or. is_cancelled(context)) return
         if (.not. allocated(x)) cycle
         if (.not. all(abs1(x) <= huge(eps))) cycle
         call begin(p, u, x, way == any_feedback, context, it, info)
         if (info == status_success) call newton(p, it, way == any_feedback, wanted, context, found, info)
         if (info == status_overflow) cycle
         if (info /= status_success) return
         is_stabilizable = is_stabilizable .or. found%ending /= never_stable
         has_singular_weight = has_singular_weight .or. found%met_singular_weight
         if (found%ending == converged .or. (found%ending == stalled .and. found%shrinkage < best%shrinkage)) then
            best = found
         end if
         if (best%ending == converged) return
         if (best%error < safety*eps) exit
      end do
      info = status_success
      if (is_maximal(p, best)) then
         call name_least_stable(p, best, context, finding, info)
      else
         call find_cause(p, first, spectrum, is_stabilizable, has_singular_weight, context, finding, info)
      end if
   end subroutine search

   !> The first iterate, from an x in the units u. That of the tame plant gives only its gain.
   subroutine begin(p, u, x, is_tame, context, it, info)
      type(plant), intent(in) :: p
      type(units), intent(in) :: u
      type(scalar), intent(in), contiguous :: x(:, :, :)
      logical, intent(in) :: is_tame
      type(call_context), intent(in) :: context
      type(iterate), intent(out) :: it
      integer, intent(out) :: info
      integer :: i, j

      info = status_success
      it = start_iterate(p, x)
      if (is_tame) call evaluate(tame_plant(converted(p, u)), it, .false., context, info)
      do j = 1, p%r
         do i = 1, p%n
            it%x(:, i, j) = it%x(:, i, j)/u%rows(:, j)/u%rows(i, j)
            it%gain(:, i, j) = it%gain(:, i, j)/u%states(i, following(p, j))
         end do
      end do
      if (is_tame) it%x = zero
   end subroutine begin

   subroutine even_out(x, u)
      type(scalar), intent(in) :: x(:, :, :)
      type(units), intent(inout) :: u
      real(dp) :: diagonal, factor
      integer :: i, j

      do j = 1, size(x, 3)
         do i = 1, size(x, 1)
            diagonal = abs1(x(i, i, j))
            if (.not. diagonal < 1/eps**2) diagonal = 1/eps**2
            factor = power_of_two(-exponent(max(diagonal, eps))/2)
            u%rows(i, j) = u%rows(i, j)*factor
            u%states(i, j) = u%states(i, j)*factor
         end do
      end do
   end subroutine even_out

   !> Whether a run that has stalled is near its limit. For a semidefinite cost that limit exists, and may be 0.
   logical function is_maximal(p, best)
      type(plant), intent(in) :: p
      type(run), intent(in) :: best
      real(dp), parameter :: near = 1.0e-5_dp, roughly_near = 0.3_dp, semidefinite = 1.0e-12_dp
      type(scalar), allocatable :: cost(:, :), factor(:, :)
      real(dp) :: defect
      integer :: j

      is_maximal = best%ending == stalled .and. best%shrinkage < roughly_near
      if (.not. is_maximal .or. best%error < near) return
      allocate (factor, mold=p%cost(:, :, 1))
      do j = 1, p%r
         cost = p%cost(:, :, j)
         call factor_semidefinite(cost, factor, defect)
         is_maximal = is_maximal .and. defect <= semidefinite*peak(p%cost(:, :, j))
      end do
   end function is_maximal

   subroutine name_least_stable(p, best, context, finding, info)
      type(plant), intent(in) :: p
      type(run), intent(inout) :: best
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      type(scaled), allocatable :: poles(:)

      allocate (poles(p%n))
      call find_poles(p, best%last%gain, context, poles, info)
      finding%cause = pole_on_boundary
      finding%value = poles(maxloc(instability(poles, p%discrete), 1))
      best%outcome = status_ill_conditioned
   end subroutine name_least_stable

   !> Why there is no stabilizing solution. `spectrum` is that of the extended pencil.
   subroutine find_cause(p, u, spectrum, is_stabilizable, has_singular_weight, context, finding, info)
      type(plant), intent(in) :: p
      type(units), intent(in) :: u
      type(scaled), allocatable, intent(in) :: spectrum(:)
      logical, intent(in) :: is_stabilizable, has_singular_weight
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      real(dp), parameter :: on_boundary = 1.0e-4_dp
      real(dp), allocatable :: distances(:)

      finding%cause = no_start_found
      info = status_success
      if (.not. is_stabilizable) call find_unreachable_mode(converted(p, u), context, finding, info)
      if (info /= status_success) return
      info = status_unstable
      if (finding%cause == unreachable_mode) return
      if (p%discrete .and. (has_singular_weight .or. .not. allocated(spectrum))) finding%cause = singular_weight
      if (.not. allocated(spectrum)) return
      if (any(spectrum%denominator == 0 .and. spectrum%mantissa == 0)) then
         finding%cause = singular_weight
         return
      end if
      distances = abs(instability(spectrum, p%discrete))
      if (minval(distances) > on_boundary) return
      finding%cause = eigenvalue_on_boundary
      finding%value = spectrum(minloc(distances, 1))
   end subroutine find_cause

   !> A mode that B cannot reach is a pole for every gain. So this compares the open loop with that of a random gain.
   subroutine find_unreachable_mode(p, context, finding, info)
      type(plant), intent(in) :: p
      type(call_context), intent(in) :: context
      type(riccati_finding), intent(inout) :: finding
      integer, intent(out) :: info
      real(dp), parameter :: same = 1.0e-5_dp   ! rounding moves a triple eigenvalue so far
      type(scalar), allocatable :: gain(:, :, :)
      type(scaled), allocatable :: open(:), closed(:)
      real(dp), allocatable :: excess(:), distances(:)
      real(dp) :: input_size
      integer :: i, j

      allocate (open(p%n), closed(p%n), distances(p%n), gain(p%m, p%n, p%r))
      gain = zero
      call find_poles(p, gain, context, open, info)
      call fill_random(gain, size(gain, kind=int64))
      do j = 1, p%r
         do i = 1, p%m
            input_size = max(norm_of(p%ab(:, p%n + i:p%n + i, j)), eps**9)
            gain(i, :, j) = gain(i, :, j)*max(peak(p%ab(:, :p%n, j)), eps)/input_size
         end do
      end do
      if (info == status_success) call find_poles(p, gain, context, closed, info)
      if (info /= status_success) return
      excess = instability(open, p%discrete)
      do i = 1, p%n
         if (p%discrete) distances(i) = minval(abs(to_complex(closed/open(i)) - 1))
         if (.not. p%discrete) distances(i) = minval(abs(to_complex(closed) - to_complex(open(i))))/ &
                                              max(maxval(abs(to_complex([open, closed]))), tiny(eps))
      end do
      if (.not. any(distances < same .and. excess > -same)) return
      finding%cause = unreachable_mode
      finding%value = open(maxloc(excess - distances/same, 1, distances < same .and. excess > -same))
   end subroutine find_unreachable_mode

end module starsylv_riccati

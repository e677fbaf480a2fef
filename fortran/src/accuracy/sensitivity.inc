!> Judges a system in doubt, and its solution, by what the rounding of the data does to them.
module starsylv_sensitivity
   use, intrinsic :: iso_c_binding, only: c_loc
   use starsylv_base, only: dp, int64, eps, status_success, status_overflow, status_out_of_memory
   use starsylv_context, only: call_context, part_of
   use starsylv_verdict, only: demands, uniqueness, safety, doubtful_error, refined_error, alarming_bound, &
      alarming_change
   use starsylv_scalar, only: fill_random
   use starsylv_terms, only: coefficient, linear_system, scaled_vector, inverse, matrix_of, load_vector, no_size
   use starsylv_residual, only: rounding_effect
   use starsylv_sizes, only: log_norms, reference_sizes, largest_ratio
   use starsylv_refinement, only: refine, convergence
   implicit none (type, external)
   private
   public :: certify, test_uniqueness

   integer, parameter :: samples = 3
   !> Refinement has converged if it gets a generic solution this close.
   real(dp), parameter :: converged_error = 1.0e-12_dp

contains

   !> Refines x, and bounds the relative error of each unknown. `bound` is a normwise bound on the error of a solve,
   !> and 1 for a system in doubt.
   subroutine certify(system, solver, e, x, wanted, bound, context, error, info)
      type(linear_system), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(inout), contiguous :: x(:)
      type(demands), intent(in) :: wanted
      real(dp), intent(in) :: bound
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: error
      integer, intent(out) :: info
      type(convergence) :: found
      real(dp) :: sensitivity, goal, contraction
      logical :: is_alarming

      goal = refined_error
      contraction = safety**2*bound
      if (bound < 1) contraction = min(contraction, 1/safety**2)   ! refinement surely converges, and fast
      if (wanted%refine .or. wanted%estimate) then
         goal = eps
         contraction = 1
      end if
      call refine(system, solver, e, x, goal, contraction, .false., part_of(context, 0.0_dp, 0.6_dp), found, info)
      sensitivity = 0
      is_alarming = bound >= 1 .or. found%first > alarming_change .or. &
                    (bound > alarming_bound .and. found%first > doubtful_error)
      if (info == status_success .and. (wanted%estimate .or. (wanted%check .and. is_alarming))) then
         call estimate_sensitivity(system, solver, e, x, wanted%estimate, part_of(context, 0.6_dp, 1.0_dp), &
                                   sensitivity, info)
      end if
      if (info == status_success .and. wanted%estimate .and. bound >= 1 .and. found%error <= eps) then
         call remove_noise(system, solver, e, x, part_of(context, 1.0_dp, 1.0_dp), sensitivity, info)
      end if
      if (found%stagnant) found%error = min(safety**2*found%error, max(found%error, 1.0_dp))
      error = max(safety*max(found%error, sensitivity), 2*eps)
   end subroutine certify

   !> The largest relative change of an unknown over a few random roundings. Unless `closely`, one will do if it is
   !> far from any threshold.
   subroutine estimate_sensitivity(system, solver, e, x, closely, context, sensitivity, info)
      type(linear_system), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous :: x(:)
      logical, intent(in) :: closely
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: sensitivity
      integer, intent(out) :: info
      type(scalar), allocatable :: d(:)
      real(dp), allocatable :: logs(:, :)
      type(scaled_vector), target :: r
      type(call_context) :: inner
      integer :: sample

      sensitivity = 0
      allocate (d(size(x, kind=int64)), logs(size(system%unknowns%rows), 4), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, r, info)
      if (info /= status_success) return
      associate (own => logs(:, 1), sizes => logs(:, 2), now => logs(:, 3), noise => logs(:, 4))
         call log_norms(system%unknowns, x, own)
         noise = no_size
         do sample = 1, samples
            inner = part_of(context, real(sample - 1, dp)/samples, real(sample, dp)/samples)
            call rounding_effect(system, x, sample, r, inner, info, e)
            if (info == status_success) call solver%apply(r, d, inner, info)
            if (info == status_overflow) sensitivity = huge(eps)/1024
            if (info /= status_success) exit
            call log_norms(system%unknowns, d, now)
            noise = max(noise, now)
            call reference_sizes(system, e, own, noise, sizes)
            sensitivity = largest_ratio(noise, sizes)
            if (sensitivity < alarming_change .and. .not. closely) exit
         end do
      end associate
      if (info == status_overflow) info = status_success
   end subroutine estimate_sensitivity

   !> The first-order estimate has rounding errors of its own, which a strongly graded system can amplify past it.
   !> This really moves the data and refines, and replaces the estimate if it proves far too high.
   subroutine remove_noise(system, solver, e, x, context, sensitivity, info)
      type(linear_system), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(in), contiguous :: x(:)
      type(call_context), intent(in) :: context
      real(dp), intent(inout) :: sensitivity
      integer, intent(out) :: info
      real(dp), parameter :: ulps = 16, far = 100
      type(scalar), allocatable, target :: copies(:)
      type(scalar), allocatable :: y(:), factors(:)
      real(dp), allocatable :: logs(:, :)
      type(linear_system) :: moved
      type(scaled_vector), target :: constants
      type(convergence) :: found
      real(dp) :: worst
      integer(int64) :: used
      integer :: sample, t

      info = status_success
      if (sensitivity < far*eps) return
      used = sum(entries(system%terms%left)) + sum(entries(system%terms%right))
      allocate (copies(used), y(size(x, kind=int64)), factors(size(system%terms)), &
                logs(size(system%unknowns%rows), 2), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info == status_success) call load_vector(system%equations, constants, info)
      if (info /= status_success) return
      moved = system
      constants%powers(:) = e%powers
      call log_norms(system%unknowns, x, logs(:, 1))
      worst = eps
      do sample = 1, samples
         call fill_random(copies, size(copies, kind=int64), 3*sample)
         call fill_random(constants%v, size(e%v, kind=int64), 3*sample + 1)
         call fill_random(factors, size(factors, kind=int64), 3*sample + 2)
         constants%v(:) = e%v*(1 + ulps*eps*real(constants%v, dp))
         used = 0
         do t = 1, size(system%terms)
            call move(system%terms(t)%left, moved%terms(t)%left)
            call move(system%terms(t)%right, moved%terms(t)%right)
            if (abs(system%terms(t)%factor) == 1) cycle
            moved%terms(t)%factor = system%terms(t)%factor*(1 + ulps*eps*real(factors(t), dp))
         end do
         y(:) = x
         call refine(moved, solver, constants, y, eps, 1.0_dp, .false., context, found, info)
         if (info /= status_success .or. found%error > eps) return
         y(:) = y - x
         call log_norms(system%unknowns, y, logs(:, 2))
         worst = max(worst, largest_ratio(logs(:, 2), logs(:, 1)))
         if (far*worst > ulps*sensitivity) return
      end do
      sensitivity = worst

   contains

      elemental integer(int64) function entries(a)
         type(coefficient), intent(in) :: a
         entries = product(int(a%extents, int64))
      end function entries

      subroutine move(given, copy)
         type(coefficient), intent(in) :: given
         type(coefficient), intent(inout) :: copy
         type(scalar), pointer, contiguous :: old(:, :), new(:, :)
         integer :: j

         if (entries(given) == 0) return
         copy%address = c_loc(copies(used + 1))
         used = used + entries(given)
         old => matrix_of(given)
         new => matrix_of(copy)
         do j = 1, size(old, 2)
            new(:, j) = old(:, j)*(1 + ulps*eps*real(new(:, j), dp))
         end do
      end subroutine move

   end subroutine remove_noise

   !> Solves for generic right-hand sides, since the given ones may be consistent with a singular system. Then the
   !> power method on M^-1 dM brings out whatever is near singular, however small it is beside the rest.
   !> With `closely`, it also bounds the error of that solution.
   subroutine test_uniqueness(system, solver, closely, context, found, info)
      type(linear_system), intent(in) :: system
      class(inverse), intent(in) :: solver
      logical, intent(in) :: closely
      type(call_context), intent(in) :: context
      type(uniqueness), intent(out) :: found
      integer, intent(out) :: info
      type(scalar), allocatable :: y(:)
      type(scaled_vector), target :: g
      type(convergence) :: refined

      call load_vector(system%equations, g, info)
      if (info == status_success) allocate (y, mold=g%v, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call solver%draw_generic(system, g)
      call solver%apply(g, y, part_of(context, 0.0_dp, 0.1_dp), info)
      if (info == status_success) call refine(system, solver, g, y, converged_error, 1.0_dp, .true., &
                                              part_of(context, 0.1_dp, 0.5_dp), refined, info)
      found%converged = refined%error <= safety*converged_error .or. refined%error < min(alarming_change, refined%first)
      found%stagnant = refined%stagnant
      if (info == status_success .and. closely) then
         call estimate_sensitivity(system, solver, g, y, .false., part_of(context, 0.5_dp, 0.6_dp), found%error, info)
         found%error = safety*found%error
      end if
      if (info == status_success) call estimate_radius(system, solver, y, g, part_of(context, 0.6_dp, 1.0_dp), &
                                                       found, info)
      if (info /= status_overflow) return
      found = uniqueness(huge(eps)/1024, 1.0_dp, .false., .true., 1.0_dp)
      info = status_success
   end subroutine test_uniqueness

   !> The first step only sorts the directions, and the radius is the mean growth of the others. Near a threshold
   !> there are more of them.
   subroutine estimate_radius(system, solver, y, r, context, found, info)
      type(linear_system), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scalar), intent(inout), contiguous :: y(:)
      type(scaled_vector), intent(inout) :: r
      type(call_context), intent(in) :: context
      type(uniqueness), intent(inout) :: found
      integer, intent(out) :: info
      integer, parameter :: max_steps = 3*samples
      type(scalar), allocatable :: copy(:)
      real(dp), allocatable :: norms(:)
      real(dp) :: before, after, total
      type(call_context) :: inner
      integer :: step

      total = 0
      allocate (copy(size(y, kind=int64)), norms(size(system%unknowns%rows)), stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      after = log_size()
      do step = 1, max_steps
         if (after == no_size .or. (step > samples .and. found%radius < alarming_bound)) return
         inner = part_of(context, real(step - 1, dp)/max_steps, real(step, dp)/max_steps)
         call rounding_effect(system, y, samples + step, r, inner, info)
         r%powers = r%powers - nint(after)
         before = after - nint(after)
         if (info == status_success) call solver%apply(r, y, inner, info)
         if (info /= status_success) return
         after = log_size()
         if (step == 1) found%sensitivity = largest_ratio([after], [before])
         if (step == 1) cycle
         total = total + (after - before)
         found%radius = largest_ratio([total/(step - 1)], [0.0_dp])
      end do

   contains

      real(dp) function log_size()
         copy(:) = y
         call solver%to_own_units(copy)
         call log_norms(system%unknowns, copy, norms)
         log_size = maxval(norms)
      end function log_size

   end subroutine estimate_radius

end module starsylv_sensitivity

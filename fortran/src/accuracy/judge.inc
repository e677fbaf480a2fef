!> The verdict on any system, and on each of its solutions. Every solver comes here, and nothing else decides.
!>
!> A screen clears most systems. Any other needs evidence that does not assume its factors to be good, of one of two
!> kinds: some inverse reaches a random right-hand side, and can then refine; or a second opinion agrees with the first.
module starsylv_judge
   use starsylv_base, only: dp, eps, is_set, status_success, status_ill_conditioned, status_singular, status_overflow, &
      status_no_convergence, status_out_of_memory
   use starsylv_observer, only: phase_verdict, phase_refinement
   use starsylv_context, only: call_context, in_phase, part_of, with_team
   use starsylv_verdict, only: demands, error_bound, is_clear, needs_judging, warning_error, safety, doubtful_error
   use starsylv_operators, only: matrix_operator, scaled_vector, inverse, alternatives
   use starsylv_refinement, only: refine, convergence
   use starsylv_evidence, only: solve_generic, reaches_generic, distance_from_opinion, finds_witness, sensitivity_of, &
      sees_errors, estimate_radius, unbounded, harmless
   use starsylv_extended_lu, only: prepare_extended_lu, extended_lu_ways
   implicit none (type, external)
   private
   public :: standing, judge_system, judge_solution

   !> What is known about a system, whatever its right-hand side. The default is for one that the screen has cleared.
   type :: standing
      integer :: outcome = status_success   !< or ill-conditioned or singular
      real(dp) :: error = 0                 !< a bound on the relative error of a typical solution
      logical :: in_doubt = .false.         !< whether it failed the screen
      logical :: has_witness = .false.      !< if it is singular: whether that is certain, to rounding
      logical :: can_refine = .true.        !< whether an inverse is known that can
      class(inverse), allocatable :: better    !< that inverse, unless it is the first
      integer :: next_way = 1               !< the first inverse that has not been tried, counted from 0
      class(inverse), allocatable :: opinion   !< a second opinion, if it was needed and agrees
   end type standing

   !> The distance between two opinions is a single sample, so it needs a wide margin. They agree if it is below
   !> `agreement`. Below the next two, on a determinant or on a solution, there is no reason to look further.
   real(dp), parameter :: opinion_safety = safety**2, agreement = 1.0e-4_dp
   real(dp), parameter :: close_determinants = 1.0e-7_dp, close_solutions = 1.0e-10_dp
   !> A system with a bound above this is reported even beside a right-hand side that hides it.
   real(dp), parameter :: always_reported = 100*warning_error
   !> From here on, a normwise bound says nothing.
   real(dp), parameter :: hopeless_bound = 0.5_dp
   !> Refinement that was not asked for ends at this error.
   real(dp), parameter :: refined_error = 1.0e-14_dp

contains

   subroutine judge_system(system, first, others, given_context, known, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: first
      class(alternatives), intent(in) :: others
      type(call_context), intent(in) :: given_context
      type(standing), intent(out) :: known
      integer, intent(out) :: info
      type(call_context) :: context
      real(dp) :: distance
      logical :: is_unique

      info = status_success
      if (is_clear(first%growth)) return
      context = in_phase(team_for(system, given_context), phase_verdict)
      known = standing(error=unbounded, in_doubt=.true., can_refine=.false., next_way=0)
      if (others%opinion_is_cheap) then
         call take_opinion(system, first, others, context, known, distance, info, close_determinants)
         if (distance <= close_determinants) known%error = opinion_safety*distance
         if (distance <= close_determinants .or. info /= status_success) return
      end if

      call seek_good_inverse(system, first, others, context, known, info)
      is_unique = others%is_unique
      if (known%can_refine .and. is_unique) then
         known%error = 0
      else if (allocated(known%better)) then
         call test_roundings(system, known%better, context, is_unique, known, info)
      else if (known%can_refine) then
         call test_roundings(system, first, context, is_unique, known, info)
      end if
      if (known%error <= warning_error .or. info /= status_success) return

      if (.not. others%opinion_is_cheap) call take_opinion(system, first, others, context, known, distance, info)
      if (info /= status_success) return
      if (allocated(known%opinion)) known%error = min(known%error, opinion_safety*distance)
      if (known%error > warning_error) known%outcome = status_ill_conditioned
      if (is_unique .or. known%error <= warning_error) return

      ! Opinions on a singular system agree loosely now and then, by chance. So a witness overrules them.
      known%has_witness = known%can_refine .and. .not. allocated(known%opinion)   ! the power method has found one
      if (.not. known%can_refine) known%has_witness = finds_witness(system, first, context, info)
      if (known%has_witness .or. .not. allocated(known%opinion)) known%outcome = status_singular
   end subroutine judge_system

   !> x comes in as the first inverse's solution, with its `bound`, and a better inverse finds it anew unless it
   !> `is_best`. It leaves as the best solution there is. `error` bounds the relative error of each unknown, and `info`
   !> is the verdict.
   subroutine judge_solution(system, first, others, known, e, x, bound, wanted, given_context, error, info, is_best)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: first
      class(alternatives), intent(in) :: others
      type(standing), intent(in) :: known
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(inout), contiguous :: x(:)
      type(error_bound), intent(in) :: bound
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: given_context
      real(dp), intent(out) :: error
      integer, intent(out) :: info
      logical, intent(in), optional :: is_best
      type(standing) :: more   ! what only this solution needs; `known` may be shared by threads
      type(error_bound) :: screen
      type(call_context) :: context
      real(dp) :: distance, negligible, unused
      type(convergence) :: correction
      logical :: is_settled

      info = status_success
      context = in_phase(team_for(system, given_context), phase_refinement)
      if (.not. known%in_doubt) screen = bound
      error = screen%worst
      if (allocated(known%better) .and. .not. is_set(is_best)) call solve_anew(known%better)
      if (info /= status_success) return
      call system%symmetrize(e%v, x)
      if (.not. needs_judging(wanted, screen)) return

      error = unbounded
      distance = unbounded
      if (allocated(known%opinion)) call compare_with(known%opinion)
      is_settled = .false.
      if (distance <= close_solutions .and. .not. wanted%refine) then
         negligible = doubtful_error/opinion_safety
         if (first%is_dense) negligible = doubtful_error/2
         if (distance > negligible .and. safety*eps**2*first%growth < distance) then
            ! The opinions have shown how large the error is, and so they vouch for one correction if it is of that
            ! size. It would be only noise if M amplified the rounding of the residual as much.
            call refine(system, first, e, x, safety*distance, 1.0_dp, context, correction, info, most_steps=1)
            is_settled = correction%error <= safety*distance
         else
            is_settled = first%is_dense .or. distance <= doubtful_error/2
         end if
      end if
      if (.not. is_settled) then
         call improve_by(known)
         more%next_way = known%next_way
         do while (.not. is_settled .and. more%next_way <= last_way(others) .and. info == status_success)
            call seek_good_inverse(system, first, others, context, more, info)
            call improve_by(more)
         end do
      end if
      if (error > warning_error .and. screen%worst >= hopeless_bound .and. .not. allocated(known%opinion)) then
         if (info == status_success) call take_opinion(system, first, others, context, more, unused, info)
         if (allocated(more%opinion)) call compare_with(more%opinion)
      end if

      if (info /= status_success .or. .not. wanted%check) return
      if (known%error > always_reported .and. .not. wanted%estimate) error = max(error, known%error)
      if (error > warning_error .or. known%error > always_reported) info = status_ill_conditioned

   contains

      subroutine solve_anew(solver)
         class(inverse), intent(in) :: solver
         call solver%apply(e, x, system%is_adjoint, context, info)
         if (info == status_success .and. all(x == 0) .and. any(e%v /= 0)) info = status_overflow
      end subroutine solve_anew

      subroutine compare_with(opinion)
         class(inverse), intent(in) :: opinion
         distance = distance_from_opinion(system, opinion, e, x, context, info)
         error = min(error, max(opinion_safety*distance, 2*eps))
      end subroutine compare_with

      subroutine improve_by(found)
         type(standing), intent(in) :: found
         is_settled = .false.
         if (info /= status_success) return
         if (allocated(found%better)) then
            is_settled = certified(system, found%better, e, x, screen%worst, distance, wanted, context, error, info)
         else if (found%can_refine) then
            is_settled = certified(system, first, e, x, screen%worst, distance, wanted, context, error, info)
         end if
      end subroutine improve_by

   end subroutine judge_solution

   pure integer function order_of(system)
      class(matrix_operator), intent(in) :: system
      order_of = max(1, maxval(system%unknowns%rows), maxval(system%unknowns%columns))
   end function order_of

   type(call_context) function team_for(system, context)
      class(matrix_operator), intent(in) :: system
      type(call_context), intent(in) :: context
      team_for = with_team(context, order_of(system), 2*size(system%equations%rows))
   end function team_for

   pure integer function last_way(others)
      class(alternatives), intent(in) :: others
      last_way = others%count + extended_lu_ways
   end function last_way

   !> The ways are the first inverse, the others, and the extra-precise LU that any small operator has. This goes on to
   !> the next one that can refine.
   subroutine seek_good_inverse(system, first, others, context, known, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: first
      class(alternatives), intent(in) :: others
      type(call_context), intent(in) :: context
      type(standing), intent(inout) :: known
      integer, intent(out) :: info
      integer :: way

      info = status_success
      known%can_refine = .false.
      do way = known%next_way, last_way(others)
         if (way == 0) then
            known%can_refine = reaches_generic(system, first, context, info)
         else if (way <= others%count) then
            call others%prepare(way, first, known%better, context, info)
         else
            call prepare_extended_lu(system, first, way > others%count + 1, known%better, context, info)
         end if
         if (info == status_no_convergence .or. info == status_overflow) info = status_success
         if (allocated(known%better)) known%can_refine = reaches_generic(system, known%better, context, info)
         known%next_way = way + 1
         if (known%can_refine .or. info /= status_success) exit
      end do
      if (allocated(known%better) .and. .not. known%can_refine) deallocate (known%better)
   end subroutine seek_good_inverse

   !> Keeps a second opinion if it agrees with the first on the determinant and on a random right-hand side. A solution
   !> alone could hide a singular part beside a larger one; a determinant hides nothing. If the determinants are within
   !> `enough`, that is no chance, and the solves are spared.
   subroutine take_opinion(system, first, others, context, known, distance, info, enough)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: first
      class(alternatives), intent(in) :: others
      type(call_context), intent(in) :: context
      type(standing), intent(inout) :: known
      real(dp), intent(out) :: distance
      integer, intent(out) :: info
      real(dp), intent(in), optional :: enough
      type(scaled_vector), target :: g
      type(scalar), allocatable :: y(:)
      real(dp) :: own, ratio, step

      distance = unbounded
      info = status_success
      own = first%determinant(step)
      if (own > 0) call others%prepare(0, first, known%opinion, context, info)
      if (allocated(known%opinion)) then
         ratio = known%opinion%determinant(step)/own
         known%opinion%resolution = step
         if (ratio > 0) distance = max(step, min(2*fraction(ratio) - 1, 1 - fraction(ratio)))   ! from a power of two
         if (present(enough)) then
            if (distance <= enough) return
         end if
         call solve_generic(system, first, g, y, context, info)
         if (info == status_success) then
            distance = max(distance, distance_from_opinion(system, known%opinion, g, y, context, info))
         end if
         if (info /= status_success .or. distance > agreement) deallocate (known%opinion)
      end if
      if (.not. allocated(known%opinion)) distance = unbounded
      if (info == status_no_convergence .or. info == status_overflow) info = status_success
   end subroutine take_opinion

   !> The system as stored is nonsingular. This finds whether it stays so when its data are rounded.
   subroutine test_roundings(system, solver, context, is_unique, known, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(call_context), intent(in) :: context
      logical, intent(out) :: is_unique
      type(standing), intent(inout) :: known
      integer, intent(out) :: info
      real(dp) :: sensitivity, radius, limit

      call estimate_radius(system, solver, context, sensitivity, radius, info)
      ! The worst rounding does more than a random one, the more so the more entries there are. But a system whose
      ! typical solution has a certain digit is not refused for that.
      limit = 0.1_dp/sqrt(real(min(order_of(system), 16), dp))
      if (safety*sensitivity < 0.1_dp) limit = 1
      is_unique = radius < limit
      known%error = safety*radius
   end subroutine test_roundings

   !> Refines x by a good inverse, and lowers `error` to what that and the sensitivity of x allow. `bound` is a normwise
   !> one for a plain solve. Refinement that ends further from converging than `distance` is thrown away.
   !> The result is false if another inverse should be tried: this one stalls, or is blind to errors in this solution.
   logical function certified(system, solver, e, x, bound, distance, wanted, context, error, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(inout), contiguous :: x(:)
      real(dp), intent(in) :: bound, distance
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      real(dp), intent(inout) :: error
      integer, intent(out) :: info
      real(dp), parameter :: alarming_bound = 1.0e-6_dp
      type(scalar), allocatable :: y(:), tail(:)
      type(convergence) :: found
      real(dp) :: goal, contraction, sensitivity

      certified = .true.
      goal = refined_error
      contraction = 1
      if (wanted%refine .or. wanted%estimate) then
         goal = eps
      else if (bound < 1) then
         contraction = min(safety**2*bound, 1/safety**2)
      end if
      allocate (y, source=x, stat=info)
      if (wanted%estimate .and. bound >= 1 .and. info == 0) allocate (tail, source=0*x, stat=info)
      if (info /= 0) info = status_out_of_memory
      if (info /= status_success) return
      call refine(system, solver, e, y, goal, contraction, part_of(context, 0.0_dp, 0.6_dp), found, info, tail)
      if (info /= status_success .or. found%error > distance) return
      if (bound >= hopeless_bound .and. found%error < close_solutions) then
         certified = sees_errors(system, solver, e, y, part_of(context, 0.6_dp, 0.6_dp), info)
      end if
      if (.not. certified .and. distance < unbounded) return
      x = y
      if (.not. certified) return
      sensitivity = 0
      if (wanted%estimate .or. (wanted%check .and. (bound >= 1 .or. found%first > harmless .or. &
                                                   (bound > alarming_bound .and. found%first > doubtful_error)))) then
         sensitivity = sensitivity_of(system, solver, e, x, wanted%estimate, part_of(context, 0.6_dp, 1.0_dp), info, &
                                      tail)
      end if
      error = min(error, max(safety*max(found%error, sensitivity), 2*eps))
      certified = found%error <= max(doubtful_error, sensitivity)
   end function certified

end module starsylv_judge

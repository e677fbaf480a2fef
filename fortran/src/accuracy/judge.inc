!> The verdict on any system, and on each of its solutions. This makes the experiments that decision.f90 asks for, and
!> writes their results into the record. It decides nothing itself.
module starsylv_judge
   use starsylv_base, only: dp, int64, status_out_of_memory, status_success, status_overflow, status_no_convergence
   use starsylv_observer, only: phase_verdict, phase_refinement
   use starsylv_context, only: call_context, in_phase, part_of, with_team
   use starsylv_verdict, only: demands, error_bound, unbounded
   use starsylv_record, only: record, ruling, measured, answered
   use starsylv_decision, only: decision, decide, none, compare_determinants, compare_generic_solutions, try_inverse, &
      measure_radius, look_for_witness, compare_solutions, correct_once, refine_copy, disturb_copy, adopt_copy, &
      measure_sensitivity
   use starsylv_scalar, only: zero
   use starsylv_operators, only: matrix_operator, scaled_vector, inverse, alternatives, second_opinion, load_vector
   use starsylv_refinement, only: refine, convergence
   use starsylv_evidence, only: solve_generic, test_reach, compare_pivots, compare_with_opinion, seek_witness, &
      test_sight, estimate_sensitivity, estimate_radius
   use starsylv_extended_lu, only: prepare_extended_lu, extended_lu_ways
   implicit none (type, external)
   private
   public :: standing, judge_system, judge_solution, judge_nonlinear, no_alternatives

   !> The inverses that experiments have made.
   type :: inverses
      class(inverse), allocatable :: better    !< that of the last way that was tried after the first
      class(inverse), allocatable :: opinion
   end type inverses

   !> The verdict on a system, whatever its right-hand side, and what it rests on. Only inverses of use are kept.
   type, extends(ruling) :: standing
      type(record) :: facts
      type(inverses) :: kept
   end type standing

   type, extends(alternatives) :: no_alternatives
   contains
      procedure :: prepare => prepare_nothing
   end type no_alternatives

contains

   subroutine judge_system(system, first, others, given_context, known, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in), target :: first
      class(alternatives), intent(in) :: others
      type(call_context), intent(in) :: given_context
      type(standing), intent(out), target :: known
      integer, intent(out) :: info
      type(call_context) :: context
      type(decision) :: next

      info = status_success
      context = in_phase(team_for(system, given_context), phase_verdict)
      call describe(system, first, others, known%facts)
      do
         next = decide(known%facts)
         if (next%experiment == none) exit
         call examine_system(next, system, first, others, context, known%kept, known%facts, info)
         if (info /= status_success) return
      end do
      known%ruling = next%verdict
      if (allocated(known%kept%opinion) .and. .not. known%uses_opinion) deallocate (known%kept%opinion)
      if (allocated(known%kept%better) .and. .not. any(known%facts%trials(1:)%can_refine%is_yes)) then
         deallocate (known%kept%better)
      end if
   end subroutine judge_system

   !> x comes in as the first inverse's solution, with its `bound`. It leaves as the best solution there is. `error`
   !> bounds the relative error of each unknown, and `info` is the verdict.
   subroutine judge_solution(system, first, others, known, e, x, bound, wanted, given_context, error, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in), target :: first
      class(alternatives), intent(in) :: others
      type(standing), intent(in), target :: known   !< it may be shared by threads
      type(scaled_vector), intent(in) :: e
      type(scalar), intent(inout), contiguous :: x(:)
      type(error_bound), intent(in) :: bound
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: given_context
      real(dp), intent(out) :: error
      integer, intent(out) :: info
      type(inverses), target :: more   ! those that only this solution needs
      type(scalar), allocatable :: copy(:), tail(:)
      type(call_context) :: context
      type(record) :: facts
      type(decision) :: next

      info = status_success
      error = unbounded
      context = in_phase(team_for(system, given_context), phase_refinement)
      facts = known%facts
      call describe(system, first, others, facts)
      facts%is_about_solution = .true.
      facts%on_system = known%ruling
      facts%wanted = wanted
      facts%bound = bound
      if (.not. known%in_doubt) facts%trials(0)%can_refine = answered(.true.)   ! the screen has shown that

      if (allocated(known%kept%better)) then
         call known%kept%better%apply(e, x, system%is_adjoint, context, info)
         if (info == status_success .and. all(x == 0) .and. any(e%v /= 0)) info = status_overflow
         if (info /= status_success) return
      end if
      call system%symmetrize(e%v, x)
      do
         next = decide(facts)
         if (next%experiment == none) exit
         call examine_solution(next)
         if (info /= status_success) return
      end do
      error = next%verdict%error
      info = next%verdict%outcome

   contains

      subroutine examine_solution(next)
         type(decision), intent(in) :: next
         class(inverse), pointer :: solver
         type(convergence) :: found
         real(dp) :: value
         logical :: holds

         solver => inverse_of(next%way)
         associate (seen => facts%trials(next%way))
            select case (next%experiment)
            case (compare_solutions)
               if (known%uses_opinion) then
                  call compare_with_opinion(system, known%kept%opinion, e, x, context, value, info)
               else
                  call compare_with_opinion(system, more%opinion, e, x, context, value, info)
               end if
               facts%solution_distance = measured(value)
            case (correct_once)
               call refine(system, solver, e, x, next%goal, next%contraction, context, found, info, most_steps=1)
               facts%correction = measured(found%error)
            case (refine_copy)
               call copy_solution(next%keeps_tail)
               if (info == status_success) call refine(system, solver, e, copy, next%goal, next%contraction, &
                                                       part_of(context, 0.0_dp, 0.6_dp), found, info, tail)
               seen%first_correction = measured(found%first)
               seen%error_left = measured(found%error)
            case (disturb_copy)
               call test_sight(system, solver, e, copy, part_of(context, 0.6_dp, 0.6_dp), holds, info)
               seen%sees_errors = answered(holds)
            case (adopt_copy)
               x = copy
               seen%is_adopted = .true.
            case (measure_sensitivity)
               call estimate_sensitivity(system, solver, e, x, wanted%estimate, part_of(context, 0.6_dp, 1.0_dp), &
                                         value, info, tail)
               seen%sensitivity = measured(value)
            case default
               call examine_system(next, system, first, others, context, more, facts, info)
            end select
         end associate
      end subroutine examine_solution

      function inverse_of(way) result(solver)
         integer, intent(in) :: way
         class(inverse), pointer :: solver
         solver => first
         if (way == 0) return
         if (known%facts%trials(way)%can_refine%is_yes) then
            solver => known%kept%better
         else if (allocated(more%better)) then
            solver => more%better
         end if
      end function inverse_of

      subroutine copy_solution(with_tail)
         logical, intent(in) :: with_tail
         if (.not. allocated(copy)) then
            allocate (copy, mold=x, stat=info)
            if (with_tail .and. info == 0) allocate (tail, mold=x, stat=info)
            if (info /= 0) info = status_out_of_memory
            if (info /= status_success) return
         end if
         copy(:) = x
         if (with_tail) tail(:) = zero
      end subroutine copy_solution

   end subroutine judge_solution

   !> The same for the solution of a nonlinear equation, by a `solver` of its derivative whose results have a few
   !> digits.
   subroutine judge_nonlinear(system, solver, e, x, bound, wanted, context, error, info)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: solver
      type(scalar), intent(in), target :: e(system%equations%start(size(system%equations%start)))
      type(scalar), intent(inout) :: x(size(e, kind=int64))
      type(error_bound), intent(in) :: bound
      type(demands), intent(in) :: wanted
      type(call_context), intent(in) :: context
      real(dp), intent(out) :: error
      integer, intent(out) :: info
      type(scaled_vector), target :: constants
      type(standing) :: cleared

      error = unbounded
      call load_vector(system%equations, constants, info, e)
      if (info /= status_success) return
      call judge_solution(system, solver, no_alternatives(), cleared, constants, x, bound, wanted, context, error, info)
   end subroutine judge_nonlinear

   subroutine prepare_nothing(self, way, first, solver, context, info)
      class(no_alternatives), intent(in) :: self
      integer, intent(in) :: way
      class(inverse), intent(in) :: first
      class(inverse), allocatable, intent(out) :: solver
      type(call_context), intent(in) :: context
      integer, intent(out) :: info
      info = status_success
   end subroutine prepare_nothing

   !> One experiment that needs no right-hand side. An inverse that overflows or does not converge is only a bad one.
   subroutine examine_system(next, system, first, others, context, made, facts, info)
      type(decision), intent(in) :: next
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in), target :: first
      class(alternatives), intent(in) :: others
      type(call_context), intent(in) :: context
      type(inverses), intent(inout), target :: made
      type(record), intent(inout) :: facts
      integer, intent(out) :: info
      class(inverse), pointer :: solver
      type(scaled_vector), target :: g
      type(scalar), allocatable :: y(:)
      real(dp) :: value, sensitivity
      logical :: holds

      info = status_success
      value = unbounded
      holds = .false.
      solver => first
      select case (next%experiment)
      case (compare_determinants)
         associate (own => first%determinant())
            if (own%modulus > 0) call others%prepare(second_opinion, first, made%opinion, context, info)
            if (allocated(made%opinion)) call compare_pivots(own, made%opinion, value)
         end associate
         facts%determinant_distance = measured(value)
      case (compare_generic_solutions)
         call solve_generic(system, first, g, y, context, info)
         if (info == status_success) call compare_with_opinion(system, made%opinion, g, y, context, value, info)
         facts%generic_distance = measured(value)
      case (try_inverse)
         if (next%way > others%count) then
            call prepare_extended_lu(system, first, next%way > others%count + 1, made%better, context, info)
         else if (next%way > 0) then
            call others%prepare(next%way, first, made%better, context, info)
         end if
         if (allocated(made%better)) solver => made%better
         if (info == status_success .and. (next%way == 0 .or. allocated(made%better))) then
            call test_reach(system, solver, context, holds, info)
         end if
         facts%trials(next%way)%can_refine = answered(holds)
      case (measure_radius)
         if (next%way > 0) solver => made%better
         call estimate_radius(system, solver, context, sensitivity, value, info)
         facts%generic_sensitivity = measured(sensitivity)
         facts%radius = measured(value)
      case (look_for_witness)
         call seek_witness(system, first, context, holds, info)
         facts%has_witness = answered(holds)
      case default
      end select
      if (info == status_no_convergence .or. info == status_overflow) info = status_success
   end subroutine examine_system

   !> The ways to invert are the first inverse, the others, and the extra-precise LU that any small linear operator has.
   pure subroutine describe(system, first, others, facts)
      class(matrix_operator), intent(in) :: system
      class(inverse), intent(in) :: first
      class(alternatives), intent(in) :: others
      type(record), intent(inout) :: facts
      facts%growth = first%growth
      facts%order = order_of(system)
      facts%last_way = merge(others%count + extended_lu_ways, 0, system%is_linear)
      facts%is_linear = system%is_linear
      facts%is_dense = first%is_dense
      facts%opinion_is_cheap = others%opinion_is_cheap
      facts%is_unique = others%is_unique
   end subroutine describe

   pure integer function order_of(system)
      class(matrix_operator), intent(in) :: system
      order_of = max(1, maxval(system%unknowns%rows), maxval(system%unknowns%columns))
   end function order_of

   type(call_context) function team_for(system, context)
      class(matrix_operator), intent(in) :: system
      type(call_context), intent(in) :: context
      team_for = with_team(context, order_of(system), 2*size(system%equations%rows))
   end function team_for

end module starsylv_judge

!> A table of records, each with the next experiment or the verdict that it must lead to. There is no matrix.
program decisions
   use starsylv_base, only: dp, eps, status_success, status_ill_conditioned, status_singular
   use starsylv_verdict, only: demands, error_bound
   use starsylv_record, only: record, ruling, trial, measured, answered
   use starsylv_decision, only: decision, decide, none, compare_determinants, compare_generic_solutions, try_inverse, &
      measure_radius, look_for_witness, compare_solutions, correct_once, refine_copy, disturb_copy, adopt_copy, &
      measure_sensitivity
   implicit none (type, external)
   type(record), parameter :: doubtful = record(growth=1.0e12_dp, order=16, last_way=2)
   integer, parameter :: silent = status_success, warned = status_ill_conditioned, singular = status_singular
   type(record) :: r
   integer :: rows = 0

   call gives("a clear system", record(growth=1.0e9_dp), silent, 0.0_dp)

   r = doubtful
   call asks("a system in doubt", r, try_inverse, 0)
   r%trials(0)%can_refine = answered(.false.)
   call asks("a bad first inverse", r, look_for_witness)
   r%has_witness = answered(.true.)
   call gives("an early witness", r, singular, has_witness=.true.)
   r%has_witness = answered(.false.)
   call asks("none", r, try_inverse, 1)
   r%trials(1)%can_refine = answered(.true.)
   call asks("a good second one", r, measure_radius, 1)
   r%radius = measured(1.0e-9_dp)
   call gives("a small radius", r, silent, 1.0e-8_dp)
   r%radius = measured(1.0e-3_dp)
   call asks("a large radius", r, compare_determinants)
   r%determinant_distance = measured(0.1_dp)
   call gives("that no opinion lowers", r, warned, 1.0e-2_dp)
   r%radius = measured(0.5_dp)
   call gives("a radius near 1", r, singular, has_witness=.true.)
   r%generic_sensitivity = measured(1.0e-3_dp)
   call gives("but a solution with a certain digit", r, warned, 5.0_dp)
   r%is_unique = .true.
   call gives("blocks that are nonsingular", r, silent, 0.0_dp)

   r = doubtful
   r%trials(:2)%can_refine = answered(.false.)
   call asks("no good inverse", r, compare_determinants)
   r%determinant_distance = measured(1.0e-8_dp)
   call asks("determinants that agree", r, compare_generic_solutions)
   r%generic_distance = measured(1.0e-7_dp)
   call gives("close opinions", r, silent, 1.0e-5_dp)
   r%generic_distance = measured(1.0e-5_dp)
   call asks("loose opinions", r, look_for_witness)
   r%has_witness = answered(.false.)
   call gives("without a witness", r, warned, 1.0e-3_dp)
   r%has_witness = answered(.true.)
   call gives("that a witness overrules", r, singular, has_witness=.true.)
   r%generic_distance = measured(1.0_dp)
   r%has_witness = answered(.false.)
   call gives("no evidence either way", r, singular, has_witness=.false.)

   r = doubtful
   r%opinion_is_cheap = .true.
   call asks("a cheap opinion", r, compare_determinants)
   r%determinant_distance = measured(1.0e-9_dp)
   call gives("with a very close determinant", r, silent, 1.0e-7_dp)
   r%determinant_distance = measured(1.0e-2_dp)
   call asks("with a distant one", r, try_inverse, 0)

   r = solution(ruling(), 1.0e-13_dp)
   call gives("a solution that passes the screen", r, silent, 1.0e-13_dp)
   r%wanted = demands(refine=.true.)
   call asks("but is to be refined", r, refine_copy, 0)
   r = solution(ruling(), 1.0e-8_dp)
   r%wanted = demands(check=.false.)
   call gives("no check", r, silent, 1.0e-8_dp)
   r%wanted = demands()
   call asks("a solution in doubt", r, refine_copy, 0)
   r%trials(0) = trial(answered(.true.), measured(1.0e-10_dp), measured(1.0e-15_dp))
   call asks("refined", r, adopt_copy, 0)
   r%trials(0)%is_adopted = .true.
   call gives("by a small correction", r, silent, 1.0e-14_dp)
   r%trials(0)%first_correction = measured(1.0e-6_dp)
   call asks("by a large one", r, measure_sensitivity, 0)
   r%trials(0)%sensitivity = measured(1.0e-4_dp)
   call gives("a sensitive solution", r, warned, 1.0e-3_dp)
   r%trials(0)%sensitivity = measured(1.0e-12_dp)
   r%trials(0)%error_left = measured(1.0e-7_dp)
   call asks("refinement that stalls", r, try_inverse, 1)
   r%trials(1:2)%can_refine = answered(.false.)
   call gives("with no other inverse", r, silent, 1.0e-6_dp)

   r = solution(ruling(error=1.0e-8_dp, in_doubt=.true.), 0.0_dp)
   r%trials(0) = trial(answered(.true.), measured(1.0e-10_dp), measured(1.0e-15_dp))
   call asks("a system in doubt has no normwise bound", r, disturb_copy, 0)
   r%trials(0)%sees_errors = answered(.false.)
   call asks("a blind inverse is better than none", r, adopt_copy, 0)
   r%trials(0)%is_adopted = .true.
   call asks("but settles nothing", r, try_inverse, 1)
   r%trials(1:2)%can_refine = answered(.false.)
   call asks("so an opinion is the last resort", r, compare_determinants)
   r%determinant_distance = measured(1.0_dp)
   call gives("which may disagree", r, warned)
   r%determinant_distance = measured(1.0e-9_dp)
   r%generic_distance = measured(1.0e-9_dp)
   call asks("or agree", r, compare_solutions)
   r%solution_distance = measured(1.0e-8_dp)
   call gives("and bound the error", r, silent, 1.0e-6_dp)

   r = solution(ruling(error=1.0e-8_dp, in_doubt=.true., uses_opinion=.true.), 0.0_dp)
   call asks("a system that rests on an opinion", r, compare_solutions)
   r%solution_distance = measured(0.0_dp)
   call gives("equal solutions", r, silent, 2*eps)
   r%solution_distance = measured(1.0e-11_dp)
   call asks("close solutions", r, correct_once)
   r%correction = measured(2.0e-11_dp)
   call gives("a correction of that size", r, silent, 1.0e-9_dp)
   r%on_system%error = 0.1_dp
   call gives("a system that is always reported", r, warned, 0.1_dp)
   r%correction = measured(1.0e-8_dp)
   call asks("a larger correction", r, refine_copy, 0)
   r%trials(0)%error_left = measured(1.0e-9_dp)
   r%on_system%error = 0
   call gives("refinement that is worse than the opinion", r, silent, 1.0e-9_dp)
   print "(i0, a)", rows, " rows hold"

contains

   type(record) function solution(on_system, bound)
      type(ruling), intent(in) :: on_system
      real(dp), intent(in) :: bound
      solution = record(last_way=2, is_about_solution=.true., on_system=on_system, bound=error_bound(bound, bound))
      solution%trials(0)%can_refine = answered(.true.)
   end function solution

   subroutine asks(name, known, experiment, way)
      character(*), intent(in) :: name
      type(record), intent(in) :: known
      integer, intent(in) :: experiment
      integer, intent(in), optional :: way
      type(decision) :: next

      rows = rows + 1
      next = decide(known)
      if (next%experiment /= experiment) error stop name//": another experiment"
      if (.not. present(way)) return
      if (next%way /= way) error stop name//": another inverse"
   end subroutine asks

   subroutine gives(name, known, outcome, error, has_witness)
      character(*), intent(in) :: name
      type(record), intent(in) :: known
      integer, intent(in) :: outcome
      real(dp), intent(in), optional :: error
      logical, intent(in), optional :: has_witness
      type(decision) :: next

      call asks(name, known, none)
      next = decide(known)
      if (next%verdict%outcome /= outcome) error stop name//": another outcome"
      if (present(error)) then
         if (abs(next%verdict%error - error) > 4*eps*error) error stop name//": another bound"
      end if
      if (present(has_witness)) then
         if (next%verdict%has_witness .neqv. has_witness) error stop name//": another witness"
      end if
   end subroutine gives

end program decisions

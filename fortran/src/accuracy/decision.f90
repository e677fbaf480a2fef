!> From the record of what is known to the verdict, or to the next experiment. It sees no matrix.
!>
!> A screen clears most systems. Any other needs evidence that does not assume its factors to be good, of one of two
!> kinds: some inverse reaches a random right-hand side, and can then refine; or a second opinion agrees with the first.
module starsylv_decision
   use starsylv_base, only: dp, eps, status_ill_conditioned, status_singular
   use starsylv_verdict, only: error_bound, is_clear, needs_judging, warning_error, safety, doubtful_error, unbounded, &
      harmless
   use starsylv_record, only: record, trial, ruling, no_way
   implicit none (type, external)
   private
   public :: decision, decide

   !> The experiments, which judge.inc makes. The first five are on the system, and the others on a solution.
   integer, parameter, public :: none = 0, compare_determinants = 1, compare_generic_solutions = 2, try_inverse = 3, &
      measure_radius = 4, look_for_witness = 5, compare_solutions = 6, correct_once = 7, refine_copy = 8, &
      disturb_copy = 9, adopt_copy = 10, measure_sensitivity = 11

   type :: decision
      integer :: experiment = none
      integer :: way = 0                  !< the inverse that it uses
      real(dp) :: goal = 0                !< for refinement: the error at which it ends,
      real(dp) :: contraction = 1         !< the share of the error that a step is known to leave at most,
      logical :: keeps_tail = .false.     !< and whether the result is needed in extra precision
      type(ruling) :: verdict             !< if no experiment is left
   end type decision

   !> The distance between two opinions is a single sample, so it needs a wide margin. They agree if it is below
   !> `agreement`. Below the next two, on a determinant or on a solution, there is no reason to look further.
   real(dp), parameter :: opinion_safety = safety**2, agreement = 1.0e-4_dp
   real(dp), parameter :: close_determinants = 1.0e-7_dp, close_solutions = 1.0e-10_dp
   !> A system with a bound above this is reported even beside a right-hand side that hides it.
   real(dp), parameter :: always_reported = 100*warning_error
   !> From the first of these on, a normwise bound says nothing. From the second, a large correction may be no accident.
   real(dp), parameter :: hopeless_bound = 0.5_dp, alarming_bound = 1.0e-6_dp
   !> Refinement that was not asked for ends at this error.
   real(dp), parameter :: refined_error = 1.0e-14_dp

contains

   pure type(decision) function decide(known) result(next)
      type(record), intent(in) :: known
      if (known%is_about_solution) then
         next = decide_on_solution(known)
      else
         next = decide_on_system(known)
      end if
   end function decide

   pure type(decision) function decide_on_system(known) result(next)
      type(record), intent(in) :: known
      type(ruling) :: verdict
      logical :: is_unique
      integer :: way

      next = decision()
      if (is_clear(known%growth)) return
      verdict = ruling(error=unbounded, in_doubt=.true.)

      if (known%opinion_is_cheap) then
         if (known%determinant_distance%value <= close_determinants) then   ! too close to be chance
            next%verdict = ruling(error=opinion_safety*known%determinant_distance%value, in_doubt=.true., &
                                  uses_opinion=.true.)
            return
         end if
         next = step_to_opinion(known)
         if (next%experiment /= none) return
      end if

      way = promising_way(known, 0)
      is_unique = known%is_unique
      if (way /= no_way) then
         if (.not. known%trials(way)%can_refine%is_known) then
            next = decision(try_inverse, way)
            if (way == 0 .or. is_unique) return
            ! The other ways cost many times as much as a witness, which would make them needless.
            if (.not. known%has_witness%is_known) next = decision(look_for_witness)
            if (known%has_witness%is_yes) next = decision(verdict=ruling(status_singular, unbounded, .true., .true.))
            return
         else if (is_unique) then
            verdict%error = 0
         else if (.not. known%radius%is_made) then
            next = decision(measure_radius, way)
            return
         else
            is_unique = survives_rounding(known)
            verdict%error = safety*known%radius%value
         end if
      end if

      if (verdict%error > warning_error) then
         next = step_to_opinion(known)
         if (next%experiment /= none) return
         verdict%error = min(verdict%error, opinion_bound(known))
      end if
      verdict%uses_opinion = opinions_agree(known)

      if (verdict%error > warning_error) verdict%outcome = status_ill_conditioned
      if (verdict%error > warning_error .and. .not. is_unique) then
         ! Opinions on a singular system agree loosely now and then, by chance. So a witness overrules them.
         if (way /= no_way) then
            verdict%has_witness = .not. verdict%uses_opinion   ! the power method for the radius has found one
         else if (known%has_witness%is_known) then
            verdict%has_witness = known%has_witness%is_yes
         else
            next = decision(look_for_witness)
            return
         end if
         if (verdict%has_witness .or. .not. verdict%uses_opinion) verdict%outcome = status_singular
      end if
      next = decision(verdict=verdict)
   end function decide_on_system

   !> The first way from `start` on that can refine, or has not been tried.
   pure integer function promising_way(known, start) result(way)
      type(record), intent(in) :: known
      integer, intent(in) :: start
      do way = start, known%last_way
         if (known%trials(way)%can_refine%is_yes .or. .not. known%trials(way)%can_refine%is_known) return
      end do
      way = no_way
   end function promising_way

   !> A second opinion must agree on the determinant and on a random right-hand side. A solution alone could hide a
   !> singular part beside a larger one; a determinant hides nothing.
   pure type(decision) function step_to_opinion(known) result(next)
      type(record), intent(in) :: known
      next = decision()
      if (.not. known%determinant_distance%is_made) then
         next = decision(compare_determinants)
      else if (known%determinant_distance%value <= agreement .and. .not. known%generic_distance%is_made) then
         next = decision(compare_generic_solutions)
      end if
   end function step_to_opinion

   pure logical function opinions_agree(known)
      type(record), intent(in) :: known
      opinions_agree = max(known%determinant_distance%value, known%generic_distance%value) <= agreement
   end function opinions_agree

   pure real(dp) function opinion_bound(known) result(bound)
      type(record), intent(in) :: known
      bound = unbounded
      if (opinions_agree(known)) then
         bound = opinion_safety*max(known%determinant_distance%value, known%generic_distance%value)
      end if
   end function opinion_bound

   !> Whether a system that is nonsingular as stored stays so when its data are rounded. The worst rounding does more
   !> than a random one, the more so the more entries there are. But a system whose typical solution has a certain
   !> digit is not refused for that.
   pure logical function survives_rounding(known)
      type(record), intent(in) :: known
      real(dp) :: limit
      limit = 0.1_dp/sqrt(real(min(known%order, 16), dp))
      if (safety*known%generic_sensitivity%value < 0.1_dp) limit = 1
      survives_rounding = known%radius%value < limit
   end function survives_rounding

   pure type(decision) function decide_on_solution(known) result(next)
      type(record), intent(in) :: known
      type(error_bound) :: bound
      real(dp) :: error, distance
      integer :: way

      if (.not. known%on_system%in_doubt) bound = known%bound
      next = decision(verdict=ruling(error=bound%worst))
      if (.not. needs_judging(known%wanted, bound)) return

      distance = unbounded
      if (known%on_system%uses_opinion) then
         next = decision(compare_solutions)
         if (.not. known%solution_distance%is_made) return
         distance = known%solution_distance%value
      end if
      if (needs_one_correction(known, distance) .and. .not. known%correction%is_made) then
         next = decision(correct_once, goal=safety*distance)
         return
      end if

      error = unbounded
      way = no_way
      if (.not. is_settled_by_opinion(known, distance)) way = promising_way(known, 0)
      do while (way /= no_way)
         next = step_in_trial(known, way, bound%worst, distance)
         if (next%experiment /= none) return
         error = min(error, certified_error(known%trials(way)))
         if (settles(known%trials(way), distance)) exit
         way = promising_way(known, way + 1)
      end do

      if (error > warning_error .and. bound%worst >= hopeless_bound .and. .not. known%on_system%uses_opinion) then
         next = step_to_opinion(known)
         if (opinions_agree(known) .and. .not. known%solution_distance%is_made) next = decision(compare_solutions)
         if (next%experiment /= none) return
      end if
      if (known%solution_distance%is_made) error = min(error, max(opinion_safety*known%solution_distance%value, 2*eps))
      next = decision(verdict=final_ruling(known, error))
   end function decide_on_solution

   !> The distance between the two solutions shows how large the error is. A small one needs no correction. And one step
   !> of refinement would add only noise if M amplified the rounding of the residual to that size.
   pure logical function needs_one_correction(known, distance)
      type(record), intent(in) :: known
      real(dp), intent(in) :: distance
      real(dp) :: negligible
      negligible = merge(doubtful_error/2, doubtful_error/opinion_safety, known%is_dense)
      needs_one_correction = distance <= close_solutions .and. .not. known%wanted%refine .and. &
                             distance > negligible .and. distance > safety*eps**2*known%growth
   end function needs_one_correction

   !> One step of refinement is accepted if it is within ten times the distance between the two solutions.
   pure logical function is_settled_by_opinion(known, distance) result(is_settled)
      type(record), intent(in) :: known
      real(dp), intent(in) :: distance
      if (distance > close_solutions .or. known%wanted%refine) then
         is_settled = .false.
      else if (needs_one_correction(known, distance)) then
         is_settled = known%correction%value <= safety*distance
      else
         is_settled = known%is_dense .or. distance <= doubtful_error/2
      end if
   end function is_settled_by_opinion

   !> The next experiment with one inverse, if any is left. `bound` is the normwise one, and `distance` that from the
   !> second opinion. Refinement that ends with a larger error than that distance is thrown away.
   pure type(decision) function step_in_trial(known, way, bound, distance) result(next)
      type(record), intent(in) :: known
      integer, intent(in) :: way
      real(dp), intent(in) :: bound, distance

      next = decision()
      associate (seen => known%trials(way), wanted => known%wanted)
         if (.not. seen%can_refine%is_known) then
            next = decision(try_inverse, way)
         else if (.not. seen%error_left%is_made) then
            next = decision(refine_copy, way, goal=refined_error, keeps_tail=wanted%estimate .and. bound >= 1)
            if (wanted%refine .or. wanted%estimate) then
               next%goal = eps
            else if (bound < 1 .and. known%is_linear) then
               next%contraction = min(safety**2*bound, 1/safety**2)
            end if
         else if (seen%error_left%value > distance) then
            return
         else if (bound >= hopeless_bound .and. seen%error_left%value < close_solutions .and. known%is_linear .and. &
                  .not. seen%sees_errors%is_known) then
            next = decision(disturb_copy, way)
         else if (.not. seen%is_adopted) then
            ! The work of a blind inverse is still the best there is, unless an opinion vouches for the solution.
            if (.not. (is_blind(seen) .and. distance < unbounded)) next = decision(adopt_copy, way)
         else if (.not. (is_blind(seen) .or. seen%sensitivity%is_made)) then
            if (wanted%estimate .or. (wanted%check .and. may_be_sensitive(seen, bound))) then
               next = decision(measure_sensitivity, way)
            end if
         end if
      end associate
   end function step_in_trial

   pure logical function is_blind(seen)
      type(trial), intent(in) :: seen
      is_blind = seen%sees_errors%is_known .and. .not. seen%sees_errors%is_yes
   end function is_blind

   !> The first correction is the error of a backward stable solve, and so a sample of the sensitivity.
   pure logical function may_be_sensitive(seen, bound)
      type(trial), intent(in) :: seen
      real(dp), intent(in) :: bound
      may_be_sensitive = bound >= 1 .or. seen%first_correction%value > harmless .or. &
                         (bound > alarming_bound .and. seen%first_correction%value > doubtful_error)
   end function may_be_sensitive

   !> It is 0 if there was no reason to measure it.
   pure real(dp) function sensitivity_in(seen)
      type(trial), intent(in) :: seen
      sensitivity_in = merge(seen%sensitivity%value, 0.0_dp, seen%sensitivity%is_made)
   end function sensitivity_in

   !> The bound that a finished trial gives.
   pure real(dp) function certified_error(seen) result(error)
      type(trial), intent(in) :: seen
      error = unbounded
      if (is_blind(seen) .or. .not. seen%is_adopted) return
      error = max(safety*max(seen%error_left%value, sensitivity_in(seen)), 2*eps)
   end function certified_error

   !> False if another inverse should be tried: this one stalls, or is blind to errors in this solution.
   pure logical function settles(seen, distance)
      type(trial), intent(in) :: seen
      real(dp), intent(in) :: distance
      settles = seen%error_left%value > distance .or. &
                (.not. is_blind(seen) .and. seen%error_left%value <= max(doubtful_error, sensitivity_in(seen)))
   end function settles

   pure type(ruling) function final_ruling(known, error) result(verdict)
      type(record), intent(in) :: known
      real(dp), intent(in) :: error

      verdict = ruling(error=error)
      if (.not. known%wanted%check) return
      associate (typical => known%on_system%error)
         if (typical > always_reported .and. .not. known%wanted%estimate) verdict%error = max(error, typical)
         if (error > warning_error .or. typical > always_reported) verdict%outcome = status_ill_conditioned
      end associate
   end function final_ruling

end module starsylv_decision

!> What a verdict finds, and the screen that most solves pass. decision.f90 judges the others.
module starsylv_verdict
   use starsylv_base, only: dp, eps
   use starsylv_scaled, only: scaled
   implicit none (type, external)
   private
   public :: verdict, doubt, demands, error_bound, screening, passes_screen, is_clear, needs_judging, certain_digits

   !> An error bound above this is reported: fewer than four digits are certain.
   real(dp), parameter, public :: warning_error = 1.0e-4_dp
   !> A bound is this many times an estimate, which rests on a few random samples.
   real(dp), parameter, public :: safety = 10
   !> A solution is refined if its error may exceed this.
   real(dp), parameter, public :: doubtful_error = 5.0e-12_dp
   !> A zero pivot is replaced by 1e-150. Growth past this shows that one may have met a nonzero right-hand side.
   real(dp), parameter, public :: zero_pivot_growth = 1.0e75_dp
   !> An estimate below this is so far from every threshold that one random sample will do.
   real(dp), parameter, public :: harmless = 1.0e-9_dp
   !> The bound on an error that nothing limits. It can still be multiplied by a margin.
   real(dp), parameter, public :: unbounded = huge(eps)/1024

   type :: demands
      logical :: check = .true.      !< give a verdict, and refine a solution that is in doubt
      logical :: refine = .false.    !< refine to rounding level in any case
      logical :: estimate = .false.  !< bound the error closely
   end type demands

   !> What norms alone say about the relative error of a solve: at the worst, and in practice.
   type :: error_bound
      real(dp) :: worst = 1, likely = 1
   end type error_bound

   !> What a way to solve hands to the screen beside its solution.
   type :: screening
      real(dp) :: growth = unbounded   !< as `is_clear` takes it, or an estimate from above
      type(error_bound) :: bound
   end type screening

   type :: verdict
      real(dp) :: rcond = 1   !< of the equilibrated system in the 2-norm; a rough value if it is large
      real(dp) :: error = 0   !< a bound on the relative error of each unknown
      logical :: has_witness = .false.   !< whether the operator was seen to annihilate something, to rounding
      logical :: is_inconsistent = .false.   !< whether, unchecked, a zero pivot met a nonzero right-hand side
      !> The eigenvalues lambda_i and mu_j (with a star, lambda_j) nearest to a forbidden case, and their gap.
      real(dp) :: gap = 1
      integer :: i = 0, j = 0
      type(scaled) :: lambda, mu
      logical :: is_multiple = .false.   !< whether they offend because one of them is nearly multiple
      !> If singular coefficients cause that: 1 to 4 for A to D, and the equation. Zeros follow.
      integer :: culprits(2, 4) = 0
   end type verdict

   !> The eigenvalues of a product that may have lost their digits.
   type :: doubt
      integer :: count = 0
      type(scaled) :: smallest, largest
   end type doubt

contains

   !> The screen: whether a solution can be returned as it is.
   pure logical function passes_screen(found, wanted)
      type(screening), intent(in) :: found
      type(demands), intent(in) :: wanted
      passes_screen = is_clear(found%growth) .and. .not. needs_judging(wanted, found%bound)
   end function passes_screen

   !> Its half for the system. `growth` is the norm of M^-1 g for an equilibrated M and a random g. A singular M gives
   !> about 1 / eps.
   elemental logical function is_clear(growth)
      real(dp), intent(in) :: growth
      is_clear = growth < 5.0e9_dp
   end function is_clear

   !> Its half for the solution.
   pure logical function needs_judging(wanted, bound)
      type(demands), intent(in) :: wanted
      type(error_bound), intent(in) :: bound
      needs_judging = wanted%refine .or. wanted%estimate .or. (wanted%check .and. bound%likely > doubtful_error)
   end function needs_judging

   pure integer function certain_digits(error)
      real(dp), intent(in) :: error
      certain_digits = 0
      if (error < 1) certain_digits = floor(-log10(max(error, eps)))
   end function certain_digits

end module starsylv_verdict

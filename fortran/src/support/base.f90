!> Kinds and named constants that every layer shares.
module starsylv_base
   use, intrinsic :: iso_fortran_env, only: dp => real64, int64, compiler_options
   implicit none (type, external)
   private
   public :: dp, int64, power_of_two, transposes, conjugates, allocation_status, is_set, row_basis, column_basis

   ! Such flags would destroy the sums in extra precision and the tests for NaN, so they stop the build.
   character(*), parameter :: flags = compiler_options()
   logical, parameter :: is_inexact = index(flags, "-fno-fast-math", back=.true.) < &
      max(index(flags, "-ffast-math", back=.true.), index(flags, "-Ofast", back=.true.), &
          index(flags, "-ffinite-math-only", back=.true.), index(flags, "-funsafe-math", back=.true.))
   integer, parameter :: starsylv_cannot_be_built_with_fast_math_or_ofast = 1/merge(0, 1, is_inexact)

   real(dp), parameter, public :: eps = epsilon(1.0_dp)

   !> The stars of a matrix: X, X^T, conj(X) and X^H. They compose by exclusive or.
   integer, parameter, public :: star_none = 0, star_transpose = 1, star_conjugate = 2, star_adjoint = 3

   !> Outcomes. Results are valid up to and including status_ill_conditioned.
   integer, parameter, public :: status_success = 0, status_ill_conditioned = 1, status_singular = 2, &
      status_invalid_argument = 3, status_no_convergence = 4, status_overflow = 5, &
      status_out_of_memory = 6, status_swap_refused = 7, status_cancelled = 8, status_unstable = 9

   !> Why the outcome is status_unstable.
   integer, parameter, public :: cause_none = 0, cause_unreachable = 1, cause_boundary = 2, cause_singular_weight = 3, &
      cause_unstable = 4, cause_undecided = 5, cause_indeterminate = 6, cause_rank = 7, cause_singular = 8

   !> The largest n whose square fits the 32-bit integers of the BLAS, and the largest period.
   integer, parameter, public :: max_order = 46340, max_period = 2**25

contains

   !> 2**e, clamped to the normal range. Far cheaper than the intrinsic SCALE.
   elemental real(dp) function power_of_two(e)
      integer, intent(in) :: e
      power_of_two = transfer(shiftl(int(max(-1022, min(1023, e)) + 1023, int64), 52), 1.0_dp)
   end function power_of_two

   elemental logical function transposes(star)
      integer, intent(in) :: star
      transposes = btest(star, 0)
   end function transposes

   elemental logical function conjugates(star)
      integer, intent(in) :: star
      conjugates = btest(star, 1)
   end function conjugates

   !> The index of the basis Z that multiplies the rows of factor k.
   pure integer function row_basis(signs, k)
      integer, intent(in) :: signs(:), k
      row_basis = k
      if (signs(k) < 0) row_basis = mod(k, size(signs)) + 1
   end function row_basis

   pure integer function column_basis(signs, k)
      integer, intent(in) :: signs(:), k
      column_basis = k
      if (signs(k) > 0) column_basis = mod(k, size(signs)) + 1
   end function column_basis

   !> The outcome for the STAT= of an allocation.
   elemental integer function allocation_status(stat)
      integer, intent(in) :: stat
      allocation_status = merge(status_success, status_out_of_memory, stat == 0)
   end function allocation_status

   !> An optional flag, which is false if it is absent.
   pure logical function is_set(flag)
      logical, intent(in), optional :: flag
      is_set = .false.
      if (present(flag)) is_set = flag
   end function is_set

end module starsylv_base

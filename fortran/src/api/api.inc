!> The public routines for one field. They validate, call the solver and word its outcome.
!> Matrices are stacked along the last dimension, and an absent coefficient is the identity.
module starsylv_api
   use, intrinsic :: ieee_arithmetic, only: ieee_value, ieee_quiet_nan
   use starsylv_base, only: dp, tuning, star_none, status_success, status_singular, status_invalid_argument, &
      status_out_of_memory, status_swap_refused
   use starsylv_scaled, only: scaled
   use starsylv_verdict, only: verdict
   use starsylv_reports, only: solver_status, report, reject, check_shape, check_sizes, parse_star, text
   use starsylv_scalar, only: is_complex, peak
   use starsylv_eigenvalues, only: schur_eigenvalues
   use starsylv_decomposition, only: decompose, reorder, quasi_factor
   use starsylv_coefficients, only: problem, dense, triangles
   use starsylv_factorization, only: factorization, factorize, judge_or_balance, examine
   use starsylv_factored_solve, only: solve_factored
   use starsylv_solver, only: solve_system
   use starsylv_residual, only: relative_residual
   implicit none (type, external)
   private
   public :: factored_system, solve_periodic, solve_triangular, factor_periodic, solve_again, check_nonsingular
   public :: periodic_residual, periodic_schur, reorder_schur

   type :: factored_system
      private
      type(factorization), allocatable :: core
      type(problem) :: given = problem(-1, -1, -1, star_none, dense)
   end type factored_system

   interface solve_periodic
      module procedure solve_dense
   end interface solve_periodic
   interface solve_triangular
      module procedure solve_triangles
   end interface solve_triangular
   interface factor_periodic
      module procedure factor
   end interface factor_periodic
   interface solve_again
      module procedure solve_with_factors
   end interface solve_again
   interface check_nonsingular
      module procedure check
   end interface check_nonsingular
   interface periodic_residual
      module procedure measure_residual
   end interface periodic_residual
   interface periodic_schur
      module procedure find_schur_form
   end interface periodic_schur
   interface reorder_schur
      module procedure reorder_schur_form
   end interface reorder_schur

contains

   !> Solves A_k X_k B_k - C_k X_{k+1} D_k = E_k with X_{r+1} = star(X_1). On failure X is NaN.
   subroutine solve_dense(a, b, c, d, e, x, status, star)
      type(scalar), intent(in), contiguous, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      call solve(dense, a, b, c, d, e, x, status, star)
   end subroutine solve_dense

   !> The same for A_k, C_k upper and B_k, D_k lower triangular. The other triangles are not read.
   subroutine solve_triangles(a, b, c, d, e, x, status, star)
      type(scalar), intent(in), contiguous, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      call solve(triangles, a, b, c, d, e, x, status, star)
   end subroutine solve_triangles

   subroutine solve(form, a, b, c, d, e, x, status, star)
      integer, intent(in) :: form
      type(scalar), intent(in), contiguous, optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      type(problem) :: given
      type(verdict) :: finding
      integer :: info

      call describe(shape(e), form, given, status, star, a, b, c, d)
      call check_shape(status, "X", shape(x), shape(e))
      if (.not. status%failed() .and. all(shape(e) > 0)) then
         call solve_system(given, e, x, tuning(), finding, info, a, b, c, d)
         if (info == status_invalid_argument) call check_entries(status, form, a, b, c, d, e)
         if (info /= status_invalid_argument) status = report(info, finding, given%star)
      end if
      if (status%failed()) x = ieee_value(1.0_dp, ieee_quiet_nan)
   end subroutine solve

   !> Keeps the Schur forms for solve_again. It needs A or C, and B or D, for the sizes.
   subroutine factor(a, b, c, d, factors, status, star, triangular)
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(factored_system), intent(out) :: factors
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular
      call prepare(.false., a, b, c, d, factors, status, star, triangular)
   end subroutine factor

   subroutine prepare(precise, a, b, c, d, factors, status, star, triangular)
      logical, intent(in) :: precise
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(factored_system), intent(out) :: factors
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular
      type(problem) :: given
      integer :: sizes(3), form, info

      sizes = -1
      if (present(d)) sizes(2:3) = [size(d, 1), size(d, 3)]
      if (present(c)) sizes(1:3:2) = [size(c, 1), size(c, 3)]
      if (present(b)) sizes(2:3) = [size(b, 1), size(b, 3)]
      if (present(a)) sizes(1:3:2) = [size(a, 1), size(a, 3)]
      if (any(sizes < 0)) call reject(status, "one of A and C, and one of B and D, must be present")
      form = dense
      if (present(triangular)) form = merge(triangles, dense, triangular)
      call describe(sizes, form, given, status, star, a, b, c, d)
      if (status%failed()) return
      if (all(sizes > 0)) then
         call factorize(factors%core, given, tuning(), .false., info, a, b, c, d)
         if (info == status_success) call judge_or_balance(factors%core, precise, info, a, b, c, d)
         if (info == status_invalid_argument) call check_entries(status, form, a, b, c, d)
         if (info > status_invalid_argument) status = report(info)
         if (info <= status_singular) status = report(info, factors%core%finding, given%star)
      end if
      if (status%code <= status_singular) factors%given = given
   end subroutine prepare

   !> Solves a factored system, or its adjoint in the real inner product, for new right-hand sides.
   subroutine solve_with_factors(factors, e, x, status, adjoint)
      type(factored_system), intent(in) :: factors
      type(scalar), intent(in) :: e(:, :, :)
      type(scalar), intent(out), contiguous :: x(:, :, :)
      type(solver_status), intent(out) :: status
      logical, intent(in), optional :: adjoint
      type(verdict) :: finding
      logical :: transposed
      integer :: info

      transposed = .false.
      if (present(adjoint)) transposed = adjoint
      if (factors%given%r < 0) call reject(status, "factors has not been set by factor_periodic")
      call check_shape(status, "E", shape(e), [factors%given%m, factors%given%n, factors%given%r])
      call check_shape(status, "X", shape(x), shape(e))
      if (.not. status%failed() .and. all(shape(e) > 0)) then
         call solve_factored(factors%core, e, x, transposed, .false., finding, info)
         if (info == status_invalid_argument) call check_finite(status, "E", e, dense)
         if (info /= status_invalid_argument) status = report(info, finding, factors%given%star)
      end if
      if (status%failed()) x = ieee_value(1.0_dp, ieee_quiet_nan)
   end subroutine solve_with_factors

   !> The verdict alone, with a close estimate of the reciprocal condition number and the spectra of the left
   !> and the right formal product. With T or H there is one product, and mu equals lambda.
   subroutine check(a, b, c, d, status, star, triangular, rcond, lambda, mu)
      type(scalar), intent(in) :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      logical, intent(in), optional :: triangular
      real(dp), intent(out), optional :: rcond
      type(scaled), intent(out), optional :: lambda(:), mu(:)
      type(factored_system) :: factors
      type(verdict) :: finding
      integer :: info

      if (present(rcond)) rcond = 0
      if (present(lambda)) call check_shape(status, "lambda", shape(lambda), [size(a, 1)])
      if (present(mu)) call check_shape(status, "mu", shape(mu), [size(b, 1)])
      if (status%failed()) return
      call prepare(.true., a, b, c, d, factors, status, star, triangular)
      if (status%code > status_singular) return
      if (present(rcond)) rcond = 1
      if (.not. allocated(factors%core)) return   ! an empty system
      if (present(rcond)) rcond = factors%core%finding%rcond
      if (.not. (present(lambda) .or. present(mu))) return
      call examine(factors%core, finding, info, lambda, mu)
      if (info /= status_success) status = report(info)
   end subroutine check

   !> The largest over k of |R_k| / ((|A_k| |B_k| + |C_k| |D_k|) max_j |X_j| + |E_k|), in Frobenius norms.
   subroutine measure_residual(a, b, c, d, e, x, residual, status, star)
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)
      type(scalar), intent(in) :: e(:, :, :), x(:, :, :)
      real(dp), intent(out) :: residual
      type(solver_status), intent(out) :: status
      character(*), intent(in), optional :: star
      type(problem) :: given
      integer :: info

      call describe(shape(e), dense, given, status, star, a, b, c, d)
      call check_shape(status, "X", shape(x), shape(e))
      if (.not. status%failed()) call check_entries(status, dense, a, b, c, d, e)
      if (.not. status%failed()) call check_finite(status, "X", x, dense)
      if (.not. status%failed()) then
         call relative_residual(e, x, given%star, residual, info, a, b, c, d)
         status = report(info)
      end if
      if (status%failed()) residual = ieee_value(1.0_dp, ieee_quiet_nan)
   end subroutine measure_residual

   !> The periodic Schur form T, with bases Z, of the product of the F(:, :, k)**signs(k); signs default to +1.
   subroutine find_schur_form(f, t, z, status, signs, eigenvalues)
      type(scalar), intent(in) :: f(:, :, :)
      type(scalar), intent(out), contiguous :: t(:, :, :), z(:, :, :)
      type(solver_status), intent(out) :: status
      integer, intent(in), optional :: signs(:)
      type(scaled), intent(out), optional :: eigenvalues(:)
      integer, allocatable :: s(:)
      integer :: info

      call check_shape(status, "T", shape(t), shape(f))
      call describe_product("F", f, z, s, status, signs, eigenvalues)
      if (status%failed()) return
      t = f
      call decompose(t, z, s, tuning(), info)
      status = report(info)
      if (present(eigenvalues) .and. info == status_success) call schur_eigenvalues(t, s, quasi_factor(s), eigenvalues)
   end subroutine find_schur_form

   !> Moves the selected eigenvalues of a periodic Schur form to the front, in place.
   subroutine reorder_schur_form(t, z, selected, status, signs, eigenvalues)
      type(scalar), intent(inout), contiguous :: t(:, :, :), z(:, :, :)
      logical, intent(in), contiguous :: selected(:)
      type(solver_status), intent(out) :: status
      integer, intent(in), optional :: signs(:)
      type(scaled), intent(out), optional :: eigenvalues(:)
      integer, allocatable :: s(:)
      integer :: info, j, k, below

      call check_shape(status, "selected", shape(selected), [size(t, 1)])
      call describe_product("T", t, z, s, status, signs, eigenvalues)
      if (status%failed()) return
      do k = 1, size(s)
         below = 1
         do j = 1, size(t, 1)
            below = merge(2, 1, below == 1 .and. .not. is_complex .and. k == quasi_factor(s) .and. j < size(t, 1))
            if (below == 2) below = merge(2, 1, t(j + 1, j, k) /= 0)
            if (all(t(j + below:, j, k) == 0)) cycle
            call reject(status, "T is not in periodic Schur form: see factor "//text(k))
         end do
      end do
      if (status%failed()) return
      call reorder(t, z, s, selected, tuning(), info)
      status = report(info)
      if (present(eigenvalues) .and. any(info == [status_success, status_swap_refused])) then
         call schur_eigenvalues(t, s, quasi_factor(s), eigenvalues)
      end if
   end subroutine reorder_schur_form

   subroutine describe(sizes, form, given, status, star, a, b, c, d)
      integer, intent(in) :: sizes(3), form
      type(problem), intent(out) :: given
      type(solver_status), intent(inout) :: status
      character(*), intent(in), optional :: star
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :)

      given = problem(sizes(1), sizes(2), sizes(3), star_none, form)
      call parse_star(status, given%star, star)
      call check_sizes(status, given%m, given%n, given%r, given%star)
      if (present(a)) call check_shape(status, "A", shape(a), sizes([1, 1, 3]))
      if (present(b)) call check_shape(status, "B", shape(b), sizes([2, 2, 3]))
      if (present(c)) call check_shape(status, "C", shape(c), sizes([1, 1, 3]))
      if (present(d)) call check_shape(status, "D", shape(d), sizes([2, 2, 3]))
   end subroutine describe

   subroutine describe_product(name, f, z, s, status, signs, eigenvalues)
      character(*), intent(in) :: name
      type(scalar), intent(in) :: f(:, :, :), z(:, :, :)
      integer, allocatable, intent(out) :: s(:)
      type(solver_status), intent(inout) :: status
      integer, intent(in), optional :: signs(:)
      type(scaled), intent(in), optional :: eigenvalues(:)
      integer :: failure, wrong

      call check_shape(status, name, shape(f), [size(f, 1), size(f, 1), max(1, size(f, 3))])
      call check_sizes(status, size(f, 1), size(f, 1), size(f, 3), star_none)
      call check_shape(status, "Z", shape(z), shape(f))
      if (present(eigenvalues)) call check_shape(status, "eigenvalues", shape(eigenvalues), [size(f, 1)])
      if (present(signs)) call check_shape(status, "signs", shape(signs), [size(f, 3)])
      if (.not. status%failed()) call check_finite(status, name, f, dense)
      if (status%failed()) return
      allocate (s(size(f, 3)), source=1, stat=failure)
      if (failure /= 0) then
         status = report(status_out_of_memory)
      else if (present(signs)) then
         s(:) = signs
         wrong = findloc(abs(s) /= 1, .true., 1)
         if (wrong > 0) call reject(status, "signs("//trim(text(wrong))//") is not +1 or -1")
      end if
   end subroutine describe_product

   subroutine check_entries(status, form, a, b, c, d, e)
      type(solver_status), intent(inout) :: status
      integer, intent(in) :: form
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), e(:, :, :)

      if (present(a)) call check_finite(status, "A", a, form)
      if (present(b)) call check_finite(status, "B", b, form)
      if (present(c)) call check_finite(status, "C", c, form)
      if (present(d)) call check_finite(status, "D", d, form)
      if (present(e)) call check_finite(status, "E", e, dense)
   end subroutine check_entries

   subroutine check_finite(status, name, stack, form)
      type(solver_status), intent(inout) :: status
      character(*), intent(in) :: name
      type(scalar), intent(in) :: stack(:, :, :)
      integer, intent(in) :: form
      integer :: j, k, top, bottom

      do k = 1, size(stack, 3)
         do j = 1, size(stack, 2)
            top = merge(j, 1, form /= dense .and. scan(name, "BD") > 0)
            bottom = merge(j, size(stack, 1), form /= dense .and. scan(name, "AC") > 0)
            if (peak(stack(top:bottom, j:j, k)) <= huge(1.0_dp)) cycle
            call reject(status, name//"(:, :, "//trim(text(k))//") has a NaN or an infinity in column "//text(j))
            return
         end do
      end do
   end subroutine check_finite

end module starsylv_api

!> Tests of `use starsylv`, compiled once with `scalar` as real(dp) and once as complex(dp).
!> The oracles are residuals formed with MATMUL.
program library
   use, intrinsic :: ieee_arithmetic, only: ieee_value, ieee_quiet_nan, ieee_is_nan
   use starsylv, only: dp, solver_status, scaled_number, to_complex, factorization, solve_periodic, &
      solve_triangular, factor_periodic, solve_again, check_nonsingular, periodic_residual, periodic_schur, &
      reorder_schur, status_success, status_ill_conditioned, status_singular, status_invalid_argument, &
      status_overflow
   implicit none (type, external)
   character(4), parameter :: stars(4) = ["N   ", "T   ", "H   ", "conj"]
   real(dp), parameter :: eps = epsilon(1.0_dp)
   type(solver_status) :: status
   integer :: s

   call random_init(repeatable=.true., image_distinct=.false.)
   do s = 1, 4
      call test_solves(5, 5, 1, trim(stars(s)))
      call test_solves(40, 40, 3, trim(stars(s)))
   end do
   call test_solves(5, 3, 2, "N")
   call test_solves(3, 5, 2, "conj")
   call test_schur(7, [1, -1, 1])
   call test_schur(130, [-1, 1])
   call test_verdicts()
   call test_bad_arguments()
   print "(a)", "passed"

contains

   subroutine require(holds, what)
      logical, intent(in) :: holds
      character(*), intent(in) :: what
      if (.not. holds) error stop what//": "//trim(status%message)
   end subroutine require

   subroutine require_status(code, words)
      integer, intent(in) :: code
      character(*), intent(in) :: words
      call require(status%code == code .and. index(status%message, words) > 0, "expected '"//words//"'")
   end subroutine require_status

   function random(m, n, r) result(a)
      integer, intent(in) :: m, n, r
      type(scalar), allocatable :: a(:, :, :)
      real(dp), allocatable :: parts(:, :, :, :)
      allocate (parts(m, n, r, 2))
      call random_number(parts)
      a = cmplx(parts(:, :, :, 1) - 0.5_dp, parts(:, :, :, 2) - 0.5_dp, dp)
   end function random

   elemental function conj(x)
      type(scalar), intent(in) :: x
      type(scalar) :: conj
      conj = conjg(cmplx(x, kind=dp))
   end function conj

   function apply(a, b, c, d, x, star) result(e)
      type(scalar), intent(in), dimension(:, :, :) :: a, b, c, d, x
      character(*), intent(in) :: star
      type(scalar), allocatable :: e(:, :, :), next(:, :)
      integer :: k

      allocate (e, mold=x)
      do k = 1, size(x, 3)
         next = x(:, :, mod(k, size(x, 3)) + 1)
         if (k == size(x, 3) .and. (star == "T" .or. star == "H")) next = transpose(next)
         if (k == size(x, 3) .and. (star == "H" .or. star == "conj")) next = conj(next)
         e(:, :, k) = matmul(a(:, :, k), matmul(x(:, :, k), b(:, :, k))) - matmul(c(:, :, k), matmul(next, d(:, :, k)))
      end do
   end function apply

   subroutine test_solves(m, n, r, star)
      integer, intent(in) :: m, n, r
      character(*), intent(in) :: star
      type(scalar), allocatable, dimension(:, :, :) :: a, b, c, d, e, x, y
      type(factorization) :: factors, copy
      real(dp) :: residual, bound
      integer :: j

      a = random(m, m, r); b = random(n, n, r); c = random(m, m, r); d = random(n, n, r); e = random(m, n, r)
      allocate (x, y, mold=e)
      bound = 20*eps*m*n
      call solve_periodic(a, b, c, d, e, x, status, star)
      call require(status%code == status_success, "solve_periodic")
      call require(all(abs(apply(a, b, c, d, x, star) - e) < bound*maxval(abs(x))), "residual of solve_periodic")
      call periodic_residual(a, b, c, d, e, x, residual, status, star)
      call require(residual < 5*eps, "periodic_residual of the solution")
      call periodic_residual(a, b, c, d, e, e, residual, status, star)
      call require(residual > 1.0e-3_dp, "periodic_residual of something else")

      call factor_periodic(a, b, c, d, factors, status, star)
      copy = factors
      call factor_periodic(c, d, a, b, factors, status)
      call solve_again(copy, e, y, status)
      call require(all(abs(x - y) < 1.0e-9_dp*maxval(abs(x))), "solve_again")
      call solve_again(copy, x, y, status, adjoint=.true.)
      call require(abs(real(sum(conj(y)*e), dp)/sum(abs(x)**2) - 1) < 1.0e-9_dp, "the adjoint")

      do j = 1, m
         a(j, j, :) = a(j, j, :) + m
      end do
      call solve_triangular(a=a, d=d, e=e, x=x, status=status, star=star)
      b = 0; c = 0
      do j = 1, m
         a(j + 1:, j, :) = 0
         c(j, j, :) = 1
      end do
      do j = 1, n
         d(:j - 1, j, :) = 0
         b(j, j, :) = 1
      end do
      call require(all(abs(apply(a, b, c, d, x, star) - e) < bound*maxval(abs(x))), "residual of solve_triangular")
   end subroutine test_solves

   subroutine test_schur(n, signs)
      integer, intent(in) :: n, signs(:)
      type(scalar), allocatable, dimension(:, :, :) :: f, t, z
      type(scaled_number) :: before(n), after(n)
      logical :: inside(n)
      integer :: pass, k, rows, columns

      f = random(n, n, size(signs))
      allocate (t, z, mold=f)
      call periodic_schur(f, t, z, status, signs, before)
      inside = abs(to_complex(before)) < 1
      do pass = 1, 2
         call require(.not. status%failed(), "Schur form")
         do k = 1, size(signs)
            rows = merge(k, mod(k, size(signs)) + 1, signs(k) > 0)
            columns = merge(mod(k, size(signs)) + 1, k, signs(k) > 0)
            call require(all(abs(matmul(f(:, :, k), z(:, :, columns)) - matmul(z(:, :, rows), t(:, :, k))) < 10*n*eps) &
                         .and. all(t(3:, 1, k) == 0), "residual of the Schur form")
         end do
         if (pass == 1) call reorder_schur(t, z, inside, status, signs, after)
      end do
      call require(all(abs(to_complex(after)) < 1 .eqv. [(k <= count(inside), k=1, n)]), "order of the eigenvalues")
      call reorder_schur(f, z, inside, status, signs)
      call require_status(status_invalid_argument, "not in periodic Schur form")
   end subroutine test_schur

   !> For A X - X D = E with A = diag(2, 3) and D = diag(5, 3 + h).
   subroutine test_verdicts()
      type(scalar), dimension(2, 2, 1) :: a, d, eye, x
      type(scaled_number) :: lambda(2), mu(2)
      type(factorization) :: factors
      real(dp) :: rcond

      eye = reshape([1, 0, 0, 1], shape(eye))
      a = reshape([2, 0, 0, 3], shape(a))
      d = reshape([5, 0, 0, 4], shape(d))
      call check_nonsingular(a, eye, eye, d, status, rcond=rcond, lambda=lambda, mu=mu)
      call require(status%code == status_success .and. rcond > 1/30.0_dp .and. rcond < 1, "check_nonsingular")
      call require(all(abs(to_complex([lambda, mu]) - [2, 3, 5, 4]) < 20*eps), "spectra")
      d(2, 2, 1) = 3 + 1.0e-13_dp
      call solve_periodic(a=a, d=d, e=eye, x=x, status=status)
      call require_status(status_ill_conditioned, "ill-conditioned")
      call require(.not. status%failed() .and. abs(x(1, 1, 1) + 1/3.0_dp) < eps, "an ill-conditioned solution")
      d(2, 2, 1) = 3
      call solve_periodic(a=a, d=d, e=0*eye, x=x, status=status)
      call require_status(status_singular, "3.00000 and 3.00000")
      call require(all(ieee_is_nan(abs(x))), "NaN after a failure")
      call factor_periodic(a=a, d=d, factors=factors, status=status)
      call solve_again(factors, eye, x, status)
      call require_status(status_singular, "singular")
      call check_nonsingular(eye(:1, :1, :), eye(:1, :1, :), -eye(:1, :1, :), eye(:1, :1, :), status, "T")
      call require(status%code == status_success, "x + x^T")
      call check_nonsingular(eye(:1, :1, :), eye(:1, :1, :), -eye(:1, :1, :), eye(:1, :1, :), status, "H")
      call require_status(status_singular, "unit circle")
      call solve_periodic(a=1.0e-20_dp*a, c=0*a, e=1.0e300_dp*eye, x=x, status=status)
      call require_status(status_overflow, "floating-point range")
   end subroutine test_verdicts

   subroutine test_bad_arguments()
      type(scalar), allocatable, dimension(:, :, :) :: a, e, x, z
      type(factorization) :: unset

      a = random(3, 3, 2); e = random(3, 2, 2)
      allocate (x, mold=e)
      call solve_periodic(a, a, e=e, x=x, status=status)
      call require_status(status_invalid_argument, "B has shape (3, 3, 2), expected (2, 2, 2)")
      call solve_periodic(a, e=e, x=x, status=status, star="T")
      call require_status(status_invalid_argument, "square unknowns")
      call solve_periodic(a, e=e, x=x, status=status, star="X")
      call require_status(status_invalid_argument, "star is 'X'")
      call solve_again(unset, e, x, status)
      call require_status(status_invalid_argument, "has not been set")
      call solve_periodic(a(:0, :0, :), e=e(:0, :, :), x=x(:0, :, :), status=status)
      call require(status%code == status_success, "an empty system")
      x = a
      z = a
      call periodic_schur(a, x, z, status, signs=[1, 0])
      call require_status(status_invalid_argument, "signs(2)")
      call periodic_schur(a(:0, :0, :), x(:0, :0, :), z(:0, :0, :), status)
      call require(status%code == status_success, "an empty product")
      x = e
      a(1, 2, 2) = ieee_value(1.0_dp, ieee_quiet_nan)
      call solve_periodic(a, e=e, x=x, status=status)
      call require_status(status_invalid_argument, "A(:, :, 2) has a NaN or an infinity in column 2")
   end subroutine test_bad_arguments

end program library

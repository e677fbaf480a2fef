!> Solutions that are known exactly, compiled once with `scalar` as real(dp) and once as complex(dp). The sizes reach
!> the vector kernels and the threads, and the digits need the arithmetic in extra precision.
program digits
   use starsylv, only: dp, solver_status, scaled_number, to_complex, solve_periodic, solve_batch, solve_discrete_are, &
      solve_quadratic, solve_kronecker_sylvester, status_success, status_unstable, cause_indeterminate
   implicit none (type, external)
   real(dp), parameter :: eps = epsilon(1.0_dp)
   type(solver_status) :: status

   call random_init(repeatable=.true., image_distinct=.false.)
   call test_ill_conditioned(5)
   call test_ill_conditioned(100)
   call test_batch(8, 300)
   call test_riccati(40)
   call test_economics(12)
   print "(a)", "passed"

contains

   subroutine require_digits(found, truth, limit, what)
      type(scalar), intent(in) :: found(:, :), truth(:, :)
      real(dp), intent(in) :: limit
      character(*), intent(in) :: what
      if (status%code /= status_success) error stop what//": "//trim(status%message)
      if (.not. maxval(abs(found - truth)) <= limit*maxval(abs(truth))) error stop what//": digits are missing"
   end subroutine require_digits

   !> Small whole numbers, whose sums and products are exact.
   function whole(m, n) result(a)
      integer, intent(in) :: m, n
      type(scalar) :: a(m, n)
      real(dp) :: parts(m, n, 2)
      call random_number(parts)
      a = cmplx(anint(8*parts(:, :, 1) - 4), anint(8*parts(:, :, 2) - 4), dp)
   end function whole

   function identity(n) result(a)
      integer, intent(in) :: n
      type(scalar) :: a(n, n)
      integer :: i
      a = reshape([(merge(1, 0, mod(i, n + 1) == 0), i=0, n*n - 1)], [n, n])
   end function identity

   !> A X - X D = E, where all eigenvalues of D are within 2**-20 of those of A.
   subroutine test_ill_conditioned(n)
      integer, intent(in) :: n
      type(scalar), allocatable :: a(:, :, :), d(:, :, :), e(:, :, :), x(:, :, :), truth(:, :)

      allocate (a(n, n, 1), d(n, n, 1), e(n, n, 1), x(n, n, 1))
      a(:, :, 1) = whole(n, n)
      d(:, :, 1) = a(:, :, 1) + scale(1.0_dp, -20)*identity(n)
      truth = whole(n, n)
      e(:, :, 1) = matmul(a(:, :, 1), truth) - matmul(truth, d(:, :, 1))
      call solve_periodic(a=a, d=d, e=e, x=x, status=status, refine=.true.)
      call require_digits(x(:, :, 1), truth, eps, "refinement")
   end subroutine test_ill_conditioned

   subroutine test_batch(n, count)
      integer, intent(in) :: n, count
      type(scalar), allocatable :: a(:, :, :, :), e(:, :, :, :), x(:, :, :, :), truth(:, :)
      integer :: i

      allocate (a(n, n, 1, count), e(n, n, 1, count), x(n, n, 1, count))
      truth = whole(n, n)
      do i = 1, count
         a(:, :, 1, i) = whole(n, n) + 50*identity(n)
         e(:, :, 1, i) = matmul(a(:, :, 1, i), truth) - transpose(truth)
      end do
      call solve_batch(a=a, e=e, x=x, status=status, star="T")
      do i = 1, count
         call require_digits(x(:, :, 1, i), truth, 100*eps, "a batch")
      end do
   end subroutine test_batch

   !> With B = R = I, the solution is I if Q = I - A^H A / 2.
   subroutine test_riccati(n)
      integer, intent(in) :: n
      type(scalar) :: a(n, n), q(n, n), x(n, n)
      a = whole(n, n)/64
      q = identity(n) - matmul(conjg(cmplx(transpose(a), kind=dp)), a)/2
      call solve_discrete_are(a, identity(n), q, identity(n), x, status)
      call require_digits(x, identity(n), 4*eps, "a Riccati equation")
   end subroutine test_riccati

   !> (I - z F) (z - P), for small F and P.
   subroutine test_economics(n)
      integer, intent(in) :: n
      type(scalar) :: f(n, n), p(n, n), found(n, n), c(2, 2), power(4, 4), truth(n, 4), x(n, 4)
      type(scaled_number) :: roots(2*n)
      integer :: i, j

      f = whole(n, n)/32
      p = whole(n, n)/32
      call solve_quadratic(-f, identity(n) + matmul(f, p), -p, found, status, eigenvalues=roots)
      call require_digits(found, p, 4*eps, "a quadratic equation")
      if (count(abs(to_complex(roots(:n + 1))) < 1) /= n) error stop "the roots"
      call solve_quadratic(-f, identity(n) + matmul(f, p), -p, found, status, threshold=1.0e3_dp)
      if (status%code /= status_unstable .or. status%cause /= cause_indeterminate) error stop "too many stable roots"

      c = reshape([1, -2, 3, 1], [2, 2])
      do concurrent(i=1:2, j=1:2)
         power(2*i - 1:2*i, 2*j - 1:2*j) = c(i, j)*c
      end do
      truth = whole(n, 4)
      x = matmul(p, truth) + matmul(f, matmul(truth, power))
      call solve_kronecker_sylvester(p, f, c, x, x, status, refine=.true.)
      call require_digits(x, truth, eps, "a Kronecker power")
   end subroutine test_economics

end program digits

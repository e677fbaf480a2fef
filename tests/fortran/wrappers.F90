!> Calls as a wrapper makes them: it passes on absent arguments and sections, and gives one array as E and as X.
program wrappers
   use starsylv, only: dp, solver_status, factorization, solve_periodic, solve_triangular, solve_batch, &
      factor_periodic, solve_again, periodic_residual, lyapunov_factor, solve_continuous_are, solve_discrete_are, &
      solve_periodic_are
   implicit none (type, external)
   integer, parameter :: n = 6
   type(scalar) :: wide(2*n, n, 2), a(n, n, 2), e(n, n, 2), x(n, n, 2), y(n, n, 2), many(n, n, 2, 3), l(n, n)
   real(dp) :: entries(2*n, n, 2)
   type(solver_status) :: status

   call random_number(entries)
   wide = entries/(2*n)
   a = wide(::2, :, :)
   e = wide(2::2, :, :)
   call solve_periodic(a=a, e=e, x=x, status=status, refine=.true.)
   call solve_all(wide(::2, :, :))
   call solve_gramian(a(:, :, 1))
   call solve_riccati()
   print "(a)", "passed"

contains

   subroutine require(holds, what)
      logical, intent(in) :: holds
      character(*), intent(in) :: what
      if (status%failed() .or. .not. holds) error stop what//": "//trim(status%message)
   end subroutine require

   subroutine solve_all(a, b, c, d, batched)
      type(scalar), intent(in), optional :: a(:, :, :), b(:, :, :), c(:, :, :), d(:, :, :), batched(:, :, :, :)
      type(factorization) :: factors
      real(dp) :: residual

      y = e
      call solve_periodic(a, b, c, d, y, y, status, refine=.true.)
      call require(all(abs(x - y) < 1.0e-14_dp), "solve_periodic")
      call periodic_residual(a, b, c, d, e, y, residual, status)
      call require(residual < 1.0e-15_dp, "periodic_residual")
      call factor_periodic(a, b, c, 0*e + spread(identity(), 3, 2), factors, status)
      y = e
      call solve_again(factors, y, y, status, refine=.true.)
      call require(all(abs(x - y) < 1.0e-14_dp), "solve_again")
      many = spread(e, 4, 3)
      call solve_batch(spread(a, 4, 1), batched, batched, batched, many, many, status, refine=.true.)
      call require(all(abs(x - many(:, :, :, 3)) < 1.0e-14_dp), "solve_batch")
      call solve_triangular(a, b, c, d, e, x, status)
      y = e
      call solve_triangular(a, b, c, d, y, y, status)
      call require(all(x == y), "solve_triangular")
   end subroutine solve_all

   subroutine solve_gramian(a, mass)
      type(scalar), intent(in) :: a(:, :)
      type(scalar), intent(in), optional :: mass(:, :)
      call lyapunov_factor(a, e(:, :, 1), l, status, mass, discrete=.true.)
      call lyapunov_factor(a, e(:, :, 1), e(:, :, 1), status, mass, discrete=.true.)
      call require(all(l == e(:, :, 1)), "lyapunov_factor")
   end subroutine solve_gramian

   subroutine solve_riccati(mass, cross)
      type(scalar), intent(in), optional :: mass(:, :), cross(:, :)
      type(scalar) :: gain(2*n, n)

      associate (f => a(:, :, 1), z => wide(::2, :, 1), eye => identity())
         call solve_continuous_are(f, eye, eye, eye, z, status, mass, cross, gain=gain(::2, :))
         l = matmul(transpose(f), z) + matmul(z, f) - matmul(z, gain(::2, :)) + eye
         call require(all(abs(l) < 1.0e-14_dp), "solve_continuous_are")
         call solve_discrete_are(f, eye, eye, eye, l, status, mass, cross)
         y = spread(eye, 3, 2)
         call solve_periodic_are(spread(f, 3, 2), y, y, y, x, status)
         call require(all(abs(x(:, :, 2) - l) < 1.0e-14_dp), "solve_periodic_are")
      end associate
   end subroutine solve_riccati

   function identity()
      type(scalar) :: identity(n, n)
      integer :: i
      identity = reshape([(merge(1, 0, mod(i, n + 1) == 0), i=0, n*n - 1)], [n, n])
   end function identity

end program wrappers

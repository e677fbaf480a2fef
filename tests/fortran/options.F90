!> Tests of the optional arguments, batches, Gramians and eigenvectors. It runs with floating-point traps on.
program options
   use starsylv, only: dp, solver_status, scaled_number, to_complex, solve_periodic, solve_batch, periodic_schur, &
      periodic_eigvals, periodic_eigenvectors, lyapunov_factor, periodic_lyapunov_factor, status_success, &
      status_singular, status_cancelled, status_unstable, status_overflow
   implicit none (type, external)
   real(dp), parameter :: eps = epsilon(1.0_dp)
   type(scalar) :: a(2, 2, 1), eye(2, 2, 1), x(2, 2, 1), z(2, 2, 1), batch(2, 2, 1, 3), solutions(2, 2, 1, 3)
   type(scalar) :: large(100, 100, 3)
   real(dp) :: entries(100, 100, 3), error
   complex(dp) :: v(2, 2, 1)
   type(scaled_number) :: lambda(2)
   type(solver_status) :: status
   integer :: k

   eye = reshape([1, 0, 0, 1], shape(eye))
   a = reshape([0.5_dp, 0.0_dp, 1.0_dp, -0.25_dp], shape(a))
   call solve_periodic(a=a, e=a - eye, x=x, status=status, refine=.true., forward_error=error)
   call require(status_success, all(abs(x - eye) <= error) .and. error < 1000*eps, "refinement")

   call solve_periodic(a=a, d=a, e=eye, x=x, status=status)
   call require(status_singular, .true., "a shared eigenvalue")
   call solve_periodic(a=0*a, c=0*a, e=eye, x=x, status=status, star="T")
   call require(status_singular, .true., "zero coefficients")
   call solve_periodic(a=1.0e-20_dp*a, c=0*a, e=1.0e300_dp*eye, x=x, status=status)
   call require(status_overflow, .true., "overflow")
   call solve_periodic(e=0*eye, x=x, status=status, check=.false.)
   call require(status_success, all(x == 0), "no check")

   do k = 1, 3
      batch(:, :, :, k) = k*(a - eye)
   end do
   call solve_batch(a=reshape(a, [2, 2, 1, 1]), e=batch, x=solutions, status=status)
   call require(status_success, all(abs(solutions(:, :, :, 3) - 3*eye) < 20*eps), "a batch")

   call random_number(entries)
   large = entries
   call solve_periodic(a=large(:, :, 1:1), e=large(:, :, 2:2), x=large(:, :, 3:3), status=status, progress=give_up)
   call require(status_cancelled, .true., "cancelling")

   call lyapunov_factor(a(:, :, 1), eye(:, :, 1), x(:, :, 1), status, discrete=.true.)
   associate (y => matmul(a(:, :, 1), x(:, :, 1)), l => x(:, :, 1))
      error = maxval(abs(matmul(y, transpose(y)) - matmul(l, transpose(l)) + eye(:, :, 1)))
      call require(status_success, error < 20*eps, "a Gramian")
   end associate
   call periodic_lyapunov_factor(a, eye, z, status)
   call require(status_success, all(abs(x - z) < 20*eps), "a periodic Gramian")
   call lyapunov_factor(a(:, :, 1), eye(:, :, 1), x(:, :, 1), status)
   call require(status_unstable, index(status%message, ".50") > 0, "an unstable system")

   call periodic_eigvals(a, lambda, status)
   call require(status_success, abs(product(to_complex(lambda)) + 0.125_dp) < eps, "eigenvalues")
   call periodic_schur(a, x, z, status, eigenvalues=lambda)
   call periodic_eigenvectors(x, z, v, status)
   call require(status_success, all(abs(matmul(a(:, :, 1), v(:, 2, 1)) - to_complex(lambda(2))*v(:, 2, 1)) < 4*eps) &
                .and. abs(sum(abs(v)**2) - 2) < 8*eps, "eigenvectors")
   print "(a)", "passed"

contains

   subroutine require(code, holds, what)
      integer, intent(in) :: code
      logical, intent(in) :: holds
      character(*), intent(in) :: what
      if (status%code /= code .or. .not. holds) error stop what//": "//trim(status%message)
   end subroutine require

   subroutine give_up(phase, fraction, cancel)
      character(*), intent(in) :: phase
      real(dp), intent(in) :: fraction
      logical, intent(inout) :: cancel
      cancel = phase == "schur" .and. fraction >= 0
   end subroutine give_up

end program options

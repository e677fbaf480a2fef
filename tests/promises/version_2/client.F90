!> A program written against the second release. It must build and pass for good, so it is never edited.
!> It calls what that release added, with every argument by position, and again by keyword.
program client
   use starsylv, only: dp, solver_status, scaled_number, to_complex, factorization, progress_callback, &
      solve_periodic, solve_triangular, solve_batch, factor_periodic, solve_again, periodic_residual, periodic_schur, &
      reorder_schur, periodic_eigvals, periodic_eigenvectors, lyapunov_factor, periodic_lyapunov_factor, &
      status_success, status_cancelled, status_unstable
   implicit none (type, external)
   type(scalar), dimension(2, 2, 1) :: a, eye, e, x, t, z
   type(scalar), dimension(2, 2, 1, 2) :: many_a, many_eye, many_e, many_x
   complex(dp) :: v(2, 1, 1)
   type(factorization) :: factors
   type(solver_status) :: status
   type(scaled_number) :: lambda(2)
   procedure(progress_callback), pointer :: watch
   real(dp) :: value
   integer :: codes(2)

   watch => listen
   call require(status_cancelled == 8 .and. status_unstable == 9)
   eye = reshape([1, 0, 0, 1], shape(eye))
   a = reshape([3, 0, 0, 5], shape(a))
   e = a - eye
   call solve_periodic(a, eye, eye, eye, e, x, status, "T", .true., value, .true., watch)
   call require_identity()
   call solve_periodic(a=a, e=e, x=x, status=status, refine=.true., forward_error=value, check=.false., progress=listen)
   call require_identity()
   call solve_triangular(a, eye, eye, eye, e, x, status, "H", .true., value, .true., listen)
   call require_identity()
   call solve_triangular(b=a, e=e, x=x, status=status, refine=.true., forward_error=value, check=.true., progress=watch)
   call require_identity()
   call factor_periodic(a, eye, eye, eye, factors, status, "T", .true., .true., listen)
   call solve_again(factors, e, x, status, .true., .true., value, .true., listen)
   call require_identity()
   call factor_periodic(a=a, d=eye, factors=factors, status=status, check=.true., progress=listen)
   call solve_again(factors, e, x, status, refine=.true., forward_error=value, check=.true., progress=listen)
   call require_identity()
   call require(value < 1.0e-13_dp)
   call periodic_residual(a=a, e=e, x=eye, residual=value, status=status)
   call require(value < 1.0e-15_dp)

   many_a = spread(a, 4, 2)
   many_eye = spread(eye, 4, 2)
   many_e = spread(e, 4, 2)
   call solve_batch(many_a, many_eye, many_eye, many_eye, many_e, many_x, status, "T", codes, .true., .true., listen)
   call require(all(codes == status_success) .and. all(abs(many_x - many_eye) < 1.0e-14_dp))
   call solve_batch(a=many_a(:, :, :, :1), b=many_eye, c=many_eye, d=many_eye, e=many_e, x=many_x, status=status, &
                    star="N", codes=codes, refine=.false., check=.false., progress=listen)
   call require(all(codes == status_success) .and. all(abs(many_x - many_eye) < 1.0e-14_dp))

   call periodic_schur(a, t, z, status, [1], lambda, listen)
   call periodic_schur(a, t, z, status, progress=listen)
   call reorder_schur(t, z, [.true., .false.], status, [1], lambda, listen)
   call reorder_schur(t, z, [.true., .false.], status, progress=listen)
   call periodic_eigenvectors(t, z, v, status, [1], [.true., .false.], listen)
   call periodic_eigenvectors(t=t, z=z, v=v, status=status, signs=[1], selected=[.false., .true.], progress=listen)
   call require(all(abs(abs(v(:, 1, 1)) - [0, 1]) < 1.0e-14_dp))
   call periodic_eigvals(a, lambda, status, [1], listen)
   call periodic_eigvals(f=a, eigenvalues=lambda, status=status, signs=[1], progress=listen)
   call require(abs(product(to_complex(lambda)) - 15) < 1.0e-13_dp)

   call lyapunov_factor(-eye(:, :, 1)/2, eye(:, :, 1), x(:, :, 1), status, eye(:, :, 1), .false., listen)
   call require_identity()
   call lyapunov_factor(a=0*a(:, :, 1), b=eye(:, :, 1), l=x(:, :, 1), status=status, e=eye(:, :, 1), discrete=.true., &
                        progress=listen)
   call require_identity()
   call periodic_lyapunov_factor(0*a, eye, x, status, listen)
   call require_identity()
   call periodic_lyapunov_factor(a=0*a, b=eye, l=x, status=status, progress=listen)
   call require_identity()
   print "(a)", "passed"

contains

   subroutine listen(phase, fraction, cancel)
      character(*), intent(in) :: phase
      real(dp), intent(in) :: fraction
      logical, intent(inout) :: cancel
      cancel = len(phase) == 0 .or. fraction > 1
   end subroutine listen

   subroutine require(holds)
      logical, intent(in) :: holds
      if (.not. holds .or. status%code /= status_success) error stop trim(status%message)
   end subroutine require

   subroutine require_identity()
      call require(all(abs(x - eye) < 1.0e-14_dp))
      x = 0
   end subroutine require_identity

end program client

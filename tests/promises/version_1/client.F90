!> A program written against the first release. It must build and pass for good, so it is never edited.
!> It calls each routine with every argument by position, and again by keyword.
program client
   use starsylv, only: dp, solver_status, scaled_number, to_complex, factorization, solve_periodic, &
      solve_triangular, factor_periodic, solve_again, check_nonsingular, periodic_residual, periodic_schur, &
      reorder_schur, status_success, status_ill_conditioned, status_singular, status_invalid_argument, &
      status_no_convergence, status_overflow, status_out_of_memory, status_swap_refused
   implicit none (type, external)
   type(scalar), dimension(2, 2, 1) :: a, eye, e, x, t, z
   type(factorization) :: factors
   type(solver_status) :: status
   type(scaled_number) :: lambda(2), mu(2)
   real(dp) :: value

   status = solver_status(status_success, "")
   call require(all([status_success, status_ill_conditioned, status_singular, status_invalid_argument, &
                     status_no_convergence, status_overflow, status_out_of_memory, status_swap_refused] == &
                    [0, 1, 2, 3, 4, 5, 6, 7]))
   eye = reshape([1, 0, 0, 1], shape(eye))
   a = reshape([3, 0, 0, 5], shape(a))
   e = a - eye
   call solve_periodic(a, eye, eye, eye, e, x, status, "T")
   call require_identity()
   call solve_periodic(a=a, b=eye, c=eye, d=eye, e=e, x=x, status=status, star="N")
   call require_identity()
   call solve_triangular(a, eye, eye, eye, e, x, status, "H")
   call require_identity()
   call solve_triangular(a=a, b=eye, c=eye, d=eye, e=e, x=x, status=status, star="conj")
   call require_identity()
   call factor_periodic(a, eye, eye, eye, factors, status, "T", .true.)
   call solve_again(factors, e, x, status, .true.)
   call require_identity()
   call factor_periodic(a=a, b=eye, c=eye, d=eye, factors=factors, status=status, star="N", triangular=.false.)
   call solve_again(factors=factors, e=e, x=x, status=status, adjoint=.false.)
   call require_identity()
   call check_nonsingular(a, eye, eye, eye, status, "N", .false., value, lambda, mu)
   call check_nonsingular(a=a, b=eye, c=eye, d=eye, status=status, star="N", triangular=.true., rcond=value, &
                          lambda=lambda, mu=mu)
   call require(value > 0.01_dp .and. all(abs(to_complex([lambda, mu]) - [3, 5, 1, 1]) < 1.0e-14_dp))
   call require(abs(lambda(1)%mantissa/lambda(1)%denominator*2.0_dp**lambda(1)%exponent - 3) < 1.0e-14_dp)
   call periodic_residual(a, eye, eye, eye, e, eye, value, status, "T")
   call periodic_residual(a=a, b=eye, c=eye, d=eye, e=e, x=eye, residual=value, status=status, star="T")
   call require(value < 1.0e-15_dp)
   call periodic_schur(a, t, z, status, [1], lambda)
   call periodic_schur(f=a, t=t, z=z, status=status, signs=[1], eigenvalues=lambda)
   call reorder_schur(t, z, [.true., .false.], status, [1], lambda)
   call reorder_schur(t=t, z=z, selected=[.false., .true.], status=status, signs=[1], eigenvalues=lambda)
   call require(all(abs(to_complex(lambda) - [5, 3]) < 1.0e-14_dp))
   print "(a)", "passed"

contains

   subroutine require(holds)
      logical, intent(in) :: holds
      if (.not. holds .or. status%failed() .or. status%code /= status_success) error stop trim(status%message)
   end subroutine require

   subroutine require_identity()
      call require(all(abs(x - eye) < 1.0e-14_dp))
      x = 0
   end subroutine require_identity

end program client

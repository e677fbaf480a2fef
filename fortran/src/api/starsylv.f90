!> Periodic systems of generalized Sylvester and star-Sylvester equations,
!>
!>    A_k X_k B_k - C_k X_{k+1} D_k = E_k,   k = 1..r,   X_{r+1} = star(X_1),
!>
!> and periodic Schur forms, real and complex in double precision. This is the one public module: see
!> docs/fortran.md. No routine stops, prints or keeps state.
module starsylv
   use starsylv_base, only: dp, status_success, status_ill_conditioned, status_singular, status_invalid_argument, &
      status_no_convergence, status_overflow, status_out_of_memory, status_swap_refused, status_cancelled, &
      status_unstable, cause_none, cause_unreachable, cause_boundary, cause_singular_weight, cause_unstable, &
      cause_undecided, cause_indeterminate, cause_rank, cause_singular
   use starsylv_scaled, only: scaled_number => scaled, to_complex
   use starsylv_reports, only: solver_status
   use starsylv_calls, only: progress_callback
   use starsylv_derived_real, only: real_factorization => factored_system, solve_periodic, solve_triangular, &
      solve_batch, factor_periodic, solve_again, check_nonsingular, periodic_residual, periodic_schur, reorder_schur, &
      periodic_eigvals, periodic_eigenvectors, lyapunov_factor, periodic_lyapunov_factor, solve_continuous_are, &
      solve_discrete_are, solve_periodic_are, solve_quadratic, solve_kronecker_sylvester
   use starsylv_derived_complex, only: complex_factorization => factored_system, solve_periodic, solve_triangular, &
      solve_batch, factor_periodic, solve_again, check_nonsingular, periodic_residual, periodic_schur, reorder_schur, &
      periodic_eigvals, periodic_eigenvectors, lyapunov_factor, periodic_lyapunov_factor, solve_continuous_are, &
      solve_discrete_are, solve_periodic_are, solve_quadratic, solve_kronecker_sylvester
   implicit none (type, external)
   public
end module starsylv

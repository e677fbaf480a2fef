   use starsylv_api
   use starsylv_eigenvalues, only: schur_eigenvalues
   use starsylv_decomposition, only: decompose, reorder, quasi_factor
   use starsylv_reference, only: solve_by_entries
   use starsylv_coefficients, only: problem, triangles, gather_chains, balance_chains
   use starsylv_factorization, only: factorization, arrange, judge, examine
   use starsylv_factored_solve, only: solve_factored
   use starsylv_triangularization, only: triangularize_chains
   use starsylv_solver, only: solve_system
   use starsylv_residual, only: form_term

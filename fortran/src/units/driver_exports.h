   use starsylv_scalar, only: largest, scale_by, set_identity, adjoint_copy, prefer_huge_pages
   use starsylv_system, only: triangular_system, allocate_system
   use starsylv_dispatch, only: engine, select_engine
   use starsylv_adjoint, only: substitute
   use starsylv_reference, only: solve_by_entries
   use starsylv_eigenvalues, only: schur_eigenvalues
   use starsylv_standard_form, only: quasi_factor
   use starsylv_decomposition, only: decompose, reorder, with_team
   use starsylv_terms
   use starsylv_symmetry, only: restore_symmetry
   use starsylv_residual, only: relative_residual, euclidean_norm, multiply_terms
   use starsylv_sensitivity, only: certify, test_uniqueness
   use starsylv_hammarling, only: lyapunov_form, factor_gramians
   use starsylv_problem, only: problem, outline, schur_engine, triangles
   use starsylv_factorization, only: factorization, factorize, examine, exchange_forms
   use starsylv_factored_solve, only: cycle_inverse
   use starsylv_judgement, only: judge
   use starsylv_solver, only: solve_system, solve_again
   use starsylv_batch, only: solve_members
   use starsylv_product_eigenvalues, only: product_eigenvalues

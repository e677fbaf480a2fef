/* All that the derived unit and the bindings see of a driver. */
   use starsylv_system
   use starsylv_scalar
   use starsylv_dispatch
   use starsylv_adjoint
   use starsylv_reference
   use starsylv_eigenvalues
   use starsylv_standard_form
   use starsylv_decomposition
   use starsylv_terms
   use starsylv_symmetry, only: restore_terms => restore_symmetry
   use starsylv_residual
   use starsylv_sensitivity
   use starsylv_hammarling
   use starsylv_problem
   use starsylv_coefficients
   use starsylv_schur_system
   use starsylv_schur_inverse
   use starsylv_judgement
   use starsylv_solver
   use starsylv_batch
   use starsylv_product_eigenvalues

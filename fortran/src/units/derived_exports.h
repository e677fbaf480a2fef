   use starsylv_single_solves
   use starsylv_repeated_solves
   use starsylv_schur_routines
   use starsylv_gramian_routines
   use starsylv_complex_form, only: to_complex_form
   use starsylv_graded_form
   use starsylv_lapack_form
   use starsylv_product_eigenvalues
   use starsylv_gramian, only: gramian_factors
   use starsylv_stability, only: solve_if_stable
   use starsylv_arguments, only: held_stack, hold
   use starsylv_riccati_routines
   use starsylv_riccati, only: solve_riccati
   use starsylv_economic_routines
   use starsylv_quadratic
   use starsylv_kronecker, only: solve_kronecker
   use starsylv_accurate_loop

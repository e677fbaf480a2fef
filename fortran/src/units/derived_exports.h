   use starsylv_solves
   use starsylv_factorizations
   use starsylv_forms
   use starsylv_factors
   use starsylv_complex_form, only: to_complex_form
   use starsylv_gramian, only: gramian_factors

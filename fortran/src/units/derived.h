/* The modules on top of the driver: those that take a real form to complex arithmetic, and the public routines. */
#define UNIT _driver
/* With its own copy, the compiler can inline the small functions. */
#define starsylv_scalar PER_FIELD(ssv_derived_scalar)
#include "../support/scalar.inc"
#define starsylv_complex_form PER_UNIT(ssv_complex_form)
#include "../schur/complex_form.inc"
#define starsylv_lapack_form PER_UNIT(ssv_lapack_form)
#include "../schur/lapack_form.inc"
#define starsylv_wide_numbers PER_UNIT(ssv_wide_numbers)
#include "../schur/wide_numbers.inc"
#define starsylv_wide_qz PER_UNIT(ssv_wide_qz)
#include "../schur/wide_qz.inc"
#define starsylv_multipliers PER_UNIT(ssv_multipliers)
#include "../schur/multipliers.inc"
#define starsylv_graded_form PER_UNIT(ssv_graded_form)
#include "../schur/graded_form.inc"
#define starsylv_product_eigenvalues PER_UNIT(ssv_product_eigenvalues)
#include "../schur/product_eigenvalues.inc"
#define starsylv_hammarling_real PER_UNIT(ssv_hammarling_real)
#include "../triangular/hammarling_real.inc"
#define starsylv_hammarling_factors PER_UNIT(ssv_hammarling_factors)
#include "../periodic/hammarling_factors.inc"
#define starsylv_stability PER_UNIT(ssv_stability)
#include "../periodic/stability.inc"
#define starsylv_gramian PER_UNIT(ssv_gramian)
#include "../periodic/gramian.inc"
#define starsylv_plant PER_UNIT(ssv_plant)
#include "../riccati/plant.inc"
#define starsylv_plant_units PER_UNIT(ssv_plant_units)
#include "../riccati/plant_units.inc"
#define starsylv_cheap_inputs PER_UNIT(ssv_cheap_inputs)
#include "../riccati/cheap_inputs.inc"
#define starsylv_modes PER_UNIT(ssv_modes)
#include "../riccati/modes.inc"
#define starsylv_riccati_residual PER_UNIT(ssv_riccati_residual)
#include "../riccati/riccati_residual.inc"
#define starsylv_closed_loop PER_UNIT(ssv_closed_loop)
#include "../riccati/closed_loop.inc"
#define starsylv_certificate PER_UNIT(ssv_certificate)
#include "../riccati/certificate.inc"
#define starsylv_newton PER_UNIT(ssv_newton)
#include "../riccati/newton.inc"
#define starsylv_riccati_maps PER_UNIT(ssv_riccati_maps)
#include "../riccati/riccati_maps.inc"
#define starsylv_starts PER_UNIT(ssv_starts)
#include "../riccati/starts.inc"
#define starsylv_splitting PER_UNIT(ssv_splitting)
#include "../riccati/splitting.inc"
#define starsylv_staircase PER_UNIT(ssv_staircase)
#include "../riccati/staircase.inc"
#define starsylv_witnesses PER_UNIT(ssv_witnesses)
#include "../riccati/witnesses.inc"
#define starsylv_search PER_UNIT(ssv_search)
#include "../riccati/search.inc"
#define starsylv_riccati PER_UNIT(ssv_riccati)
#include "../riccati/riccati.inc"
#define starsylv_accurate_loop PER_UNIT(ssv_accurate_loop)
#include "../riccati/accurate_loop.inc"
#define starsylv_model_units PER_UNIT(ssv_model_units)
#include "../economics/model_units.inc"
#define starsylv_power_operator PER_UNIT(ssv_power_operator)
#include "../economics/power_operator.inc"
#define starsylv_power_units PER_UNIT(ssv_power_units)
#include "../economics/power_units.inc"
#define starsylv_power_doubling PER_UNIT(ssv_power_doubling)
#include "../economics/power_doubling.inc"
#define starsylv_power_inverse PER_UNIT(ssv_power_inverse)
#include "../economics/power_inverse.inc"
#define starsylv_kronecker PER_UNIT(ssv_kronecker)
#include "../economics/kronecker.inc"
#define starsylv_roots PER_UNIT(ssv_roots)
#include "../economics/roots.inc"
#define starsylv_quadratic PER_UNIT(ssv_quadratic)
#include "../economics/quadratic.inc"
#define starsylv_arguments PER_UNIT(ssv_arguments)
#include "../api/arguments.inc"
#define starsylv_single_solves PER_UNIT(ssv_single_solves)
#include "../api/single_solves.inc"
#define starsylv_repeated_solves PER_UNIT(ssv_repeated_solves)
#include "../api/repeated_solves.inc"
#define starsylv_schur_routines PER_UNIT(ssv_schur_routines)
#include "../api/schur_routines.inc"
#define starsylv_gramian_routines PER_UNIT(ssv_gramian_routines)
#include "../api/gramian_routines.inc"
#define starsylv_riccati_routines PER_UNIT(ssv_riccati_routines)
#include "../api/riccati_routines.inc"
#define starsylv_economic_routines PER_UNIT(ssv_economic_routines)
#include "../api/economic_routines.inc"
#define starsylv_c_routines PER_UNIT(ssv_c_routines)
#include "../api/c_routines.inc"

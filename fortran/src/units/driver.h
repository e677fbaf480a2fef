/* The modules that organize a solve, on top of the arithmetic. */
#include "registers.h"
#include "leaves.h"
#define UNIT _driver
#define starsylv_scalar PER_UNIT(ssv_scalar)
#include "../support/scalar.inc"
#define starsylv_lapack PER_UNIT(ssv_lapack)
#include "../support/lapack.inc"
#define starsylv_norms PER_UNIT(ssv_norms)
#include "../support/norms.inc"
#define starsylv_dispatch PER_UNIT(ssv_dispatch)
#include "../kernels/dispatch.inc"
#define starsylv_dense PER_UNIT(ssv_dense)
#include "../support/dense.inc"
#define starsylv_cyclic PER_UNIT(ssv_cyclic)
#include "../triangular/cyclic.inc"
#define starsylv_adjoint PER_UNIT(ssv_adjoint)
#include "../triangular/adjoint.inc"
#define starsylv_reference PER_UNIT(ssv_reference)
#include "../triangular/reference.inc"
#define starsylv_eigenvalues PER_UNIT(ssv_eigenvalues)
#include "../schur/eigenvalues.inc"
#define starsylv_standard_form PER_UNIT(ssv_standard_form)
#include "../schur/standard_form.inc"
#define starsylv_isolation PER_UNIT(ssv_isolation)
#include "../schur/isolation.inc"
#define starsylv_stages PER_UNIT(ssv_stages)
#include "../schur/stages.inc"
#define starsylv_decomposition PER_UNIT(ssv_decomposition)
#include "../schur/decomposition.inc"
#define starsylv_matching PER_UNIT(ssv_matching)
#include "../schur/matching.inc"
#define starsylv_grading PER_UNIT(ssv_grading)
#include "../schur/grading.inc"
#define starsylv_operators PER_UNIT(ssv_operators)
#include "../accuracy/operators.inc"
#define starsylv_refinement PER_UNIT(ssv_refinement)
#include "../accuracy/refinement.inc"
#define starsylv_evidence PER_UNIT(ssv_evidence)
#include "../accuracy/evidence.inc"
#define starsylv_extended_lu PER_UNIT(ssv_extended_lu)
#include "../accuracy/extended_lu.inc"
#define starsylv_judge PER_UNIT(ssv_judge)
#include "../accuracy/judge.inc"
#define starsylv_terms PER_UNIT(ssv_terms)
#include "../accuracy/terms.inc"
#define starsylv_rounding PER_UNIT(ssv_rounding)
#include "../accuracy/rounding.inc"
#define starsylv_opinion PER_UNIT(ssv_opinion)
#include "../accuracy/opinion.inc"
#define starsylv_precise PER_UNIT(ssv_precise)
#include "../accuracy/precise.inc"
#define starsylv_term_products PER_UNIT(ssv_term_products)
#include "../accuracy/term_products.inc"
#define starsylv_symmetry PER_UNIT(ssv_symmetry)
#include "../accuracy/symmetry.inc"
#define starsylv_residual PER_UNIT(ssv_residual)
#include "../accuracy/residual.inc"
#define starsylv_equilibration PER_UNIT(ssv_equilibration)
#include "../accuracy/equilibration.inc"
#define starsylv_balancing PER_UNIT(ssv_balancing)
#include "../accuracy/balancing.inc"
#define starsylv_conditioning PER_UNIT(ssv_conditioning)
#include "../accuracy/conditioning.inc"
#define starsylv_slices PER_UNIT(ssv_slices)
#include "../accuracy/slices.inc"
#define starsylv_spectra PER_UNIT(ssv_spectra)
#include "../accuracy/spectra.inc"
#define starsylv_block_sylvester PER_UNIT(ssv_block_sylvester)
#include "../triangular/block_sylvester.inc"
#define starsylv_hammarling PER_UNIT(ssv_hammarling)
#include "../triangular/hammarling.inc"
#define starsylv_power_substitution PER_UNIT(ssv_power_substitution)
#include "../triangular/power_substitution.inc"
#define starsylv_problem PER_UNIT(ssv_problem)
#include "../periodic/problem.inc"
#define starsylv_coefficients PER_UNIT(ssv_coefficients)
#include "../periodic/coefficients.inc"
#define starsylv_triangularization PER_UNIT(ssv_triangularization)
#include "../periodic/triangularization.inc"
#define starsylv_periodic_inverse PER_UNIT(ssv_periodic_inverse)
#include "../periodic/periodic_inverse.inc"
#define starsylv_schur_system PER_UNIT(ssv_schur_system)
#include "../periodic/schur_system.inc"
#define starsylv_schur_inverse PER_UNIT(ssv_schur_inverse)
#include "../periodic/schur_inverse.inc"
#define starsylv_alternatives PER_UNIT(ssv_alternatives)
#include "../periodic/alternatives.inc"
#define starsylv_factorization PER_UNIT(ssv_factorization)
#include "../periodic/factorization.inc"
#define starsylv_in_place PER_UNIT(ssv_in_place)
#include "../periodic/in_place.inc"
#define starsylv_doubling PER_UNIT(ssv_doubling)
#include "../periodic/doubling.inc"
#define starsylv_tall PER_UNIT(ssv_tall)
#include "../periodic/tall.inc"
#define starsylv_solver PER_UNIT(ssv_solver)
#include "../periodic/solver.inc"
#define starsylv_batch PER_UNIT(ssv_batch)
#include "../periodic/batch.inc"

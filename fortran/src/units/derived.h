/* The modules on top of the driver: those that take a real form to complex arithmetic, and the public routines. */
#define UNIT _driver
#include "../schur/complex_form.inc"
#include "../triangular/real_factors.inc"
#include "../periodic/gramian.inc"
#include "../api/arguments.inc"
#include "../api/solves.inc"
#include "../api/factorizations.inc"
#include "../api/forms.inc"
#include "../api/factors.inc"

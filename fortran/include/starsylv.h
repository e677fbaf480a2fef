/* The C interface of starsylv: periodic Sylvester systems, periodic Schur forms, factors of Gramians, Riccati
   equations, and the equations of economic models.

   Matrices are dense and column-major, and those of a stack follow each other without gaps. Functions that end in _d
   take real numbers, and those in _z complex ones. Each returns a code, and fills *status unless that is NULL. None
   stops, prints or keeps state, and all may be called from several threads. An order is at most 46,340. A solve that
   fails fills its solution with NaN. */
#ifndef STARSYLV_H
#define STARSYLV_H

#include <stdint.h>

#ifdef __cplusplus
extern "C++" { /* the caller may have included this header within extern "C" */
#include <complex>
}
typedef std::complex<double> starsylv_complex;
extern "C" {
#else
typedef double _Complex starsylv_complex;
#endif

/* Results are valid for the first two codes. */
enum {
    STARSYLV_SUCCESS = 0,
    STARSYLV_ILL_CONDITIONED = 1, /* fewer than four digits are certain */
    STARSYLV_SINGULAR = 2,
    STARSYLV_INVALID_ARGUMENT = 3,
    STARSYLV_NO_CONVERGENCE = 4,
    STARSYLV_OVERFLOW = 5,
    STARSYLV_OUT_OF_MEMORY = 6,
    STARSYLV_SWAP_REFUSED = 7, /* the form is valid, but only partly reordered */
    STARSYLV_UNSTABLE = 9
};

enum { STARSYLV_STAR_NONE = 0, STARSYLV_STAR_T = 1, STARSYLV_STAR_CONJ = 2, STARSYLV_STAR_H = 3 };

/* Flags, to be combined with |. A function ignores those that it does not name. */
enum { STARSYLV_NO_CHECK = 1, STARSYLV_REFINE = 2, STARSYLV_DISCRETE = 4, STARSYLV_NO_BALANCING = 8, STARSYLV_DUAL = 16 };

/* Why the code is UNSTABLE. Beside a Riccati solution, BOUNDARY says that a pole stays on the boundary of stability. */
enum {
    STARSYLV_CAUSE_NONE = 0,
    STARSYLV_CAUSE_UNREACHABLE = 1,
    STARSYLV_CAUSE_BOUNDARY = 2,
    STARSYLV_CAUSE_SINGULAR_WEIGHT = 3,
    STARSYLV_CAUSE_UNSTABLE = 4,
    STARSYLV_CAUSE_UNDECIDED = 5,
    STARSYLV_CAUSE_INDETERMINATE = 6,
    STARSYLV_CAUSE_RANK = 7,
    STARSYLV_CAUSE_SINGULAR = 8
};

typedef struct {
    int code;
    char message[508];
    int cause;
} starsylv_status;

/* (real + i imaginary) / denominator * 2^exponent. The denominator is 0 for infinity and for 0/0, and otherwise 1. */
typedef struct {
    double real, imaginary, denominator;
    int64_t exponent;
} starsylv_scaled;

/* Solves A_k X_k B_k - C_k X_{k+1} D_k = E_k for k = 1..r, with X_{r+1} = star(X_1). A and C are m x m, B and D n x n,
   and E and X m x n. A coefficient that is NULL is the identity. x may be e. Flags: NO_CHECK, REFINE. */
int starsylv_solve_periodic_d(int m, int n, int r, const double *a, const double *b, const double *c, const double *d,
                              const double *e, double *x, int star, int flags, starsylv_status *status);
int starsylv_solve_periodic_z(int m, int n, int r, const starsylv_complex *a, const starsylv_complex *b,
                              const starsylv_complex *c, const starsylv_complex *d, const starsylv_complex *e,
                              starsylv_complex *x, int star, int flags, starsylv_status *status);

/* The periodic Schur form of the product of the `count` factors F_k^signs[k], each n x n:
   Z_k^H F_k Z_{k+1} = T_k for the sign +1, and Z_{k+1}^H F_k Z_k = T_k for -1. t may be f. NULL signs are all +1, and
   the n eigenvalues may be NULL too. */
int starsylv_periodic_schur_d(int n, int count, const double *f, const int *signs, double *t, double *z,
                              starsylv_scaled *eigenvalues, starsylv_status *status);
int starsylv_periodic_schur_z(int n, int count, const starsylv_complex *f, const int *signs, starsylv_complex *t,
                              starsylv_complex *z, starsylv_scaled *eigenvalues, starsylv_status *status);

/* Moves the eigenvalues with a nonzero entry in `selected` to the front of such a form, in place. */
int starsylv_reorder_schur_d(int n, int count, double *t, double *z, const int *signs, const int *selected,
                             starsylv_scaled *eigenvalues, starsylv_status *status);
int starsylv_reorder_schur_z(int n, int count, starsylv_complex *t, starsylv_complex *z, const int *signs,
                             const int *selected, starsylv_scaled *eigenvalues, starsylv_status *status);

/* The lower triangular L with X = L L^H, where A X E^H + E X A^H + B B^H = 0, or with the flag DISCRETE,
   A X A^H - E X E^H + B B^H = 0. B is n x p, and a NULL E is the identity. Flags: DISCRETE, NO_CHECK. */
int starsylv_lyapunov_factor_d(int n, int p, const double *a, const double *b, const double *e, double *l, int flags,
                               starsylv_status *status);
int starsylv_lyapunov_factor_z(int n, int p, const starsylv_complex *a, const starsylv_complex *b,
                               const starsylv_complex *e, starsylv_complex *l, int flags, starsylv_status *status);

/* The same for each X_k of X_{k+1} = A_k X_k A_k^H + B_k B_k^H, k = 1..r. Flags: NO_CHECK. */
int starsylv_periodic_lyapunov_factor_d(int n, int p, int r, const double *a, const double *b, double *l, int flags,
                                        starsylv_status *status);
int starsylv_periodic_lyapunov_factor_z(int n, int p, int r, const starsylv_complex *a, const starsylv_complex *b,
                                        starsylv_complex *l, int flags, starsylv_status *status);

/* The stabilizing solution X of the Riccati equation
       A^H X E + E^H X A - (E^H X B + S) R^-1 (B^H X E + S^H) + Q = 0,  or with the flag DISCRETE,
       A^H X A - E^H X E - (A^H X B + S) (R + B^H X B)^-1 (B^H X A + S^H) + Q = 0.
   B and S are n x m, and all of Q and R is read. A NULL E is the identity, and a NULL S is zero; for m = 0, B and R may
   be NULL too. The m x n gain of u = -gain x, the n poles of the closed loop and the bound on the relative error may
   each be NULL. If a pole stays on the boundary, X is the maximal solution, the cause is BOUNDARY, and the code is
   ILL_CONDITIONED, or with NO_CHECK, SUCCESS. Without either solution it is UNSTABLE.
   With DUAL, the arguments are the A, C, W and V of a filter: b is m x n, and the gain L of A - L C is n x m.
   Flags: DISCRETE, DUAL, NO_BALANCING, NO_CHECK. */
int starsylv_solve_are_d(int n, int m, const double *a, const double *b, const double *q, const double *r,
                         const double *e, const double *s, double *x, double *gain, starsylv_scaled *poles,
                         double *forward_error, int flags, starsylv_status *status);
int starsylv_solve_are_z(int n, int m, const starsylv_complex *a, const starsylv_complex *b, const starsylv_complex *q,
                         const starsylv_complex *r, const starsylv_complex *e, const starsylv_complex *s,
                         starsylv_complex *x, starsylv_complex *gain, starsylv_scaled *poles, double *forward_error,
                         int flags, starsylv_status *status);

/* The discrete equation for stacks of `period` matrices, with X_{k+1} beside A_k and B_k, and X_k in place of E^H X E.
   With DUAL, X_k is the covariance of the prediction of x_k. Flags: DUAL, NO_CHECK. */
int starsylv_solve_periodic_are_d(int n, int m, int period, const double *a, const double *b, const double *q,
                                  const double *r, const double *s, double *x, double *gain, starsylv_scaled *poles,
                                  double *forward_error, int flags, starsylv_status *status);
int starsylv_solve_periodic_are_z(int n, int m, int period, const starsylv_complex *a, const starsylv_complex *b,
                                  const starsylv_complex *q, const starsylv_complex *r, const starsylv_complex *s,
                                  starsylv_complex *x, starsylv_complex *gain, starsylv_scaled *poles,
                                  double *forward_error, int flags, starsylv_status *status);

/* The P with lead P^2 + current P + lag = 0 whose eigenvalues are the roots below `threshold` in modulus; 1 + 1e-6
   counts unit roots as stable. All are n x n. The 2n roots by rising modulus, and the bound on the relative error, may
   each be NULL. Without a unique such P the code is UNSTABLE, and the cause INDETERMINATE (too many stable roots),
   UNSTABLE (too few), RANK (their eigenvectors are dependent), SINGULAR (the equations are) or UNDECIDED.
   Flags: NO_CHECK. */
int starsylv_solve_quadratic_d(int n, const double *lead, const double *current, const double *lag, double threshold,
                               double *p, starsylv_scaled *eigenvalues, double *forward_error, int flags,
                               starsylv_status *status);
int starsylv_solve_quadratic_z(int n, const starsylv_complex *lead, const starsylv_complex *current,
                               const starsylv_complex *lag, double threshold, starsylv_complex *p,
                               starsylv_scaled *eigenvalues, double *forward_error, int flags, starsylv_status *status);

/* Solves a X + b X (c x ... x c) = d, for a Kronecker power with 1 to 64 factors. a and b are n x n, c is m x m, and d
   and X are n x m^order, with at most 2^30 entries. x may be d. Flags: NO_CHECK, REFINE. */
int starsylv_solve_kronecker_sylvester_d(int n, int m, int order, const double *a, const double *b, const double *c,
                                         const double *d, double *x, int flags, starsylv_status *status);
int starsylv_solve_kronecker_sylvester_z(int n, int m, int order, const starsylv_complex *a, const starsylv_complex *b,
                                         const starsylv_complex *c, const starsylv_complex *d, starsylv_complex *x,
                                         int flags, starsylv_status *status);

#ifdef __cplusplus
}
#endif
#endif

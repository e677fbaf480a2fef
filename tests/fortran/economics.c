/* The equations of economic models, from C. */
#include <math.h>
#include <starsylv.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static starsylv_status status;

static void require(int holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "%s: %s\n", what, status.message);
        exit(1);
    }
}

int main(void)
{
    const double one = 1, current = -2.5, half = 0.5, four = 4, opposite = -1;
    double p, error, x = 6;
    starsylv_scaled roots[2];

    require(!starsylv_solve_quadratic_d(1, &one, &current, &one, 1 + 1e-6, &p, roots, &error, 0, &status) && p == 0.5 &&
                error < 1e-14 && fabs(ldexp(roots[1].real, (int)roots[1].exponent) - 2) < 1e-14, "the stable root");
    require(starsylv_solve_quadratic_d(1, &one, &current, &one, 3, &p, NULL, NULL, 0, &status) == STARSYLV_UNSTABLE &&
                status.cause == STARSYLV_CAUSE_INDETERMINATE && isnan(p) && strstr(status.message, "0 unstable root"),
            "too many stable roots");
    require(starsylv_solve_quadratic_d(1, &one, NULL, &one, 1, &p, NULL, NULL, 0, &status) == STARSYLV_INVALID_ARGUMENT,
            "a missing array");
    require(!starsylv_solve_kronecker_sylvester_d(1, 1, 2, &one, &four, &half, &x, &x, STARSYLV_REFINE, &status) && x == 3,
            "a Kronecker power");
    require(starsylv_solve_kronecker_sylvester_d(1, 1, 2, &opposite, &four, &half, &one, &x, 0, &status) ==
                STARSYLV_SINGULAR, "a singular equation");
    require(starsylv_solve_kronecker_sylvester_d(1, 99, 9, &one, &one, &one, &one, &x, 0, &status) ==
                STARSYLV_INVALID_ARGUMENT, "too many entries");
    puts("passed");
}

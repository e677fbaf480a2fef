/* A program written against the third release. It must build and pass for good, so it is never edited.
   It calls every function of that release's starsylv.h. */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <starsylv.h>

static starsylv_status status;

static void require(int holds, int line)
{
    if (!holds) {
        fprintf(stderr, "line %d: %d %s\n", line, status.code, status.message);
        exit(1);
    }
}

#define REQUIRE(holds) require(holds, __LINE__)
#define NEAR(found, expected) (cabs((found) - (expected)) < 1e-13)
#define VALUE(x) ldexp((x).real / (x).denominator, (int)(x).exponent)

#define CALL_ALL(number, f)                                                                                           \
    do {                                                                                                              \
        const number zero[2] = {0, 0}, one[2] = {1, 1}, two[2] = {2, 2}, half = 0.5, diagonal[4] = {3, 0, 0, 5};      \
        const int signs[1] = {1}, selected[2] = {0, 1};                                                               \
        number x[2], gain[2], t[4], z[4];                                                                             \
        starsylv_scaled values[2];                                                                                    \
        double error;                                                                                                 \
        REQUIRE(starsylv_solve_periodic##f(1, 1, 1, two, one, one, NULL, two, x, STARSYLV_STAR_T, STARSYLV_REFINE,    \
                                           &status) == STARSYLV_SUCCESS && NEAR(x[0], 2));                            \
        REQUIRE(starsylv_solve_periodic##f(1, 1, 1, NULL, NULL, NULL, NULL, two, x, STARSYLV_STAR_NONE, 0, NULL) ==   \
                STARSYLV_SINGULAR);                                                                                   \
        REQUIRE(!starsylv_periodic_schur##f(2, 1, diagonal, signs, t, z, values, &status) && VALUE(values[0]) == 3);  \
        REQUIRE(!starsylv_reorder_schur##f(2, 1, t, z, signs, selected, values, &status) &&                           \
                NEAR(VALUE(values[0]), 5));                                                                           \
        REQUIRE(!starsylv_lyapunov_factor##f(1, 1, &half, one, one, x, STARSYLV_DISCRETE | STARSYLV_NO_CHECK,         \
                                             &status) && NEAR(x[0] * x[0], 4 / 3.0));                                 \
        REQUIRE(starsylv_lyapunov_factor##f(1, 1, one, one, NULL, x, 0, &status) == STARSYLV_UNSTABLE &&              \
                status.code == STARSYLV_UNSTABLE && status.message[0]);                                               \
        REQUIRE(!starsylv_periodic_lyapunov_factor##f(1, 1, 2, zero, two, x, 0, &status) && NEAR(x[1], 2));           \
        REQUIRE(!starsylv_solve_are##f(1, 1, two, one, zero, one, one, zero, x, gain, values, &error,                 \
                                       STARSYLV_NO_BALANCING, &status) &&                                             \
                NEAR(x[0], 4) && NEAR(gain[0], 4) && NEAR(VALUE(values[0]), -2) && error < 1e-12);                    \
        REQUIRE(!starsylv_solve_periodic_are##f(1, 1, 2, two, one, zero, one, NULL, x, gain, values, &error, 0,       \
                                                &status) && NEAR(x[1], 3) && NEAR(gain[1], 1.5));                     \
    } while (0)

int main(void)
{
    CALL_ALL(double, _d);
    CALL_ALL(starsylv_complex, _z);
    puts("passed");
}

// The complex functions of starsylv.h, and its errors, from C++.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
extern "C" {
#include <starsylv.h>
}

static starsylv_status status;

static void require(bool holds, const char *what)
{
    if (!holds) {
        std::fprintf(stderr, "%s: %s\n", what, status.message);
        std::exit(1);
    }
}

int main()
{
    const starsylv_complex i(0, 1), three = 3, a[4] = {0.5 * i, 0, 1, 3};
    starsylv_complex x = 2.0 + 4.0 * i, t[4], z[4];
    starsylv_scaled values[2];

    require(!starsylv_solve_periodic_z(1, 1, 1, &three, nullptr, nullptr, nullptr, &x, &x, STARSYLV_STAR_H,
                                       STARSYLV_REFINE, &status) && x == 1.0 + i, "3 x - x^H");
    require(starsylv_solve_periodic_z(1, 1, 1, nullptr, nullptr, nullptr, nullptr, &three, &x, STARSYLV_STAR_T, 0,
                                      &status) == STARSYLV_SINGULAR && std::strstr(status.message, "singular"), "x - x^T");
    require(starsylv_solve_periodic_z(1, 1, 1, a, a, a, a, nullptr, &x, 0, 0, &status) == STARSYLV_INVALID_ARGUMENT &&
                !std::strcmp(status.message, "e is NULL"), "a missing array");

    const int sign = -1, selected[2] = {0, 1};
    require(!starsylv_periodic_schur_z(2, 1, a, &sign, t, z, nullptr, nullptr), "the Schur form");
    require(!starsylv_reorder_schur_z(2, 1, t, z, &sign, selected, values, &status) && std::abs(t[0] - 3.0) < 1e-14 &&
                std::abs(std::ldexp(values[0].real, values[0].exponent) - 1 / 3.0) < 1e-14, "reordering");

    require(!starsylv_lyapunov_factor_z(1, 1, a, &three, nullptr, &x, STARSYLV_DISCRETE, &status) &&
                std::abs(std::norm(x) - 12) < 1e-13, "a Gramian");
    require(starsylv_lyapunov_factor_z(1, 1, &three, a, nullptr, &x, 0, &status) == STARSYLV_UNSTABLE, "no Gramian");

    const starsylv_complex two[2] = {2.0 * i, 2}, one[2] = {1, 1}, zero[2] = {0, 0};
    double error;
    require(!starsylv_solve_are_z(1, 1, two, one, zero, one, nullptr, nullptr, &x, t, values, &error, STARSYLV_DISCRETE,
                                  &status) && x == 3.0 && t[0] == 1.5 * i && error < 1e-13, "a Riccati equation");
    require(starsylv_solve_are_z(1, 1, one, zero, one, one, nullptr, nullptr, &x, nullptr, nullptr, nullptr, 0, &status) ==
                STARSYLV_UNSTABLE && std::strstr(status.message, "cannot reach") &&
                status.cause == STARSYLV_CAUSE_UNREACHABLE, "no stabilizing solution");
    require(!starsylv_solve_are_z(1, 1, two, one, zero, one, nullptr, nullptr, &x, t, nullptr, nullptr,
                                  STARSYLV_DISCRETE | STARSYLV_DUAL, &status) && t[0] == 1.5 * i, "a filter");
    require(!starsylv_solve_are_z(1, 1, zero, one, zero, one, nullptr, nullptr, &x, nullptr, nullptr, nullptr,
                                  STARSYLV_NO_CHECK, &status) && status.cause == STARSYLV_CAUSE_BOUNDARY, "the boundary");
    require(!starsylv_solve_are_z(1, 0, a, nullptr, &three, nullptr, nullptr, nullptr, &x, nullptr, nullptr, nullptr,
                                  STARSYLV_DISCRETE, &status) && std::abs(x - 4.0) < 1e-14, "no inputs");
    require(!starsylv_solve_are_z(0, 0, nullptr, nullptr, nullptr, nullptr, nullptr, nullptr, nullptr, nullptr, nullptr,
                                  &error, 0, &status) && error == 0, "no states");
    require(!starsylv_solve_periodic_are_z(1, 1, 2, two, one, zero, one, nullptr, t, nullptr, values, nullptr, 0, &status) &&
                t[1] == 3.0, "a periodic Riccati equation");
    std::puts("passed");
}

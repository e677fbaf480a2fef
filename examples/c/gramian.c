/* The Gramian of a periodic system, by a solve and by its factors, and the system's Floquet multipliers. */
#include <math.h>
#include <stdio.h>
#include <starsylv.h>

enum { N = 2, R = 2 };

static int failed(int code, const starsylv_status *status)
{
    if (code > STARSYLV_ILL_CONDITIONED)
        fprintf(stderr, "%s\n", status->message);
    return code > STARSYLV_ILL_CONDITIONED;
}

int main(void)
{
    /* x_{k+1} = A_k x_k + B_k u_k. Each matrix is listed column by column. */
    const double a[R][N][N] = {{{0.5, 0.2}, {1.0, -0.3}}, {{0.1, -0.4}, {0.6, 0.9}}}, b[R][N] = {{1, 0}, {1, 2}};
    double transposed[R][N][N], x[R][N][N], l[R][N][N], product[R][N][N], z[R][N][N], worst = 0;
    starsylv_scaled multipliers[N];
    starsylv_status status;

    for (int k = 0; k < R; k++)
        for (int j = 0; j < N; j++)
            for (int i = 0; i < N; i++) {
                transposed[k][j][i] = a[k][i][j];
                x[k][j][i] = -b[k][i] * b[k][j];
                product[R - 1 - k][j][i] = a[k][j][i]; /* the last step stands first in the monodromy matrix */
            }

    /* A_k X_k A_k^T - X_{k+1} = -B_k B_k^T. The solution overwrites the right-hand side. */
    if (failed(starsylv_solve_periodic_d(N, N, R, **a, **transposed, NULL, NULL, **x, **x, STARSYLV_STAR_NONE, 0, &status),
               &status) ||
        failed(starsylv_periodic_lyapunov_factor_d(N, 1, R, **a, *b, **l, 0, &status), &status) ||
        failed(starsylv_periodic_schur_d(N, R, **product, NULL, **product, **z, multipliers, &status), &status))
        return 1;

    for (int k = 0; k < R; k++)
        for (int j = 0; j < N; j++)
            for (int i = 0; i < N; i++)
                worst = fmax(worst, fabs(x[k][j][i] - l[k][0][i] * l[k][0][j] - l[k][1][i] * l[k][1][j]) / x[k][0][0]);
    printf("X - L L^T has the residual %.1e\n", worst);
    for (int i = 0; i < N; i++)
        printf("multiplier of modulus %.6f\n",
               ldexp(hypot(multipliers[i].real, multipliers[i].imaginary), (int)multipliers[i].exponent));
    return 0;
}

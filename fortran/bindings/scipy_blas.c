/* The BLAS and LAPACK symbols of the Python module. They forward to the routines that SciPy ships, whose
   addresses _native/blas.py passes once, at import. Fortran's hidden string lengths are dropped. */
#include <stdint.h>

typedef void *P;
enum { DGEMM, ZGEMM, ZGEES, DSYEVD, ZHEEVD, GET_THREADS, COUNT };
static void (*routines[COUNT])(void);

void starsylv_bind_blas(const int64_t *addresses)
{
    for (int i = 0; i < COUNT; i++)
        routines[i] = (void (*)(void))(intptr_t)addresses[i];
}

#define PARAMETERS_11 P a, P b, P c, P d, P e, P f, P g, P h, P i, P j, P k
#define PARAMETERS_13 PARAMETERS_11, P l, P m
#define PARAMETERS_15 PARAMETERS_13, P n, P o
#define ARGUMENTS_11 a, b, c, d, e, f, g, h, i, j, k
#define ARGUMENTS_13 ARGUMENTS_11, l, m
#define ARGUMENTS_15 ARGUMENTS_13, n, o
#define FORWARD(name, index, count)                                                                  \
    __attribute__((visibility("hidden"))) void name(PARAMETERS_##count)                              \
    {                                                                                                \
        ((void (*)(PARAMETERS_##count))routines[index])(ARGUMENTS_##count);                          \
    }

FORWARD(dgemm_, DGEMM, 13)
FORWARD(zgemm_, ZGEMM, 13)
FORWARD(dsyevd_, DSYEVD, 11)
FORWARD(zheevd_, ZHEEVD, 13)
FORWARD(zgees_, ZGEES, 15)

int starsylv_blas_threads(void) { return routines[GET_THREADS] ? ((int (*)(void))routines[GET_THREADS])() : 0; }

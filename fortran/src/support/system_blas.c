/* The thread count of the system's BLAS, if it is OpenBLAS on pthreads. Others follow OpenMP. */
#include <stddef.h>

#if defined(__ELF__) && defined(__GNUC__)
extern int openblas_get_parallel(void) __attribute__((weak));
extern int openblas_get_num_threads(void) __attribute__((weak));

int starsylv_blas_threads(void)
{
    const int pthreads = 1;
    return openblas_get_parallel && openblas_get_parallel() == pthreads ? openblas_get_num_threads() : 0;
}
#else
int starsylv_blas_threads(void) { return 0; }
#endif

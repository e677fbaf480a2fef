/* The thread count of the system's BLAS, if it is MKL, or OpenBLAS on pthreads. Others follow OpenMP. */
#include <stddef.h>

#if defined(__ELF__) && defined(__GNUC__)
extern int openblas_get_parallel(void) __attribute__((weak));
extern int openblas_get_num_threads(void) __attribute__((weak));
extern int MKL_Get_Max_Threads(void) __attribute__((weak));

int starsylv_blas_threads(void)
{
    const int pthreads = 1;
    if (MKL_Get_Max_Threads)
        return MKL_Get_Max_Threads();
    return openblas_get_parallel && openblas_get_parallel() == pthreads ? openblas_get_num_threads() : 0;
}
#else
int starsylv_blas_threads(void) { return 0; }
#endif

/* What Fortran cannot ask for itself: the instruction set, huge pages, room on the heap, waits that yield, and traps. */
#define _DEFAULT_SOURCE
#include <fenv.h>
#include <sched.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

/* The isa_* constant of the widest vector instructions that this processor runs. */
int starsylv_processor_isa(void)
{
#if defined(__x86_64__) && defined(__GNUC__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        int avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                     __builtin_cpu_supports("avx512dq");
        return avx512 ? 2 : 1;
    }
#endif
    return 0;
}

/* Large fresh arrays otherwise spend much of their life in page faults and TLB misses. */
void starsylv_prefer_huge_pages(void *start, size_t bytes)
{
#ifdef MADV_HUGEPAGE
    const uintptr_t huge = (uintptr_t)2 << 20;
    uintptr_t first = ((uintptr_t)start + huge - 1) & ~(huge - 1);
    uintptr_t last = ((uintptr_t)start + bytes) & ~(huge - 1);
    if (last > first)
        madvise((void *)first, last - first, MADV_HUGEPAGE);
#else
    (void)start;
    (void)bytes;
#endif
}

/* glibc gives the top of its heap back to the system once that is twice as large as any block that was freed, up to
   32 MB. So a call with many work arrays would fault all their pages in again each time, unlike one that takes them in
   one block. Asking for such a block, without touching it, has the same effect. */
void starsylv_expect_workspace(double bytes)
{
    if (bytes < 64e3)
        return;
    void *volatile block = malloc(bytes < 32e6 ? (size_t)bytes : 32000000);
    free(block);
}

void starsylv_announce(int *counter, int reached) { __atomic_store_n(counter, reached, __ATOMIC_RELEASE); }

/* Yielding lets the awaited thread run when there are more threads than cores. */
void starsylv_await(int *counter, int wanted)
{
    for (unsigned spins = 0; __atomic_load_n(counter, __ATOMIC_ACQUIRE) < wanted; spins++)
        if (spins > 2000)
            sched_yield();
}

bool starsylv_has_reached(int *counter, int wanted)
{
    for (int naps = 0; naps < 100; naps++) {
        if (__atomic_load_n(counter, __ATOMIC_ACQUIRE) >= wanted)
            return true;
        nanosleep(&(struct timespec){.tv_nsec = 20000}, NULL);
    }
    return false;
}

/* The floating-point environment is saved, and replaced by the default: no traps, rounding to nearest, and no flushing
   to zero, which a program linked with -ffast-math would have. Fortran would restore it on return. */
_Static_assert(sizeof(fenv_t) <= 16 * sizeof(int64_t), "calls.f90 has too little room for the environment");

void starsylv_hold_traps(fenv_t *environment)
{
    fegetenv(environment);
    fesetenv(FE_DFL_ENV);
}

void starsylv_restore_traps(const fenv_t *environment) { fesetenv(environment); }

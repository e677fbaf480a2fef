/* What the C kernels share. Like the unit of arithmetic.h, they are compiled once for each instruction set.
   A complex number is two doubles. */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ < 10
#error "starsylv needs GCC 10 or later"
#endif

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "starsylv cannot be built with -ffast-math or -Ofast, which destroy its arithmetic in extra precision"
#endif

#include "../units/registers.h"
#if VECTOR_LENGTH > 2
#include <immintrin.h>
#endif

#ifndef UNIT
#define UNIT _baseline
#endif
#define JOIN(name, unit) name##unit
#define WITH_UNIT(name, unit) JOIN(name, unit)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

/* A strip of a column, as long as a register. Shorter strips are masked. EVENS and ODDS interleave the even
   and the odd entries of two strips; applied twice, they give the strips back. */
#if VECTOR_LENGTH == 8
typedef double strip __attribute__((vector_size(64), aligned(8), may_alias));
#define SWAPPED(x) _mm512_permute_pd(x, 0x55)
#define EVENS _mm512_unpacklo_pd
#define ODDS _mm512_unpackhi_pd
#define LOAD_SHORT(length, a) _mm512_maskz_loadu_pd((1 << (length)) - 1, a)
#define STORE_SHORT(length, a, x) _mm512_mask_storeu_pd(a, (1 << (length)) - 1, x)
#define SIGNS {-1, 1, -1, 1, -1, 1, -1, 1}
#elif VECTOR_LENGTH == 4
typedef double strip __attribute__((vector_size(32), aligned(8), may_alias));
#define SWAPPED(x) _mm256_permute_pd(x, 5)
#define EVENS _mm256_unpacklo_pd
#define ODDS _mm256_unpackhi_pd
#define LOAD_SHORT(length, a) (strip){(a)[0], length > 1 ? (a)[1] : 0, length > 2 ? (a)[2] : 0, 0}
#define STORE_SHORT(length, a, x) UNROLLED for (int i = 0; i < 3 && i < length; i++) (a)[i] = x[i]
#define SIGNS {-1, 1, -1, 1}
#else
typedef double strip __attribute__((vector_size(16), aligned(8), may_alias));
#define SWAPPED(x) (strip){x[1], x[0]}
#define EVENS(x, y) (strip){x[0], y[0]}
#define ODDS(x, y) (strip){x[1], y[1]}
#define LOAD_SHORT(length, a) (strip){*(a), 0}
#define STORE_SHORT(length, a, x) *(a) = x[0]
#define SIGNS {-1, 1}
#endif
enum { STRIP = sizeof(strip) / sizeof(double), LINE = 8 }; /* doubles in a register, and in a cache line */

INLINE strip load(int length, const double *a)
{
    if (length < STRIP)
        return LOAD_SHORT(length, a);
    return *(const strip *)a;
}

INLINE void store(int length, double *a, strip x)
{
    if (length < STRIP)
        STORE_SHORT(length, a, x);
    else
        *(strip *)a = x;
}

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

/* A strip of the pairs at a, a + ld, and so on. */
INLINE strip load_pairs(const double *a, ptrdiff_t ld)
{
#if VECTOR_LENGTH == 8
    return _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu2_m128d(a + ld, a)),
                              _mm256_loadu2_m128d(a + 3 * ld, a + 2 * ld), 1);
#elif VECTOR_LENGTH == 4
    return _mm256_loadu2_m128d(a + ld, a);
#else
    (void)ld;
    return *(const strip *)a;
#endif
}

INLINE void store_pairs(double *a, ptrdiff_t ld, strip x)
{
    UNROLLED for (int l = 0; l < STRIP / 2; l++)
        *(pair *)(a + l * ld) = (pair){x[2 * l], x[2 * l + 1]};
}

/* Two adjacent doubles from each of `count` columns, or of STRIP if there are more: the first ones, and the second. */
INLINE void gather_pairs(int count, const double *a, ptrdiff_t ld, strip *first, strip *second)
{
    if (count >= STRIP) {
        strip even = load_pairs(a, 2 * ld), odd = load_pairs(a + ld, 2 * ld);
        *first = EVENS(even, odd);
        *second = ODDS(even, odd);
        return;
    }
    *first = *second = (strip){0};
    for (int l = 0; l < count; l++) {
        (*first)[l] = a[l * ld];
        (*second)[l] = a[l * ld + 1];
    }
}

INLINE void scatter_pairs(int count, double *a, ptrdiff_t ld, strip first, strip second)
{
    if (count >= STRIP) {
        store_pairs(a, 2 * ld, EVENS(first, second));
        store_pairs(a + ld, 2 * ld, ODDS(first, second));
        return;
    }
    for (int l = 0; l < count; l++)
        *(pair *)(a + l * ld) = (pair){first[l], second[l]};
}

/* Of numbers with so many `parts`: a strip of each of two neighbouring columns, or if `across`, of two rows. */
INLINE void load_lines(int parts, bool across, int length, const double *a, ptrdiff_t ld, strip *x, strip *y)
{
    if (across && parts == 1) {
        gather_pairs(STRIP, a, ld, x, y);
    } else {
        *x = across ? load_pairs(a, ld) : load(length, a);
        *y = across ? load_pairs(a + 2, ld) : load(length, a + ld);
    }
}

INLINE void store_lines(int parts, bool across, int length, double *a, ptrdiff_t ld, strip x, strip y)
{
    if (across && parts == 1) {
        scatter_pairs(STRIP, a, ld, x, y);
    } else if (across) {
        store_pairs(a, ld, x);
        store_pairs(a + 2, ld, y);
    } else {
        store(length, a, x);
        store(length, a + ld, y);
    }
}

/* a x + y, in the register of a. On x86 a multiply-add overwrites an operand. Left to choose which, the compiler
   copies those that the next instructions wait for. */
INLINE strip multiply_add(strip a, strip x, strip y)
{
#if VECTOR_LENGTH > 2
    __asm__ volatile("vfmadd213pd %2, %1, %0" : "+v"(a) : "v"(x), "v"(y));
    return a;
#else
    return a * x + y;
#endif
}

/* y + a x or y - a x, in the register of y. */
INLINE strip add_product(bool plus, strip y, strip a, strip x)
{
#if VECTOR_LENGTH > 2
    if (plus)
        __asm__ volatile("vfmadd231pd %2, %1, %0" : "+v"(y) : "v"(a), "v"(x));
    else
        __asm__ volatile("vfnmadd231pd %2, %1, %0" : "+v"(y) : "v"(a), "v"(x));
    return y;
#else
    return plus ? y + a * x : y - a * x;
#endif
}

INLINE strip spread(double x) { return x - (strip){0}; }

typedef int64_t mask __attribute__((vector_size(sizeof(strip))));

INLINE strip choose(mask first, strip x, strip y) { return (strip)((first & (mask)x) | (~first & (mask)y)); }

/* The numbers low..high of a strip, each of so many `parts`. */
INLINE mask lanes_within(int parts, int low, int high)
{
    strip lanes;
    UNROLLED for (int l = 0; l < STRIP; l++)
        lanes[l] = l / parts;
    return (mask)(lanes >= spread(low)) & (mask)(lanes <= spread(high));
}

INLINE strip magnitude(strip x) { return (strip)((mask)x & INT64_MAX); }

/* x, which is positive, with the sign of y. */
INLINE strip with_sign(strip x, strip y) { return (strip)((mask)x | ((mask)y & INT64_MIN)); }

INLINE strip root(strip x)
{
#if VECTOR_LENGTH == 8
    return _mm512_sqrt_pd(x);
#elif VECTOR_LENGTH == 4
    return _mm256_sqrt_pd(x);
#else
    return (strip){__builtin_sqrt(x[0]), __builtin_sqrt(x[1])};
#endif
}

/* Vectors that run across the columns of a matrix. They stop at 256 bits, where shuffles are still cheap. */
#include "vectors.h"

#if VECTOR_LENGTH > 2
enum { LANES = 4 };
#define LANE_NUMBERS {0, 1, 2, 3}
#else
enum { LANES = 2 };
#define LANE_NUMBERS {0, 1}
#endif
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t flags __attribute__((vector_size(8 * LANES)));

#if VECTOR_LENGTH > 2
/* Two adjacent doubles from each of LANES columns: the first ones, and the second ones. */
INLINE void load_across(const double *t, ptrdiff_t ld, vector *first, vector *second)
{
    vector even = _mm256_loadu2_m128d(t + 2 * ld, t), odd = _mm256_loadu2_m128d(t + 3 * ld, t + ld);
    *first = _mm256_unpacklo_pd(even, odd);
    *second = _mm256_unpackhi_pd(even, odd);
}

INLINE void store_across(double *t, ptrdiff_t ld, vector first, vector second)
{
    _mm256_storeu2_m128d(t + 2 * ld, t, _mm256_unpacklo_pd(first, second));
    _mm256_storeu2_m128d(t + 3 * ld, t + ld, _mm256_unpackhi_pd(first, second));
}
#else
INLINE void load_across(const double *t, ptrdiff_t ld, vector *first, vector *second)
{
    *first = (vector){t[0], t[ld]};
    *second = (vector){t[1], t[ld + 1]};
}

INLINE void store_across(double *t, ptrdiff_t ld, vector first, vector second)
{
    *(pair *)t = (pair){first[0], second[0]};
    *(pair *)(t + ld) = (pair){first[1], second[1]};
}
#endif

/* The kernel of wavefront.inc, which explains the scaled rotations and their layout. */
#include "../support/vectors.h"

/* Registers for one column. A complex column takes them in pairs: real parts, then imaginary parts. */
enum { MAX_HEIGHT = VECTOR_COUNT / 8, REAL_HEIGHT = VECTOR_COUNT == 32 ? 3 : 2 };

typedef struct {
    strip v[MAX_HEIGHT];
} column;

/* All constant where they matter: doubles per number, registers per column, and doubles per column. */
typedef struct {
    int parts, height, length;
} shape;

INLINE int part_length(shape s, int h) { return s.length - h * STRIP; }

/* Columns outside the window count as zero, and are not stored. */
INLINE column load_column(shape s, const double *a, ptrdiff_t ld, int j, int order)
{
    column x = {0};
    if ((unsigned)j >= (unsigned)order)
        return x;
    UNROLLED for (int h = 0; h < s.height; h++)
        if (part_length(s, h) > 0)
            x.v[h] = load(part_length(s, h), a + j * ld + h * STRIP);
    UNROLLED for (int h = 0; h < s.height * (s.parts - 1); h += 2) {
        strip first = x.v[h], second = x.v[h + 1];
        x.v[h] = EVENS(first, second);
        x.v[h + 1] = ODDS(first, second);
    }
    return x;
}

INLINE void store_column(shape s, double *a, ptrdiff_t ld, int j, int order, const double *scale, column x)
{
    if ((unsigned)j >= (unsigned)order)
        return;
    UNROLLED for (int h = 0; h < s.height; h += s.parts) {
        if (s.parts == 1) {
            x.v[h] *= scale[0];
        } else {
            strip re = scale[0] * x.v[h] - scale[1] * x.v[h + 1], im = scale[0] * x.v[h + 1] + scale[1] * x.v[h];
            x.v[h] = EVENS(re, im);
            x.v[h + 1] = ODDS(re, im);
        }
    }
    UNROLLED for (int h = 0; h < s.height; h++)
        if (part_length(s, h) > 0)
            store(part_length(s, h), a + j * ld + h * STRIP, x.v[h]);
}

/* (held, moving) <- (moving + t_0 held, held + t_1 moving) */
INLINE void shear(shape s, const double *t, column *held, column *moving)
{
    UNROLLED for (int h = 0; h < s.height; h += s.parts) {
        strip x = moving->v[h], y = held->v[h];
        if (s.parts == 1) {
            held->v[h] = x + t[0] * y;
            moving->v[h] = y + t[1] * x;
        } else {
            strip xi = moving->v[h + 1], yi = held->v[h + 1];
            held->v[h] = x + t[0] * y - t[1] * yi;
            held->v[h + 1] = xi + t[0] * yi + t[1] * y;
            moving->v[h] = y + t[2] * x - t[3] * xi;
            moving->v[h + 1] = yi + t[2] * xi + t[3] * x;
        }
    }
}

/* All groups of sequences on a few rows. Meanwhile the rows below come into the cache, a column per wave. */
INLINE void shear_rows(shape s, int order, int groups, const int spans[][2], const double *t, double *a, ptrdiff_t ld)
{
    const int depth = WAVE_DEPTH / s.parts;
    int fetched = 0;
    for (int g = 0; g < groups; g++) {
        const int low = spans[g][0], high = spans[g][1];
        column held[WAVE_DEPTH];
        UNROLLED for (int d = 0; d < depth; d++)
            held[d] = load_column(s, a, ld, high + 1 + d, order);
        for (int j = high; j >= low; j--) {
            column moving = load_column(s, a, ld, j, order);
            if (fetched < order) {
                UNROLLED for (int i = 0; i < s.height * STRIP; i += LINE)
                    __builtin_prefetch(a + fetched * ld + s.length + i + LINE - 1, 1, 2);
                fetched++;
            }
            UNROLLED for (int d = 0; d < depth; d++, t += 2 * s.parts)
                shear(s, t, held + d, &moving);
            store_column(s, a, ld, j + depth, order, t, moving);
            t += s.parts;
        }
        UNROLLED for (int d = 0; d < depth; d++, t += s.parts)
            store_column(s, a, ld, low + d, order, t, held[d]);
    }
}

INLINE void shear_columns(int parts, int height, int length, int order, int groups, const int spans[][2],
                          const double *t, double *a, ptrdiff_t ld)
{
    for (; length >= height * STRIP; length -= height * STRIP, a += height * STRIP)
        shear_rows((shape){parts, height, height * STRIP}, order, groups, spans, t, a, ld);
    for (; length >= parts * STRIP; length -= parts * STRIP, a += parts * STRIP)
        shear_rows((shape){parts, parts, parts * STRIP}, order, groups, spans, t, a, ld);
    if (length > 0)
        shear_rows((shape){parts, parts, length}, order, groups, spans, t, a, ld);
}

void WITH_UNIT(ssv_shear_columns_real, UNIT)(int rows, int order, int groups, const int spans[][2], const double *t,
                                             double *a, int lda)
{
    shear_columns(1, REAL_HEIGHT, rows, order, groups, spans, t, a, lda);
}

void WITH_UNIT(ssv_shear_columns_complex, UNIT)(int rows, int order, int groups, const int spans[][2], const double *t,
                                                double *a, int lda)
{
    shear_columns(2, MAX_HEIGHT, 2 * rows, order, groups, spans, t, a, 2 * (ptrdiff_t)lda);
}

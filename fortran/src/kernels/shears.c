/* The kernel of wavefront.inc, which explains the scaled rotations and their layout. */
#include "vectors.h"

/* Registers for one column. A complex column takes them in pairs: real parts, then imaginary parts. */
enum { MAX_HEIGHT = VECTOR_COUNT / 8, REAL_HEIGHT = VECTOR_COUNT == 32 ? 3 : 2 };

typedef struct {
    strip v[MAX_HEIGHT];
} column;

/* All constant where they matter: doubles per number, registers per column, and doubles per column. */
typedef struct {
    int parts, height, length;
} shape;

/* The planned block: `order` columns, the waves spans[g] of each group, their factors, and the final scales. */
typedef struct {
    int order, groups;
    const int (*spans)[2];
    const double *factors, *scales;
} block;

INLINE int part_length(shape s, int h) { return s.length - h * STRIP; }

INLINE column load_column(shape s, const double *a)
{
    column x = {0};
    UNROLLED for (int h = 0; h < s.height; h++)
        if (part_length(s, h) > 0)
            x.v[h] = load(part_length(s, h), a + h * STRIP);
    UNROLLED for (int h = 0; h < s.height * (s.parts - 1); h += 2) {
        strip first = x.v[h], second = x.v[h + 1];
        x.v[h] = EVENS(first, second);
        x.v[h + 1] = ODDS(first, second);
    }
    return x;
}

INLINE void store_column(shape s, double *a, const double *scale, column x)
{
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
            store(part_length(s, h), a + h * STRIP, x.v[h]);
}

INLINE column get(shape s, const strip *copy, ptrdiff_t j)
{
    column x;
    UNROLLED for (int h = 0; h < s.height; h++)
        x.v[h] = copy[j * s.height + h];
    return x;
}

INLINE void put(shape s, strip *copy, ptrdiff_t j, column x)
{
    UNROLLED for (int h = 0; h < s.height; h++)
        copy[j * s.height + h] = x.v[h];
}

/* (held, moving) <- (moving + t_0 held, held + t_1 moving), in an order that leaves held in its registers. */
INLINE void shear(shape s, const double *t, column *held, column *moving)
{
    column x = *moving;
    UNROLLED for (int h = 0; h < s.height; h++)
        moving->v[h] = multiply_add(spread(t[s.parts]), x.v[h], held->v[h]);
    UNROLLED for (int h = 0; h < s.height * (s.parts - 1); h++)
        moving->v[h] = add_product(h % 2, moving->v[h], spread(t[3]), x.v[h ^ 1]);
    UNROLLED for (int h = 0; h < s.height * (s.parts - 1); h++)
        x.v[h] = add_product(h % 2, x.v[h], spread(t[1]), held->v[h ^ 1]);
    UNROLLED for (int h = 0; h < s.height; h++)
        held->v[h] = multiply_add(held->v[h], spread(t[0]), x.v[h]);
}

/* The whole block on a few rows, while the rows below come into the cache. It works in a copy between margins of
   zeros, which needs no tests at the edges, and stays in the cache even if ld is a power of two. */
INLINE void shear_rows(shape s, block b, double *a, ptrdiff_t ld)
{
    const int depth = s.parts == 1 ? WAVE_DEPTH : COMPLEX_WAVE_DEPTH;
    const double *t = b.factors;
    _Alignas(64) strip padded[(WAVE_WINDOW + 2 * WAVE_DEPTH) * MAX_HEIGHT];
    strip *copy = padded + depth * s.height;
    UNROLLED for (int d = 0; d < depth; d++) {
        put(s, copy, -1 - d, (column){0});
        put(s, copy, b.order + d, (column){0});
    }
    for (ptrdiff_t j = b.order - 1; j >= 0; j--)
        put(s, copy, j, load_column(s, a + j * ld));
    for (int g = 0, fetched = 0; g < b.groups; g++) {
        const ptrdiff_t low = b.spans[g][0], high = b.spans[g][1];
        column held[WAVE_DEPTH];
        for (; fetched * b.groups < (g + 1) * b.order; fetched++)
            UNROLLED for (int i = 0; i < s.height * STRIP; i += LINE)
                __builtin_prefetch(a + fetched * ld + s.length + i + LINE - 1, 1, 2);
        UNROLLED for (int d = 0; d < depth; d++)
            held[d] = get(s, copy, high + 1 + d);
        for (ptrdiff_t j = high; j >= low; j--) {
            column moving = get(s, copy, j);
            UNROLLED for (int d = 0; d < depth; d++, t += 2 * s.parts)
                shear(s, t, held + d, &moving);
            put(s, copy, j + depth, moving);
        }
        UNROLLED for (int d = 0; d < depth; d++)
            put(s, copy, low + d, held[d]);
    }
    for (ptrdiff_t j = 0; j < b.order; j++)
        store_column(s, a + j * ld, b.scales + j * s.parts, get(s, copy, j));
}

INLINE void shear_columns(int parts, int height, int length, block b, double *a, ptrdiff_t ld)
{
    for (; length >= height * STRIP; length -= height * STRIP, a += height * STRIP)
        shear_rows((shape){parts, height, height * STRIP}, b, a, ld);
    for (; length >= parts * STRIP; length -= parts * STRIP, a += parts * STRIP)
        shear_rows((shape){parts, parts, parts * STRIP}, b, a, ld);
    if (length > 0)
        shear_rows((shape){parts, parts, length}, b, a, ld);
}

void WITH_UNIT(ssv_shear_columns_real, UNIT)(int rows, int order, int groups, const int spans[][2],
                                             const double *factors, const double *scales, double *a, int lda)
{
    shear_columns(1, REAL_HEIGHT, rows, (block){order, groups, spans, factors, scales}, a, lda);
}

void WITH_UNIT(ssv_shear_columns_complex, UNIT)(int rows, int order, int groups, const int spans[][2],
                                                const double *factors, const double *scales, double *a, int lda)
{
    shear_columns(2, MAX_HEIGHT, 2 * rows, (block){order, groups, spans, factors, scales}, a, 2 * (ptrdiff_t)lda);
}

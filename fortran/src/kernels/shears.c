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

INLINE column rescaled(shape s, const double *scale, column x)
{
    UNROLLED for (int h = 0; h < s.height; h += s.parts) {
        strip re = x.v[h];
        x.v[h] = scale[0] * re;
        if (s.parts == 2) {
            x.v[h] -= scale[1] * x.v[h + 1];
            x.v[h + 1] = scale[0] * x.v[h + 1] + scale[1] * re;
        }
    }
    return x;
}

INLINE void store_column(shape s, double *a, column x)
{
    UNROLLED for (int h = 0; h < s.height * (s.parts - 1); h += 2) {
        strip re = x.v[h], im = x.v[h + 1];
        x.v[h] = EVENS(re, im);
        x.v[h + 1] = ODDS(re, im);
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

/* Copies between `order` rows of a few columns of a, and the columns of their adjoint in `copy`. Two doubles from each
   of STRIP columns go together: two real rows, or one complex row. */
INLINE void exchange_adjoint(shape s, bool inward, block b, double *a, ptrdiff_t ld, strip *copy)
{
    const int columns = s.length / s.parts, doubles = b.order * s.parts;
    UNROLLED for (int h = 0; h < s.height; h += s.parts) {
        double *first = a + h / s.parts * STRIP * ld;
        const int count = columns - h / s.parts * STRIP;
        for (ptrdiff_t i = 0; i < doubles; i += 2) {
            const ptrdiff_t at = i + 1 < doubles ? i : i - 1, j = at / s.parts;
            strip *x = copy + j * s.height + h, *y = s.parts == 1 ? x + s.height : x + 1;
            if (inward) {
                gather_pairs(count, first + at, ld, x, y);
                if (s.parts == 2)
                    *y = -*y;
            } else if (s.parts == 1) {
                scatter_pairs(count, first + at, ld, *x * b.scales[j], *y * b.scales[j + 1]);
            } else {
                const double re = b.scales[at], im = b.scales[at + 1];
                scatter_pairs(count, first + at, ld, re * *x - im * *y, -re * *y - im * *x);
            }
        }
    }
}

/* The whole block on a few rows (or `across`, columns), while the next ones come into the cache. It works in a copy
   between margins of zeros, which needs no tests at the edges, and stays in the cache even if ld is a power of two. */
INLINE void shear_some(shape s, bool across, block b, double *a, ptrdiff_t ld, strip *padded)
{
    const int depth = s.parts == 1 ? WAVE_DEPTH : COMPLEX_WAVE_DEPTH, columns = s.length / s.parts;
    const double *t = b.factors;
    strip *copy = padded + depth * s.height;
    UNROLLED for (int d = 0; d < depth; d++) {
        put(s, copy, -1 - d, (column){0});
        put(s, copy, b.order + d, (column){0});
    }
    if (across)
        exchange_adjoint(s, true, b, a, ld, copy);
    for (ptrdiff_t j = b.order - 1; j >= 0 && !across; j--)
        put(s, copy, j, load_column(s, a + j * ld));
    for (int g = 0, fetched = 0; g < b.groups; g++) {
        const ptrdiff_t low = b.spans[g][0], high = b.spans[g][1];
        column held[WAVE_DEPTH];
        for (; across && fetched * b.groups < (g + 1) * columns; fetched++)
            for (int i = 0; i < b.order * s.parts + LINE; i += LINE)
                __builtin_prefetch(a + (columns + fetched) * ld + i, 1, 2);
        for (; !across && fetched * b.groups < (g + 1) * b.order; fetched++)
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
    if (across)
        exchange_adjoint(s, false, b, a, ld, copy);
    for (ptrdiff_t j = 0; j < b.order && !across; j++)
        store_column(s, a + j * ld, rescaled(s, b.scales + j * s.parts, get(s, copy, j)));
}

INLINE void shear_all(int parts, int height, bool across, int length, block b, double *a, ptrdiff_t ld)
{
    _Alignas(64) strip padded[(WAVE_WINDOW + 2 * WAVE_DEPTH) * MAX_HEIGHT];
    const ptrdiff_t step = STRIP * (across ? ld / parts : 1);
    for (; length >= height * STRIP; length -= height * STRIP, a += height * step)
        shear_some((shape){parts, height, height * STRIP}, across, b, a, ld, padded);
    for (; length >= parts * STRIP; length -= parts * STRIP, a += parts * step)
        shear_some((shape){parts, parts, parts * STRIP}, across, b, a, ld, padded);
    if (length > 0)
        shear_some((shape){parts, parts, length}, across, b, a, ld, padded);
}

#define SHEAR(name, parts, height)                                                                              \
    void WITH_UNIT(name, UNIT)(bool across, int length, int order, int groups, const int spans[][2],            \
                               const double *factors, const double *scales, double *a, int lda)                 \
    {                                                                                                           \
        const block b = {order, groups, spans, factors, scales};                                                \
        if (groups > 0 && across)                                                                               \
            shear_all(parts, height, true, parts * length, b, a, parts * (ptrdiff_t)lda);                       \
        else if (groups > 0)                                                                                    \
            shear_all(parts, height, false, parts * length, b, a, parts * (ptrdiff_t)lda);                      \
    }

SHEAR(ssv_shear_real, 1, REAL_HEIGHT)
SHEAR(ssv_shear_complex, 2, MAX_HEIGHT)

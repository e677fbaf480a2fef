/* The kernel of two_sided.inc, which explains the scaled rotations and the tiles. */
#include "lanes.h"

enum { SIDE = 8, HALF = SIDE / 2 }; /* the order of a tile, as in two_sided.inc */
enum { AHEAD = 96 };                /* rows that are fetched in advance */

/* y + a x, for a number a of `parts` doubles. */
INLINE vector add_multiple(int parts, vector y, const double *a, vector x)
{
    if (parts == 1)
        return y + a[0] * x;
#if VECTOR_LENGTH > 2
    return y + a[0] * x + a[1] * _mm256_xor_pd(_mm256_permute_pd(x, 5), (vector){-0.0, 0, -0.0, 0});
#else
    return y + a[0] * x + a[1] * (vector){-x[1], x[0]};
#endif
}

/* One rotation of a sequence: (x, sum) <- (x + q_1 sum, sum + q_0 x). */
INLINE void step(int parts, const double *q, vector *x, vector *sum)
{
    const vector old = *x;
    *x = add_multiple(parts, old, q + parts, *sum);
    *sum = add_multiple(parts, *sum, q, old);
}

/* Row l of a square of LANES / parts numbers in a tile. Real rows come two at a time, with the odd one. */
INLINE void load_row(int parts, const double *a, int l, vector *x)
{
    const ptrdiff_t ld = parts * SIDE;
    if (parts == 1 && l % 2)
        load_across(a + l - 1, ld, x + l - 1, x + l);
    else if (parts == 2)
#if VECTOR_LENGTH > 2
        x[l] = _mm256_loadu2_m128d(a + ld + 2 * l, a + 2 * l);
#else
        x[l] = *(const vector *)a;
#endif
}

INLINE void transpose(int parts, vector *x)
{
#if VECTOR_LENGTH > 2
    if (parts == 1) {
        const vector even[2] = {_mm256_unpacklo_pd(x[0], x[1]), _mm256_unpacklo_pd(x[2], x[3])};
        const vector odd[2] = {_mm256_unpackhi_pd(x[0], x[1]), _mm256_unpackhi_pd(x[2], x[3])};
        x[0] = even[0], x[1] = odd[0], x[2] = even[1], x[3] = odd[1];
    }
    UNROLLED for (int j = 0; j < 2 / parts; j++) {
        const vector first = x[j], second = x[j + 2 / parts];
        x[j] = _mm256_permute2f128_pd(first, second, 0x20);
        x[j + 2 / parts] = _mm256_permute2f128_pd(first, second, 0x31);
    }
#else
    const vector first = x[0], second = x[1];
    if (parts == 1) {
        x[0] = (vector){first[0], second[0]};
        x[1] = (vector){first[1], second[1]};
    }
#endif
}

typedef struct {
    const double *restrict row_steps, *restrict column_steps;
    double *restrict row_sums, *restrict tiles;
    vector down[2][HALF], along, held[2][HALF]; /* the sums; and the halves that have had their row steps */
} pipeline;

INLINE double *entry(int parts, const pipeline *p, size_t row, int column)
{
    return p->tiles + (row / SIDE * SIDE * SIDE + column * SIDE + row % SIDE) * parts;
}

/* Each sum is a chain of multiply-adds, and it takes four chains to keep the processor busy. So a band of LANES / parts
   rows goes in halves, and the left half (h = 0) lags behind the right one. At the band that starts in `row`, the stages
   first..last of these run: 0 rows on the right; 1 rows on the left, and columns on the right; 2 columns on the left. */
INLINE void advance(int parts, int first, int last, ptrdiff_t row, pipeline *p)
{
    const int order = LANES / parts;
    const bool runs[3] = {first == 0, first <= 1 && last >= 1, last == 2};
    vector x[2][HALF] = {0}, along[2] = {p->along, {0}};
    if (runs[1])
        along[1] = *(vector *)(p->row_sums + (row + order) * parts);
    UNROLLED for (int l = HALF - 1; l >= 0; l--) {
        if (l < LANES)
            __builtin_prefetch(p->tiles + (row - AHEAD) * SIDE * parts + l * LINE, 1, 3);
        UNROLLED for (int h = 1; h >= 0; h--) {
            if (!runs[2 - h])
                continue;
            step(parts, p->column_steps + 2 * parts * (h * HALF + l), p->held[h] + l, along + h);
            *(vector *)entry(parts, p, row + (2 - h) * order, h * HALF + l) = p->held[h][l];
        }
        UNROLLED for (int h = 1; h >= 0; h--) {
            const ptrdiff_t top = row + (1 - h) * order, left = l - l % order;
            if (!runs[1 - h])
                continue;
            load_row(parts, entry(parts, p, top, h * HALF + left), l % order, x[h] + left);
            step(parts, p->row_steps + 2 * parts * (top + l % order), x[h] + l, p->down[h] + l / order);
        }
    }
    UNROLLED for (int l = 0; l < 2 * HALF; l++) {
        if (l % order == 0)
            transpose(parts, x[l / HALF] + l % HALF);
        p->held[l / HALF][l % HALF] = x[l / HALF][l % HALF];
    }
    if (runs[2])
        *(vector *)(p->row_sums + (row + 2 * order) * parts) = along[0];
    p->along = along[1];
}

INLINE void sweep_tiles(int parts, int count, const double *row_steps, const double *column_steps, double *column_sums,
                        double *row_sums, double *tiles)
{
    const int order = LANES / parts, squares = HALF / order;
    pipeline p = {.row_steps = row_steps, .column_steps = column_steps, .row_sums = row_sums, .tiles = tiles};
    if (count == 0)
        return;
    UNROLLED for (int g = 0; g < 2 * squares; g++)
        p.down[g / squares][g % squares] = ((vector *)column_sums)[g];
    advance(parts, 0, 0, count * SIDE - order, &p);
    advance(parts, 0, 1, count * SIDE - 2 * order, &p);
    for (ptrdiff_t row = count * SIDE - 3 * order; row >= 0; row -= order)
        advance(parts, 0, 2, row, &p);
    advance(parts, 1, 2, -order, &p);
    advance(parts, 2, 2, -2 * order, &p);
    UNROLLED for (int g = 0; g < 2 * squares; g++)
        ((vector *)column_sums)[g] = p.down[g / squares][g % squares];
}

#define SWEEP(name, parts)                                                                                      \
    void WITH_UNIT(name, UNIT)(int count, const double *row_steps, const double *column_steps,                  \
                               double *column_sums, double *row_sums, double *tiles)                            \
    {                                                                                                           \
        sweep_tiles(parts, count, row_steps, column_steps, column_sums, row_sums, tiles);                       \
    }

SWEEP(ssv_sweep_tiles_real, 1)
SWEEP(ssv_sweep_tiles_complex, 2)

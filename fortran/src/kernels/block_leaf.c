/* The vector loops of block_leaf.inc, which describes the layout. */
#include "vectors.h"

enum { LANES = 8, BLOCK = 4 * LANES };

/* As in block_leaf.inc: the anti-diagonal d of m x n blocks, which are in the lanes low..high. */
typedef struct {
    int r, period, sides, m, n, d, low, high;
} step;

/* A 2 x 2 matrix in each lane, by columns. */
typedef struct {
    strip at[4];
} block;

/* A strip of the packed coefficients of one side, in a term of a plane. */
typedef struct {
    const double *v;
    ptrdiff_t count; /* of its blocks */
    int reach;       /* how many of its diagonals meet solved blocks */
} coefficient;

INLINE block load_block(const double *a, ptrdiff_t apart)
{
    return (block){{load(STRIP, a), load(STRIP, a + apart), load(STRIP, a + 2 * apart), load(STRIP, a + 3 * apart)}};
}

INLINE void store_block(double *a, block x)
{
    UNROLLED for (int c = 0; c < 4; c++)
        store(STRIP, a + c * LANES, x.at[c]);
}

INLINE block choose_block(mask first, block x, block y)
{
    UNROLLED for (int c = 0; c < 4; c++)
        x.at[c] = choose(first, x.at[c], y.at[c]);
    return x;
}

INLINE block sum_of(block x, block y)
{
    UNROLLED for (int c = 0; c < 4; c++)
        x.at[c] += y.at[c];
    return x;
}

INLINE block transposed(block x) { return (block){{x.at[0], x.at[2], x.at[1], x.at[3]}}; }

/* Adds what index l of the inner sum gives in u x, or else in x u^T. */
INLINE void add_half(bool on_left, int l, block u, block x, block *sum)
{
    UNROLLED for (int j = 0; j < 2; j++)
        UNROLLED for (int i = 0; i < 2; i++)
            sum->at[i + 2 * j] += on_left ? u.at[i + 2 * l] * x.at[l + 2 * j] : x.at[i + 2 * l] * u.at[j + 2 * l];
}

/* sum + u x, or else sum + x u^T, for the diagonal blocks u. */
INLINE block add_own_product(bool on_left, coefficient a, block x, block sum)
{
    UNROLLED for (int l = 0; l < 2; l++)
        add_half(on_left, l, load_block(a.v, a.count), x, &sum);
    return sum;
}

/* The products of the other diagonals with the blocks below those of vector `here`, or else with those on their right. */
INLINE block sum_known(bool on_left, coefficient a, const double *square, int here, int n)
{
    block sum[2] = {{{{0}}}};
    for (int t = 1; t <= a.reach; t++) {
        here = here + 1 < n ? here + 1 : 0;
        const block u = load_block(a.v + 4 * a.count * t, a.count);
        const block x = load_block(square + here * BLOCK + on_left * t, LANES);
        UNROLLED for (int l = 0; l < 2; l++)
            add_half(on_left, l, u, x, sum + l);
    }
    return sum_of(sum[0], sum[1]);
}

/* Those for the rows and for the columns of the strip from lane i on. `term` counts through the planes. */
INLINE void find_coefficients(step s, int i, ptrdiff_t term, const double *fixed, const double *sliding,
                              coefficient *rows, coefficient *columns)
{
    const int top = i > s.low ? i : s.low, bottom = i + STRIP - 1 < s.high ? i + STRIP - 1 : s.high;
    *rows = (coefficient){fixed + term * 4 * s.m * s.m + i, s.m, s.m - 1 - top};
    *columns = (coefficient){sliding + term * 4 * s.n * s.n + (s.n - 1 - s.d + i), s.n, s.n - 1 - (s.d - bottom)};
}

/* The panel of a term takes the product on the right first, but in a mirror image that on the left. */
INLINE void form_equations(bool mirrored, step s, int i, int from, int to, const double *fixed, const double *sliding,
                           const bool (*couples)[2], double *planes, double *terms)
{
    const mask inside = lanes_within(1, s.low - i, s.high - i);
    const block zero = {{{0}}};
    const int here = s.d % s.n;
    const ptrdiff_t square = s.n * BLOCK, stack = 3 * square * s.period + LANES;
    for (ptrdiff_t k = from; k < to; k++) {
        double *equation = terms + k * (4 + s.sides) * BLOCK + i;
        coefficient rows[2], columns[2];
        UNROLLED for (int term = 0; term < 2; term++) {
            find_coefficients(s, i, 2 * k + term, fixed, sliding, rows + term, columns + term);
            rows[term].reach *= couples[2 * k + term][0];
            columns[term].reach *= couples[2 * k + term][1];
            store_block(equation + 2 * term * BLOCK, choose_block(inside, load_block(rows[term].v, s.m), zero));
            store_block(equation + (2 * term + 1) * BLOCK,
                        choose_block(inside, transposed(load_block(columns[term].v, s.n)), zero));
        }
        for (int side = 0; side < s.sides; side++) {
            double *first = planes + side * stack + i, *plane = first + 3 * square * k;
            const double *next = k + 1 < s.period ? plane + 3 * square : first;
            block e = load_block(plane + here * BLOCK, LANES);
            UNROLLED for (int term = 0; term < 2; term++) {
                const coefficient inner = mirrored ? rows[term] : columns[term];
                const coefficient outer = mirrored ? columns[term] : rows[term];
                double *panel = plane + (1 + term) * square;
                const block known = sum_known(mirrored, inner, term ? next : plane, here, s.n);
                const block own = sum_of(load_block(panel + here * BLOCK, LANES), choose_block(inside, known, zero));
                const block all = add_own_product(!mirrored, outer, own, sum_known(!mirrored, outer, panel, here, s.n));
                store_block(panel + here * BLOCK, own);
                UNROLLED for (int c = 0; c < 4; c++)
                    e.at[c] = term ? e.at[c] + all.at[c] : e.at[c] - all.at[c];
            }
            store_block(equation + (4 + side) * BLOCK, choose_block(inside, e, zero));
        }
    }
}

void WITH_UNIT(ssv_form_blocks, UNIT)(const step *given, const double *fixed, const double *sliding,
                                      const bool (*couples)[2], const double *tall, const double *wide, double *planes,
                                      double *terms, double *padding)
{
    const step s = *given;
    for (int i = s.low - s.low % STRIP; i <= s.high; i += STRIP) {
        const mask inside = lanes_within(1, s.low - i, s.high - i);
        const strip second_row = load(STRIP, tall + i), second_column = load(STRIP, wide + (s.n - 1 - s.d + i));
        const block absent = {{{0}, 1 - second_row, 1 - second_column, 1 - second_row * second_column}};
        store_block(padding + i, choose_block(inside, absent, (block){{spread(1), spread(1), spread(1), spread(1)}}));
        form_equations(false, s, i, 0, s.r, fixed, sliding, couples, planes, terms);
        form_equations(true, s, i, s.r, s.period, fixed, sliding, couples, planes, terms);
    }
}

INLINE void complete_planes(bool mirrored, step s, int i, int from, int to, const double *fixed, const double *sliding,
                            double *planes, const double *solutions)
{
    const mask inside = lanes_within(1, s.low - i, s.high - i);
    const ptrdiff_t square = s.n * BLOCK, length = (4 + s.sides) * BLOCK;
    for (ptrdiff_t k = from; k < to; k++) {
        double *here = planes + 3 * square * k + s.d % s.n * BLOCK + i;
        const block x[2] = {load_block(solutions + k * length + i, LANES),
                            load_block(solutions + (k + 1 < s.period ? k + 1 : 0) * length + i, LANES)};
        store_block(here, choose_block(inside, x[0], load_block(here, LANES)));
        UNROLLED for (int term = 0; term < 2; term++) {
            coefficient rows, columns;
            find_coefficients(s, i, 2 * k + term, fixed, sliding, &rows, &columns);
            double *panel = here + (1 + term) * square;
            const block own = load_block(panel, LANES);
            store_block(panel, choose_block(inside, add_own_product(mirrored, mirrored ? rows : columns, x[term], own), own));
        }
    }
}

void WITH_UNIT(ssv_complete_blocks, UNIT)(const step *given, const double *fixed, const double *sliding, double *planes,
                                          const double *terms)
{
    const step s = *given;
    const ptrdiff_t stack = 3 * s.n * BLOCK * (ptrdiff_t)s.period + LANES;
    for (int side = 0; side < s.sides; side++) {
        const double *solutions = terms + (4 + side) * BLOCK;
        for (int i = s.low - s.low % STRIP; i <= s.high; i += STRIP) {
            complete_planes(false, s, i, 0, s.r, fixed, sliding, planes + side * stack, solutions);
            complete_planes(true, s, i, s.r, s.period, fixed, sliding, planes + side * stack, solutions);
        }
    }
}

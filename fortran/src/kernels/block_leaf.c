/* The vector loops of block_leaf.inc, which describes the layout. */
#include "../units/leaves.h"
#include "vectors.h"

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
        store(STRIP, a + c * LEAF_LANES, x.at[c]);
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

/* The products of the other diagonals with the blocks below those of vector `here`, or else with those on their right.
   The squares of two sides are `stack` apart. A single side takes two sums, so as not to wait for one. */
INLINE void sum_known(int sides, bool on_left, coefficient a, const double *square, ptrdiff_t stack, int here, int n,
                      block sums[LEAF_SIDES])
{
    sums[0] = sums[1] = (block){{{0}}};
    for (int t = 1; t <= a.reach; t++) {
        here = here + 1 < n ? here + 1 : 0;
        const block u = load_block(a.v + 4 * a.count * t, a.count);
        UNROLLED for (int side = 0; side < sides; side++) {
            const block x = load_block(square + side * stack + here * LEAF_BLOCK + on_left * t, LEAF_LANES);
            UNROLLED for (int l = 0; l < 2; l++)
                add_half(on_left, l, u, x, sums + (sides == 1 ? l : side));
        }
    }
    if (sides == 1)
        sums[0] = sum_of(sums[0], sums[1]);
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
INLINE void form_equations(int sides, bool mirrored, step s, int i, const double *fixed, const double *sliding,
                           const bool (*couples)[2], double *planes, double *terms)
{
    const mask inside = lanes_within(1, s.low - i, s.high - i);
    const block zero = {{{0}}};
    const int here = s.d % s.n;
    const ptrdiff_t square = s.n * LEAF_BLOCK, stack = 3 * square * s.period + LEAF_LANES;
    for (ptrdiff_t k = mirrored ? s.r : 0; k < (mirrored ? s.period : s.r); k++) {
        double *equation = terms + k * (4 + sides) * LEAF_BLOCK + i, *plane = planes + 3 * square * k + i;
        const double *next = k + 1 < s.period ? plane + 3 * square : planes + i;
        block e[LEAF_SIDES], in_panel[LEAF_SIDES], in_term[LEAF_SIDES];
        UNROLLED for (int side = 0; side < sides; side++)
            e[side] = load_block(plane + side * stack + here * LEAF_BLOCK, LEAF_LANES);
        UNROLLED for (int term = 0; term < 2; term++) {
            coefficient rows, columns;
            find_coefficients(s, i, 2 * k + term, fixed, sliding, &rows, &columns);
            rows.reach *= couples[2 * k + term][0];
            columns.reach *= couples[2 * k + term][1];
            store_block(equation + 2 * term * LEAF_BLOCK, choose_block(inside, load_block(rows.v, s.m), zero));
            store_block(equation + (2 * term + 1) * LEAF_BLOCK,
                        choose_block(inside, transposed(load_block(columns.v, s.n)), zero));

            const coefficient inner = mirrored ? rows : columns, outer = mirrored ? columns : rows;
            double *panel = plane + (1 + term) * square;
            sum_known(sides, mirrored, inner, term ? next : plane, stack, here, s.n, in_panel);
            sum_known(sides, !mirrored, outer, panel, stack, here, s.n, in_term);
            UNROLLED for (int side = 0; side < sides; side++) {
                double *place = panel + side * stack + here * LEAF_BLOCK;
                const block own = sum_of(load_block(place, LEAF_LANES), choose_block(inside, in_panel[side], zero));
                const block all = add_own_product(!mirrored, outer, own, in_term[side]);
                store_block(place, own);
                UNROLLED for (int c = 0; c < 4; c++)
                    e[side].at[c] += term ? all.at[c] : -all.at[c];
            }
        }
        UNROLLED for (int side = 0; side < sides; side++)
            store_block(equation + (4 + side) * LEAF_BLOCK, choose_block(inside, e[side], zero));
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
        UNROLLED for (int mirrored = 0; mirrored < 2; mirrored++) {
            if (s.sides == 1)
                form_equations(1, mirrored, s, i, fixed, sliding, couples, planes, terms);
            else
                form_equations(2, mirrored, s, i, fixed, sliding, couples, planes, terms);
        }
    }
}

INLINE void complete_planes(bool mirrored, step s, int i, const double *fixed, const double *sliding, double *planes,
                            const double *solutions)
{
    const mask inside = lanes_within(1, s.low - i, s.high - i);
    const ptrdiff_t square = s.n * LEAF_BLOCK, length = (4 + s.sides) * LEAF_BLOCK;
    for (ptrdiff_t k = mirrored ? s.r : 0; k < (mirrored ? s.period : s.r); k++) {
        double *here = planes + 3 * square * k + s.d % s.n * LEAF_BLOCK + i;
        const block x[2] = {load_block(solutions + k * length + i, LEAF_LANES),
                            load_block(solutions + (k + 1 < s.period ? k + 1 : 0) * length + i, LEAF_LANES)};
        store_block(here, choose_block(inside, x[0], load_block(here, LEAF_LANES)));
        UNROLLED for (int term = 0; term < 2; term++) {
            coefficient rows, columns;
            find_coefficients(s, i, 2 * k + term, fixed, sliding, &rows, &columns);
            double *panel = here + (1 + term) * square;
            const block own = load_block(panel, LEAF_LANES);
            const block completed = add_own_product(mirrored, mirrored ? rows : columns, x[term], own);
            store_block(panel, choose_block(inside, completed, own));
        }
    }
}

void WITH_UNIT(ssv_complete_blocks, UNIT)(const step *given, const double *fixed, const double *sliding, double *planes,
                                          const double *terms)
{
    const step s = *given;
    const ptrdiff_t stack = 3 * s.n * LEAF_BLOCK * (ptrdiff_t)s.period + LEAF_LANES;
    for (int side = 0; side < s.sides; side++) {
        const double *solutions = terms + (4 + side) * LEAF_BLOCK;
        for (int i = s.low - s.low % STRIP; i <= s.high; i += STRIP) {
            complete_planes(false, s, i, fixed, sliding, planes + side * stack, solutions);
            complete_planes(true, s, i, fixed, sliding, planes + side * stack, solutions);
        }
    }
}

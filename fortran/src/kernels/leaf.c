/* The vector loops of leaf.inc, which describes the layout. Indices count numbers, of so many `parts`. */
#include "../units/leaves.h"
#include "vectors.h"

enum { ORDER = LEAF_LANES, SQUARE = ORDER * ORDER, X = 0, XB = SQUARE, XD = 2 * SQUARE, PLANE = 3 * SQUARE };

/* Moves lane l of each strip on by l * direction strips, cyclically. */
INLINE void rotate_lanes(int parts, int direction, strip v[ORDER])
{
    UNROLLED for (int bit = 1; bit < STRIP / parts; bit *= 2) {
        mask moves;
        strip moved[ORDER];
        UNROLLED for (int l = 0; l < STRIP; l++)
            moves[l] = l / parts & bit ? -1 : 0;
        UNROLLED for (int j = 0; j < ORDER; j++)
            moved[j] = choose(moves, v[(j + ORDER - direction * bit) % ORDER], v[j]);
        UNROLLED for (int j = 0; j < ORDER; j++)
            v[j] = moved[j];
    }
}

/* Between a whole tile, or if `across` its transpose, and its square in a plane. */
INLINE void move_whole(int parts, bool inward, bool across, double *a, ptrdiff_t ld, double *square)
{
    const ptrdiff_t row = across ? ld : parts, column = across ? parts : ld;
    UNROLLED for (int i = 0; i < ORDER; i += STRIP / parts) {
        strip v[ORDER];
        if (inward) {
            UNROLLED for (int j = 0; j < ORDER; j += 2)
                load_lines(parts, across, STRIP, a + i * row + j * column, ld, v + j, v + j + 1);
            rotate_lanes(parts, 1, v);
            UNROLLED for (int j = 0; j < ORDER; j++)
                store(STRIP, square + parts * ((i + j) % ORDER * ORDER + i), v[j]);
        } else {
            UNROLLED for (int j = 0; j < ORDER; j++)
                v[j] = load(STRIP, square + parts * ((i + j) % ORDER * ORDER + i));
            rotate_lanes(parts, -1, v);
            UNROLLED for (int j = 0; j < ORDER; j += 2)
                store_lines(parts, across, STRIP, a + i * row + j * column, ld, v[j], v[j + 1]);
        }
    }
}

INLINE void move_tile(int parts, bool inward, bool across, int m, int n, double *a, ptrdiff_t ld, double *square)
{
    if (m == ORDER && n == ORDER) {
        if (across)
            move_whole(parts, inward, true, a, ld, square);
        else
            move_whole(parts, inward, false, a, ld, square);
        return;
    }
    const ptrdiff_t row = across ? ld : parts, column = across ? parts : ld;
    if (inward) {
        UNROLLED for (int l = 0; l < parts * SQUARE; l += STRIP)
            store(STRIP, square + l, (strip){0});
    }
    for (unsigned j = 0; j < (unsigned)n; j++) {
        for (unsigned i = 0; i < (unsigned)m; i++) {
            double *entry = a + i * row + j * column, *packed = square + parts * ((i + j) % ORDER * ORDER + i);
            __builtin_memcpy(inward ? packed : entry, inward ? entry : packed, parts * sizeof(double));
        }
    }
}

/* A sum of products. If they are complex, the real and the imaginary parts of the second factors each have a sum. */
typedef struct {
    strip by_real, by_imaginary;
} products;

INLINE void add_term(int parts, products *sum, strip x, strip factor)
{
    if (parts == 1) {
        sum->by_real += x * factor;
    } else {
        sum->by_real += x * EVENS(factor, factor);
        sum->by_imaginary += x * ODDS(factor, factor);
    }
}

INLINE strip total(int parts, products sum)
{
    if (parts == 1)
        return sum.by_real;
    return sum.by_real + (strip)SIGNS * SWAPPED(sum.by_imaginary);
}

INLINE strip multiply(int parts, strip x, strip factor)
{
    if (parts == 1)
        return x * factor;
    return total(parts, (products){x * EVENS(factor, factor), x * ODDS(factor, factor)});
}

/* The products of the diagonals 1 to `reach` with the anti-diagonals after d, `shifted` by a lane for each or not. */
INLINE strip sum_terms(int parts, int reach, bool shifted, unsigned d, const double *square, const double *diagonals)
{
    products sum = {0};
    UNROLLED for (int t = reach; t > 0; t--)
        add_term(parts, &sum, load(STRIP, square + parts * ((d + t) % ORDER * ORDER + shifted * t)),
                 load(STRIP, diagonals + parts * t * ORDER));
    return total(parts, sum);
}

/* As in leaf.inc: the anti-diagonal d, whose entries are in the lanes low..high, within the chunks first..last. */
typedef struct {
    int r, period, d, reach, low, high, first, last;
} step;

/* The equations a x_k - c x_{k+1} = e of the planes from..to - 1, in the strip that starts at lane i. */
INLINE void form_strip(int parts, int reach, bool mirrored, step s, int i, int from, int to, const double *lefts,
                       const double *rights, double *planes, double *cycles)
{
    const mask inside = lanes_within(parts, s.low - i, s.high - i);
    const strip zero = {0};
    const ptrdiff_t here = parts * ((unsigned)s.d % ORDER * ORDER), stack = parts * ORDER * (ptrdiff_t)s.period;
    for (ptrdiff_t k = from; k < to; k++) {
        double *plane = planes + parts * (k * PLANE + i), *cycle = cycles + parts * (k * ORDER + i);
        const double *next = k + 1 < s.period ? plane + parts * PLANE : planes + parts * i;
        strip terms[2];
        UNROLLED for (int term = 0; term < 2; term++) {
            const double *left = lefts + parts * ((2 * k + term) * SQUARE + i);
            const double *right = rights + parts * ((2 * k + term) * SQUARE + i);
            double *panel = plane + parts * (term ? XD : XB);
            const strip known = sum_terms(parts, reach, mirrored, s.d, term ? next : plane, right);
            const strip own = load(STRIP, panel + here) + choose(inside, known, zero), pivot = load(STRIP, left);
            terms[term] = sum_terms(parts, reach, !mirrored, s.d, panel, left) + multiply(parts, own, pivot);
            store(STRIP, panel + here, own);
            store(STRIP, cycle + term * stack, choose(inside, multiply(parts, pivot, load(STRIP, right)), zero));
        }
        store(STRIP, cycle + 2 * stack, choose(inside, load(STRIP, plane + here) - terms[0] + terms[1], zero));
    }
}

INLINE void form_step(int parts, step s, const double *fixed, const double *sliding, double *planes, double *cycles)
{
    sliding += parts * (ORDER - 1 - s.d);
    for (int i = s.first; i <= s.last; i += STRIP / parts) {
        if (s.reach < ORDER / 2) {
            form_strip(parts, ORDER / 2 - 1, false, s, i, 0, s.r, fixed, sliding, planes, cycles);
            form_strip(parts, ORDER / 2 - 1, true, s, i, s.r, s.period, sliding, fixed, planes, cycles);
        } else {
            form_strip(parts, ORDER - 1, false, s, i, 0, s.r, fixed, sliding, planes, cycles);
            form_strip(parts, ORDER - 1, true, s, i, s.r, s.period, sliding, fixed, planes, cycles);
        }
    }
}

/* Stores the solutions x_k, which are 0 outside the tile, and completes the panels with them and with x_{k+1}. */
INLINE void complete_step(int parts, step s, const double *fixed, const double *sliding, double *planes,
                          const double *solutions)
{
    sliding += parts * (ORDER - 1 - s.d);
    for (int i = s.first; i <= s.last; i += STRIP / parts) {
        const mask inside = lanes_within(parts, s.low - i, s.high - i);
        for (ptrdiff_t k = 0; k < s.period; k++) {
            double *here = planes + parts * (k * PLANE + (unsigned)s.d % ORDER * ORDER + i);
            const double *right = (k < s.r ? sliding : fixed) + parts * (2 * k * SQUARE + i);
            const strip x = load(STRIP, solutions + parts * (k * ORDER + i));
            const strip next = load(STRIP, solutions + parts * ((k + 1 < s.period ? k + 1 : 0) * ORDER + i));
            store(STRIP, here + parts * X, choose(inside, x, load(STRIP, here + parts * X)));
            *(strip *)(here + parts * XB) += multiply(parts, x, load(STRIP, right));
            *(strip *)(here + parts * XD) += multiply(parts, next, load(STRIP, right + parts * SQUARE));
        }
    }
}

#define DEFINE(field, parts)                                                                                           \
    void WITH_UNIT(ssv_move_tile_##field, UNIT)(bool inward, bool across, int m, int n, double *a, int lda,            \
                                                double *square)                                                        \
    {                                                                                                                  \
        if (inward)                                                                                                    \
            move_tile(parts, true, across, m, n, a, parts * (ptrdiff_t)lda, square);                                   \
        else                                                                                                           \
            move_tile(parts, false, across, m, n, a, parts * (ptrdiff_t)lda, square);                                  \
    }                                                                                                                  \
    void WITH_UNIT(ssv_form_step_##field, UNIT)(const step *s, const double *fixed, const double *sliding,             \
                                                double *planes, double *cycles)                                        \
    {                                                                                                                  \
        form_step(parts, *s, fixed, sliding, planes, cycles);                                                          \
    }                                                                                                                  \
    void WITH_UNIT(ssv_complete_step_##field, UNIT)(const step *s, const double *fixed, const double *sliding,         \
                                                    double *planes, const double *solutions)                           \
    {                                                                                                                  \
        complete_step(parts, *s, fixed, sliding, planes, solutions);                                                   \
    }
DEFINE(real, 1)
DEFINE(complex, 2)

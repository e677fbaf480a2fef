/* The kernels of extended.inc. A number in extra precision is the sum of two doubles, a head and a tail. Every
   product is a fused multiply-add in so many words, so that no compiler setting can change its rounding. */
#include "vectors.h"

INLINE strip fused(strip a, strip b, strip c)
{
#if VECTOR_LENGTH == 8
    return _mm512_fmadd_pd(a, b, c);
#elif VECTOR_LENGTH == 4
    return _mm256_fmadd_pd(a, b, c);
#elif defined(__MINGW32__) && defined(__x86_64__) && !defined(__FMA__) /* whose fma is inexact (its bug 848) */
    return (strip){(double)((__float128)a[0] * b[0] + c[0]), (double)((__float128)a[1] * b[1] + c[1])};
#else
    return (strip){__builtin_fma(a[0], b[0], c[0]), __builtin_fma(a[1], b[1], c[1])};
#endif
}

/* a + b = head + tail, exactly (Knuth). */
INLINE void two_sum(strip a, strip b, strip *head, strip *tail)
{
    strip sum = a + b, part = sum - a;
    *tail = (a - (sum - part)) + (b - part);
    *head = sum;
}

/* The indices of a sum outside which all terms vanish. Banded coefficients have few. */
typedef struct {
    int from, to;
} span;

/* Of `count` groups, `step` apart, of `width` doubles that lie `apart`. */
INLINE span nonzero_span(int count, int width, const double *a, ptrdiff_t step, ptrdiff_t apart)
{
    span found = {0, count};
    for (int end = 0; end < 2; end++) {
        for (bool is_zero = true; is_zero && found.from < found.to;) {
            const double *group = a + (end ? found.to - 1 : found.from) * step;
            for (int i = 0; i < width; i++)
                is_zero &= group[i * apart] == 0;
            found.from += is_zero && !end;
            found.to -= is_zero && end;
        }
    }
    return found;
}

/* Columns of a tile, which has two strips. Their sums are bounded for twice as many, since that takes half the
   registers. */
enum { WIDTH = VECTOR_COUNT == 32 ? 4 : 2, BOUNDED = 2 * WIDTH };

/* The sums of the moduli of every so many terms. `moduli` are those of b. */
INLINE void sum_moduli(int columns, span inner, int every, const strip *a, const double *moduli, ptrdiff_t ldb,
                       strip sums[][2])
{
    ptrdiff_t start[BOUNDED];
    strip sum[BOUNDED][2] = {{{0}}};
    UNROLLED for (int j = 0; j < BOUNDED; j++)
        start[j] = j < columns ? j * ldb : 0;
    for (int l = inner.from; l < inner.to; l += every)
        UNROLLED for (int j = 0; j < BOUNDED; j++)
            UNROLLED for (int h = 0; h < 2; h++)
                sum[j][h] += magnitude(a[2 * l + h]) * moduli[start[j] + l];
    UNROLLED for (int j = 0; j < BOUNDED; j++)
        UNROLLED for (int h = 0; h < 2; h++)
            sums[j][h] = sum[j][h];
}

/* Squares that underflow add up to less than this. */
static const double lost_squares = 1e-290;

/* Four times a bound on the sum of the moduli of the terms. The norms of a row and a column give one at no cost, but
   with badly scaled data it is far too large. So it is taken only if a sample of the terms shows it to be close. */
INLINE void bound_sums(int rows, int columns, span inner, const strip *a, const double *moduli, ptrdiff_t ldb,
                       const strip row_norms[2], const double *column_norms, strip bounds[][2])
{
    enum { EVERY = 8, SLACK = 8 * EVERY };
    bool is_close = inner.to - inner.from >= EVERY * EVERY;
    if (is_close) {
        mask is_far = {0};
        sum_moduli(columns, inner, EVERY, a, moduli, ldb, bounds);
        UNROLLED for (int j = 0; j < BOUNDED; j++) {
            UNROLLED for (int h = 0; h < 2; h++) {
                const strip by_norms = row_norms[h] * column_norms[j < columns ? j : 0];
                is_far |= lanes_within(1, 0, rows - 1 - h * STRIP) & ~(mask)(by_norms < SLACK * bounds[j][h]);
                bounds[j][h] = by_norms;
            }
        }
        UNROLLED for (int l = 0; l < STRIP; l++)
            is_close &= !is_far[l];
    }
    if (!is_close)
        sum_moduli(columns, inner, 1, a, moduli, ldb, bounds);
    UNROLLED for (int j = 0; j < BOUNDED; j++)
        UNROLLED for (int h = 0; h < 2; h++)
            bounds[j][h] *= 4;
}

/* Copies the moduli of a column, and returns its norm. */
INLINE double take_moduli(int depth, const double *b, double *moduli)
{
    strip squares = {0};
    double total = lost_squares;
    for (int l = 0; l < depth; l += STRIP) {
        const strip x = magnitude(load(depth - l, b + l));
        store(depth - l, moduli + l, x);
        squares += x * x;
    }
    UNROLLED for (int l = 0; l < STRIP; l++)
        total += squares[l];
    return __builtin_sqrt(total);
}

/* Each sum starts from its bound, and so stays within a factor of two of itself. Then what a step adds is known
   exactly, and so is what it loses. */
INLINE void multiply_tile(bool has_tail, int rows, int columns, span inner, const strip *a, const double *b,
                          const double *b_tail, ptrdiff_t ldb, strip bounds[][2], double *head, double *tail,
                          ptrdiff_t ld)
{
    ptrdiff_t start[WIDTH];
    strip sum[WIDTH][2], lost[WIDTH][2] = {{{0}}};
    UNROLLED for (int j = 0; j < WIDTH; j++)
        start[j] = j < columns ? j * ldb : 0;
    UNROLLED for (int i = 0; i < 2 * WIDTH; i++)
        sum[i / 2][i % 2] = bounds[i / 2][i % 2];
    _Pragma("GCC unroll 2") for (int l = inner.from; l < inner.to; l++) {
        UNROLLED for (int j = 0; j < WIDTH; j++) {
            UNROLLED for (int h = 0; h < 2; h++) {
                strip factor = spread(b[start[j] + l]), next = fused(a[2 * l + h], factor, sum[j][h]);
                lost[j][h] += fused(a[2 * l + h], factor, sum[j][h] - next);
                sum[j][h] = next;
                if (has_tail)
                    lost[j][h] = fused(a[2 * l + h], spread(b_tail[start[j] + l]), lost[j][h]);
            }
        }
    }
    UNROLLED for (int j = 0; j < WIDTH; j++) {
        UNROLLED for (int h = 0; h < 2; h++) {
            strip high, low;
            two_sum(sum[j][h] - bounds[j][h], lost[j][h], &high, &low);
            if (j < columns && rows > h * STRIP) {
                store(rows - h * STRIP, head + j * ld + h * STRIP, high);
                store(rows - h * STRIP, tail + j * ld + h * STRIP, low);
            }
        }
    }
}

/* head + tail = a (b + b_tail), with an error near eps^2 |a| |b| in every entry. b_tail may be null.
   `packed` holds (2 STRIP + columns) depth doubles. */
void WITH_UNIT(ssv_extended_product, UNIT)(int rows, int columns, int depth, const double *a, const double *b,
                                           const double *b_tail, double *head, double *tail, strip *packed)
{
    double *moduli = (double *)(packed + 2 * (ptrdiff_t)depth);
    span spans[(columns + BOUNDED - 1) / BOUNDED];
    double column_norms[columns];
    for (ptrdiff_t j = 0; j < columns; j++)
        column_norms[j] = take_moduli(depth, b + j * depth, moduli + j * depth);
    for (ptrdiff_t j = 0; j < columns; j += BOUNDED)
        spans[j / BOUNDED] =
            nonzero_span(depth, columns - j < BOUNDED ? columns - j : BOUNDED, b + j * depth, 1, depth);
    for (int i = 0; i < rows; i += 2 * STRIP) {
        strip squares[2] = {spread(lost_squares), spread(lost_squares)};
        for (ptrdiff_t l = 0; l < depth; l++)
            UNROLLED for (int h = 0; h < 2; h++) {
                const int length = rows - i - h * STRIP;
                packed[2 * l + h] = length > 0 ? load(length, a + l * rows + i + h * STRIP) : (strip){0};
                squares[h] += packed[2 * l + h] * packed[2 * l + h];
            }
        const strip row_norms[2] = {root(squares[0]), root(squares[1])};
        const span own = nonzero_span(depth, 2 * STRIP, (const double *)packed, 2 * STRIP, 1);
        for (ptrdiff_t first = 0; first < columns; first += BOUNDED) {
            const span other = spans[first / BOUNDED];
            const span both = {own.from > other.from ? own.from : other.from, own.to < other.to ? own.to : other.to};
            strip bounds[BOUNDED][2];
            bound_sums(rows - i, columns - first, both, packed, moduli + first * depth, depth, row_norms,
                       column_norms + first, bounds);
            for (ptrdiff_t j = first; j < columns && j < first + BOUNDED; j += WIDTH) {
                const ptrdiff_t from = j * depth, to = j * rows + i;
                if (b_tail)
                    multiply_tile(true, rows - i, columns - j, both, packed, b + from, b_tail + from, depth,
                                  bounds + (j - first), head + to, tail + to, rows);
                else
                    multiply_tile(false, rows - i, columns - j, both, packed, b + from, NULL, depth,
                                  bounds + (j - first), head + to, tail + to, rows);
            }
        }
    }
}

/* y <- y + alpha x, where all three have a head and a tail. That of x may be null. */
void WITH_UNIT(ssv_extended_add, UNIT)(int64_t count, const double alpha[2], const double *x_head, const double *x_tail,
                                       double *y_head, double *y_tail)
{
    const strip a = spread(alpha[0]), a_tail = spread(alpha[1]);
    for (int64_t i = 0; i < count; i += STRIP) {
        const int length = count - i < STRIP ? count - i : STRIP;
        strip x = load(length, x_head + i), product = fused(a, x, (strip){0}), high, low;
        strip rest = x_tail ? load(length, x_tail + i) : (strip){0};
        strip lost = fused(a, x, -product) + (a * rest + a_tail * x);
        two_sum(load(length, y_head + i), product, &high, &low);
        two_sum(high, low + (lost + load(length, y_tail + i)), &high, &low);
        store(length, y_head + i, high);
        store(length, y_tail + i, low);
    }
}

/* y <- y + alpha x, where y is the sum of three vectors. Only the third is rounded. */
void WITH_UNIT(ssv_triple_add, UNIT)(int64_t count, double alpha, const double *x, double *y1, double *y2, double *y3)
{
    const strip a = spread(alpha);
    for (int64_t i = 0; i < count; i += STRIP) {
        const int length = count - i < STRIP ? count - i : STRIP;
        strip factor = load(length, x + i), product = fused(a, factor, (strip){0}), first, second, carry, lost, more;
        two_sum(load(length, y1 + i), product, &first, &carry);
        two_sum(load(length, y2 + i), carry, &second, &lost);
        two_sum(second, fused(a, factor, -product), &second, &more);
        store(length, y1 + i, first);
        store(length, y2 + i, second);
        store(length, y3 + i, load(length, y3 + i) + (lost + more));
    }
}

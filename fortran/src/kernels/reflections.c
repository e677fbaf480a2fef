/* The innermost loops of matrix_sweep.inc and householder.inc. */
#include "vectors.h"

/* A reflection is u2, u3, t1, t2, t3. It takes (w, x, y) to (w, x, y) - (w + u2 x + u3 y) (t1, t2, t3), where these are
   columns; or if `across`, rows, which take the conjugates. */
INLINE void reflect(int parts, bool across, const double *q, strip *w, strip *x, strip *y)
{
    if (parts == 1) {
        const strip sum = *w + q[1] * *y + q[0] * *x;
        *w -= q[2] * sum;
        *x -= q[3] * sum;
        *y -= q[4] * sum;
    } else {
        const strip signs = across ? -(strip)SIGNS : (strip)SIGNS, imaginary = q[3] * *y + q[1] * *x;
        const strip sum = *w + q[2] * *y + q[0] * *x + signs * SWAPPED(imaginary), turned = signs * SWAPPED(sum);
        *w = *w - q[4] * sum - q[5] * turned;
        *x = *x - q[6] * sum - q[7] * turned;
        *y = *y - q[8] * sum - q[9] * turned;
    }
}

/* Reflection i acts on the lines i to i + 2, in `count` strips that lie `apart`. Two lines of each stay in registers. If
   the bulge `leaves`, one more reflection acts on the last two. */
INLINE void reflect_strips(int parts, bool across, int count, int length, int steps, bool leaves, const double *q,
                           double *a, ptrdiff_t ld, ptrdiff_t apart)
{
    const ptrdiff_t line = across ? parts : ld;
    strip w[3], x[3], y, z;
    UNROLLED for (int s = 0; s < count; s++)
        load_lines(parts, across, length, a + s * apart, ld, w + s, x + s);
    for (; steps > 1; steps -= 2, q += 10 * parts, a += 2 * line) {
        UNROLLED for (int s = 0; s < count; s++) {
            load_lines(parts, across, length, a + s * apart + 2 * line, ld, &y, &z);
            reflect(parts, across, q, w + s, x + s, &y);
            reflect(parts, across, q + 5 * parts, x + s, &y, &z);
            store_lines(parts, across, length, a + s * apart, ld, w[s], x[s]);
            w[s] = y;
            x[s] = z;
        }
    }
    UNROLLED for (int s = 0; s < count; s++, a += apart) {
        if (steps == 1) {
            load_lines(parts, across, length, a + line, ld, &z, &y);
            reflect(parts, across, q, w + s, x + s, &y);
            store_lines(parts, across, length, a, ld, w[s], x[s]);
            w[s] = x[s];
            x[s] = y;
        }
        y = (strip){0};
        if (leaves)
            reflect(parts, across, q + 5 * parts * steps, w + s, x + s, &y);
        store_lines(parts, across, length, a + steps * line, ld, w[s], x[s]);
    }
}

/* On lines of so many numbers. Rows must fill whole strips. */
INLINE void reflect_lines(int parts, bool across, int numbers, int steps, bool leaves, const double *q, double *a,
                          ptrdiff_t ld)
{
    const ptrdiff_t apart = across ? STRIP / parts * ld : STRIP;
    int length = parts * numbers;
    for (; parts == 1 && length >= 3 * STRIP; length -= 3 * STRIP, a += 3 * apart)
        reflect_strips(parts, across, 3, STRIP, steps, leaves, q, a, ld, apart);
    for (; length >= 2 * STRIP; length -= 2 * STRIP, a += 2 * apart)
        reflect_strips(parts, across, 2, STRIP, steps, leaves, q, a, ld, apart);
    for (; length >= STRIP; length -= STRIP, a += apart)
        reflect_strips(parts, across, 1, STRIP, steps, leaves, q, a, ld, apart);
    if (length > 0 && !across)
        reflect_strips(parts, across, 1, length, steps, leaves, q, a, ld, apart);
}

void WITH_UNIT(ssv_reflect_lines_real, UNIT)(bool across, int numbers, int steps, bool leaves, const double *restrict q,
                                             double *restrict a, int lda)
{
    if (across)
        reflect_lines(1, true, numbers, steps, leaves, q, a, lda);
    else
        reflect_lines(1, false, numbers, steps, leaves, q, a, lda);
}

void WITH_UNIT(ssv_reflect_lines_complex, UNIT)(bool across, int numbers, int steps, bool leaves,
                                                const double *restrict q, double *restrict a, int lda)
{
    if (across)
        reflect_lines(2, true, numbers, steps, leaves, q, a, 2 * (ptrdiff_t)lda);
    else
        reflect_lines(2, false, numbers, steps, leaves, q, a, 2 * (ptrdiff_t)lda);
}

/* v^H x, for vectors of `length` doubles. */
INLINE void inner(int parts, int length, const double *v, const double *x, double *result)
{
    strip re[2] = {0}, im[2] = {0};
    int i = 0;
    for (; i + 2 * STRIP <= length; i += 2 * STRIP) {
        UNROLLED for (int s = 0; s < 2; s++) {
            const strip a = load(STRIP, v + i + s * STRIP), b = load(STRIP, x + i + s * STRIP);
            re[s] += a * b;
            im[s] += SWAPPED(a) * b;
        }
    }
    for (; i < length; i += STRIP) {
        const strip a = load(length - i, v + i), b = load(length - i, x + i);
        re[0] += a * b;
        im[0] += SWAPPED(a) * b;
    }
    const strip sums[2] = {re[0] + re[1], (im[0] + im[1]) * (strip)SIGNS};
    UNROLLED for (int part = 0; part < parts; part++) {
        pair total = {sums[part][0], sums[part][1]};
        UNROLLED for (int l = 2; l < STRIP; l += 2)
            total += (pair){sums[part][l], sums[part][l + 1]};
        result[part] = total[0] + total[1];
    }
}

void WITH_UNIT(ssv_inner_real, UNIT)(int n, const double *v, const double *x, double *result)
{
    inner(1, n, v, x, result);
}

void WITH_UNIT(ssv_inner_complex, UNIT)(int n, const double *v, const double *x, double *result)
{
    inner(2, 2 * n, v, x, result);
}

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

/* Reflection i acts on the lines i to i + 2, in `count` strips that lie `apart`. Two lines of each stay in registers.
   If the bulge `leaves`, one more reflection acts on the last two. */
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

INLINE double sum_of(strip x)
{
    pair total = {x[0], x[1]};
    UNROLLED for (int l = 2; l < STRIP; l += 2)
        total += (pair){x[l], x[l + 1]};
    return total[0] + total[1];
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
    result[0] = sum_of(re[0] + re[1]);
    if (parts == 2)
        result[1] = sum_of((im[0] + im[1]) * (strip)SIGNS);
}

/* c <- (I - tau v v^H) c, in `count` columns of `length` doubles. The short strip is the first one, so that the others
   stay in place while a factorization goes down the rows. */
INLINE void reflect_group(int parts, int count, int length, const double *v, const double *tau, double *c, ptrdiff_t ld)
{
    const int first = (length - 1) % STRIP + 1;
    const strip head = load(first, v);
    strip top[4], re[4], im[4];
    UNROLLED for (int j = 0; j < count; j++) {
        top[j] = load(first, c + j * ld);
        re[j] = head * top[j];
        im[j] = SWAPPED(head) * top[j];
    }
    for (int i = first; i < length; i += STRIP) {
        UNROLLED for (int j = 0; j < count; j++) {
            const strip a = load(STRIP, v + i), b = load(STRIP, c + j * ld + i);
            re[j] += a * b;
            im[j] += SWAPPED(a) * b;
        }
    }
    UNROLLED for (int j = 0; j < count; j++) {
        const double x = sum_of(re[j]), y = sum_of(im[j] * (strip)SIGNS);
        re[j] = spread(parts == 1 ? tau[0] * x : tau[0] * x - tau[1] * y);
        top[j] -= re[j] * head;
        if (parts == 2) {
            im[j] = (tau[0] * y + tau[1] * x) * (strip)SIGNS;
            top[j] -= im[j] * SWAPPED(head);
        }
        store(first, c + j * ld, top[j]);
    }
    for (int i = first; i < length; i += STRIP) {
        const strip a = load(STRIP, v + i);
        UNROLLED for (int j = 0; j < count; j++) {
            strip b = load(STRIP, c + j * ld + i) - re[j] * a;
            if (parts == 2)
                b -= im[j] * SWAPPED(a);
            store(STRIP, c + j * ld + i, b);
        }
    }
}

INLINE void reflect_all(int parts, int length, int columns, const double *v, const double *tau, double *c, ptrdiff_t ld)
{
    for (; columns >= 4; columns -= 4, c += 4 * ld)
        reflect_group(parts, 4, length, v, tau, c, ld);
    for (; columns > 0; columns--, c += ld)
        reflect_group(parts, 1, length, v, tau, c, ld);
}

void WITH_UNIT(ssv_reflect_real, UNIT)(int m, int n, const double *v, const double *tau, double *restrict c, int ldc)
{
    reflect_all(1, m, n, v, tau, c, ldc);
}

void WITH_UNIT(ssv_reflect_complex, UNIT)(int m, int n, const double *v, const double *tau, double *restrict c, int ldc)
{
    reflect_all(2, 2 * m, n, v, tau, c, 2 * (ptrdiff_t)ldc);
}

void WITH_UNIT(ssv_inner_real, UNIT)(int n, const double *v, const double *x, double *result)
{
    inner(1, n, v, x, result);
}

void WITH_UNIT(ssv_inner_complex, UNIT)(int n, const double *v, const double *x, double *result)
{
    inner(2, 2 * n, v, x, result);
}

/* The innermost loops of rotations.inc that need shuffles, masks or prefetches, which Fortran cannot ask for.
   A rotation is c followed by s. */
#include "lanes.h"

enum { GROUP = 8 }; /* as in rotations.inc */

/* Two of the GROUP columns to the left, at the same height: four steps down a cache line cover all of them. */
INLINE void fetch_next_group(const double *t, ptrdiff_t ld, int step)
{
    __builtin_prefetch(t - (1 + 2 * (step & 3)) * ld, 1, 2);
    __builtin_prefetch(t - (2 + 2 * (step & 3)) * ld, 1, 2);
}

/* Rotation i acts on column j of a group if i < reach + j. Other lanes get the identity's `otherwise`. */
INLINE vector in_lanes(bool all, double value, double otherwise, int i, int reach, int g)
{
    vector wide = value - (vector){0};
    if (all)
        return wide;
    flags acts = (vector)LANE_NUMBERS > (double)(i - reach - g * LANES);
    return (vector)((acts & (flags)wide) | (~acts & (flags)(otherwise - (vector){0})));
}

/* The real rotations i + 1 and i, counted from 0. `carry` is what they receive in row i + 2, and leave in row i. */
INLINE void step_real(bool all, int i, int reach, const double *q, double *t, ptrdiff_t ld, vector *carry)
{
    fetch_next_group(t + i, ld, i >> 1);
    UNROLLED for (int g = 0; g < GROUP / LANES; g++) {
        vector c0 = in_lanes(all, q[2 * i], 1, i, reach, g), s0 = in_lanes(all, q[2 * i + 1], 0, i, reach, g);
        vector c1 = in_lanes(all, q[2 * i + 2], 1, i + 1, reach, g);
        vector s1 = in_lanes(all, q[2 * i + 3], 0, i + 1, reach, g);
        vector x, y;
        load_across(t + g * LANES * ld + i, ld, &x, &y);
        vector middle = s1 * carry[g] + c1 * y;
        store_across(t + g * LANES * ld + i + 1, ld, c0 * middle - s0 * x, c1 * carry[g] - s1 * y);
        carry[g] = s0 * middle + c0 * x;
    }
}

/* A real sine saves four multiplications of sixteen. The Hessenberg reduction keeps the diagonals of its triangular
   factors real, so there only the bottom rotation of a sequence has a complex sine. */
INLINE void step_complex(bool all, bool real_sine, int i, int reach, const double *q, double *t, ptrdiff_t ld,
                         vector *re, vector *im)
{
    fetch_next_group(t + 2 * i, ld, i);
    UNROLLED for (int g = 0; g < GROUP / LANES; g++) {
        vector cr = in_lanes(all, q[4 * i], 1, i, reach, g), ci = in_lanes(all, q[4 * i + 1], 0, i, reach, g);
        vector sr = in_lanes(all, q[4 * i + 2], 0, i, reach, g), si = in_lanes(all, q[4 * i + 3], 0, i, reach, g);
        vector xr, xi, yr = re[g], yi = im[g];
        load_across(t + g * LANES * ld + 2 * i, ld, &xr, &xi);
        vector done_re = real_sine ? cr * yr : si * xi + cr * yr, done_im = real_sine ? cr * yi : cr * yi - si * xr;
        store_across(t + g * LANES * ld + 2 * i + 2, ld, done_re - ci * yi - sr * xr, done_im + ci * yr - sr * xi);
        re[g] = cr * xr + ci * xi + sr * yr;
        im[g] = cr * xi - ci * xr + sr * yi;
        if (!real_sine) {
            re[g] += si * yi;
            im[g] -= si * yr;
        }
    }
}

void WITH_UNIT(ssv_rotate_group_real, UNIT)(int count, int reach, const double *restrict q, double *restrict t, int ldt)
{
    const ptrdiff_t ld = ldt;
    vector carry[GROUP / LANES], above;
    int i = count - 2;
    UNROLLED for (int g = 0; g < GROUP / LANES; g++)
        load_across(t + g * LANES * ld + count - 1, ld, &above, carry + g);
    for (; i >= 0 && i + 1 >= reach; i -= 2)
        step_real(false, i, reach, q, t, ld, carry);
    for (; i >= 0; i -= 2)
        step_real(true, i, reach, q, t, ld, carry);
    UNROLLED for (int g = 0; g < GROUP / LANES; g++) {
        if (count % 2) {
            vector x, stale;
            load_across(t + g * LANES * ld, ld, &x, &stale);
            vector c = in_lanes(false, q[0], 1, 0, reach, g), s = in_lanes(false, q[1], 0, 0, reach, g);
            store_across(t + g * LANES * ld, ld, s * carry[g] + c * x, c * carry[g] - s * x);
        } else {
            UNROLLED for (int j = 0; j < LANES; j++)
                t[(g * LANES + j) * ld] = carry[g][j];
        }
    }
}

void WITH_UNIT(ssv_rotate_group_complex, UNIT)(int count, int reach, const double *restrict q, double *restrict t,
                                               int ldt)
{
    const ptrdiff_t ld = 2 * (ptrdiff_t)ldt;
    vector re[GROUP / LANES], im[GROUP / LANES];
    int i = count - 1;
    UNROLLED for (int g = 0; g < GROUP / LANES; g++)
        load_across(t + g * LANES * ld + 2 * count, ld, re + g, im + g);
    for (; i >= 0 && (i >= reach || i == count - 1); i--)
        step_complex(false, false, i, reach, q, t, ld, re, im);
    for (; i >= 0 && q[4 * i + 3] == 0; i--)
        step_complex(true, true, i, reach, q, t, ld, re, im);
    for (; i >= 0; i--)
        step_complex(true, false, i, reach, q, t, ld, re, im);
    UNROLLED for (int g = 0; g < GROUP / LANES; g++)
        store_across(t + g * LANES * ld, ld, re[g], im[g]);
}

/* A number has `parts` doubles. q[j] holds c and s, or Re c, Im c, Re s, Im s with SIGNS on the imaginary parts. */
INLINE void rotate_strip(int parts, bool real_sines, int length, int count, strip q[][4], double *a, ptrdiff_t ld)
{
    strip y = load(length, a + count * ld);
    UNROLLED for (int j = count - 1; j >= 0; j--) {
        strip x = load(length, a + j * ld), done;
        if (parts == 1) {
            done = q[j][0] * y - q[j][1] * x;
            y = q[j][1] * y + q[j][0] * x;
        } else if (real_sines) {
            done = q[j][0] * y - q[j][2] * x - q[j][1] * SWAPPED(y);
            y = q[j][0] * x + q[j][1] * SWAPPED(x) + q[j][2] * y;
        } else {
            strip swapped_x = SWAPPED(x), swapped_y = SWAPPED(y);
            done = q[j][3] * swapped_x - q[j][2] * x + q[j][0] * y - q[j][1] * swapped_y;
            y = q[j][0] * x + q[j][1] * swapped_x + q[j][2] * y + q[j][3] * swapped_y;
        }
        store(length, a + (j + 1) * ld, done);
    }
    store(length, a, y);
}

/* Up to four rotations, which stay in registers. Long columns are taken in aligned strips, and fetch the next four. */
INLINE void rotate_few(int parts, bool real_sines, int length, int count, const double *q, double *a, ptrdiff_t ld)
{
    strip wide[4][4];
    UNROLLED for (int i = 0; i < 2 * parts * count; i++)
        wide[i / (2 * parts)][i % (2 * parts)] = i % parts ? q[i] * (strip)SIGNS : q[i] - (strip){0};
    if (count == 4 && length >= 96) {
        int head = -((uintptr_t)a / sizeof(double)) & (STRIP - parts);
        if (head > 0)
            rotate_strip(parts, real_sines, head, count, wide, a, ld);
        for (a += head, length -= head; length >= STRIP; length -= STRIP, a += STRIP) {
            UNROLLED for (int j = 1; j <= 4; j++)
                __builtin_prefetch(a - j * ld, 1, 2);
            rotate_strip(parts, real_sines, STRIP, count, wide, a, ld);
        }
    }
    for (; length >= STRIP; length -= STRIP, a += STRIP)
        rotate_strip(parts, real_sines, STRIP, count, wide, a, ld);
    if (length > 0)
        rotate_strip(parts, real_sines, length, count, wide, a, ld);
}

INLINE void rotate_columns(int parts, int rows, int count, const double *q, double *a, ptrdiff_t ld)
{
    for (; count >= 4; count -= 4) {
        const double *four = q + 2 * parts * (count - 4);
        if (parts == 2 && four[3] == 0 && four[7] == 0 && four[11] == 0 && four[15] == 0)
            rotate_few(parts, true, parts * rows, 4, four, a + (count - 4) * ld, ld);
        else
            rotate_few(parts, false, parts * rows, 4, four, a + (count - 4) * ld, ld);
    }
    if (count >= 2) {
        count -= 2;
        rotate_few(parts, false, parts * rows, 2, q + 2 * parts * count, a + count * ld, ld);
    }
    if (count == 1)
        rotate_few(parts, false, parts * rows, 1, q, a, ld);
}

void WITH_UNIT(ssv_rotate_columns_real, UNIT)(int rows, int count, const double *q, double *a, int lda)
{
    rotate_columns(1, rows, count, q, a, lda);
}

void WITH_UNIT(ssv_rotate_columns_complex, UNIT)(int rows, int count, const double *q, double *a, int lda)
{
    rotate_columns(2, rows, count, q, a, 2 * (ptrdiff_t)lda);
}

/* The bulge of a double-shift sweep, far from the diagonal. Step i applies rotation 2 i + 1 to the lines i + 1 and
   i + 2, and then rotation 2 i to the lines i and i + 1. Lines are columns, or if `across`, rows, which take the
   adjoints. */
INLINE void turn(int parts, bool across, const double *q, strip *x, strip *y)
{
    strip first;
    if (parts == 1) {
        first = q[0] * *x + q[1] * *y;
        *y = q[0] * *y - q[1] * *x;
    } else {
        const strip signs = across ? -(strip)SIGNS : (strip)SIGNS;
        const strip ix = signs * SWAPPED((*x)), iy = signs * SWAPPED((*y));
        first = q[0] * *x + q[1] * ix + q[2] * *y + q[3] * iy;
        *y = q[0] * *y - q[1] * iy - q[2] * *x + q[3] * ix;
    }
    *x = first;
}

/* An even number of steps, on `count` strips that lie `apart`. Two lines of each stay in registers. */
INLINE void chase_strips(int parts, bool across, int count, int length, int steps, const double *q, double *a,
                         ptrdiff_t ld, ptrdiff_t apart)
{
    const ptrdiff_t two_lines = across ? 2 * parts : 2 * ld;
    strip w[2], x[2], y, z;
    UNROLLED for (int s = 0; s < count; s++)
        load_lines(parts, across, length, a + s * apart, ld, w + s, x + s);
    for (; steps > 0; steps -= 2, q += 8 * parts, a += two_lines) {
        UNROLLED for (int s = 0; s < count; s++) {
            load_lines(parts, across, length, a + s * apart + two_lines, ld, &y, &z);
            turn(parts, across, q + 2 * parts, x + s, &y);
            turn(parts, across, q, w + s, x + s);
            turn(parts, across, q + 6 * parts, &y, &z);
            turn(parts, across, q + 4 * parts, x + s, &y);
            store_lines(parts, across, length, a + s * apart, ld, w[s], x[s]);
            w[s] = y;
            x[s] = z;
        }
    }
    UNROLLED for (int s = 0; s < count; s++)
        store_lines(parts, across, length, a + s * apart, ld, w[s], x[s]);
}

/* On lines of so many numbers. For rows, that is a multiple of GROUP. */
INLINE void chase(int parts, bool across, int numbers, int steps, const double *q, double *a, ptrdiff_t ld)
{
    const ptrdiff_t apart = across ? STRIP / parts * ld : STRIP;
    int length = parts * numbers;
    for (; length >= 2 * STRIP; length -= 2 * STRIP, a += 2 * apart)
        chase_strips(parts, across, 2, STRIP, steps, q, a, ld, apart);
    for (; length >= STRIP; length -= STRIP, a += apart)
        chase_strips(parts, across, 1, STRIP, steps, q, a, ld, apart);
    if (length > 0 && !across)
        chase_strips(parts, across, 1, length, steps, q, a, ld, apart);
}

void WITH_UNIT(ssv_chase_real, UNIT)(bool across, int numbers, int steps, const double *q, double *a, int lda)
{
    if (across)
        chase(1, true, numbers, steps, q, a, lda);
    else
        chase(1, false, numbers, steps, q, a, lda);
}

void WITH_UNIT(ssv_chase_complex, UNIT)(bool across, int numbers, int steps, const double *q, double *a, int lda)
{
    if (across)
        chase(2, true, numbers, steps, q, a, 2 * (ptrdiff_t)lda);
    else
        chase(2, false, numbers, steps, q, a, 2 * (ptrdiff_t)lda);
}

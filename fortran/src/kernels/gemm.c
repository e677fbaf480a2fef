/* The kernel of products.inc. It is real: a complex product comes as one of twice the rows and twice the depth. */
#include "vectors.h"

enum { HEIGHT = TILE_HEIGHT / STRIP }; /* strips in a column of a tile */

/* One tile of c, whose sums stay in registers. Only `length` rows and `columns` columns of it exist.
   Meanwhile that tile comes into the cache, and so does `next`, a column of b. */
INLINE void multiply_tile(int height, int length, int columns, int depth, const double *a, const double *b,
                          ptrdiff_t ldb, const double *next, bool add, double *c, ptrdiff_t ldc)
{
    strip sums[TILE_WIDTH][HEIGHT];
    const double *column[TILE_WIDTH];
    UNROLLED for (int j = 0; j < TILE_WIDTH; j++) {
        column[j] = b + (j < columns ? j : 0) * ldb;
        UNROLLED for (int h = 0; h < height; h++)
            sums[j][h] = (strip){0};
    }
    for (ptrdiff_t l = 0, turn = 0; l < depth; turn++) {
        __builtin_prefetch(next + l, 0, 2);
        if (turn < TILE_WIDTH) {
            UNROLLED for (int i = 0; i < height * STRIP; i += LINE)
                __builtin_prefetch(c + turn * ldc + i, 1, 2);
            __builtin_prefetch(c + turn * ldc + length - 1, 1, 2);
        }
        for (ptrdiff_t end = l + LINE < depth ? l + LINE : depth; l < end; l++, a += TILE_HEIGHT) {
            strip x[HEIGHT];
            UNROLLED for (int h = 0; h < height; h++)
                x[h] = load(STRIP, a + h * STRIP);
            UNROLLED for (int j = 0; j < TILE_WIDTH; j++)
                UNROLLED for (int h = 0; h < height; h++)
                    sums[j][h] += x[h] * column[j][l];
        }
    }
    UNROLLED for (int j = 0; j < TILE_WIDTH; j++, c += ldc) {
        if (j == columns)
            return;
        UNROLLED for (int h = 0; h < height; h++) {
            const int used = h < height - 1 ? STRIP : length - h * STRIP;
            if (add)
                sums[j][h] += load(used, c + h * STRIP);
            store(used, c + h * STRIP, sums[j][h]);
        }
    }
}

/* c = a b, or c + a b. The rows of a are packed in blocks of TILE_HEIGHT. */
void WITH_UNIT(ssv_multiply_packed, UNIT)(int rows, int columns, int depth, const double *a, const double *b, int ldb,
                                          bool add, double *c, int ldc)
{
    for (ptrdiff_t j = 0; j < columns; j += TILE_WIDTH, b += TILE_WIDTH * (ptrdiff_t)ldb) {
        for (int i = 0; i < rows; i += TILE_HEIGHT) {
            const double *tile_a = a + i * depth, *next = b + (TILE_WIDTH + i / TILE_HEIGHT % TILE_WIDTH) * ldb;
            double *tile_c = c + j * ldc + i;
            if (rows - i >= TILE_HEIGHT)
                multiply_tile(3, TILE_HEIGHT, columns - j, depth, tile_a, b, ldb, next, add, tile_c, ldc);
            else if (rows - i > 2 * STRIP)
                multiply_tile(3, rows - i, columns - j, depth, tile_a, b, ldb, next, add, tile_c, ldc);
            else if (rows - i > STRIP)
                multiply_tile(2, rows - i, columns - j, depth, tile_a, b, ldb, next, add, tile_c, ldc);
            else
                multiply_tile(1, rows - i, columns - j, depth, tile_a, b, ldb, next, add, tile_c, ldc);
        }
    }
}

/* A complex column x is packed as alpha x and i alpha x. The last strip is filled with zeros. */
INLINE void pack_strip(int parts, int length, strip re, strip im, const double *a, double *packed)
{
    strip x = load(length, a), y = re * x;
    if (parts == 2) {
        y += im * SWAPPED(x);
        store(STRIP, packed + TILE_HEIGHT, (strip)SIGNS * SWAPPED(y));
    }
    store(STRIP, packed, y);
}

INLINE void pack_rows(int parts, int rows, int depth, const double *alpha, const double *a, ptrdiff_t lda,
                      double *packed)
{
    const strip re = alpha[0] - (strip){0}, im = alpha[parts - 1] * (strip)SIGNS;
    for (int l = 0; l < depth; l++, a += lda, packed += parts * TILE_HEIGHT) {
        int i = 0;
        for (; i + TILE_HEIGHT <= rows; i += TILE_HEIGHT) {
            UNROLLED for (int h = 0; h < TILE_HEIGHT; h += STRIP) {
                if (l + 6 < depth)
                    __builtin_prefetch(a + 6 * lda + i + h, 0, 2);
                pack_strip(parts, STRIP, re, im, a + i + h, packed + i * parts * depth + h);
            }
        }
        for (int h = 0; i + h < rows; h += STRIP)
            pack_strip(parts, rows - i - h, re, im, a + i + h, packed + i * parts * depth + h);
    }
}

void WITH_UNIT(ssv_pack_rows_real, UNIT)(int rows, int depth, const double *alpha, const double *a, int lda,
                                         double *packed)
{
    pack_rows(1, rows, depth, alpha, a, lda, packed);
}

void WITH_UNIT(ssv_pack_rows_complex, UNIT)(int rows, int depth, const double *alpha, const double *a, int lda,
                                            double *packed)
{
    pack_rows(2, rows, depth, alpha, a, lda, packed);
}

/* The kernel of products.inc. It is real: a complex product comes as one of twice the rows and twice the depth. */
#include "vectors.h"

enum { HEIGHT = TILE_HEIGHT / STRIP };

/* One tile of c, whose sums stay in registers. Only `length` rows and `columns` columns of it exist. */
INLINE void multiply_tile(int height, int length, int columns, int depth, const double *a, const double *b,
                          ptrdiff_t ldb, bool add, double *c, ptrdiff_t ldc)
{
    strip sums[TILE_WIDTH][HEIGHT];
    const double *column[TILE_WIDTH];
    UNROLLED for (int j = 0; j < TILE_WIDTH; j++) {
        const int k = j < columns ? j : 0;
        column[j] = b + k * ldb;
        UNROLLED for (int h = 0; h < height; h++) {
            sums[j][h] = (strip){0};
            if (h * STRIP % 8 == 0)
                __builtin_prefetch(c + k * ldc + h * STRIP, 1, 2);
        }
        __builtin_prefetch(c + k * ldc + length - 1, 1, 2);
    }
    for (ptrdiff_t l = 0; l < depth; l++, a += TILE_HEIGHT) {
        strip x[HEIGHT];
        UNROLLED for (int h = 0; h < height; h++)
            x[h] = load(STRIP, a + h * STRIP);
        UNROLLED for (int j = 0; j < TILE_WIDTH; j++)
            UNROLLED for (int h = 0; h < height; h++)
                sums[j][h] += x[h] * column[j][l];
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
    const int blocks = (rows + TILE_HEIGHT - 1) / TILE_HEIGHT, share = (TILE_WIDTH + blocks - 1) / blocks;
    for (ptrdiff_t j = 0; j < columns; j += TILE_WIDTH) {
        const double *tile_b = b + j * ldb;
        ptrdiff_t ahead = j + TILE_WIDTH;
        for (int i = 0; i < rows; i += TILE_HEIGHT) {
            const double *tile_a = a + i * depth;
            double *tile_c = c + j * ldc + i;
            for (int k = 0; k < share && ahead < columns && ahead < j + 2 * TILE_WIDTH; k++, ahead++)
                for (int l = 0; l < depth + 7; l += 8)
                    __builtin_prefetch(b + ahead * ldb + l, 0, 2);
            if (rows - i >= TILE_HEIGHT)
                multiply_tile(3, TILE_HEIGHT, columns - j, depth, tile_a, tile_b, ldb, add, tile_c, ldc);
            else if (rows - i > 2 * STRIP)
                multiply_tile(3, rows - i, columns - j, depth, tile_a, tile_b, ldb, add, tile_c, ldc);
            else if (rows - i > STRIP)
                multiply_tile(2, rows - i, columns - j, depth, tile_a, tile_b, ldb, add, tile_c, ldc);
            else
                multiply_tile(1, rows - i, columns - j, depth, tile_a, tile_b, ldb, add, tile_c, ldc);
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

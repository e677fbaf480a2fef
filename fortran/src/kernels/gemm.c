/* The kernel of products.inc. It is real: a complex product comes as one of twice the rows and twice the depth. */
#include "vectors.h"

enum { HEIGHT = TILE_HEIGHT / STRIP }; /* strips in a column of a tile */

/* One tile of c, whose sums stay in registers. Only `length` rows and `columns` columns of it exist.
   Meanwhile that tile comes into the cache, and so does `next`, a column of b. */
INLINE void multiply_tile(int height, int length, int columns, int depth, double alpha, const double *a, ptrdiff_t lda,
                          const double *b, ptrdiff_t ldb, const double *next, bool add, double *c, ptrdiff_t ldc)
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
        for (ptrdiff_t end = l + LINE < depth ? l + LINE : depth; l < end; l++, a += lda) {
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
                store(used, c + h * STRIP, alpha * sums[j][h] + load(used, c + h * STRIP));
            else
                store(used, c + h * STRIP, alpha * sums[j][h]);
        }
    }
}

/* c = alpha a b, or c + alpha a b. If `is_packed`, a is in blocks of TILE_HEIGHT rows. Its rows fill whole strips. */
INLINE void multiply(bool is_packed, int rows, int columns, int depth, double alpha, const double *a, ptrdiff_t lda,
                     const double *b, ptrdiff_t ldb, bool add, double *c, ptrdiff_t ldc)
{
    for (ptrdiff_t j = 0; j < columns; j += TILE_WIDTH, b += TILE_WIDTH * ldb) {
        for (int i = 0; i < rows; i += TILE_HEIGHT) {
            const double *own = a + (is_packed ? i * depth : i);
            const double *next = b + (TILE_WIDTH + i / TILE_HEIGHT % TILE_WIDTH) * ldb;
            double *tile = c + j * ldc + i;
            if (rows - i >= TILE_HEIGHT)
                multiply_tile(3, TILE_HEIGHT, columns - j, depth, alpha, own, lda, b, ldb, next, add, tile, ldc);
            else if (rows - i > 2 * STRIP)
                multiply_tile(3, rows - i, columns - j, depth, alpha, own, lda, b, ldb, next, add, tile, ldc);
            else if (rows - i > STRIP)
                multiply_tile(2, rows - i, columns - j, depth, alpha, own, lda, b, ldb, next, add, tile, ldc);
            else
                multiply_tile(1, rows - i, columns - j, depth, alpha, own, lda, b, ldb, next, add, tile, ldc);
        }
    }
}

void WITH_UNIT(ssv_multiply_packed, UNIT)(int rows, int columns, int depth, const double *a, const double *b, int ldb,
                                          bool add, double *c, int ldc)
{
    multiply(true, rows, columns, depth, 1, a, TILE_HEIGHT, b, ldb, add, c, ldc);
}

void WITH_UNIT(ssv_multiply_unpacked, UNIT)(int rows, int columns, int depth, double alpha, const double *a, int lda,
                                            const double *b, int ldb, bool add, double *c, int ldc)
{
    multiply(false, rows, columns, depth, alpha, a, lda, b, ldb, add, c, ldc);
}

/* A complex column x is packed as alpha x and i alpha x. The last strip is filled with zeros. */
INLINE void pack_strip(int parts, strip re, strip im, strip x, double *packed)
{
    strip y = re * x;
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
                pack_strip(parts, re, im, load(STRIP, a + i + h), packed + i * parts * depth + h);
            }
        }
        for (int h = 0; i + h < rows; h += STRIP)
            pack_strip(parts, re, im, load(rows - i - h, a + i + h), packed + i * parts * depth + h);
    }
}

/* The same for the transpose of a, or for its adjoint. */
INLINE void pack_columns(int parts, bool conjugated, int rows, int depth, const double *alpha, const double *a,
                         ptrdiff_t lda, double *packed)
{
    const strip re = spread(alpha[0]), im = alpha[parts - 1] * (strip)SIGNS;
    strip signs = spread(1);
    if (parts == 2 && conjugated)
        signs = -(strip)SIGNS;
    for (int i = 0; i < rows; i += STRIP, a += STRIP / parts * lda) {
        double *to = packed + i / TILE_HEIGHT * TILE_HEIGHT * parts * depth + i % TILE_HEIGHT;
        int l = 0;
        for (; l + 1 < depth && rows - i >= STRIP; l += 2) {
            strip x, y;
            load_lines(parts, true, STRIP, a + parts * l, lda, &x, &y);
            pack_strip(parts, re, im, signs * x, to + l * parts * TILE_HEIGHT);
            pack_strip(parts, re, im, signs * y, to + (l + 1) * parts * TILE_HEIGHT);
        }
        for (; l < depth; l++) {
            strip x = {0};
            UNROLLED for (int h = 0; h < STRIP; h++) {
                if (i + h < rows)
                    x[h] = a[h / parts * lda + parts * l + h % parts];
            }
            pack_strip(parts, re, im, signs * x, to + l * parts * TILE_HEIGHT);
        }
    }
}

/* `op` is 'N', 'T' or 'C'. */
INLINE void pack(int parts, char op, int rows, int depth, const double *alpha, const double *a, int lda, double *packed)
{
    if (op == 'N')
        pack_rows(parts, rows, depth, alpha, a, lda, packed);
    else
        pack_columns(parts, op == 'C', rows, depth, alpha, a, lda, packed);
}

void WITH_UNIT(ssv_pack_real, UNIT)(const char *op, int rows, int depth, const double *alpha, const double *a, int lda,
                                    double *packed)
{
    pack(1, *op, rows, depth, alpha, a, lda, packed);
}

void WITH_UNIT(ssv_pack_complex, UNIT)(const char *op, int rows, int depth, const double *alpha, const double *a,
                                       int lda, double *packed)
{
    pack(2, *op, rows, depth, alpha, a, lda, packed);
}

/* b <- a^T, for an m x n matrix a. The columns of b may lie far apart in memory, so they are fetched ahead. */
INLINE void transpose(int parts, int m, int n, const double *a, ptrdiff_t lda, double *b, ptrdiff_t ldb)
{
    const int width = STRIP / parts, pairs = m - m % 2, whole = n - n % width;
    for (ptrdiff_t i = 0; i < pairs; i += 2) {
        for (ptrdiff_t j = 0; j < whole; j += width) {
            strip x, y;
            __builtin_prefetch(b + (i + 4) * ldb + parts * j, 1, 2);
            __builtin_prefetch(b + (i + 5) * ldb + parts * j, 1, 2);
            load_lines(parts, true, STRIP, a + j * lda + parts * i, lda, &x, &y);
            store_lines(parts, false, STRIP, b + i * ldb + parts * j, ldb, x, y);
        }
    }
    for (ptrdiff_t i = 0; i < m; i++)
        for (ptrdiff_t j = i < pairs ? whole : 0; j < n; j++)
            __builtin_memcpy(b + i * ldb + parts * j, a + j * lda + parts * i, parts * sizeof(double));
}

void WITH_UNIT(ssv_transpose_real, UNIT)(int m, int n, const double *a, int lda, double *b, int ldb)
{
    transpose(1, m, n, a, lda, b, ldb);
}

void WITH_UNIT(ssv_transpose_complex, UNIT)(int m, int n, const double *a, int lda, double *b, int ldb)
{
    transpose(2, m, n, a, 2 * (ptrdiff_t)lda, b, 2 * (ptrdiff_t)ldb);
}

/* The elimination of block_cyclic.inc, which describes its arguments. Each lane of a strip has a system of its own.
   The unknowns of an equation are the four entries of a 2 x 2 matrix, by columns. */
#include "../units/leaves.h"
#include "vectors.h"

enum { TOGETHER = VECTOR_COUNT == 32 ? 2 : 1 }; /* columns whose eight rows fit the registers beside a reflection */

/* An equation after elimination, by columns: own x_k + next x_{k+1} + last x_p = rhs. `own` is triangular, and has the
   reciprocals of the pivots on its diagonal. */
typedef struct {
    strip own[4][4], next[4][4], last[4][4], rhs[LEAF_SIDES][4];
} equation;

/* Reflection j is I - weight[j] v[j] v[j]^T, where v[j] starts at row j. */
typedef struct {
    strip v[4][8], weight[4];
} reflections;

/* A column of the Kronecker matrix of the term whose left and right coefficients follow each other. */
INLINE void kronecker_column(const double *term, int column, strip found[4])
{
    UNROLLED for (int row = 0; row < 4; row++)
        found[row] = load(STRIP, term + (row % 2 + 2 * (column % 2)) * LEAF_LANES) *
                     load(STRIP, term + LEAF_BLOCK + (column / 2 + 2 * (row / 2)) * LEAF_LANES);
}

INLINE void own_column(const double *terms, const double *padding, int column, strip found[4])
{
    kronecker_column(terms, column, found);
    found[column] += load(STRIP, padding + column * LEAF_LANES);
}

INLINE void next_column(const double *terms, int column, strip found[4])
{
    kronecker_column(terms + 2 * LEAF_BLOCK, column, found);
    UNROLLED for (int row = 0; row < 4; row++)
        found[row] = -found[row];
}

INLINE void copy_column(const strip from[4], strip to[4])
{
    UNROLLED for (int row = 0; row < 4; row++)
        to[row] = from[row];
}

/* Over the rows from `first` on. Two sums halve the wait. */
INLINE strip dot(int first, int rows, const strip u[8], const strip v[8])
{
    strip sum[2] = {u[first] * v[first], u[first + 1] * v[first + 1]};
    UNROLLED for (int row = first + 2; row < rows; row++)
        sum[(row - first) % 2] += u[row] * v[row];
    return sum[0] + sum[1];
}

INLINE void reflect(int rows, int j, const reflections *q, strip column[8])
{
    const strip share = dot(j, rows, q->v[j], column) * q->weight[j];
    UNROLLED for (int row = j; row < rows; row++)
        column[row] -= q->v[j][row] * share;
}

/* The QR factorization of the four columns in q->v. A column with a single row left needs no reflection. */
INLINE void factorize(int rows, reflections *q, strip triangle[4][4])
{
    UNROLLED for (int j = 0; j < 4; j++) {
        strip *v = q->v[j];
        v[j] += choose((mask)(magnitude(v[j]) < spread(ZERO_PIVOT / 2)), spread(ZERO_PIVOT), (strip){0});
        if (j == rows - 1) {
            triangle[j][j] = 1 / v[j];
            break;
        }
        const strip norm = root(dot(j, rows, v, v)), length = norm + magnitude(v[j]);
        q->weight[j] = 1 / (norm * length);
        triangle[j][j] = -with_sign(q->weight[j] * length, v[j]);
        v[j] = with_sign(length, v[j]);
        UNROLLED for (int column = j + 1; column < 4; column++) {
            reflect(rows, j, q, q->v[column]);
            triangle[column][j] = q->v[column][j];
        }
    }
}

/* Takes `count` columns through the reflections. Their upper halves go to `done`, and the lower ones to `left`. */
INLINE void eliminate(int count, const reflections *q, strip columns[][8], strip done[][4], strip left[][4])
{
    UNROLLED for (int j = 0; j < 4; j++)
        UNROLLED for (int c = 0; c < count; c++)
            reflect(8, j, q, columns[c]);
    UNROLLED for (int c = 0; c < count; c++) {
        copy_column(columns[c], done[c]);
        copy_column(columns[c] + 4, left[c]);
    }
}

/* Removes x_k from the last equation, by means of equation k, which is kept in `done`. */
INLINE void eliminate_unknown(int sides, const double *terms, const double *padding, equation *restrict last,
                              equation *restrict done)
{
    reflections q;
    UNROLLED for (int c = 0; c < 4; c++) {
        own_column(terms, padding, c, q.v[c]);
        copy_column(last->next[c], q.v[c] + 4);
    }
    factorize(8, &q, done->own);
    UNROLLED for (int first = 0; first < 4; first += TOGETHER) {
        strip columns[TOGETHER][8] = {{{0}}};
        UNROLLED for (int c = 0; c < TOGETHER; c++)
            next_column(terms, first + c, columns[c]);
        eliminate(TOGETHER, &q, columns, done->next + first, last->next + first);
    }
    UNROLLED for (int first = 0; first < 4; first += TOGETHER) {
        strip columns[TOGETHER][8] = {{{0}}};
        UNROLLED for (int c = 0; c < TOGETHER; c++)
            copy_column(last->last[first + c], columns[c] + 4);
        eliminate(TOGETHER, &q, columns, done->last + first, last->last + first);
    }
    for (int side = 0; side < sides; side++) {
        strip column[1][8];
        UNROLLED for (int row = 0; row < 4; row++)
            column[0][row] = load(STRIP, terms + (4 + side) * LEAF_BLOCK + row * LEAF_LANES);
        copy_column(last->rhs[side], column[0] + 4);
        eliminate(1, &q, column, done->rhs + side, last->rhs + side);
    }
}

/* A long cycle drives one of the coefficients towards the subnormal numbers, which are slow. */
INLINE void drop_tiny_entries(strip a[4][4])
{
    UNROLLED for (int c = 0; c < 4; c++)
        UNROLLED for (int row = 0; row < 4; row++)
            a[c][row] = choose((mask)(magnitude(a[c][row]) < spread(1e-100)), (strip){0}, a[c][row]);
}

/* x <- x - a y */
INLINE void subtract(const strip a[4][4], const strip y[4], strip x[4])
{
    UNROLLED for (int row = 0; row < 4; row++)
        x[row] -= (a[3][row] * y[3] + a[2][row] * y[2]) + a[1][row] * y[1] + a[0][row] * y[0];
}

/* x <- triangle^-1 x, with a copy in `solution`. */
INLINE void substitute(const strip triangle[4][4], strip x[4], double *solution)
{
    UNROLLED for (int c = 3; c >= 0; c--) {
        x[c] *= triangle[c][c];
        store(STRIP, solution + c * LEAF_LANES, x[c]);
        UNROLLED for (int row = 0; row < c; row++)
            x[row] -= triangle[c][row] * x[c];
    }
}

static void solve_strip(int period, int sides, double *terms, const double *padding, bool transposed, equation *kept)
{
    const ptrdiff_t length = (4 + sides) * LEAF_BLOCK;
    double *const final = terms + (period - 1) * length;
    equation last; /* as the elimination leaves it; `next` belongs to the unknown that goes next */
    reflections q;

    UNROLLED for (int c = 0; c < 4; c++) {
        own_column(final, padding, c, last.last[c]);
        next_column(final, c, last.next[transposed ? c / 2 + 2 * (c % 2) : c]);
    }
    for (int side = 0; side < sides; side++)
        UNROLLED for (int row = 0; row < 4; row++)
            last.rhs[side][row] = load(STRIP, final + (4 + side) * LEAF_BLOCK + row * LEAF_LANES);
    for (ptrdiff_t k = 0; k < period - 1; k++) {
        eliminate_unknown(sides, terms + k * length, padding, &last, kept + k);
        if (k % 16 == 15) {
            drop_tiny_entries(last.next);
            drop_tiny_entries(last.last);
        }
    }
    UNROLLED for (int c = 0; c < 4; c++)
        UNROLLED for (int row = 0; row < 4; row++)
            q.v[c][row] = last.last[c][row] + last.next[c][row];
    factorize(4, &q, last.own);

    for (int side = 0; side < sides; side++) {
        strip x_last[8], x_next[4], x[4];
        copy_column(last.rhs[side], x_last);
        UNROLLED for (int j = 0; j < 3; j++)
            reflect(4, j, &q, x_last);
        substitute(last.own, x_last, final + (4 + side) * LEAF_BLOCK);
        copy_column(x_last, x_next);
        for (ptrdiff_t k = period - 2; k >= 0; k--) {
            copy_column(kept[k].rhs[side], x);
            subtract(kept[k].last, x_last, x);
            subtract(kept[k].next, x_next, x);
            substitute(kept[k].own, x, terms + k * length + (4 + side) * LEAF_BLOCK);
            copy_column(x, x_next);
        }
    }
}

void WITH_UNIT(ssv_solve_block_cycles, UNIT)(int period, int sides, int low, int high, double *terms,
                                             const double *padding, bool transposed, equation *kept)
{
    for (int lane = low - low % STRIP; lane <= high; lane += STRIP)
        solve_strip(period, sides, terms + lane, padding + lane, transposed, kept);
}

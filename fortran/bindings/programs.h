/* Programs on stacks of matrices, which python/starsylv/_native/programs.py records from the formulas of the
   derivatives. They run in double precision and without Python, on several members of a batch at a time. */
#include <stdbool.h>
#include <stdint.h>

enum { LOAD, STORE, MULTIPLY, COMBINE, STAR, COPY, SCALE, SOLVE, REUSE, STABLE, RICCATI, QUADRATIC };

/* A stack of row-major matrices for each member. `start` counts the numbers of one member, and is -1 if it is absent. */
typedef struct {
    int32_t start, period, rows, columns;
} stack;

typedef struct {
    int32_t operation, options[5];
    stack result, operands[9];
} instruction;

typedef struct {
    int32_t parts;  /* the reals in a number */
    int32_t length; /* the numbers that one member needs */
    int32_t count;
    instruction instructions[];
} program;

typedef struct {
    double *memory;
    int parts, members;
} workspace;

/* The numbers, and then the reals, of one member. */
static inline int64_t entries(stack s) { return (int64_t)s.period * s.rows * s.columns; }
static inline int64_t reals(const workspace *w, stack s) { return w->parts * entries(s); }

static inline double *member_of(const workspace *w, stack s, int member)
{
    return s.start < 0 ? w->memory : w->memory + (int64_t)s.start * w->parts * w->members + member * reals(w, s);
}

/* Runs any instruction but LOAD and STORE. Returns how many of the next are to be skipped, or -1 if memory ran out. */
int starsylv_run_instruction(const workspace *w, const instruction *step);

/* The instructions of a program. The solves go through the same flat routines as those from Python. Fortran sees each
   row-major matrix as its transpose. A member that fails becomes NaN. */
#include "programs.h"
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The routines of bindings.inc, whose arguments are all addresses. */
typedef const void *in;
#define DECLARE(name, ...) void real_##name##_(__VA_ARGS__), complex_##name##_(__VA_ARGS__)
#define CALL(name, ...) (w->parts == 1 ? real_##name##_ : complex_##name##_)(__VA_ARGS__)
DECLARE(multiply_stacks, in, in, in, double *, in);
DECLARE(star_stack, in, in, double *);
DECLARE(solve, in, in, in, in, in, in, in, in, double *, in, in, in, in, double *, int *);
DECLARE(factor, in, in, in, in, in, in, in, in, in, in, in, int64_t *, double *, int *);
DECLARE(solve_again, in, in, in, in, in, in, in, in, double *, in, in, in, double *, int *);
DECLARE(save_forms, in, double *);
DECLARE(release, in);
DECLARE(solve_batch, in, in, in, in, in, in, in, in, in, double *, in, in, in, int *, int *);
DECLARE(solve_if_stable, in, in, in, in, in, double *, in, in, in, int *, double *);
DECLARE(riccati, in, in, in, in, in, in, in, in, in, in, in, double *, double *, double *, double *);
DECLARE(closed_loops, in, in, in, in, in, in, in, double *, in, int *);
DECLARE(quadratic, in, in, in, in, in, in, in, in, in, double *, double *, double *);

/* As in base.f90, buffers.f90 and bindings.inc. */
enum { ILL_CONDITIONED = 1, OUT_OF_MEMORY = 6, CAUSE_BOUNDARY = 2, ADJOINT = 8, HAS_FORMS = 32 };
enum { REPORT = 24, RICCATI_REPORT = 18, QUADRATIC_REPORT = 9, REPORTED_ERROR = 4, SCALED = 4 };
enum { SAVE, USE, USE_ADJOINT };
enum { SUMMARY = 6, GAIN, LOOP };

static const int tuned[10] = {[6] = 2};
static const int64_t none = 0;

static void fill(double *x, int64_t count, double value)
{
    for (int64_t i = 0; i < count; i++)
        x[i] = value;
}

/* False if memory ran out. */
static bool conclude(const workspace *w, stack s, int member, int status)
{
    if (status > ILL_CONDITIONED)
        fill(member_of(w, s, member), reals(w, s), NAN);
    return status != OUT_OF_MEMORY;
}

/* The operands of a linear solve are E, A, B, C and D, and its options the star, the form and the flags. */
typedef struct {
    int sizes[6];
    const double *a, *b, *c, *d, *e;
} cycle;

static const int transposed_order[5] = {2, 1, 4, 3, 0};

static cycle describe(const workspace *w, const instruction *step, int member)
{
    const double *at[5];
    int mask = 0;
    for (int k = 0; k < 5; k++) {
        at[k] = member_of(w, step->operands[transposed_order[k]], member);
        mask |= (k < 4 && step->operands[transposed_order[k]].start >= 0) << k;
    }
    stack x = step->result;
    return (cycle){{x.columns, x.rows, x.period, step->options[0], step->options[1], mask},
                   at[0], at[1], at[2], at[3], at[4]};
}

static bool repeats(const workspace *w, stack s, int member)
{
    return s.start < 0 || !memcmp(member_of(w, s, member), member_of(w, s, member - 1), 8 * reals(w, s));
}

static bool solve(const workspace *w, const instruction *step)
{
    int count = w->members, counts[6] = {count, count, count, count, count, count}, info;
    int *which = malloc(6 * sizeof(int) * count), *outcomes = which + 5 * (int64_t)count;
    if (!which)
        return false;
    for (int i = 0; i < count; i++) /* neighbours with the same coefficients share one factorization */
        for (int k = 0; k < 5; k++) {
            bool is_shared = i > 0 && k < 4 && repeats(w, step->operands[transposed_order[k]], i);
            which[5 * i + k] = is_shared ? which[5 * (i - 1) + k] : i + 1;
        }
    cycle s = describe(w, step, 0);
    CALL(solve_batch, s.sizes, s.a, s.b, s.c, s.d, s.e, counts, which, s.e, member_of(w, step->result, 0),
         &step->options[2], &none, tuned, outcomes, &info);
    bool fits = true;
    for (int i = 0; i < count; i++)
        fits &= conclude(w, step->result, i, info ? info : outcomes[i]);
    free(which);
    return fits;
}

/* The same with Schur forms, in operand 5, which are saved or used. The plain solve follows, for members that share
   their coefficients, and is otherwise skipped. Forms that start with NaN were not saved. */
static int reuse(const workspace *w, const instruction *step)
{
    stack forms = step->operands[5];
    int flags = step->options[2], mode = step->options[3], unchecked = 0, status;
    bool applies = true;
    for (int i = 0; i < w->members; i++) {
        bool is_shared = i > 0;
        for (int k = 1; k < 5 && is_shared; k++)
            is_shared = repeats(w, step->operands[k], i);
        if (mode == SAVE)
            fill(member_of(w, forms, i), reals(w, forms), NAN);
        applies &= !is_shared && (mode == SAVE || !isnan(*member_of(w, forms, i)));
    }
    for (int i = 0; i < w->members && applies; i++) {
        cycle s = describe(w, step, i);
        double *saved = member_of(w, forms, i), *x = member_of(w, step->result, i), report[REPORT];
        int64_t handle = 0;
        status = 0;
        if (mode == SAVE) {
            CALL(factor, s.sizes, s.a, s.b, s.c, s.d, s.e, saved, &unchecked, &none, &none, tuned, &handle, report,
                 &status);
            if (handle)
                CALL(save_forms, &handle, saved);
        }
        s.sizes[5] |= HAS_FORMS;
        if (mode == USE_ADJOINT) {
            CALL(factor, s.sizes, s.a, s.b, s.c, s.d, s.e, saved, &flags, &none, &none, tuned, &handle, report, &status);
            if (handle)
                CALL(solve_again, &handle, s.sizes, s.a, s.b, s.c, s.d, s.e, s.e, x, &(int){flags | ADJOINT}, &none,
                     tuned, report, &status);
        } else if (!status) {
            CALL(solve, s.sizes, s.a, s.b, s.c, s.d, s.e, saved, s.e, x, &flags, &none, &none, tuned, report, &status);
        }
        if (handle)
            CALL(release, &handle);
        if (!conclude(w, step->result, i, status))
            return -1;
    }
    return applies ? step->options[4] : 0;
}

/* The operands are E and A^H, and the options say whether it is discrete, and the flags. */
static bool solve_if_stable(const workspace *w, const instruction *step)
{
    double *reports = malloc(sizeof(double) * (REPORT + 1) * w->members);
    if (!reports)
        return false;
    int *outcomes = (int *)(reports + (int64_t)REPORT * w->members);
    CALL(solve_if_stable, &step->result.rows, &w->members, &step->options[0], member_of(w, step->operands[1], 0),
         member_of(w, step->operands[0], 0), member_of(w, step->result, 0), &step->options[1], &none, tuned, outcomes,
         reports);
    bool fits = true;
    for (int i = 0; i < w->members; i++)
        fits &= conclude(w, step->result, i, outcomes[i]);
    free(reports);
    return fits;
}

/* Writes 1 if the solution has a derivative, the bound on its error, and the real and then the imaginary parts of the
   eigenvalues, by rising or by falling modulus. */
static void summarize(const workspace *w, stack summary, int member, const double *report, double *values, int order)
{
    double *to = member_of(w, summary, member);
    int count = (int)(entries(summary) - 2) / 2;
    fill(to, reals(w, summary), 0);
    to[0] = report[1] == CAUSE_BOUNDARY ? NAN : 1;
    to[w->parts] = report[REPORTED_ERROR];
    for (double *z = values; z < values + SCALED * count; z += SCALED) {
        int64_t power;
        memcpy(&power, &z[3], sizeof power);
        power = power < -9999 ? -9999 : power > 9999 ? 9999 : power;
        z[0] = z[2] ? ldexp(z[0], (int)power) : INFINITY;
        z[1] = z[2] ? ldexp(z[1], (int)power) : 0;
        z[2] = order * hypot(z[0], z[1]);
    }
    for (int i = 0; i < count; i++) {
        int rank = 0;
        for (int j = 0; j < count; j++)
            rank += j < i ? values[SCALED * j + 2] <= values[SCALED * i + 2]
                          : values[SCALED * j + 2] < values[SCALED * i + 2];
        to[w->parts * (2 + rank)] = values[SCALED * i];
        to[w->parts * (2 + count + rank)] = values[SCALED * i + 1];
    }
    conclude(w, summary, member, (int)report[0]);
}

/* The operands are transposed, and so are the results. They are A, B, Q, R, E and S, or lead, current and lag. Operands 6
   to 8 get the summary, the gain and the closed loop. The options are the flags, the mask, and the two halves of a
   double: the rounding of the weights, or the threshold. */
static bool solve_nonlinear(const workspace *w, const instruction *step)
{
    bool is_riccati = step->operation == RICCATI, fits = true;
    int64_t length = is_riccati ? RICCATI_REPORT : QUADRATIC_REPORT;
    int64_t roots = SCALED * (entries(step->operands[SUMMARY]) - 2) / 2;
    double *reports = calloc((length + roots) * w->members + 1, sizeof(double)), *at[9], number;
    if (!reports)
        return false;
    double *values = reports + length * w->members, *x = member_of(w, step->result, 0);
    memcpy(&number, &step->options[2], sizeof number);
    for (int k = 0; k < 9; k++)
        at[k] = member_of(w, step->operands[k], 0);
    int sizes[5] = {step->result.rows, step->operands[3].rows, step->result.period, w->members, step->options[1]};
    if (is_riccati)
        CALL(riccati, sizes, at[0], at[1], at[2], at[3], at[4], at[5], &number, step->options, &none, tuned, x, at[GAIN],
             values, reports);
    else
        CALL(quadratic, sizes, &w->members, at[0], at[1], at[2], &number, step->options, &none, tuned, x, values,
             reports);
    for (int i = 0; i < w->members; i++) {
        summarize(w, step->operands[SUMMARY], i, reports + length * i, values + roots * i, is_riccati ? -1 : 1);
        fits &= conclude(w, step->result, i, (int)reports[length * i]);
        if (is_riccati)
            conclude(w, step->operands[GAIN], i, (int)reports[length * i]);
    }
    int info = 0;
    if (is_riccati)
        CALL(closed_loops, sizes, at[0], at[1], at[3], at[5], x, at[GAIN], at[LOOP], tuned, &info);
    free(reports);
    return fits && !info;
}

int starsylv_run_instruction(const workspace *w, const instruction *step)
{
    stack result = step->result, first = step->operands[0], second = step->operands[1];
    double *to = member_of(w, result, 0);
    const double *x = member_of(w, first, 0), *y = member_of(w, second, 0);
    const int32_t *options = step->options;
    int64_t length = reals(w, result);
    int matrices = result.period * w->members;

    switch (step->operation) {
    case MULTIPLY:
        CALL(multiply_stacks, (int[]){result.columns, result.rows, first.columns, matrices}, y, x, to, tuned);
        return 0;
    case COMBINE: /* the options are twice the weights */
        for (int64_t i = 0; i < length * w->members; i++)
            to[i] = 0.5 * options[0] * x[i] + (options[1] ? 0.5 * options[1] * y[i] : 0);
        return 0;
    case STAR:
        CALL(star_stack, (int[]){first.columns, first.rows, matrices, options[0]}, x, to);
        return 0;
    case COPY: /* the options are the numbers before the part in the result and in the operand, and those in it */
        for (int i = 0; i < w->members; i++)
            memcpy(member_of(w, result, i) + (int64_t)w->parts * options[0],
                   member_of(w, first, i) + (int64_t)w->parts * options[1], sizeof(double) * w->parts * options[2]);
        return 0;
    case SCALE: /* by the first real of the second operand */
        for (int64_t i = 0; i < w->members; i++)
            for (int64_t j = i * length; j < (i + 1) * length; j++)
                to[j] = x[j] * y[i * reals(w, second)];
        return 0;
    case SOLVE:
        return solve(w, step) ? 0 : -1;
    case REUSE:
        return reuse(w, step);
    case STABLE:
        return solve_if_stable(w, step) ? 0 : -1;
    default:
        return solve_nonlinear(w, step) ? 0 : -1;
    }
}

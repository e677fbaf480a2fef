"""Solutions in hundreds of digits, and their sensitivities. It shares no code with the solver."""

import numpy as np
from flint import acb_mat, arb_mat, ctx
from oracles import EPS, identities_for_none

SAMPLES = 4


class Arithmetic:
    """Real or complex matrices of many digits."""

    def __init__(self, is_complex):
        self.matrix, self.plain = (acb_mat, complex) if is_complex else (arb_mat, float)

    def lift(self, a):
        return self.matrix(*a.shape, [self.plain(entry) for entry in a.ravel()])

    def lower(self, a):
        return np.array([self.plain(entry.mid()) for entry in a.entries()]).reshape(a.nrows(), a.ncols())

    def kron(self, a, b):
        """The matrix of X -> a X b, on the rows of X laid end to end."""
        left, right = a.tolist(), b.transpose().tolist()
        return self.matrix([[x * y for x in row for y in column] for row in left for column in right])

    def column(self, a):
        return self.matrix(a.nrows() * a.ncols(), 1, a.entries())


def solve_periodic(coefficients, e, star=None, tied=None, samples=SAMPLES):
    """The solution of A X B - C X' D = E for no star or T, and its sensitivity: the largest relative change of an
    unknown when each entry of the data moves by about eps, up or down. Without `samples` it is None.
    `tied` maps a coefficient's index to that of the one whose adjoint it is, up to its sign."""
    r, m, n = e.shape
    full = identities_for_none(coefficients, e.shape)
    field = Arithmetic(any(np.iscomplexobj(a) for a in (*full, e)))
    ctx.prec = 700 + 4 * r * min(3, max(m, n))
    lifted = [[field.lift(a) for a in stack] for stack in full]
    order = np.arange(m * n).reshape(m, n).T.ravel() if star else np.arange(m * n)
    closing = field.lift(np.eye(m * n)[order])
    solve = _cycle_solver(field, lifted, closing)
    x = solve([field.lift(a.reshape(-1, 1)) for a in e])
    unknowns = [field.matrix(m, n, column.entries()) for column in (*x, closing * x[0])]
    rng, changes = np.random.default_rng(0), []
    for _ in range(samples):
        signs = [
            rng.choice([-EPS, EPS], a.shape) * rng.uniform(0.7, 1.3, a.shape) * (given is not None)
            for a, given in zip((*full, e), (*coefficients, e), strict=True)
        ]
        for mirror, source in (tied or {}).items():
            signs[mirror] = signs[source].swapaxes(1, 2)
        moved = [[field.lift(a) for a in stack * sign] for stack, sign in zip((*full, e), signs, strict=True)]

        def effect(t, k, moved=moved):
            y = unknowns[k + t // 2]
            return moved[t][k] * y * lifted[t + 1][k] + lifted[t][k] * y * moved[t + 1][k]

        changes.append([field.column(moved[4][k] - effect(0, k) + effect(2, k)) for k in range(r)])
    solution = np.array([field.lower(a) for a in unknowns[:r]])
    moves = [np.array([field.lower(a).reshape(m, n) for a in solve(change)]) for change in changes]
    return solution, max((relative_error(None, solution, move) for move in moves), default=None)


def _cycle_solver(field, coefficients, closing):
    """For the columns of the e_k. A longer cycle is run as a recurrence, which needs the digits."""
    a, b, c, d = coefficients
    if len(a) == 1:
        inverse = _inverse(field.kron(a[0], b[0]) - field.kron(c[0], d[0]) * closing)
        return lambda e: [inverse * e[0]]
    try:
        steps = list(zip(a, b, map(_certain_inverse, c), map(_certain_inverse, d), strict=True))
    except ZeroDivisionError:
        return _whole_solver(list(map(field.kron, a, b)), list(map(field.kron, c, d)), closing)
    m, n = a[0].nrows(), b[0].nrows()
    left, right = field.lift(np.eye(m)), field.lift(np.eye(n))
    for a_k, b_k, c_inverse, d_inverse in steps:
        left, right = (c_inverse * (a_k * left)).mid(), (right * b_k * d_inverse).mid()
    around = _inverse(closing - field.kron(left, right))

    def run(x, e):
        found = [field.matrix(m, n, x.entries())]
        for (a_k, b_k, c_inverse, d_inverse), constant in zip(steps, e, strict=True):
            rest = a_k * found[-1] * b_k - field.matrix(m, n, constant.entries())
            found.append((c_inverse * rest * d_inverse).mid())
        return [field.column(y) for y in found]

    return lambda e: run(around * run(e[0] * 0, e)[-1], e)[:-1]


def _whole_solver(first, second, closing):
    """The same through one matrix for all equations, which allows singular terms."""
    r, size, matrix = len(first), closing.nrows(), type(closing)
    whole = matrix(r * size, r * size)
    for k, following in enumerate([*second[:-1], second[-1] * closing]):
        for i, j in np.ndindex(size, size):
            whole[k * size + i, k * size + j] = first[k][i, j]
            whole[k * size + i, (k + 1) % r * size + j] = -following[i, j]
    inverse = _inverse(whole)

    def solve(e):
        x = (inverse * matrix(r * size, 1, [value for column in e for value in column.entries()])).entries()
        return [matrix(size, 1, x[k * size : (k + 1) * size]) for k in range(r)]

    return solve


def _inverse(a):
    return a.solve(type(a)(np.eye(a.nrows(), dtype=int).tolist()), algorithm="approx")


def _certain_inverse(a):
    """Ball arithmetic refuses a singular matrix, whose pivot plain elimination may round to a tiny number."""
    return a.inv().mid()


def relative_error(x, exact, difference=None):
    """The largest over the unknowns, each beside its own size."""
    difference = x - exact if difference is None else difference
    sizes = abs(exact).max(axis=(1, 2), keepdims=True)
    if not np.isfinite(difference).all():
        return np.inf
    return float((np.linalg.norm(difference / sizes, axis=(1, 2)) / np.linalg.norm(exact / sizes, axis=(1, 2))).max())

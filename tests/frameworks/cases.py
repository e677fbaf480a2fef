"""Equations on which the derivatives are checked, and an oracle for their solutions."""

from itertools import chain

import exact
import models
import numpy as np
from flint import ctx
from oracles import STARS, draw

from starsylv import _native

NAMES = ["solve_sylvester", "solve_continuous_lyapunov", "solve_discrete_lyapunov"]
CASES = [*NAMES, *STARS]


def arguments(case, field, n=2, r=2):
    rng, eye = np.random.default_rng(0), np.eye(n)
    if case in NAMES:
        a, b, q = draw(rng, field, 3, n, n) / (4 * n**0.5)
        return {"solve_sylvester": [a + eye, b + eye, q], NAMES[1]: [a - eye, q], NAMES[2]: [a, q]}[case]
    a, b, c, d, e = draw(rng, field, 5, r, n, n) / (3 * n**0.5)
    return [a + 2 * eye, b + eye, c, d + eye, e]


def solver(module, case):
    return getattr(module, case) if case in NAMES else lambda *stacks: module.solve_periodic(*stacks, case)


def gramian_gradients():
    """Textbook models in single precision, each with the gradient of trace(X) in A, from hundreds of digits."""
    for model in list(chain(models.mechanical(), models.filters(True), models.filters(False)))[::5]:
        if model.a is None or not 1e-6 < abs(model.a).max() < 1e9:
            continue
        a, n = model.a.astype(np.float32).astype(float), len(model.a)
        field = exact.Arithmetic(False)
        ctx.prec = 700
        eye, lifted = np.eye(n), field.lift(a)
        one, turned, kron = field.lift(eye), lifted.transpose(), field.kron
        kronecker = kron(lifted, turned) - kron(one, one) if model.discrete else kron(lifted, one) + kron(one, turned)
        try:
            x, y = (
                field.matrix(n, n, m.solve(field.lift(-eye.reshape(-1, 1)), algorithm="approx").entries())
                for m in (kronecker, kronecker.transpose())
            )
        except ZeroDivisionError:  # rounding has moved a pole to the boundary
            continue
        gradient = 2 * field.lower(y * lifted * x if model.discrete else y * x)
        if abs(gradient).max() < 1e30 and abs(field.lower(x)).max() < 1e30:
            yield model.name, a, model.discrete, gradient


def gramian_trace(module, a, eye, discrete):
    return (module.solve_discrete_lyapunov(a, eye) if discrete else module.solve_continuous_lyapunov(a, -eye)).trace()


def count_schur_forms(monkeypatch):
    """A list that gets an entry for each factorization that is handed no Schur forms."""
    genuine, fresh = _native.FactoredCycle.__init__, []

    def factor(self, cycle, options, engine=None, forms=None):
        fresh.extend([1] * (forms is None))
        genuine(self, cycle, options, engine, forms)

    monkeypatch.setattr(_native.FactoredCycle, "__init__", factor)
    return fresh


RICCATI = ["solve_continuous_are", "solve_discrete_are", "solve_periodic_are"]


def riccati_arguments(name, field):
    """A, B, roots of Q and R, then E unless it is periodic, and S."""
    rng, period = np.random.default_rng(1), (2,) * (name == RICCATI[2])
    a, q, e = draw(rng, field, 3, *period, 3, 3) / 2
    b, s = draw(rng, field, 2, *period, 3, 2)
    return [a, b, q + 2 * np.eye(3), draw(rng, field, 2, 2) / 4 + np.eye(2), *[e / 3 + np.eye(3)] * (not period), s / 5]


def riccati_solver(module, name):
    def solve(a, b, q, r, *others):
        return tuple(getattr(module, name)(a, b, q @ q.conj().mT, r @ r.conj().mT, *others, full_output=True)[:2])

    return solve

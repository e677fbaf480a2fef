"""Equations on which the derivatives are checked, and an oracle for their solutions."""

import numpy as np
from oracles import STARS, draw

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

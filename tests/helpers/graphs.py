"""Random systems on random graphs, as equations and as plain operators."""

from dataclasses import dataclass

import numpy as np
from oracles import STARS, draw, kronecker, star_of, unitary

import starsylv as ss


@dataclass
class RandomSystem:
    unknowns: list
    shapes: list
    terms: list  # for each equation: (scalar, left, unknown, star, right)
    constants: list

    def apply(self, x):
        return [sum(s * a @ star_of(x[u], star) @ b for s, a, u, star, b in terms) for terms in self.terms]

    def matrix(self):
        return kronecker(self.apply, self.shapes)

    def equations(self):
        def write(scalar, left, u, star, right):
            x = self.unknowns[u]
            x = {None: x, "T": x.T, "H": x.H, "conj": x.conj()}[star]
            x = x if np.array_equal(left, np.eye(len(left))) else left @ x
            return scalar * (x if np.array_equal(right, np.eye(len(right))) else x @ right)

        sides = [[write(*term) for term in terms] for terms in self.terms]
        return [sum(side[1:], side[0]) == e for side, e in zip(sides, self.constants, strict=True)]


def random_system(seed):
    """Up to three components, each a cycle or a one-term equation with trees attached, shuffled."""
    rng = np.random.default_rng(seed)
    field, rhs_field = [(float, float), (complex, complex), (float, complex), (complex, float)][seed % 4]
    shapes, edges = [], []
    for _ in range(rng.integers(1, 4)):
        first, period, leaves = len(shapes), rng.integers(0, 4), rng.integers(0, 4)
        m, n = rng.integers(1, 4, 2)
        shapes += [(m, n)[:: rng.choice([-1, 1])] for _ in range(max(period, 1) + leaves)]
        edges += [(first + k, first + (k + 1) % period) for k in range(period)] or [(first,)]
        edges += [(u, rng.integers(first, u)) for u in range(first + max(period, 1), len(shapes))]
    terms, constants = [], []
    for edge in (edges[i] for i in rng.permutation(len(edges))):
        shape = shapes[edge[0]][:: rng.choice([-1, 1])]
        terms.append([])
        for u in rng.permutation(edge):
            star = rng.choice([s for s in STARS if star_of(np.empty(shapes[u]), s).shape == shape])
            left, right = (
                np.eye(k) if rng.random() < 0.3 else unitary(rng, field, k) * rng.uniform(0.5, 2, k) for k in shape
            )
            scalar = rng.uniform(0.5, 2) * np.sign(draw(rng, field, 1))[0]
            terms[-1].append((scalar, left, u, star, right))
        constants.append(draw(rng, rhs_field, *shape))
    return RandomSystem([ss.Unknown(f"X{u}") for u in range(len(shapes))], shapes, terms, constants)


def general_system(seed):
    """Any number of terms, with any stars and shapes. Most are square, and some of those singular."""
    rng = np.random.default_rng(seed)
    field, rhs_field = [(float, float), (complex, complex), (float, complex), (complex, float)][seed % 4]
    shapes = [tuple(rng.integers(1, 4, 2).tolist()) for _ in range(rng.integers(1, 5))]
    terms, constants = [], []
    for own in rng.permutation(len(shapes)):
        shape = shapes[own][:: rng.choice([-1, 1])] if rng.random() < 0.9 else tuple(rng.integers(1, 4, 2))
        reach = own + 1 if seed % 3 else len(shapes)  # then most are block triangular
        terms.append([])
        for place, u in enumerate([own, *rng.integers(0, reach, rng.integers(0, 4))]):
            fitting = [s for s in STARS if star_of(np.empty(shapes[u]), s).shape == shape]
            star = rng.choice(fitting if fitting and not place else STARS)
            rows, columns = star_of(np.empty(shapes[u]), star).shape
            left, right = (
                np.eye(*size) if size[0] == size[1] and rng.random() < 0.3 else draw(rng, field, *size)
                for size in ((shape[0], rows), (columns, shape[1]))
            )
            terms[-1].append((draw(rng, field, 1)[0], left, u, star, right))
        constants.append(draw(rng, rhs_field, *shape))
    return RandomSystem([ss.Unknown(f"X{u}") for u in range(len(shapes))], shapes, terms, constants)

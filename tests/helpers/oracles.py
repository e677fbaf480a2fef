"""Checks that share no code with the solver: dense Kronecker matrices, residuals and a Schur form verifier."""

import numpy as np
from scipy.optimize import linear_sum_assignment

EPS = np.finfo(float).eps
STARS = [None, "T", "H", "conj"]
ENGINES = ["native", "slicot"]


def star_of(x, star):
    return {None: x, "T": x.T, "H": x.conj().T, "conj": x.conj()}[star]


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def draw(rng, field, *shape):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if field is complex else 0)


def unitary(rng, field, n):
    return np.linalg.qr(draw(rng, field, n, n))[0]


def identities_for_none(coefficients, shape):
    r, m, n = shape
    return [
        np.array([np.eye(order) if stack is None or stack[k] is None else stack[k] for k in range(r)])
        for stack, order in zip(coefficients, (m, n, m, n), strict=True)
    ]


def apply_periodic(coefficients, x, star):
    a, b, c, d = identities_for_none(coefficients, x.shape)
    return a @ x @ b - c @ np.concatenate([x[1:], star_of(x[0], star)[None]]) @ d


def periodic_residual(coefficients, e, x, star):
    """The residual over |M| |X| + |E|, with a 2-norm bound for M."""
    a, b, c, d = (np.linalg.norm(s, 2, axis=(1, 2)) for s in identities_for_none(coefficients, x.shape))
    scale = (a * b + c * d).max() * np.linalg.norm(x) + np.linalg.norm(e)
    return np.linalg.norm(apply_periodic(coefficients, x, star) - e) / scale


def flatten(matrices):
    entries = np.concatenate([np.ravel(a) for a in matrices])
    return np.concatenate([entries.real, entries.imag])


def unflatten(vector, shapes):
    entries = vector[: len(vector) // 2] + 1j * vector[len(vector) // 2 :]
    pieces = np.split(entries, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def kronecker(operator, shapes):
    """The matrix of a real-linear operator on lists of complex matrices, over real and imaginary parts."""
    size = 2 * sum(int(np.prod(shape)) for shape in shapes)
    return np.array([flatten(operator(unflatten(unit, shapes))) for unit in np.eye(size)]).T


def periodic_kronecker(coefficients, shape, star):
    return kronecker(lambda x: [apply_periodic(coefficients, x[0], star)], [shape])


def rcond(matrix):
    values = np.linalg.svd(matrix, compute_uv=False)
    return values[-1] / values[0] if values[0] else 0.0


def paper_problem(rng, field, m, n, r):
    """The paper's random triangular systems: normal entries, with A and B shifted by sqrt(n) I."""
    a, c = np.triu(draw(rng, field, 2, r, m, m))
    b, d = np.tril(draw(rng, field, 2, r, n, n))
    shift = 1 if field is float else 2
    return (a + shift * m**0.5 * np.eye(m), b + shift * n**0.5 * np.eye(n), c, d), draw(rng, field, r, m, n)


def rotated(rng, field, coefficients, star):
    """An equivalent dense system, up to rounding."""
    a, b, c, d = coefficients
    r, m, n = len(a), a.shape[1], b.shape[1]
    q, z = (np.linalg.qr(draw(rng, field, r, m, m))[0] for _ in range(2))
    p, w = (np.linalg.qr(draw(rng, field, r, n, n))[0] for _ in range(2))
    z_end, w_end = (w[0], z[0]) if star in ("T", "H") else (z[0], w[0])
    z_next, w_next = np.array([*z[1:], star_of(z_end, star)]), np.array([*w[1:], star_of(w_end, star)])
    return q @ a @ z, w @ b @ p, q @ c @ z_next, w_next @ d @ p


def schur_ratios(factors, signs, t, z):
    """Asserts the shape of a periodic Schur form. Returns its residual and orthogonality over n * ulp."""
    count, n, _ = t.shape
    assert not np.tril(t, -2).any()
    subdiagonals = np.diagonal(t, -1, 1, 2) != 0
    assert subdiagonals.any(axis=1).sum() <= (0 if np.iscomplexobj(t) else 1)
    assert not (subdiagonals[:, 1:] & subdiagonals[:, :-1]).any()
    k = np.arange(count)
    rows, columns = z[(k + (np.asarray(signs) < 0)) % count], z[(k + (np.asarray(signs) > 0)) % count]
    size = abs(factors).max(axis=(1, 2), keepdims=True)
    size[size == 0] = 1
    defects = np.linalg.norm(adjoint(rows) @ (factors / size) @ columns - t / size, axis=(1, 2))
    residual = (defects / np.linalg.norm(factors / size, axis=(1, 2)).clip(1)).max()
    orthogonality = np.linalg.norm(adjoint(z) @ z - np.eye(n), 1, axis=(1, 2)).max()
    return residual / (n * EPS), orthogonality / (n * EPS)


def assert_schur_form(factors, signs, t, z, limit=20):
    ratios = schur_ratios(np.asarray(factors), signs, t, z)
    assert all(ratio < limit for ratio in ratios), ratios


def assert_same_values(found, expected, rtol):
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    errors = abs(found[:, None] - expected) / abs(expected)
    assert errors[linear_sum_assignment(errors)].max() < rtol

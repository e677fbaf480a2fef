"""Verdicts on and beside the boundaries of the theorems, against the dense Kronecker matrix."""

import warnings

import exact
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from oracles import (
    STARS,
    adjoint,
    apply_periodic,
    assert_same_values,
    draw,
    periodic_kronecker,
    rcond,
    rotated,
    star_of,
)

import starsylv as ss

X, Y = ss.Unknown("X"), ss.Unknown("Y")
INF, UNDEFINED = np.inf, np.nan
fields = pytest.mark.parametrize("field", [float, complex])
stars = pytest.mark.parametrize("star", STARS)

# The leading eigenvalues, as functions of the distance h from the boundary: (left, right), or the one spectrum.
BOUNDARIES = {
    "shared": lambda h, z: ([z], [z * (1 + h)]),
    "opposite": lambda h, z: ([z], [-z * (1 + h)]),
    "shared zero": lambda h, z: ([0], [h]),
    "shared infinity": lambda h, z: ([INF], [1 / h if h else INF]),
    "zero and infinity": lambda h, z: ([0], [INF]),
    "irregular left": lambda h, z: ([UNDEFINED], [z]),
    "irregular right": lambda h, z: ([z], [UNDEFINED]),
    "jordan": lambda h, z: ([z, z, z], [z + h]),
}
STAR_BOUNDARIES = {
    "one": lambda h, z: [1 + h],
    "minus one": lambda h, z: [-1 + h],
    "minus one twice": lambda h, z: [-1, -1 + h],
    "unit circle": lambda h, z: [z / abs(z) * (1 + h)],
    "reciprocals": lambda h, z: [z, (1 + h) / z],
    "conjugate reciprocals": lambda h, z: [z, (1 + h) / np.conj(z)],
    "zero and infinity": lambda h, z: [h, INF],
    "zero twice": lambda h, z: [0, h],
    "infinity twice": lambda h, z: [INF, INF],
    "irregular": lambda h, z: [UNDEFINED],
    "jordan": lambda h, z: [z, z, z, (1 + h) / z],
}


def chain(rng, field, values, length, n=4):
    """Upper triangular numerators and denominators whose product has the given leading eigenvalues."""
    top, bottom = 0.5 * np.triu(draw(rng, field, 2, length, n, n), 1)
    diagonals = 2.0 ** rng.integers(-1, 2, (2, length, n)).astype(field)
    others = 3 + 2 * np.arange(n - len(values)) + rng.random(n - len(values))  # apart, so that none is nearly multiple
    for i, value in enumerate([*values, *others]):
        k, j = rng.integers(length, size=2)
        if np.isfinite(value):
            diagonals[0, k, i] *= value * diagonals[1, :, i].prod() / diagonals[0, :, i].prod()
        else:
            diagonals[1, j, i] = 0
            diagonals[0, k, i] *= np.isinf(value)
    return top + diagonals[0][:, :, None] * np.eye(n), bottom + diagonals[1][:, :, None] * np.eye(n)


def boundary_system(rng, field, star, case, h, r):
    z = 0.5 if field is float else 0.3 + 0.4j
    if star in ("T", "H"):
        top, bottom = chain(rng, field, STAR_BOUNDARIES[case](h, z), 2 * r)
        b, d = (np.array([star_of(x, star) for x in stack[r:]]) for stack in (top, bottom))
        return top[:r], b, bottom[:r], d
    left, right = BOUNDARIES[case](h, z)
    (a, c), (d, b) = chain(rng, field, left, r), chain(rng, field, right, r)
    return a, b.swapaxes(1, 2), c, d.swapaxes(1, 2)


def exact_solution(coefficients, e, star):
    """A conjugate closes the cycle after twice the period."""
    if star in (None, "T"):
        return exact.solve_periodic(coefficients, e, star)[0]
    data = [*coefficients, e]
    mirrored = [adjoint(data[k]) for k in (1, 0, 3, 2, 4)] if star == "H" else np.conj(data)
    *doubled, constants = np.concatenate([data, mirrored], axis=1)
    return exact.solve_periodic(doubled, constants)[0][: len(e)]


def outcome(coefficients, e, star, verified=False, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            x = ss.solve_periodic(*coefficients, e, star, **options)
        except ss.SingularSystemError:
            return "singular"
        except np.linalg.LinAlgError as error:
            if "MB03BZ did not converge" not in str(error):
                raise
            return "refused"
    if verified and not caught and e.any():
        assert exact.relative_error(x, exact_solution(coefficients, e, star)) < 1e-4
    return "warning" if caught else "fine"


def is_solved_as_stored(e, coefficients, star, engine):
    """Rotating a singular system rounds it to one that is not. It may be solved rightly, with no digit promised."""
    with pytest.warns(scipy.linalg.LinAlgWarning, match="only about 0 digits"):
        x = ss.solve_periodic(*coefficients, e, star, schur=engine)
    return exact.relative_error(x, exact_solution(coefficients, e, star)) < 1e-10


def equilibrated_rcond(coefficients, star):
    """A verdict must not depend on the scale of an equation, so each is given the norm 1."""
    r, n, _ = coefficients[0].shape
    rows = periodic_kronecker(coefficients, (r, n, n), star).reshape(2, r, n * n, -1).swapaxes(0, 1)
    equations = rows.reshape(r, 2 * n * n, -1)
    return rcond(np.concatenate([equation / np.linalg.norm(equation, 2) for equation in equations]))


def allowed_outcomes(true_rcond):
    """A normwise condition number limits how harsh a verdict may be. Structure can make it milder."""
    limits = {"singular": 3e-14, "warning": 3e-11, "fine": 1}
    return {name for name, limit in limits.items() if true_rcond <= limit}


CASES = [(star, case) for star in STARS for case in (STAR_BOUNDARIES if star in ("T", "H") else BOUNDARIES)]


@fields
@pytest.mark.parametrize(("star", "case"), CASES)
@pytest.mark.parametrize("r", [1, 2, 3])
def test_verdicts_agree_with_kronecker(field, star, case, r):
    rng = np.random.default_rng(r)
    for h in (0, 1e-11, 1e-6, 0.25):
        triangular = boundary_system(rng, field, star, case, h, r)
        dense = rotated(rng, field, triangular, star)
        true_rcond = equilibrated_rcond(triangular, star)
        allowed = {"singular"} if h == 0 and true_rcond < 1e-15 else allowed_outcomes(true_rcond)
        verified = true_rcond < 1e-10 and "fine" in allowed
        for e in (np.zeros((r, 4, 4)), draw(rng, field, r, 4, 4)):
            assert outcome(triangular, e, star, verified, triangular=True) in allowed
            found = {engine: outcome(dense, e, star, verified, schur=engine) for engine in ("auto", "slicot")}
            # MB03BZ often fails on a multiple eigenvalue. It may say so, but never give a wrong verdict.
            multiple = case == "jordan" or case.endswith("twice")
            for engine, verdict in found.items():
                if verdict not in allowed | ({"refused"} if multiple and engine == "slicot" else set()):
                    assert verdict == "warning"
                    assert is_solved_as_stored(draw(rng, field, r, 4, 4), dense, star, engine)
        report = ss.analyze_periodic(*dense, star)
        reported = "singular" if not report.nonsingular else "warning" if report.ill_conditioned else "fine"
        assert reported in {found["auto"], *allowed}


@fields
@pytest.mark.parametrize(("star", "case"), [(star, case) for star, case in CASES if case != "jordan"])
@pytest.mark.parametrize("r", [1, 2, 3])
def test_pencils_agree_with_the_product_form(field, star, case, r):
    rng = np.random.default_rng(r)
    for h in (0, 0.25):
        coefficients = boundary_system(rng, field, star, case, h, r)
        assert pencil_verdict(coefficients, star, r) == ss.analyze_periodic(*coefficients, star).nonsingular


def pencil_verdict(coefficients, star, r):
    """The theorems, with distances in the chordal metric. Roots of zero and infinity split widely."""
    spectra = []
    for m, n in ss.pencils(*coefficients, star):
        if rcond(m - (0.73 + 0.41j) * n) < 1e-14:
            return False
        pair = scipy.linalg.eigvals(m, n, homogeneous_eigvals=True)
        pair = pair / np.linalg.norm(pair, axis=0)
        spectra.append(np.where(abs(pair) < 0.02, 0, pair))
    first, second = spectra[0], spectra[-1]
    if len(spectra) == 1:
        second = first[::-1].conj() if star == "H" else first[::-1]
    touching = abs(np.outer(first[0], second[1]) - np.outer(first[1], second[0])) < 1e-6
    if star == "T":
        roots = abs(first[0] ** (2 * r) - first[1] ** (2 * r)) < 1e-6
        return roots.sum() <= 2 * r and not touching[~roots][:, ~roots].any()
    return not touching.any()


@fields
@stars
def test_reported_spectra_are_those_of_the_formal_products(field, star):
    a, b, c, d = draw(np.random.default_rng(1), field, 4, 2, 5, 5)
    alpha = 2 if field is float else 1 + 2j
    closing = {None: X, "T": X.T, "H": X.H, "conj": X.conj()}[star]
    equations = [alpha * a[0] @ X @ b[0] - c[0] @ Y @ d[0] == 0, a[1] @ Y @ b[1] - 3 * (c[1] @ closing @ d[1]) == 0]
    a[0] *= alpha
    d[1] *= 3
    inv = np.linalg.inv
    left, right = inv(c[1]) @ a[1] @ inv(c[0]) @ a[0], d[1] @ inv(b[1]) @ d[0] @ inv(b[0])
    if star in ("T", "H"):
        b, d = ([star_of(x, star) for x in stack] for stack in (b, d))
        products = [inv(d[1]) @ b[1] @ inv(d[0]) @ b[0] @ left]
    else:
        products = [p.conj() @ p if star else p for p in (left, right)]
    (component,) = ss.analyze(equations).components
    assert (component.cycle, component.star) == (("X", "Y"), star)
    for spectrum, product in zip(component.spectra, products, strict=True):
        assert_same_values(spectrum.values, np.linalg.eigvals(product), 1e-8)


@fields
@pytest.mark.parametrize("n", [2, 5, 20, 60, 150])
def test_singularity_hidden_by_rounding(field, n):
    rng = np.random.default_rng(n)
    for order in {1, 2, min(n, 5)}:
        core = np.diag(np.r_[[0.5] * order, rng.uniform(1, 2, n - order)]) + np.diag(np.arange(1, n) < order, 1)
        other = np.diag(np.r_[0.5, -rng.uniform(1, 2, n - 1)])
        eye = np.eye(n)[None]
        coefficients = rotated(rng, field, (core[None], eye, eye, other[None]), None)
        assert outcome(coefficients, np.zeros((1, n, n)), None) == "singular"


@fields
@stars
def test_non_normal_triangular_system_with_a_consistent_right_hand_side(field, star):
    a = (np.eye(45) - 2 * np.eye(45, k=1)).astype(field)[None]
    e = a @ np.ones((45, 45)) - 1e-3
    assert outcome((a, None, 1e-3 * np.eye(45)[None], None), e, star, triangular=True) != "fine"


@pytest.mark.parametrize("star", [None, "T"])
@pytest.mark.parametrize(("order", "n"), [(16, 16), (25, 25), (60, 60), (30, 100), (150, 150)])
@pytest.mark.parametrize("triangular", [False, True])
def test_two_jordan_blocks_with_distant_eigenvalues(star, order, n, triangular):
    """Neither side alone is ill-conditioned. Together, errors grow by 2 / gap over each of 2 * order steps."""
    gap = 2 * 1e-15 ** (1 / (2 * order - 1))
    chain = np.diag(np.arange(1.0, n) < order, 1)
    a = np.diag(np.where(np.arange(n) < order, 0.0, 9.0)) + chain
    d = np.diag(np.where(np.arange(n) < order, gap, -9.0)) - chain.T
    coefficients = (a[None], None, None, d[None])
    if star:  # two blocks of the unknown then satisfy A X_12 = X_21^T + ... and X_21 = D^T X_12^T + ...
        a, c = scipy.linalg.block_diag(a, np.eye(n)), scipy.linalg.block_diag(np.eye(n), d.T)
        coefficients = (a[None], None, c[None], None)
    e = apply_periodic(coefficients, draw(np.random.default_rng(0), float, 1, len(a), len(a)), star)
    assert outcome(coefficients, e, star, triangular=triangular) != "fine"


@pytest.mark.parametrize(
    ("equation", "reason"),
    [
        (X @ np.diag([-2.0, 5]) + np.diag([2.0, 3]) @ X == 0, "equation 1 in X is singular.*share the eigenvalue 2$"),
        (np.diag([2.0, 0.5]) @ X - X.T == 0, "eigenvalues (2 and 0.5|0.5 and 2), which are reciprocals"),
        (np.diag([2.0, 1]) @ X - X.T == 0, "eigenvalue 1, which is 1"),
        (X + X.T == np.eye(2), "eigenvalue -1 more than once"),
        (np.diag([2, 1j]) @ X - X.H == 0, r"eigenvalue 0\+1j, which is on the unit circle"),
        (np.diag([2j, 0.5j]) @ X - X.H == 0, "conjugate reciprocals"),
        (np.diag([0.0, 1]) @ X - np.diag([0.0, 2]) @ X == np.eye(2), "irregular"),
        (X + X.conj() == [[1.0]], "twice round the cycle"),
    ],
)
def test_reasons(equation, reason):
    with pytest.raises(ss.SingularSystemError, match=reason) as caught:
        ss.solve(equation)
    assert ss.analyze(equation).reason.split("): ")[1] == str(caught.value).split("): ")[1]


def test_report_prints_and_plots():
    plt.switch_backend("agg")
    a = np.diag([2.0, 0.5, 0])
    report = ss.analyze([Y - a @ X.H == 0, a @ X - X.T == 0])
    (component,) = report.components
    assert (component.cycle, component.eliminated, component.equations) == (("X",), ("Y",), (0, 1))
    assert sorted(component.spectra[0].values[list(component.nearest)].real) == [0.5, 2]
    for text in ("The system is singular", "X -> X.T", "eliminated:     Y", "2, 0.5, 0", "reciprocals"):
        assert text in str(report)
    figure = report.plot()
    (marked,) = (line for line in figure.axes[0].lines if line.get_label() == "offending pair")
    assert np.allclose(abs(marked.get_ydata()), np.log10(2))
    assert ss.analyze(a @ X - 3 * X @ np.eye(2) == 0).plot().axes[0].get_title() == "X: nonsingular"
    assert ss.analyze(X == a).plot().axes[0].texts
    plt.close("all")

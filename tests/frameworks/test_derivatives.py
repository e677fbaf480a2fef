"""Derivatives of the nonlinear equations in both frameworks, against differences in high precision."""

import itertools
import sys
from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import torch
from cases import RICCATI, riccati_arguments
from economies import economy
from programs import ROOT, run

import starsylv as ss
import starsylv.jax as sj
import starsylv.torch as st

jax.config.update("jax_enable_x64", True)
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
FRAMEWORKS = {
    "jax": SimpleNamespace(ours=sj, array=jnp.asarray, modes=(jax.jacfwd, jax.jacrev), compile=jax.jit),
    "torch": SimpleNamespace(
        ours=st, array=torch.tensor, modes=(torch.func.jacfwd, torch.func.jacrev), compile=lambda f: f
    ),
}
frameworks = pytest.mark.parametrize("framework", FRAMEWORKS.values(), ids=FRAMEWORKS)


def line(case):
    """The arguments of a solver, and a direction for each."""
    rng = np.random.default_rng(3)
    n, m = (3, 4) if case == "cheap" else (2, 1)
    a, b, q, r = (rng.standard_normal((2, *shape)) for shape in ((n, n), (n, m), (n, n), (m, m)))
    q, r = q @ q.mT + np.eye(n), (r @ r.mT + np.eye(m)) * (1e-12 if case == "cheap" else 1)
    if case == "quadratic":
        return [np.array([given, rng.standard_normal((3, 3)) / 9]) for given in economy(2, 3)]
    if case == "cheap":  # so that X hardly moves
        q[1] = 0
    return [a / 3, q] if case == "Stein" else [a, b, q, r]


def outputs(module, case, given):
    if case == "quadratic":
        return [module.solve_quadratic(*given)]
    if case == "Stein":
        return [module.solve_discrete_lyapunov(*given)]
    solver = module.solve_continuous_are if case == "continuous" else module.solve_discrete_are
    return list(solver(*given, full_output=True)[:2])


def precise_outputs(case, t):
    """Newton's method from the solution at t = 0, with the derivative there by differences."""
    given = [mpmath.matrix(start.tolist()) + t * mpmath.matrix(slope.tolist()) for start, slope in line(case)]

    def gain(x):
        a, b, _, r = given
        return r**-1 * b.T * x if case == "continuous" else (r + b.T * x * b) ** -1 * b.T * x * a

    def residual(x):
        if case == "quadratic":
            return (given[0] * x + given[1]) * x + given[2]
        if case == "Stein":
            return given[0] * x * given[0].T - x + given[1]
        a, b, q, _ = given
        return a.T * x + x * (a - b * gain(x)) + q if case == "continuous" else a.T * x * (a - b * gain(x)) - x + q

    start = outputs(ss, case, [pair[0] for pair in line(case)])[0]

    def as_matrix(entries):
        return mpmath.matrix(np.reshape(list(entries), start.shape).tolist())

    x = as_matrix(mpmath.findroot(lambda *entries: list(residual(as_matrix(entries))), start.ravel().tolist()))
    return [x] if case in ("quadratic", "Stein") else [x, gain(x)]


@cache
def precise_derivatives(case):
    with mpmath.workdps(120):
        h = mpmath.mpf(10) ** -30
        triples = zip(*(precise_outputs(case, t) for t in (-h, 0, h)), strict=True)
        both = [((after - before) / (2 * h), (after - 2 * x + before) / h**2) for before, x, after in triples]
        return [[np.array(d.tolist(), float) for d in order] for order in zip(*both, strict=True)]


@frameworks
@pytest.mark.parametrize("case", ["Stein", "continuous", "discrete", "cheap", "quadratic"])
def test_two_orders_in_all_nestings(framework, case):
    pairs, zero = [framework.array(pair) for pair in line(case)], framework.array(np.zeros(()))

    def function(t):
        return outputs(framework.ours, case, [pair[0] + t * pair[1] for pair in pairs])

    first, second = precise_derivatives(case)
    nestings = [outer(inner(function)) for outer, inner in itertools.product(framework.modes, repeat=2)]
    for derivative, expected in [(mode(function), first) for mode in framework.modes] + [(f, second) for f in nestings]:
        for found, truth in zip(framework.compile(derivative)(zero), expected, strict=True):
            assert abs(np.asarray(found) - truth).max() < 1e-11 * abs(truth).max()


@frameworks
@pytest.mark.parametrize("name", RICCATI)
def test_a_filter(framework, name):
    a, b, q, r, *others = riccati_arguments(name, complex)
    given = a, b.mT.copy(), q @ q.conj().mT, r @ r.conj().mT, *others
    expected = getattr(ss, name)(*given, dual=True, full_output=True)

    def solve(*arrays):
        return getattr(framework.ours, name)(*arrays, dual=True, full_output=True)

    for function in (solve, framework.compile(solve)):
        found = function(*map(framework.array, given))
        assert np.allclose(found.X, expected.X)
        assert np.allclose(found.gain, expected.gain)
        assert np.allclose(np.sort_complex(np.asarray(found.poles)), np.sort_complex(expected.poles))
    with pytest.raises(ss.StabilityError, match="C cannot see"):
        getattr(framework.ours, name)(2.0, 0.0, 1.0, 1.0, dual=True)


@frameworks
def test_eager_refusals_and_full_output(framework):
    with pytest.raises(ss.StabilityError, match="unstable"):
        framework.ours.solve_discrete_lyapunov(2.0, 1.0, stable=True)
    with pytest.raises(ss.StabilityError, match="indeterminate"):
        framework.ours.solve_quadratic(1.0, -0.75, 0.125)
    model = economy(5, 4, complex)
    expected = ss.solve_quadratic(*model, full_output=True)
    solve = framework.compile(lambda *given: framework.ours.solve_quadratic(*given, full_output=True))
    assert all(map(np.allclose, map(np.asarray, solve(*map(framework.array, model))), expected))


@pytest.mark.parametrize(
    ("function", "draws"),
    [
        (lambda ours, t: ours.solve_continuous_are(0.0, 1.0, 1.0, t), [1.0, 0.0, 2.0]),
        (lambda ours, t: ours.solve_discrete_lyapunov(t, 1.0, stable=True), [0.5, 2.0, -0.5]),
        (lambda ours, t: ours.solve_continuous_lyapunov(t, 1.0, stable=True), [-0.5, 2.0, -1.0]),
        (lambda ours, t: ours.solve_quadratic(1.0, t, 0.125), [-2.0, -0.75, 3.0]),
    ],
)
def test_a_failed_draw_is_nan_alone(function, draws):
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda t: function(sj, t).sum())))(jnp.array(draws))
    t = torch.tensor(draws, dtype=torch.float64, requires_grad=True)
    values = torch.compile(lambda t: function(st, t[:, None, None]), backend="aot_eager")(t).ravel()
    slopes = torch.autograd.grad(values.sum(), t)[0]
    assert np.allclose(found, [values.detach(), slopes], equal_nan=True)
    assert np.isnan(found).tolist() == [[False, True, False]] * 2


def test_the_gain_of_cheap_inputs_in_single_precision():
    def gain(a):
        b, r = jnp.ones((1, 2), np.float32), np.float32(1e-8) * jnp.eye(2, dtype=np.float32)
        return sj.solve_discrete_are(a, b, np.float32(1), r, full_output=True).gain[0, 0]

    for function in (jax.value_and_grad(gain), jax.jit(jax.value_and_grad(gain))):
        found = function(np.float32(0.9))
        assert found[0].dtype == np.float32
        assert np.allclose(found, [0.45, 0.5], rtol=1e-6)


def test_example_finds_its_parameters(tmp_path):
    *_, slope, persistence = run(sys.executable, ROOT / "examples/estimation.py", cwd=tmp_path).splitlines()
    for text in (slope, persistence):
        estimate, truth = (float(word) for word in text.split()[-3::2])
        assert estimate == pytest.approx(truth, rel=0.1)

"""The blocked back substitution, against the paper's Algorithm 2 and the Kronecker form."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import EPS, STARS, draw, flatten, paper_problem, periodic_kronecker, periodic_residual
from sweep import grcar

import starsylv as ss
from starsylv import _native
from starsylv._stars import parse_star

fields = pytest.mark.parametrize("field", [float, complex])
stars = pytest.mark.parametrize("star", STARS)


@fields
@stars
@pytest.mark.parametrize("r", [1, 2, 3])
def test_algorithm_2_solves_the_kronecker_system(field, star, r):
    coefficients, e = paper_problem(np.random.default_rng(r), field, 4, 4, r)
    x = _native.solve_by_entries(*coefficients, e, parse_star(star))
    expected = np.linalg.solve(periodic_kronecker(coefficients, e.shape, star), flatten([e]))
    assert np.allclose(flatten([x]), expected, rtol=0, atol=1e-11 * abs(expected).max())


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(
    field=st.sampled_from([float, complex]),
    star=st.sampled_from(STARS),
    sizes=st.tuples(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 2, 3, 4, 7, 20, 48, 64, 77])),
    tile=st.integers(0, 12),
    leaf=st.sampled_from([0, 1, 2, 3, 5, 8, 32]),
    isa=st.integers(0, 2),
    triangular=st.booleans(),
    identities=st.tuples(*[st.booleans()] * 2),
)
def test_every_blocking_agrees_with_algorithm_2(field, star, sizes, tile, leaf, isa, triangular, identities):
    m, n, r = sizes
    n = m if star in ("T", "H") else n
    (a, b, c, d), e = paper_problem(np.random.default_rng(sizes), field, m, n, r)
    a, b = a + 4 * np.eye(m), b + 4 * np.eye(n)
    for stack, identity in zip((c, d), identities, strict=True):
        if identity:
            stack[-1] = np.eye(stack.shape[1])
    cycle = _native.Cycle(a, b, c, d, None, parse_star(star), e.shape, triangular)
    solved = _native.solve(cycle, e, blocks=_native.tuning(tile=tile, leaf=leaf, isa=isa))
    x, status = solved.x, solved.status
    expected = _native.solve_by_entries(a, b, c, d, e, cycle.star)
    assert status == 0
    assert abs(x - expected).max() < 1e-11 * abs(expected).max()


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(
    star=st.sampled_from([None, "T"]),
    sizes=st.tuples(st.integers(2, 40), st.integers(2, 40), st.integers(1, 4)),
    tile=st.integers(0, 12),
    leaf=st.sampled_from([0, 1, 2, 3, 5, 8, 32]),
    isa=st.integers(0, 2),
    absent=st.sets(st.integers(0, 3), max_size=2),
)
def test_every_blocking_with_real_2x2_blocks(star, sizes, tile, leaf, isa, absent):
    m, n, r = sizes
    n = m if star else n
    rng = np.random.default_rng(sizes)
    coefficients = [None if i in absent else draw(rng, float, r, k, k) for i, k in enumerate((m, n, m, n))]
    e = draw(rng, float, r, m, n)
    cycle = _native.Cycle(*coefficients, None, parse_star(star), e.shape)
    solved = _native.solve(cycle, e, blocks=_native.tuning(tile=tile, leaf=leaf, isa=isa))
    x, status = solved.x, solved.status
    assert status == 0
    assert periodic_residual(coefficients, e, x, star) < 20 * EPS


@pytest.mark.parametrize("isa", [0, 1, 2])
def test_graded_cycles_of_2x2_blocks_on_every_instruction_set(isa):
    """A system in doubt scales its cycles. Those of a Grcar matrix contract in both directions, lane by lane."""
    a, e = grcar(60)[None], np.eye(60)[None]
    cycle = _native.Cycle(a, None, None, -a.mT, None, parse_star(None), e.shape)
    solved = _native.solve(cycle, e, blocks=_native.tuning(isa=isa))
    assert solved.status == 0
    assert periodic_residual([a, None, None, -a.mT], e, solved.x, None) < 20 * EPS


@pytest.mark.parametrize("isa", [0, 1, 2])
@pytest.mark.parametrize(("field", "star"), [(float, None), (float, "T"), (complex, "T"), (complex, "H")])
def test_tiles_larger_than_the_packed_blocks_of_a_product(isa, field, star):
    n = 571 if field is float else 301
    coefficients, e = paper_problem(np.random.default_rng(isa), field, n, n, 1)
    cycle = _native.Cycle(*coefficients, None, parse_star(star), e.shape, True)
    solved = _native.solve(cycle, e, blocks=_native.tuning(tile=n // 2 - 3, isa=isa))
    x, status = solved.x, solved.status
    assert status == 0
    assert periodic_residual(coefficients, e, x, star) < 2 * EPS


@fields
@stars
@pytest.mark.parametrize(("n", "r"), [(300, 2), (8, 3000), (17, 200)])
def test_residual_at_rounding_level(field, star, n, r):
    coefficients, e = paper_problem(np.random.default_rng(n), field, n, n, r)
    x = ss.solve_periodic(*coefficients, e, star, triangular=True)
    assert x.dtype == field
    assert periodic_residual(coefficients, e, x, star) < 2 * EPS


@pytest.mark.parametrize("which", range(4))
@pytest.mark.parametrize("stray", [1e-300, 1e-300j])
def test_other_triangle_must_be_zero(which, stray):
    coefficients, e = paper_problem(np.random.default_rng(0), type(stray), 3, 3, 2)
    coefficients[which][(1, 0, 2) if which % 2 else (1, 2, 0)] = stray
    with pytest.raises(ValueError, match=rf"{'ABCD'[which]}\[1\] \(equation 2\) must be (upper|lower) triangular"):
        ss.solve_periodic(*coefficients, e, triangular=True)


MEMORY_PROBE = """
import re, numpy as np, starsylv as ss
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
n, r = 1024, 3
a, b, c, d, e = np.ones((5, r, n, n))
for i in range(n):
    a[:, i, :i] = c[:, i, :i] = b[:, :i, i] = d[:, :i, i] = 0
    a[:, i, i] = b[:, i, i] = n
before = peak()
ss.solve_periodic(a, b, c, d, e, "T", triangular=True)
print((peak() - before) / (8 * r * n * n))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_beyond_the_inputs():
    used = float(subprocess.run([sys.executable, "-c", MEMORY_PROBE], capture_output=True, check=True).stdout)
    assert 0.9 < used <= 3

import mpmath
import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from oracles import ENGINES, assert_same_values, assert_schur_form, draw, schur_ratios
from products import KINDS, PATHS, decompose, physical_product, random_product, rotate, sweep
from programs import carex_file

import starsylv as ss
from starsylv import _native

fields = pytest.mark.parametrize("field", [float, complex])
paths = pytest.mark.parametrize("path", PATHS)


def check(factors, signs, field, path):
    factors = np.array(factors, dtype=field)
    t, z = decompose(factors, signs, PATHS[path])
    assert_schur_form(factors, signs, t, z)
    return ss.PeriodicSchur(t, z, np.array(signs, np.intc))


def explicit_eigenvalues(factors, signs):
    matrices = [np.linalg.matrix_power(f, int(sign)) for f, sign in zip(factors, signs, strict=True)]
    return np.linalg.eigvals(np.linalg.multi_dot([*matrices, np.eye(len(factors[0]))]))


@fields
@pytest.mark.parametrize("schur", ENGINES)
@pytest.mark.parametrize("signs", [[1], [-1], [1, -1], [-1, 1, 1], [-1, -1, -1], [-1, -1, 1, -1, 1]])
@pytest.mark.parametrize("n", [1, 2, 3, 9])
def test_form_and_eigenvalues(field, schur, signs, n):
    factors = draw(np.random.default_rng(n), field, len(signs), n, n)
    form = ss.periodic_schur(factors, signs, schur=schur)
    assert form.T.dtype == form.Z.dtype == (complex if schur == "slicot" else field)
    assert_schur_form(factors, signs, form.T, form.Z)
    assert_same_values(form.eigenvalues, explicit_eigenvalues(factors, signs), 1e-8)


@fields
@pytest.mark.parametrize("isa", [0, 1, 2])
@pytest.mark.parametrize(("n", "signs"), [(90, [1, -1, -1, 1]), (128, [1, 1]), (201, [-1, 1, 1]), (410, [1, -1])])
def test_tuned_blocked_path_on_every_instruction_set(field, isa, n, signs):
    factors = draw(np.random.default_rng(n), field, len(signs), n, n)
    assert_schur_form(factors, signs, *decompose(factors, signs, _native.tuning(isa=isa)), limit=5)


@fields
@pytest.mark.parametrize("kind", KINDS)
def test_large_structured_factors(field, kind):
    rng = np.random.default_rng(1)
    signs = [1, -1, 1]
    factors = [KINDS[kind](rng, field, 110), KINDS["unitary"](rng, field, 110), KINDS[kind](rng, field, 110)]
    check(factors, signs, field, "default")
    check(rotate(rng, field, factors[1:] + factors[:1], signs), signs, field, "default")


@fields
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("signs", "triangular"),
    [
        ([1], []),
        ([1, 1, 1], []),
        ([1, 1, 1, 1], [0, 2]),
        ([1, -1, -1, 1, 1, -1], []),
        ([1, 1, -1, 1, -1], [1, 2, 3]),
        ([-1, -1, -1], [1]),
    ],
)
def test_reduction_of_full_and_triangular_factors(field, threads, signs, triangular):
    factors = draw(np.random.default_rng(3), field, len(signs), 131, 131)
    factors[triangular] = np.triu(factors[triangular])
    with threadpoolctl.threadpool_limits(threads):
        assert_schur_form(factors, signs, *decompose(factors, signs, PATHS["default"]), limit=5)


@fields
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("n", "bulges"), [(9, 16), (33, 1), (64, 3), (97, 16), (140, 0)])
def test_chains_of_zero_shifts_find_graded_eigenvalues(field, threads, n, bulges):
    """Their moduli span 100 bits: too many for implicit shifts, and too few for one zero shift to part them."""
    rng, signs = np.random.default_rng(n), np.array([1, -1, 1, 1, -1] * 4)
    sizes = 2.0 ** np.linspace(2.5, -2.5, n)
    triangles = [np.diag(sizes**sign) + np.triu(draw(rng, field, n, n), 1) / (20 * n) for sign in signs]
    factors, blocks = rotate(rng, field, triangles, signs), _native.tuning(crossover=5, bulges=bulges, team=16)
    with threadpoolctl.threadpool_limits(threads):
        t, z = decompose(factors, signs, blocks)
        alone = _native.product_eigenvalues(factors, signs.astype(np.intc), factors.dtype, blocks=blocks)
    assert_schur_form(factors, signs, t, z, limit=5)
    for found in (ss.PeriodicSchur(t, z, signs.astype(np.intc)).eigenvalues, alone.values):
        assert_same_values(found, sizes ** len(signs), 1e-11)


def ratios_near_a_swap(field, isa, cosine, seed):
    n, signs = 120, [1, -1, 1]
    factors = cosine * draw(np.random.default_rng(seed), field, 3, n, n)
    factors[0] += np.eye(n)[::-1]
    factors[1:] = np.triu(factors[1:]) + np.eye(n)
    return schur_ratios(factors, signs, *decompose(factors, signs, _native.tuning(isa=isa)))


@fields
@pytest.mark.parametrize("isa", [0, 1, 2])
@pytest.mark.parametrize("cosine", [1e-2, 1e-3, 2e-4, 1e-5, 1e-60, 1e-200, 0])
def test_rotations_that_nearly_swap(field, isa, cosine):
    """Scaled rotations divide by their cosines. These take the scales to the end of their range, and beyond."""
    assert all(ratio < 5 for ratio in ratios_near_a_swap(field, isa, cosine, seed=2))


@fields
@pytest.mark.parametrize("isa", [0, 1, 2])
def test_near_swap_with_narrow_clusters(field, isa):
    """Clusters this narrow double the loss of orthogonality. It scatters by a tenth, so a median is tested."""
    residuals, orthogonality = np.transpose([ratios_near_a_swap(field, isa, 1e-9, seed) for seed in range(9)])
    assert residuals.max() < 5
    assert np.median(orthogonality) < 5
    assert orthogonality.max() < 20


def test_product_that_is_nilpotent_but_for_rounding():
    """Its eigenvalues change with every sweep, so the number of sweeps is random, with a long tail."""
    factors, signs = random_product(76530)
    ratios = []
    for seed in range(1000):
        nearby = factors * (1 + 2e-16 * np.random.default_rng(seed).integers(-2, 3, factors.shape))
        ratios.append(schur_ratios(nearby, signs, *decompose(nearby, signs, PATHS["default"])))
    residuals, orthogonality = np.transpose(ratios)
    assert residuals.max() < 20
    assert (orthogonality >= 20).sum() <= 5  # at one in a thousand, more has a chance of 0.06%


def test_output_and_empty_factors():
    turn = [[[0.0, -1.0], [1.0, 0.0]]] * 3
    assert ss.periodic_schur(turn).T[0, 1, 0] != 0
    form = ss.periodic_schur(turn, output="complex")
    assert_schur_form(np.array(turn), [1] * 3, form.T, form.Z)
    assert_same_values(form.eigenvalues, [1j, -1j], 1e-14)
    empty = ss.periodic_schur(np.empty((2, 0, 0)))
    assert empty.T.shape == empty.reorder([]).Z.shape == (2, 0, 0)
    assert empty.eigenvalues.shape == (0,)


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (2, 1, 0)])
@pytest.mark.parametrize("n", [1, 4, 16, 17])
def test_small_array_gives_the_form_of_a_list_and_is_left_alone(n, axes):
    """Small real arrays take a short path of their own."""
    factors = np.random.default_rng(n).standard_normal((n, n, n)).transpose(axes)
    signs, given = np.resize(np.array([-1, 1], np.intc), n), factors.copy()
    form, general = ss.periodic_schur(factors, signs), ss.periodic_schur(list(factors), signs)
    assert_schur_form(given, signs, form.T, form.Z)
    assert np.allclose(form.eigenvalues, general.eigenvalues, rtol=1e-9, atol=0)
    assert np.array_equal(factors, given)
    assert not np.shares_memory(form.T, factors)
    assert not np.shares_memory(form.signs, signs)


def test_real_blocks_hold_conjugate_pairs():
    form = ss.periodic_schur(draw(np.random.default_rng(3), float, 3, 30, 30), [-1, 1, 1])
    starts = np.flatnonzero(np.diag(form.T[1], -1))
    assert len(starts) > 3
    assert np.array_equal(np.flatnonzero(form.eigenvalues.imag > 0), starts)
    assert np.array_equal(form.eigenvalues[starts].conj(), form.eigenvalues[starts + 1])


def carex_exponentials():
    with np.load(carex_file(19)) as arrays:
        return [scipy.linalg.expm((arrays["A"] - 0.01 * np.eye(60)) * h) for h in (0.1, 0.3)]


@fields
@paths
def test_carex_exponentials(field, path):
    factors = carex_exponentials()
    for product in (factors, factors[:1], factors[1:], factors * 2):
        check(product, [1] * len(product), field, path)


@fields
@pytest.mark.parametrize("path", ["default", "blocked"])
@pytest.mark.parametrize("n", [8, 16])
def test_long_alternating_product(field, path, n):
    factors = draw(np.random.default_rng(n), field, 4096, n, n)
    signs = np.resize([1, -1], 4096)
    logs = check(factors, signs, field, path).scaled_eigenvalues.log2_modulus
    assert logs.max() > 1100
    assert logs.sum() == pytest.approx(signs @ np.linalg.slogdet(factors)[1] / np.log(2), abs=1e-6)


@fields
@paths
def test_eighteen_equal_factors(field, path):
    factor = np.array([[1.5, -0.7, 3.5, -0.7], [1, 0, 2, 3], [1.5, -0.7, 2.5, -0.3], [1, 0, 2, 1]])
    form = check([factor] * 18, [1] * 18, field, path)
    assert_same_values(form.eigenvalues, np.linalg.eigvals(factor) ** 18, 1e-11)


@fields
@paths
@pytest.mark.parametrize("n", [2, 3, 4, 7, 20, 110])
def test_cyclic_permutation(field, path, n):
    form = check([np.roll(np.eye(n), 1, axis=0), np.eye(n), np.eye(n)], [1, -1, 1], field, path)
    assert_same_values(form.eigenvalues, np.exp(2j * np.pi * np.arange(n) / n), 1e-12)


@fields
@paths
def test_cyclic_permutation_of_a_long_graded_product(field, path):
    check([np.roll(np.eye(4), 1, axis=0)] + [np.diag([2, 0.5, 1, 3])] * 2000, [1] * 2001, field, path)


@fields
@paths
@pytest.mark.parametrize("factor", [1, 2, 3, 4])
@pytest.mark.parametrize("row", [0, 3, 7])
def test_zeros_on_diagonals_give_zero_and_infinite_eigenvalues(field, path, factor, row):
    signs = [1, -1, 1, 1, -1]
    factors = np.triu(draw(np.random.default_rng(row), field, 5, 8, 8)) + 3 * np.eye(8)
    factors[0] += np.eye(8, k=-1)
    factors[factor, row, row] = 0
    values = check(factors, signs, field, path).scaled_eigenvalues
    assert (values.is_zero.sum(), values.is_infinite.sum()) == ((1, 0) if signs[factor] > 0 else (0, 1))


def test_zero_infinite_and_undefined_are_told_apart():
    form = ss.periodic_schur([np.diag([0.0, 1, 0, 1e300]), np.diag([1.0, 0, 0, 1e-300])], [1, -1])
    values = form.scaled_eigenvalues
    assert np.array_equal([values.is_zero, values.is_infinite, values.is_undefined], np.eye(3, 4))
    assert np.array_equal(form.eigenvalues, [0, np.inf, np.nan, np.inf], equal_nan=True)
    assert "0, infinity, 0/0, 1e+600" in repr(form)


@fields
@paths
@pytest.mark.parametrize("p", [5, 10, 40, 200])
def test_graded_product_keeps_its_small_eigenvalues(field, path, p):
    h = [
        [9, 4, 1, 4, 3, 4],
        [6, 8, 2, 4, 0, 2],
        [0, 7, 4, 4, 6, 6],
        [0, 0, 8, 4, 6, 7],
        [0, 0, 0, 8, 9, 3],
        [0] * 4 + [5, 0],
    ]
    grading = [0.1, 0.01, 0.001, 1, 1, 1]
    values = check([h] + [np.diag(grading)] * (p - 1), [1] * p, field, path).scaled_eigenvalues
    with mpmath.workdps(6 * p + 50):
        exact = mpmath.eig(mpmath.matrix(h) * mpmath.diag(grading) ** (p - 1), right=False)
        found = [mpmath.mpc(a) * mpmath.mpf(2) ** int(e) for a, e in zip(values.alpha, values.exponent, strict=True)]
        assert max(min(abs(x / y - 1) for x in found) for y in exact) < 1e-11


@fields
@paths
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1.0, 1e300, 1e-290])
def test_named_types_plain_and_rotated(field, path, kind, scale):
    rng = np.random.default_rng(2)
    signs = [1, -1, -1, 1]
    factors = np.array([KINDS[kind](rng, field, 10) for _ in signs]) * scale
    check(factors, signs, field, path)
    check(rotate(rng, field, factors, signs), signs, field, path)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 900, 100))
def test_physical_products_need_few_sweeps(first):
    """The iteration may give up after 150 sweeps without a deflation, where it is otherwise allowed 2000."""
    for seed in range(first, first + 100):
        factors, signs = physical_product(seed)
        assert_schur_form(factors, signs, *decompose(factors, signs, _native.tuning(stalls=150)))


def test_sample_of_the_sweep():
    failures, _ = sweep(range(4000))
    assert not failures


@pytest.mark.parametrize("stalls", [1, 3, 5])
def test_slicot_goes_on_when_it_runs_out_of_iterations(monkeypatch, stalls):
    ctrlsys = pytest.importorskip("ctrlsys")
    genuine, calls = ctrlsys.mb03bz, []

    def stalling(*args):
        calls.append(args)
        return genuine(*args) if len(calls) > stalls else (*args[-2:], 4)

    monkeypatch.setattr(ctrlsys, "mb03bz", stalling)
    factors = draw(np.random.default_rng(0), complex, 2, 4, 4)
    form = ss.periodic_schur(factors, schur="slicot")
    assert len(calls) == stalls + 1
    assert_schur_form(factors, [1, 1], form.T, form.Z)


def test_slicot_failure_is_an_error(monkeypatch):
    ctrlsys = pytest.importorskip("ctrlsys")
    genuine = ctrlsys.mb03bz
    factors = draw(np.random.default_rng(0), complex, 2, 4, 4)
    for tamper in (lambda out: (*out[:-1], 3), lambda out: (2 * out[0], *out[1:])):
        monkeypatch.setattr(ctrlsys, "mb03bz", lambda *args, tamper=tamper: tamper(genuine(*args)))
        with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
            ss.periodic_schur(factors, schur="slicot")
        with pytest.raises(np.linalg.LinAlgError, match="did not converge"):
            ss.solve_periodic(factors, factors[::-1], None, None, factors, schur="slicot")

import importlib
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import (
    CASES,
    RICCATI,
    arguments,
    count_schur_forms,
    gramian_gradients,
    gramian_trace,
    riccati_arguments,
    riccati_solver,
    solver,
)
from jax.test_util import check_grads
from programs import ROOT, run

import starsylv as ss
import starsylv.jax as sj
from starsylv import _native
from starsylv._derivatives import jax_native

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)  # compiling takes most of the time
enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
cases = pytest.mark.parametrize("case", CASES)
fields = pytest.mark.parametrize("field", [float, complex])


@cases
@fields
def test_values_and_two_orders_in_both_modes(case, field):
    given = arguments(case, field)
    assert np.allclose(solver(sj, case)(*given), solver(ss, case)(*given), rtol=1e-13)
    check_grads(jax.jit(solver(sj, case)), tuple(map(jnp.asarray, given)), order=2, eps=1e-6)


@cases
@fields
def test_saved_schur_forms_are_reused(case, field, monkeypatch):
    given = tuple(map(jnp.asarray, arguments(case, field, n=17)))
    check_grads(jax.jit(solver(sj, case)), given, order=1, eps=1e-5)
    if case == "solve_discrete_lyapunov":  # doubling needs none
        return
    monkeypatch.setattr(jax_native, "is_accepted", lambda: False)  # so that the calls can be counted
    genuine, fresh = _native.cycles._describe, []
    monkeypatch.setattr(
        _native.cycles,
        "_describe",
        lambda cycle, dtype, forms=None: fresh.append(forms is None) or genuine(cycle, dtype, forms),
    )
    jax.grad(lambda *x: abs(solver(sj, case)(*x)).sum())(*given).block_until_ready()
    assert sum(fresh) == 1 < len(fresh)


def test_repeated_eigenvalues_and_omitted_coefficients():
    check_grads(sj.solve_continuous_lyapunov, (-jnp.eye(3), jnp.ones((3, 3))), order=2)
    a, _, c, _, e = map(jnp.asarray, arguments("T", complex))
    check_grads(jax.jit(lambda a, c, e: sj.solve_periodic([a[0], None], None, c, None, e, "T")), (a, c, e), order=1)


def test_dimensions_that_vary():
    u, v = jnp.arange(6.0).reshape(3, 2) / 9, jnp.arange(6.0).reshape(2, 3) / 7

    def gramians(module, u, v):
        return module.solve_periodic([u, v], [u.T, v.T], None, None, [-np.eye(3), -np.eye(2)])

    for found, expected in zip(gramians(sj, u, v), gramians(ss, u, v), strict=True):
        assert np.allclose(found, expected)
    check_grads(jax.jit(lambda u, v: gramians(sj, u, v)), (u, v), order=1)


@pytest.mark.parametrize("n", [2, 17])
def test_transformations(n):
    a, b, q = arguments("solve_sylvester", float, n)
    many = np.array([a, 2 * a, 3 * a])

    def loss(a):
        return (sj.solve_sylvester(a, b, q) ** 2).sum()

    expected = np.array([jax.grad(loss)(one) for one in many])
    assert np.allclose(jax.jit(jax.vmap(jax.grad(loss)))(many), expected)
    assert np.allclose(jax.grad(lambda x: jax.vmap(loss)(x).sum())(many), expected)
    assert np.allclose(jax.grad(loss)(many), expected)
    assert np.allclose(
        jax.grad(lambda x: jax.lax.scan(lambda total, one: (total + loss(one), None), 0.0, x)[0])(many), expected
    )
    assert np.allclose(
        jax.vmap(lambda q: sj.solve_sylvester(many, b, q))(many), ss.solve_sylvester(many, b, many[:, None])
    )
    scaled = jax.hessian(lambda t: loss(t * a))(1.0)
    assert np.isclose(scaled, (loss(1.001 * a) - 2 * loss(a) + loss(0.999 * a)) / 1e-6, rtol=1e-4)


def test_single_precision():
    a, q = (x.astype(np.float32) for x in arguments("solve_discrete_lyapunov", float, 17))
    with enable_x64(False):
        x, gradient = (
            jax.jit(sj.solve_discrete_lyapunov)(a, q),
            jax.grad(lambda a: sj.solve_discrete_lyapunov(a, q).sum())(a),
        )
    assert x.dtype == gradient.dtype == np.float32
    assert np.array_equal(x, ss.solve_discrete_lyapunov(a, q).astype(np.float32))
    assert np.allclose(gradient, jax.grad(lambda a: sj.solve_discrete_lyapunov(a, q).sum())(a.astype(float)), atol=1e-4)


@pytest.mark.parametrize("n", [2, 17])
def test_a_singular_system_raises_or_gives_nan(n):
    a, q = jnp.array([-np.eye(n), np.diag(np.arange(n))]), jnp.eye(n)
    for function in (sj.solve_continuous_lyapunov, jax.grad(lambda a, q: sj.solve_continuous_lyapunov(a, q).sum())):
        with pytest.raises(ss.SingularSystemError, match="share the eigenvalue 0"):
            function(a[1], q)
        found = jax.jit(jax.vmap(function, (0, None)))(a, q)
        assert np.isfinite(found[0]).all()
        assert np.isnan(found[1]).all()
    constant = a[1]
    assert np.isnan(jax.jit(lambda: sj.solve_continuous_lyapunov(constant, q))()).all()


def test_example_reaches_the_optimal_cost(tmp_path):
    descent, riccati = map(
        float, run(sys.executable, ROOT / "examples/periodic_feedback.py", cwd=tmp_path).split()[-4::3]
    )
    assert descent == pytest.approx(riccati, rel=1e-6)


@pytest.mark.parametrize("n", [2, 17])
def test_gradient_of_shard_map(n):
    a, b, q = map(jnp.asarray, arguments("solve_sylvester", float, n))
    many, spec = jnp.stack([q, 2 * q, 3 * q, -q]), jax.sharding.PartitionSpec
    if hasattr(jax, "shard_map"):
        shard_map = jax.shard_map
    else:  # the experimental one cannot check the replication of a linear solve
        shard_map = partial(importlib.import_module("jax.experimental.shard_map").shard_map, check_rep=False)

    def solve(a, q):
        return sj.solve_sylvester(a, b, q)

    mesh = jax.sharding.Mesh(jax.devices(), "batch")
    sharded = shard_map(solve, mesh=mesh, in_specs=(spec(), spec("batch")), out_specs=spec("batch"))
    expected = jax.grad(lambda *x: (solve(*x) ** 2).sum(), (0, 1))(a, many)
    gradient = jax.grad(lambda *x: (sharded(*x) ** 2).sum(), (0, 1))
    for found in (gradient(a, many), jax.jit(gradient)(a, many)):
        assert all(map(np.allclose, found, expected))


@pytest.mark.parametrize("place", range(3))
def test_an_eager_result_lies_on_its_inputs_device(place):
    given, device = arguments("solve_sylvester", float), jax.devices()[1]
    given[place] = jax.device_put(given[place], device)
    assert sj.solve_sylvester(*given).devices() == {device}
    assert jax.grad(lambda *x: sj.solve_sylvester(*x).sum(), place)(*given).devices() == {device}


def test_traced_arrays_and_masks_are_explained():
    x = ss.Unknown("X")
    for function in (lambda a: ss.solve(a @ x == np.eye(2))[x], lambda a: ss.solve(a[0, 0] * x == np.eye(2))[x]):
        with pytest.raises(TypeError, match=r"starsylv\.jax"):
            jax.jit(function)(jnp.eye(2))
    with pytest.raises(ValueError, match="masked"):
        sj.solve_sylvester([np.ma.array([1.0], mask=[1])], 1.0, 1.0)


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_gradients_of_textbook_models():
    for name, a, discrete, expected in gramian_gradients():
        for has_doubles, limit in ((True, 1e-9), (False, 2e-7)):
            with enable_x64(has_doubles):
                found = jax.grad(gramian_trace, 1)(sj, jnp.asarray(a), jnp.eye(len(a)), discrete)
            assert abs(np.asarray(found) - expected).max() < limit * abs(expected).max(), name


def test_a_shared_coefficient_is_factored_once(monkeypatch):
    a, b, q = map(jnp.asarray, arguments("solve_sylvester", float, 17))
    monkeypatch.setattr(jax_native, "is_accepted", lambda: False)  # so that the calls can be counted
    many, fresh = jnp.stack([k * q for k in range(5)]), count_schur_forms(monkeypatch)
    gradient = jax.grad(lambda a, q: sj.solve_sylvester(a, b, q).sum())
    found = [gradient(a, many), jax.jit(jax.vmap(gradient, (None, 0)))(a, many).sum(0).block_until_ready()]
    assert len(fresh) == 2
    assert np.allclose(found, 10 * gradient(a, q))


@fields
@pytest.mark.parametrize("name", RICCATI)
def test_riccati_to_second_order(name, field):
    given, function = tuple(map(jnp.asarray, riccati_arguments(name, field))), riccati_solver(sj, name)
    assert all(map(np.allclose, function(*given), riccati_solver(ss, name)(*map(np.asarray, given))))
    check_grads(jax.jit(function), given, order=2 if field is float else 1, eps=1e-6)


def test_riccati_batches_single_precision_and_failures():
    gradient = jax.grad(lambda a: sj.solve_discrete_are(a, 1.0, 0.0, 1.0).sum())
    with enable_x64(False):
        assert np.allclose(jax.vmap(gradient)(jnp.array([2.0, 3.0])), [4, 6])
        found = jax.jit(lambda b: sj.solve_discrete_are(2.0, b, 0.0, 1.0, full_output=True))(
            jnp.array([[[1.0]], [[0.0]]])
        )
    assert np.allclose([part[0].item() for part in found[:3]], [3, 1.5, 0.5])
    assert all(np.isnan(part[1]).all() for part in found)
    with pytest.warns(ss.LinAlgWarning, match="maximal"), pytest.raises(np.linalg.LinAlgError, match="no derivative"):
        gradient(1.0)
    u, v = jnp.arange(6.0).reshape(3, 2) / 4, jnp.arange(6.0).reshape(2, 3) / 3
    check_grads(lambda u, v: sj.solve_periodic_are([u, v], [u[:, 1:], None], None, None), (u, v), order=1, eps=1e-6)

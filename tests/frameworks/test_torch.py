import numpy as np
import pytest
import torch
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
from torch.fx.experimental.proxy_tensor import make_fx

import starsylv as ss
import starsylv.torch as st

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
cases = pytest.mark.parametrize("case", CASES)
fields = pytest.mark.parametrize("field", [float, complex])


def leaves(arrays):
    return [torch.tensor(a, requires_grad=True) for a in arrays]


@cases
@fields
def test_values_and_two_orders_in_both_modes(case, field):
    given = arguments(case, field)
    assert np.allclose(solver(st, case)(*given), solver(ss, case)(*given), rtol=1e-13)
    assert torch.autograd.gradcheck(solver(st, case), leaves(given), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solver(st, case), leaves(given), check_fwd_over_rev=True, fast_mode=True)


@cases
@fields
def test_with_saved_schur_forms(case, field):
    given = leaves(arguments(case, field, n=17))
    assert torch.autograd.gradcheck(solver(st, case), given, fast_mode=True)
    assert torch.autograd.gradgradcheck(solver(st, case), given, fast_mode=True)


def test_repeated_eigenvalues_lists_and_broadcasting():
    assert torch.autograd.gradgradcheck(st.solve_continuous_lyapunov, leaves([-np.eye(3), np.ones((2, 3, 3))]))
    a, _, c, _, e = leaves(arguments("H", complex))
    assert torch.autograd.gradcheck(lambda a, c, e: st.solve_periodic([a[0], None], None, c, None, e, "H"), (a, c, e))


@pytest.mark.parametrize("n", [2, 17])
def test_functional_transformations(n):
    a, b, q = map(torch.tensor, arguments("solve_sylvester", float, n))
    many, func = torch.stack([a, 2 * a, 3 * a]), torch.func

    def loss(a):
        return (st.solve_sylvester(a, b, q) ** 2).sum()

    expected = torch.stack([func.grad(loss)(one) for one in many])
    assert torch.allclose(func.vmap(func.grad(loss))(many), expected)
    assert torch.allclose(func.grad(lambda x: func.vmap(loss)(x).sum())(many), expected)
    assert torch.allclose(func.jacfwd(loss)(a), expected[0])
    second = (loss(1.001 * a) - 2 * loss(a) + loss(0.999 * a)) / 1e-6
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            found = outer(inner(lambda t: loss(t * a)))(torch.tensor(1.0, dtype=a.dtype))
            assert torch.isclose(found, second, rtol=1e-4), (outer, inner)


@pytest.mark.parametrize(("case", "n"), [("solve_discrete_lyapunov", 3), ("solve_sylvester", 17), ("T", 3)])
def test_compiled_in_one_graph(case, n):
    given = leaves(arguments(case, float, n))
    function = solver(st, case)
    compiled = torch.compile(lambda *x: (function(*x) ** 2).sum(), fullgraph=True, backend="aot_eager")
    expected = torch.autograd.grad((function(*given) ** 2).sum(), given)
    assert all(map(torch.allclose, torch.autograd.grad(compiled(*given), given), expected))


def test_single_precision_and_singular_systems():
    a, q = (x.astype(np.float32) for x in arguments("solve_discrete_lyapunov", float))
    x = st.solve_discrete_lyapunov(torch.tensor(a), torch.tensor(q))
    assert np.array_equal(x, ss.solve_discrete_lyapunov(a, q).astype(np.float32))
    assert x.dtype == torch.float32
    both = torch.tensor([[[-1.0]], [[0.0]]])
    with pytest.raises(ss.SingularSystemError, match=r"batch index \(1,\)"):
        st.solve_continuous_lyapunov(both, both[0])
    found = torch.compile(st.solve_continuous_lyapunov, backend="aot_eager")(both, both[0])
    assert found.isnan().ravel().tolist() == [False, True]


def differences(function, a, direction):
    return (function(a + 1e-6 * direction) - function(a - 1e-6 * direction)) / 2e-6


@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr", "ignore:There is a performance drop")
@pytest.mark.parametrize(("case", "n"), [(case, 3) for case in CASES] + [("solve_sylvester", 17), ("T", 17)])
def test_every_transformation_against_finite_differences(case, n):
    a, *others = map(torch.tensor, arguments(case, float, n))
    direction = torch.cos(torch.arange(a.numel(), dtype=a.dtype)).reshape(a.shape)

    class Model(torch.nn.Module):
        def forward(self, a):
            return solver(st, case)(a, *others)[..., :2, :2]

    function = Model()
    expected = differences(function, a, direction)
    recorded = [make_fx(function)(2 * a), torch.export.export(function, (2 * a,)).module()]
    assert all(torch.allclose(program(a), function(a)) for program in recorded)
    found = [torch.func.jvp(function, (a,), (direction,))[1], torch.func.linearize(function, a)[1](direction)]
    jacobians = [
        torch.autograd.functional.jacobian(function, a, vectorize=True),
        torch.autograd.functional.jacobian(function, a, vectorize=True, strategy="forward-mode"),
    ]
    for program in recorded:
        jacobians += [torch.autograd.functional.jacobian(program, a), torch.func.jacrev(program)(a)]
        found.append(torch.func.jvp(program, (a,), (direction,))[1])
        with torch.autograd.forward_ad.dual_level():
            dual = program(torch.autograd.forward_ad.make_dual(a, direction))
            found.append(torch.autograd.forward_ad.unpack_dual(dual).tangent)
    found += [torch.tensordot(jacobian, direction, a.ndim) for jacobian in jacobians]
    assert [k for k, value in enumerate(found) if not torch.allclose(value, expected, atol=1e-8)] == []


@pytest.mark.parametrize("n", [3, 17])
def test_meta_and_fake_tensors(n):
    a = torch.empty(5, n, n, device="meta", requires_grad=True)
    x = st.solve_discrete_lyapunov(a, np.eye(n, dtype=np.float32))
    assert (x.shape, x.dtype, x.is_meta) == (a.shape, a.dtype, True)
    assert torch.autograd.grad(x.sum(), a)[0].shape == a.shape
    with torch._subclasses.FakeTensorMode():
        a = torch.empty(n, n, requires_grad=True)
        assert torch.autograd.grad(st.solve_sylvester(a, a, a).sum(), a)[0].shape == (n, n)


def test_numbers_and_lists_follow_the_tensors():
    for dtype in (torch.float64, torch.float32):
        x = st.solve_discrete_lyapunov([[0.9999999]], torch.ones(1, 1, dtype=dtype))
        assert x.dtype == dtype
        assert x.item() == pytest.approx(1 / (1 - 0.9999999**2), rel=1e-7)
    t = torch.tensor(-1.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda t: st.solve_continuous_lyapunov([[t, 0.1], [0, 2 * t]], np.eye(2)), t)
    with pytest.raises(ValueError, match="masked"):
        st.solve_sylvester([np.ma.array([1.0], mask=[1])], t, t)
    with pytest.raises(TypeError, match=r"starsylv\.torch"):
        ss.solve(ss.Unknown("X") == t)


def test_progress_is_heard():
    heard = []
    st.solve_sylvester(*leaves(arguments("solve_sylvester", float, 40)), progress=lambda *done: heard.append(done))
    assert ("substitution", 1.0) in heard


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_gradients_of_textbook_models():
    for name, a, discrete, expected in gramian_gradients():
        for dtype, limit in ((torch.float64, 1e-9), (torch.float32, 2e-7)):
            leaf = torch.tensor(a, dtype=dtype, requires_grad=True)
            gramian_trace(st, leaf, torch.eye(len(a), dtype=dtype), discrete).backward()
            assert abs(leaf.grad.numpy() - expected).max() < limit * abs(expected).max(), name


def test_a_shared_coefficient_is_factored_once(monkeypatch):
    a, b, q = leaves(arguments("solve_sylvester", float, 17))
    many, fresh = torch.stack([k * q for k in range(5)]), count_schur_forms(monkeypatch)
    found = torch.autograd.grad(st.solve_sylvester(a, b, many).sum(), a)[0]
    assert len(fresh) == 1
    assert torch.allclose(found, 10 * torch.autograd.grad(st.solve_sylvester(a, b, q).sum(), a)[0])


@fields
@pytest.mark.parametrize("name", RICCATI)
def test_riccati_to_second_order(name, field):
    given, function = riccati_arguments(name, field), riccati_solver(st, name)
    assert all(map(np.allclose, function(*map(torch.tensor, given)), riccati_solver(ss, name)(*given)))
    assert torch.autograd.gradcheck(function, leaves(given), check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, leaves(given), check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("name", RICCATI)
def test_riccati_batched_compiled_and_in_single_precision(name):
    a, *others = map(torch.tensor, riccati_arguments(name, float))

    def cost(a):
        return sum(part.sum() for part in riccati_solver(st, name)(a, *(x.to(a.dtype) for x in others)))

    expected = torch.func.grad(cost)(a)
    assert torch.allclose(torch.func.vmap(torch.func.grad(cost))(torch.stack([2 * a, a]))[1], expected)
    assert torch.allclose(torch.func.grad(cost)(a.float()).double(), expected, rtol=1e-4, atol=1e-5)
    leaf = a.clone().requires_grad_()
    assert torch.allclose(torch.autograd.grad(torch.compile(cost, backend="aot_eager")(leaf), leaf)[0], expected)


def test_riccati_with_sizes_that_vary_and_on_the_boundary():
    u, v = leaves([np.arange(6.0).reshape(3, 2) / 4, np.arange(6.0).reshape(2, 3) / 3])
    assert torch.autograd.gradcheck(
        lambda u, v: tuple(st.solve_periodic_are([u, v], [u[:, 1:], None], None, None)), (u, v)
    )
    (a,) = leaves([[[0.0]]])
    with pytest.warns(ss.LinAlgWarning, match="maximal"):
        x = st.solve_continuous_are(a, 1, 0, 1)
    with pytest.raises(np.linalg.LinAlgError, match="no derivative"):
        x.sum().backward()

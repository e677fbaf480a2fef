import numpy as np
import pytest
import torch
from cases import CASES, arguments, solver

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

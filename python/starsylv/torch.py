"""The solvers as PyTorch functions, with implicit derivatives to second order in both modes.

They work under autograd, `torch.func` and `torch.compile`. The solve runs on the host. It and the derivatives are
in double precision. A singular system raises in eager code, and in compiled code gives NaN in its batch member.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch

from . import _derivatives
from ._derivatives import NONLINEAR, QUADRATIC, RICCATI, Settings, Stacks, torch_operator
from ._derivatives.riccati import dual_gain, dual_inputs, dual_solution
from ._economics.quadratic import QuadraticSolution, check_model
from ._labels import check_labels, check_periodic_labels
from ._options import Progress, as_options
from ._periodic.drop_in import check_method
from ._riccati.arguments import as_one_step, as_period, check_period_labels, check_plant_labels
from ._riccati.solvers import RiccatiSolution, cropped, is_list_of_matrices, of_one_step
from ._stars import T, parse_star
from ._validation import as_numeric

__all__ = [
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
    "solve_periodic",
    "solve_periodic_are",
    "solve_quadratic",
    "solve_sylvester",
]
_SINGLES = torch.float32, torch.complex64, torch.float16, torch.bfloat16


def _solve(settings: Settings, inputs: Stacks) -> Any:
    """X, and what the solve has kept."""
    as_options(settings.schur)
    tensors = [t for t in inputs if t is not None]
    inputs = _derivatives.aligned(torch, inputs, torch.broadcast_shapes(*(t.shape[:-3] for t in tensors)))
    is_needed = settings.kind in NONLINEAR or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors))
    keep = _derivatives.forms_size(settings, inputs, inputs[0].is_complex()) if is_needed else 0
    return torch_operator.solve(settings, inputs, keep=keep)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _solve_in_graph(settings: tuple[Any, ...], *inputs: Any) -> Any:
    """The compiler's front end cannot follow a function with a rule for the forward mode, but its back end can."""
    return _solve(Settings(*settings)._replace(raises=False), inputs)


def _run(settings: Settings, inputs: Stacks) -> Any:
    return _solve_in_graph(settings[:-1], *inputs) if torch.compiler.is_compiling() else _solve(settings, inputs)


def _holds_tensor(value: Any) -> bool:
    return any(map(_holds_tensor, value)) if isinstance(value, (list, tuple)) else isinstance(value, torch.Tensor)


class _Call:
    """Reads arguments into doubles, in which derivatives are formed too. Tensors and arrays decide the type of the
    result; plain numbers and lists follow them."""

    def __init__(self) -> None:
        self._dtypes: list[torch.dtype] = []
        self._devices: list[torch.device] = []
        self._is_complex = False

    def read(self, value: Any, name: str) -> Any:
        if value is None:
            return None
        if isinstance(value, torch.Tensor):
            self._dtypes.append(value.dtype)
            self._devices.append(value.device)
            tensor = value.cpu() if value.device.type == "mps" else value  # which has no doubles
        elif _holds_tensor(value):
            rows = [self.read(row, name) for row in value]
            return torch.stack([self.constant(row) for row in rows])
        else:
            tensor = _from_numbers(value, name)
            if hasattr(value, "__array__") and getattr(value, "ndim", 0) > 0:
                self._dtypes.append(tensor.dtype)
        self._is_complex = self._is_complex or tensor.is_complex()
        return tensor.to(torch.promote_types(tensor.dtype, torch.float64))

    def matrices(self, **arguments: Any) -> list[Any]:
        found = [self.read(value, name) for name, value in arguments.items()]
        return [self.matrix(a) for a in found]

    def matrix(self, a: Any) -> Any:
        return a if a is None else self.constant(a if a.ndim >= 2 else a.reshape(1, -1))

    def stacks(self, **arguments: Any) -> list[Any]:
        """A list stays one of matrices."""
        found = [
            [self.read(a, name) for a in value] if isinstance(value, (list, tuple)) else self.read(value, name)
            for name, value in arguments.items()
        ]
        return [
            [self.constant(a) for a in value] if isinstance(value, list) else self.constant(value) for value in found
        ]

    def constant(self, a: Any) -> Any:
        """In the common field, and on the common device."""
        device = self._devices[0] if self._devices and self._devices[0].type != "mps" else "cpu"
        dtype = torch.complex128 if self._is_complex else torch.float64
        return None if a is None else (a if isinstance(a, torch.Tensor) else torch.tensor(a)).to(device, dtype)

    def result(self, x: torch.Tensor) -> torch.Tensor:
        dtype = functools.reduce(torch.promote_types, self._dtypes, torch.bool)
        if not (dtype.is_floating_point or dtype.is_complex):
            dtype = torch.get_default_dtype()
        if self._is_complex:
            dtype = torch.promote_types(dtype, torch.complex64)
        return x.to(dtype).to(self._devices[0]) if self._devices else x.to(dtype)

    def solve(self, settings: Settings, inputs: Stacks) -> torch.Tensor:
        return self.result(_run(settings, inputs)[0])

    def solve_riccati(self, settings: Settings, a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> Any:
        is_single = any(dtype in _SINGLES for dtype in self._dtypes)
        inputs = dual_inputs(torch, (q, a, b, r, e, s)) if settings.dual else (q, a, b, r, e, s)
        fields: Any = *settings[:7], is_single, *settings[8:]  # the compiler cannot follow _replace
        x, kept = _run(Settings(*fields), inputs)
        found = self.result(dual_solution(torch, x) if settings.dual else x)
        if not settings.full_output:
            return found
        gain = torch_operator.find_feedback(settings, inputs, x, kept, _run)[0]
        poles, error = self.summary(settings, inputs, kept, found)
        if settings.dual:
            return RiccatiSolution(found, self.result(dual_gain(torch, gain)), poles.conj().resolve_conj(), error)
        return RiccatiSolution(found, self.result(gain), poles, error)

    def summary(self, settings: Settings, inputs: Stacks, kept: Any, x: torch.Tensor) -> tuple[Any, Any]:
        """The eigenvalues and the bound on the error, like the result x."""
        error, real, imaginary = settings.layout(inputs).summary_in(kept[..., :: 1 + self._is_complex])
        values = torch.complex(real, imaginary).to(torch.promote_types(x.dtype, torch.complex64))
        return values.to(x.device), error.to(x.real.dtype).to(x.device)


def _from_numbers(value: Any, name: str) -> torch.Tensor:
    if torch.compiler.is_compiling():  # which cannot follow our checks
        found = torch.tensor(value)
        return (
            found
            if hasattr(value, "dtype")
            else torch.tensor(value, dtype=torch.promote_types(found.dtype, torch.float64))
        )
    a = as_numeric(value, name)
    dtype = {"g": np.dtype(float), "G": np.dtype(complex)}.get(a.dtype.char, a.dtype.newbyteorder("="))
    return torch.tensor(np.array(a, dtype, order="C"))


def _solve_equation(
    kind: str, a: Any, b: Any, q: Any, refine: bool, check: bool, progress: Progress, stable: bool = False
) -> torch.Tensor:
    if not torch.compiler.is_compiling():
        right = "j" if kind == "sylvester" else "i"
        check_labels(("a", a, "ii"), ("b", b, 2 * right), ("q", q, "i" + right))
    call = _Call()
    inputs = _derivatives.sylvester(kind, *call.matrices(a=a, b=b, q=q))
    return call.solve(Settings(kind=kind, check=check, refine=refine, stable=bool(stable), progress=progress), inputs)[
        ..., 0, :, :
    ]


def _solve_one_riccati(settings: Settings, a: Any, b: Any, q: Any, r: Any, e: Any, s: Any) -> Any:
    if not torch.compiler.is_compiling():
        check_plant_labels(a, b, q, r, e, s, settings.dual)
    call = _Call()
    return of_one_step(
        call.solve_riccati(settings, *as_one_step(*call.matrices(a=a, b=b, q=q, r=r, e=e, s=s), dual=settings.dual))
    )


def solve_sylvester(
    a: Any, b: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None
) -> torch.Tensor:
    """Solve ``a X + X b = q``. See `starsylv.solve_sylvester`."""
    return _solve_equation("sylvester", a, b, q, refine, check, progress)


def solve_continuous_lyapunov(
    a: Any, q: Any, *, refine: bool = False, check: bool = True, progress: Progress = None, stable: bool = False
) -> torch.Tensor:
    """Solve ``a X + X a^H = q``. See `starsylv.solve_continuous_lyapunov`."""
    return _solve_equation("continuous", a, a, q, refine, check, progress, stable)


def solve_discrete_lyapunov(
    a: Any,
    q: Any,
    method: str | None = None,
    *,
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
    stable: bool = False,
) -> torch.Tensor:
    """Solve ``a X a^H - X + q = 0``. See `starsylv.solve_discrete_lyapunov`."""
    check_method(method)
    return _solve_equation("discrete", a, a, q, refine, check, progress, stable)


def solve_periodic(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    E: Any,
    star: str | None = None,
    *,
    triangular: bool = False,
    schur: str = "auto",
    refine: bool = False,
    check: bool = True,
    progress: Progress = None,
) -> Any:
    """Solve ``A_k X_k B_k - C_k X_{k+1} D_k = E_k``. See `starsylv.solve_periodic`.

    Arrays may have batch dimensions before the period.
    """
    if not torch.compiler.is_compiling():
        check_periodic_labels((A, B, C, D), E, bool(parse_star(star) & T))
    call = _Call()
    inputs, padding = _derivatives.periodic(torch, call.constant, call.stacks(A=A, B=B, C=C, D=D, E=E), star)
    settings = Settings(parse_star(star), "periodic", triangular, schur, check, refine, progress=progress)
    return _derivatives.cropped(call.solve(settings, inputs), padding)


def solve_continuous_are(
    a: Any,
    b: Any,
    q: Any,
    r: Any,
    e: Any = None,
    s: Any = None,
    balanced: bool = True,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
) -> Any:
    """See `starsylv.solve_continuous_are`. X and the gain have derivatives; the poles and the error are constants."""
    settings = Settings(
        kind=RICCATI[0],
        check=check,
        balanced=bool(balanced),
        full_output=full_output,
        dual=bool(dual),
        progress=progress,
    )
    return _solve_one_riccati(settings, a, b, q, r, e, s)


def solve_discrete_are(
    a: Any,
    b: Any,
    q: Any,
    r: Any,
    e: Any = None,
    s: Any = None,
    balanced: bool = True,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
) -> Any:
    """See `starsylv.solve_discrete_are`. X and the gain have derivatives; the poles and the error are constants."""
    settings = Settings(
        kind=RICCATI[1],
        check=check,
        balanced=bool(balanced),
        full_output=full_output,
        dual=bool(dual),
        progress=progress,
    )
    return _solve_one_riccati(settings, a, b, q, r, e, s)


def solve_periodic_are(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    S: Any = None,
    *,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
    dual: bool = False,
) -> Any:
    """See `starsylv.solve_periodic_are`. X and the gain have derivatives; the poles and the error are constants."""
    settings = Settings(kind=RICCATI[2], check=check, full_output=full_output, dual=bool(dual), progress=progress)
    call = _Call()
    given = [
        [call.read(a, name) for a in value] if is_list_of_matrices(value) else call.read(value, name)
        for name, value in zip("ABQRS", (A, B, Q, R, S), strict=True)
    ]
    given = [[call.constant(a) for a in value] if isinstance(value, list) else call.matrix(value) for value in given]
    (a, b, q, r, s), sizes = as_period(torch, call.constant, given, bool(dual))
    if not torch.compiler.is_compiling():
        check_period_labels((A, B, Q, R, S), len(sizes.states), dual)
    return cropped(call.solve_riccati(settings, a, b, q, r, None, s), sizes)


def solve_quadratic(
    lead: Any,
    current: Any,
    lag: Any,
    *,
    threshold: float = 1 + 1e-6,
    check: bool = True,
    full_output: bool = False,
    progress: Progress = None,
) -> Any:
    """See `starsylv.solve_quadratic`. P has derivatives; the eigenvalues and the error are constants."""
    if not torch.compiler.is_compiling():
        check_labels(("lead", lead, "ij"), ("current", current, "ij"), ("lag", lag, "ij"))
    call = _Call()
    model = call.matrices(lead=lead, current=current, lag=lag)
    limit = check_model(model, threshold)
    settings = Settings(kind=QUADRATIC, check=check, full_output=full_output, threshold=limit, progress=progress)
    inputs = tuple(a[..., None, :, :] for a in (model[2], *model[:2]))
    x, kept = _run(settings, inputs)
    found = call.result(x)[..., 0, :, :]
    return QuadraticSolution(found, *call.summary(settings, inputs, kept, found)) if full_output else found

"""How an expression meets NumPy, SciPy's sparse arrays, pandas and xarray. It never becomes an array of objects."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

PROBE = np.empty((1, 2))  # shows what a function does to the axes of a matrix
_UNYIELDING = (
    ("pandas", "DataFrame", ("__matmul__",)),
    ("xarray", "DataArray", ("__matmul__", "__add__", "__sub__", "__mul__", "__eq__")),
)
_LINEAR = "An expression in unknowns supports @, +, -, scalar * and /, and transposes, conjugates, real and imag"


def _binary(name: str, reflected: str) -> Callable[[Any, Any], Any]:
    """A binary operator that calls our method directly, since `a @ b` would go to NumPy and come back here."""
    return lambda a, b: getattr(a, name)(b) if isinstance(a, Protocols) else getattr(b, reflected)(a)


_matmul, _multiply = _binary("__matmul__", "__rmatmul__"), _binary("__mul__", "__rmul__")


def dot(a: Any, b: Any) -> Any:
    has_number = any(not isinstance(value, Protocols) and np.ndim(value) == 0 for value in (a, b))
    return _multiply(a, b) if has_number else _matmul(a, b)


def _multi_dot(arrays: Any) -> Any:
    arrays = list(arrays)
    place = next(k for k, value in enumerate(arrays) if isinstance(value, Protocols))
    product = functools.reduce(_matmul, arrays[place:])
    return functools.reduce(lambda right, left: _matmul(left, right), arrays[:place][::-1], product)


def _divide(a: Any, b: Any) -> Any:
    if isinstance(b, Protocols):
        raise TypeError("a quotient by an unknown is not linear")
    return a / b


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.matmul: _matmul,
    np.add: _binary("__add__", "__radd__"),
    np.subtract: _binary("__sub__", "__rsub__"),
    np.multiply: _multiply,
    np.divide: _divide,
    np.equal: _binary("__eq__", "__eq__"),
    np.negative: lambda x: -x,
    np.positive: lambda x: x,
    np.conjugate: lambda x: x.conj(),
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.transpose: lambda a, axes=None: a.transpose(axes),
    np.swapaxes: lambda a, axis1, axis2: a.swapaxes(axis1, axis2),
    np.matrix_transpose: lambda x: x.T,
    np.dot: dot,
    np.linalg.matrix_transpose: lambda x: x.T,
    np.linalg.matmul: _matmul,
    np.linalg.multi_dot: _multi_dot,
}


def _refuse(name: str, reason: object = _LINEAR) -> TypeError:
    return TypeError(f"{name} cannot be applied to this expression: {reason}")


def _call(function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    name = f"{getattr(function, '__module__', 'numpy')}.{function.__name__}"
    if function not in _FUNCTIONS:
        raise _refuse(name)
    try:
        return _FUNCTIONS[function](*arguments, **{key: value for key, value in keywords.items() if value is not None})
    except (TypeError, ValueError) as error:
        raise _refuse(name, error) from None


class Protocols:
    """The hooks that those libraries look for."""

    __slots__ = ()
    __array_priority__ = 1000
    __pandas_priority__ = 5000

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            raise _refuse(f"numpy.{ufunc.__name__}", "only a plain call is supported, and none in place")
        if ufunc is np.matmul and type(inputs[0]) is np.ndarray:  # `A @ X`, which must be quick
            return self.__rmatmul__(inputs[0])  # type: ignore[attr-defined]
        return _call(ufunc, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
        return _call(function, arguments, keywords)

    def __array__(self, *_: Any, **__: Any) -> Any:
        """Refuse to become an array. The message names the library function that asked, found on the call stack."""
        name, frame = (
            "numpy.array, asarray, asanyarray, ascontiguousarray, asfortranarray and the method dot",
            inspect.currentframe(),
        )
        while frame and (frame := frame.f_back):
            module = frame.f_globals.get("__name__", "")
            if module.startswith("scipy.sparse"):  # it leaves an operation to us only after it has seen this
                return np.empty((), object)
            if module.partition(".")[0] not in ("numpy", "scipy", "pandas"):
                break
            name = f"{module.partition('.')[0]}.{frame.f_code.co_qualname}"
        raise _refuse(name, "it has no entries yet. Write A @ X for a product, and keep blocks as separate unknowns")


def let_labelled_arrays_defer() -> None:
    """pandas honours `__pandas_priority__` in every operator but @, and xarray offers no hook at all. So if they are
    loaded, those operators are wrapped, once, to leave an operation with an expression to us. It could only fail
    before."""
    for module, name, operators in _UNYIELDING:
        kind = getattr(sys.modules.get(module), name, None)
        if kind is not None and not hasattr(kind.__matmul__, "defers_to_starsylv"):
            for operator in operators:
                setattr(kind, operator, _deferring(getattr(kind, operator)))


def _deferring(genuine: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @functools.wraps(genuine)
    def operator(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, Protocols) else genuine(self, other)

    operator.defers_to_starsylv = True  # type: ignore[attr-defined]
    return operator

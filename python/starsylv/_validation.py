"""From what the user passed to arrays of doubles, or to an error that names the argument."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np

from ._sparse import as_dense, as_sparse, entries_of, is_sparse
from ._stars import Array

# As in base.f90: the square of an order must fit the 32-bit integers of the BLAS.
MAX_ORDER = 46340
MAX_PERIOD = 2**25

REAL = np.dtype(np.float64)
COMPLEX = np.dtype(np.complex128)

_PLAIN = frozenset((float, int, complex))
_REMEDIES = {"NAType": "fill in missing values, as with .fillna()", "str": "convert text with float()"}


def refuse_masks(value: Any, name: str) -> None:
    """NumPy would drop the mask of an array in a list."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; give them values with .filled()")
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = list(value.flat)
    if isinstance(value, Sequence) and not isinstance(value, (str, bytes)) and not _PLAIN.issuperset(map(type, value)):
        for item in value:
            refuse_masks(item, name)


def _framework_of(value: Any) -> str | None:
    if isinstance(value, (list, tuple)):
        return next(filter(None, map(_framework_of, value)), None)
    packages = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    return "jax" if packages & {"jax", "jaxlib"} else "torch" if "torch" in packages else None


def _as_array(value: Any, name: str) -> Array:
    refuse_masks(value, name)
    if isinstance(value, Mapping):
        raise TypeError(f"{name} must be numeric, not {type(value).__name__}; index it to get one of its matrices")
    try:
        # The matrices of mpmath iterate over their entries, not over their rows.
        return np.asarray(value.tolist() if hasattr(value, "tolist") and not hasattr(value, "__array__") else value)
    except (TypeError, RuntimeError) as error:
        if not (framework := _framework_of(value)):
            raise TypeError(f"{name} must be numeric, not {type(value).__name__}: {error}") from None
        raise TypeError(
            f"{name} holds a {framework} array whose entries NumPy cannot read, as when it is traced or needs a "
            f"gradient. The solvers in starsylv.{framework} take those"
        ) from None
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None


def _round_objects(a: Array, name: str) -> Array:
    """Whatever complex() converts, except text."""
    rounded = np.empty(a.shape, COMPLEX)
    for index, entry in np.ndenumerate(a):
        try:
            if isinstance(entry, (str, bytes)):
                raise TypeError
            rounded[index] = complex(entry)
        except OverflowError:
            raise ValueError(f"{name} has an entry outside the floating-point range") from None
        except (TypeError, ValueError):
            kind = type(entry).__name__
            remedy = _REMEDIES.get(kind, "give numbers, or anything that complex() converts")
            found = f"but has a {kind} at {index}" if index else f"not {kind}"
            raise TypeError(f"{name} must be numeric, {found}; {remedy}") from None
    return rounded if rounded.imag.any() else rounded.real


def check_order(shape: tuple[int, ...], name: str) -> None:
    if shape and max(shape[-2:]) > MAX_ORDER:
        raise ValueError(f"{name} has shape {shape}, but the 32-bit BLAS integers limit an order to {MAX_ORDER}")


def as_sparse_double(value: Any) -> Any:
    """A copy without duplicates."""
    a = as_sparse(value).astype(COMPLEX if value.dtype.kind == "c" else REAL, copy=True)
    a.sum_duplicates()
    return a


def as_numeric(value: Any, name: str, may_be_thin: bool = False) -> Array:
    """An array of numbers in whatever type and layout it has, within the size limits. If it `may_be_thin`, only its
    shorter side is limited."""
    if type(value) is np.ndarray:
        if 0 < value.size <= MAX_ORDER and value.dtype.kind in "fci":  # where the checks would cost the most
            return value
    elif hasattr(value, "toarray"):
        value = as_dense(value, name)
    a = _as_array(value, name)
    if not (may_be_thin and a.size <= MAX_ORDER**2):
        check_order(a.shape, name)
    if a.ndim == 3 and len(a) > MAX_PERIOD:
        raise ValueError(f"{name} has {len(a)} matrices, but the 32-bit integers limit a period to {MAX_PERIOD}")
    if a.dtype.kind in "fciub":
        return a
    if a.dtype.kind == "O":
        return _round_objects(a, name)
    found = type(value).__name__ if a.ndim == 0 else f"of dtype {a.dtype}"
    raise TypeError(f"{name} must be numeric, not {found}; convert it to numbers, as with .astype(float)")


def is_plain(a: Any, axes: int) -> TypeGuard[Array]:
    """Whether it is what most calls pass: a NumPy array of doubles, with so many axes, that needs no more checks."""
    return type(a) is np.ndarray and a.dtype is REAL and a.ndim == axes and 0 < a.size <= MAX_ORDER


def as_double(a: Array, copy: bool = False) -> Array:
    return a.astype(COMPLEX if a.dtype.kind == "c" else REAL, order="C", copy=copy)


def as_matrix(value: Any, name: str, square: bool = False, may_be_thin: bool = False) -> Array:
    a = as_numeric(value, name, may_be_thin)
    if a.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {a.shape}")
    if square and a.shape[0] != a.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {a.shape}")
    return as_double(a)


def _coordinates(a: Any, entry: int) -> list[int]:
    return [axis[entry] for axis in a.tocoo().coords]


def check_finite(a: Array, name: str) -> Array:
    finite = np.isfinite(entries_of(a))
    if not finite.all():
        first = np.argwhere(~finite)[0]
        where = tuple(int(i) for i in (_coordinates(a, first[0]) if is_sparse(a) else first))
        raise ValueError(f"{name} must be finite, but has a NaN or Inf ({a[where]}) at {where}")
    return a


def is_combination(target: Array, basis: Array, weights: Array) -> bool:
    """Whether target is basis @ weights to rounding. The imaginary parts must also match beside their own size, since
    they may be a complex step."""
    error, rounding = target - basis @ weights, 4 * np.finfo(float).eps
    if not (abs(error) <= rounding * (abs(target) + abs(basis) @ abs(weights))).all():
        return False
    if error.dtype.kind != "c":
        return True
    sizes = abs(target.imag) + abs(basis.real) @ abs(weights.imag) + abs(basis.imag) @ abs(weights.real)
    return bool((abs(error.imag) <= rounding * sizes).all())


def stack_member(name: str) -> Callable[[int], str]:
    return lambda k: f"{name}[{k}] (equation {k + 1})"


def is_one_matrix(value: Any) -> bool:
    """And not a stack, or a list of matrices."""
    if not isinstance(value, (list, tuple)):
        return len(getattr(value, "shape", ())) == 2
    return bool(value) and all(
        not any(map(np.iterable, row)) if isinstance(row, (list, tuple)) else getattr(row, "ndim", 0) == 1
        for row in value
    )


def for_all_steps(given: Sequence[Any], names: str) -> list[Any]:
    """Each that is one matrix becomes a list that has it at every step of the others."""
    is_single = [is_one_matrix(value) for value in given]
    if not any(is_single):
        return list(given)
    others = (value for value, single in zip(given, is_single, strict=True) if not single)
    period = next((len(value) for value in others if isinstance(value, (list, tuple)) or np.ndim(value)), 1)
    return [
        [value if hasattr(value, "shape") else as_matrix(value, name)] * period if single else value
        for name, value, single in zip(names, given, is_single, strict=True)
    ]


def as_stack(value: Any, name: str, member: Callable[[int], str], square: bool, identities: bool = False) -> Array:
    """An (r, m, n) array from such an array or a list of matrices, in which None may stand for the identity.

    The array is converted only when it is used, so that all sizes are checked before anything is copied.
    """
    if isinstance(value, (list, tuple)):
        given = {k: as_matrix(a, member(k), square) for k, a in enumerate(value) if a is not None or not identities}
        if not given:
            raise ValueError(f"{name} must hold at least one matrix")
        first = next(iter(given))
        shape = given[first].shape
        for k, a in given.items():
            if a.shape != shape:
                raise ValueError(f"{member(k)} has shape {a.shape}, but {member(first)} has shape {shape}")
        eye = np.eye(shape[0] if len(given) < len(value) else 0)
        return np.array([given.get(k, eye) for k in range(len(value))])
    stack = as_numeric(value, name)
    if stack.ndim != 3:
        raise ValueError(f"{name} must be an (r, m, n) array or a list of matrices, but has shape {stack.shape}")
    if len(stack) == 0:
        raise ValueError(f"{name} must hold at least one matrix")
    if square and stack.shape[1] != stack.shape[2]:
        raise ValueError(f"{member(0)} must be square, but has shape {stack.shape[1:]}")
    return stack


def check_finite_stack(stack: Array, member: Callable[[int], str]) -> None:
    for k in np.flatnonzero(~np.isfinite(stack).all(axis=(1, 2)))[:1]:
        check_finite(stack[k], member(int(k)))

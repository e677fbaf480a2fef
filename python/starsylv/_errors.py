"""The exceptions, and the status codes of the Fortran core."""

import os
import warnings
from sys import _getframe

from numpy.linalg import LinAlgError

SUCCESS, ILL_CONDITIONED, SINGULAR, INVALID, NO_CONVERGENCE, OUT_OF_RANGE, NO_MEMORY, SWAP_REFUSED = range(8)
CANCELLED, UNSTABLE = 8, 9
_PACKAGE = os.path.dirname(__file__) + os.sep


class SingularSystemError(LinAlgError):
    """The system is singular, or rounding the entries of its data could make it so. The message gives the reason.

    It is raised too where a singular system cannot be told from one beyond the library's methods, and then says both.
    """

    __module__ = "starsylv"


class SolutionRangeError(LinAlgError, OverflowError):
    """The result lies outside the floating-point range."""

    __module__ = "starsylv"


class StabilityError(LinAlgError):
    """There is no stabilizing solution, or a system that must be stable is not.

    Attributes
    ----------
    cause : str
        ``"unreachable"``: the inputs cannot reach a mode that is not stable, or a filter's outputs cannot see it.
        ``"boundary"``: the pencil of a Riccati equation has an eigenvalue on the boundary of stability.
        ``"singular weight"``: some input costs nothing, so that ``R + B^H X B`` is singular.
        ``"unstable"``: the system has an eigenvalue on or outside the boundary, or a model has too few stable roots.
        ``"indeterminate"``: a model has too many stable roots.
        ``"rank"``: their number is right, but their eigenvectors are dependent.
        ``"singular"``: the equations of a model are dependent.
        ``"undecided"``: no solution was found, and no proof that there is none.
    eigenvalue : complex or None
        The one that the cause names.
    """

    __module__ = "starsylv"

    def __init__(self, message: str = "", cause: str = "undecided", eigenvalue: complex | None = None) -> None:
        super().__init__(message)
        self.cause, self.eigenvalue = cause, eigenvalue


def at_index(index: tuple[int, ...], message: object) -> str:
    return f"at batch index {index}: {message}" if index else str(message)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the first caller outside the package."""
    frame, level = _getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def out_of_range(what: str = "the result") -> SolutionRangeError:
    return SolutionRangeError(f"{what} is outside the floating-point range: it overflows, or underflows to zero")


def raise_failure(status: int) -> None:
    """Raise for a status that needs no context. Verdicts on a system are left to the caller."""
    if status == INVALID:
        raise ValueError("an argument has a NaN or an infinity")
    if status == NO_CONVERGENCE:
        raise LinAlgError("the periodic QZ iteration did not converge")
    if status == OUT_OF_RANGE:
        raise out_of_range()
    if status == NO_MEMORY:
        raise MemoryError("starsylv could not allocate its workspace")
    if status == SWAP_REFUSED:
        raise LinAlgError("reordering refused: two eigenvalues are too close to be swapped stably")

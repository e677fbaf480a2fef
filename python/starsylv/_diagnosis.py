"""Words for a verdict: why a system is singular or ill-conditioned."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from sys import _getframe
from typing import NamedTuple

from scipy.linalg import LinAlgWarning

from ._errors import ILL_CONDITIONED, SINGULAR, SUCCESS, SingularSystemError
from ._native import Finding
from ._scaled import format_value
from ._stars import CONJ, H, T

_PRODUCTS = ("the product of the left coefficients", "that of the right ones")


class Verdict(NamedTuple):
    status: int = SUCCESS
    reason: str = ""

    def enforce(self) -> None:
        """Raise or warn, in the name of the first caller outside the package."""
        if self.status == SINGULAR:
            raise SingularSystemError(self.reason)
        if self.status == ILL_CONDITIONED:
            frame, level = _getframe(), 1
            while frame.f_back and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
                frame, level = frame.f_back, level + 1
            warnings.warn(f"{self.reason}; the solution may be inaccurate", LinAlgWarning, stacklevel=level)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=lambda verdict: verdict.status, default=Verdict())


def listing(items: Sequence[object], most: int = 8) -> str:
    if len(items) <= most:
        return ", ".join(map(str, items))
    return f"{', '.join(map(str, items[: most - 1]))}, ..., {items[-1]}"


def name_equations(indices: Sequence[int]) -> str:
    return f"equation{'s' * (len(indices) != 1)} {listing([index + 1 for index in indices])}"


def nearest_pair(finding: Finding, star: int, products: tuple[str, str] = _PRODUCTS) -> str:
    """The eigenvalues nearest to what the theorems forbid."""
    first, second = format_value(finding.pair, 0), format_value(finding.pair, 1)
    touching = finding.gap < 1e-14
    if finding.pair.is_undefined.any():
        return "a formal product is irregular: it has the eigenvalue 0/0"
    if not star & T:
        twice = " (both taken twice round the cycle, for conj)" if star == CONJ else ""
        if touching and first == second:
            return f"{products[0]} and {products[1]}{twice} share the eigenvalue {first}"
        return f"the nearest eigenvalues of {products[0]} and {products[1]}{twice} are {first} and {second}"
    if finding.indices[0] == finding.indices[1]:
        forbidden = "on the unit circle" if star == H else "1"
        near = "which is" if touching else "the nearest to being"
        return f"the formal product has the eigenvalue {first}, {near} {forbidden}"
    if star == T and first == second == "-1":
        return "the formal product has the eigenvalue -1 more than once"
    relation = "conjugate reciprocals" if star == H else "reciprocals"
    near = "which are" if touching else "the nearest to being"
    return f"the formal product has the eigenvalues {first} and {second}, {near} {relation}"


def judge_cycle(
    status: int, finding: Finding, star: int, subject: str, products: tuple[str, str] = _PRODUCTS
) -> Verdict:
    if status == SUCCESS:
        return Verdict()
    state = "singular to working precision" if status == SINGULAR else "ill-conditioned"
    reason = f"{subject} is {state} (rcond = {finding.rcond:.1e}): {nearest_pair(finding, star, products)}"
    if finding.gap > 1e4 * max(finding.rcond, 1e-16):
        reason += "; the coefficients are far from normal, as in a Jordan block, so rounding can close that gap"
    return Verdict(status, reason)

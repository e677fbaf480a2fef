"""Words for a verdict: why a system is singular or ill-conditioned."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from scipy.linalg import LinAlgWarning

from .._errors import ILL_CONDITIONED, SINGULAR, SUCCESS, SingularSystemError, StabilityError, warn
from .._native import Finding, Judge
from .._scaled import format_value
from .._stars import CONJ, H, T

SKIPPING = "check=False skips this verdict"
SKIPPING_OR_LSTSQ = f"{SKIPPING}, and lstsq gives a least-squares solution"
BEYOND = "or else beyond the methods of this library, which cannot tell the two apart"
PENCIL = "the pencil (A, E)"
INCONSISTENT = "is singular: a zero pivot meets a nonzero right-hand side"


class Verdict(NamedTuple):
    status: int = SUCCESS  # or ILL_CONDITIONED or SINGULAR
    reason: str = ""
    error: float = 0.0  # a bound on the relative error of each unknown

    def enforce(self) -> None:
        if self.status == SINGULAR:
            raise SingularSystemError(self.reason)
        if self.status == ILL_CONDITIONED:
            warn(self.reason, LinAlgWarning)


FINE = Verdict()


class Wording(NamedTuple):
    """How the user knows a cycle: its two formal products, and its coefficient (0 to 3 for A to D) in equation k."""

    subject: str = "the periodic system"
    products: tuple[str, str] = ("the left formal product (of inv(C) A)", "the right one (of D inv(B))")
    coefficient: Callable[[int, int], str] = lambda which, k: f"{'ABCD'[which]}[{k}]"
    remedy: str = SKIPPING


PERIODIC = Wording()


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=lambda verdict: (verdict.status, verdict.error), default=FINE)


def listing(items: Sequence[object], most: int = 8) -> str:
    if len(items) <= most:
        return ", ".join(map(str, items))
    return f"{', '.join(map(str, items[: most - 1]))}, ..., {items[-1]}"


def name_equations(indices: Sequence[int]) -> str:
    return f"equation{'s' * (len(indices) != 1)} {listing([index + 1 for index in indices])}"


def certain_digits(error: float) -> str:
    digits = math.floor(-math.log10(error)) if 0 < error < 1 else 0
    return f"only about {digits} digit{'s' * (digits != 1)} of the solution {'is' if digits == 1 else 'are'} certain"


def describe(status: int, found: Finding | Judge, rcond: float, subject: str, remedy: str, cause: str = "") -> Verdict:
    if status == SUCCESS:
        return Verdict(error=found.error)
    if status == SINGULAR:
        claim = f"singular to working precision{cause}" if found.has_witness else f"singular{cause}, {BEYOND}"
        return Verdict(status, f"{subject} is {claim} (rcond = {rcond:.1e}; {remedy})", found.error)
    reason = f"{subject} is ill-conditioned, and {certain_digits(found.error)} (rcond = {rcond:.1e})"
    return Verdict(status, reason, found.error)


def nearest_pair(finding: Finding, star: int, is_singular: bool, products: tuple[str, str] = PERIODIC.products) -> str:
    """The eigenvalues nearest to what the theorems forbid. They are said to offend only if they do so as printed."""
    first, second = format_value(finding.pair, 0), format_value(finding.pair, 1)
    if is_singular and finding.pair.is_undefined.any():
        return "a formal product is irregular: it has the eigenvalue 0/0"
    touching = is_singular and finding.gap < 1e-14
    if not star & T:
        twice = " (both taken twice round the cycle, for conj)" if star == CONJ else ""
        if touching and first == second:
            return f"{products[0]} and {products[1]}{twice} share the eigenvalue {first}"
        return f"the nearest eigenvalues of {products[0]} and {products[1]}{twice} are {first} and {second}"
    log_product = sum(finding.pair.log2_modulus.tolist())
    touching = touching and not abs(log_product) > 1e-6
    if finding.indices[0] == finding.indices[1]:
        forbidden = "on the unit circle" if star == H else "1"
        near = "which is" if touching else "the nearest to being"
        return f"the formal product has the eigenvalue {first}, {near} {forbidden}"
    if is_singular and star == T and first == second == "-1":
        return "the formal product has the eigenvalue -1 more than once"
    relation = "conjugate reciprocals" if star == H else "reciprocals"
    near = "which are" if touching else "the nearest to being"
    return f"the formal product has the eigenvalues {first} and {second}, {near} {relation}"


def describe_cycle(status: int, finding: Finding, star: int, wording: Wording = PERIODIC) -> Verdict:
    names = list(dict.fromkeys(wording.coefficient(which, k) for which, k in finding.culprits))
    cause = f", as {' and '.join(names)} {'is' if len(names) == 1 else 'are'} singular" if names else ""
    verdict = describe(status, finding, finding.rcond, wording.subject, wording.remedy, cause)
    if status == SUCCESS:
        return verdict
    reason = f"{wording.subject} {INCONSISTENT}" if finding.is_inconsistent else verdict.reason
    pair = nearest_pair(finding, star, status == SINGULAR, wording.products)
    multiple = ". The cause is that this eigenvalue is nearly multiple, so that rounding moves it far"
    return verdict._replace(reason=f"{reason}: {pair}{multiple * finding.is_multiple}")


def instability(finding: Finding, discrete: bool, subject: str) -> StabilityError:
    """The first of the finding's pair is the least stable eigenvalue of the `subject`."""
    cause, eigenvalue = "unstable" if finding.has_witness else "undecided", complex(finding.pair.values[0])
    if finding.pair.beta[0] == 0 and subject == PENCIL:
        return StabilityError("E is singular to working precision, so the equation has no unique solution", cause)
    claim = "unstable, or within rounding of it" + f", {BEYOND}" * (not finding.has_witness)
    region = "inside the unit circle" if discrete else "in the left half-plane"
    reason = f"{subject} has the eigenvalue {format_value(finding.pair, 0)}, which is not safely {region}"
    return StabilityError(f"the system is {claim}: {reason}", cause, eigenvalue)

"""The options that travel down a call, and its reports of progress."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

Progress: TypeAlias = "bool | Callable[[str, float], object] | None"


class Listener:
    """Passes the fractions of each phase on to the user. They never fall, and each phase ends at 1.

    A call of several steps gives each step its `span` of every phase.
    """

    def __init__(self, progress: Progress) -> None:
        if progress is not True and not callable(progress):
            raise TypeError(f"progress must be True or a function of the phase and the fraction done, not {progress!r}")
        self._bar: Any = _open_bar() if progress is True else None
        self._report = self._draw if progress is True else progress
        self._done: dict[str, float] = {}
        self.span = (0.0, 1.0)

    def hear(self, phase: str, fraction: float) -> None:
        fraction = min(1.0, self.span[0] + fraction * (self.span[1] - self.span[0]))
        self._done[phase] = max(fraction, self._done.get(phase, 0.0))
        self._report(phase, self._done[phase])

    def _draw(self, phase: str, fraction: float) -> None:
        self._bar.set_description_str(phase, refresh=False)
        self._bar.n = fraction
        self._bar.refresh()

    def close(self, succeeded: bool) -> None:
        try:
            for phase, fraction in (self._done or {"substitution": 0.0}).items() if succeeded else ():
                if fraction < 1:
                    self._report(phase, 1.0)
        finally:
            if self._bar is not None:
                self._bar.close()


def _open_bar() -> Any:
    try:
        from tqdm.auto import tqdm  # noqa: PLC0415 (optional)
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm(total=1.0, bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}")


class Options(NamedTuple):
    """As a context, it closes its listener."""

    schur: str = "auto"
    check: bool = True
    refine: bool = False
    estimate: bool = False  # bound the error closely
    listener: Listener | None = None

    def __enter__(self) -> Options:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if self.listener:
            self.listener.close(succeeded=kind is None)

    def step(self, index: int, count: int) -> None:
        """Say that what follows is one of several like steps."""
        if self.listener:
            self.listener.span = (index / count, (index + 1) / count)


DEFAULT = Options()
UNCHECKED = Options(check=False)


def as_options(schur: object = "auto", check: bool = True, refine: bool = False, progress: Progress = None) -> Options:
    if not isinstance(schur, str) or schur not in ("auto", "native", "slicot"):
        raise ValueError(f"schur must be 'auto', 'native' or 'slicot', not {schur!r}")
    if progress is None and check and not refine and schur == "auto":
        return DEFAULT
    listener = None if progress is None or progress is False else Listener(progress)
    return Options(schur, bool(check), bool(refine), False, listener)


def are_default(check: object, refine: object, progress: object, errors: object = "raise") -> bool:
    return check is True and refine is False and progress is None and errors == "raise"


def should_raise(errors: object) -> bool:
    if errors not in ("raise", "nan"):
        raise ValueError(f"errors must be 'raise' or 'nan', not {errors!r}")
    return errors == "raise"

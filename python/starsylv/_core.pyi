# The f2py module. Its routines are declared in fortran/bindings.
from collections.abc import Callable
from typing import Any

def __getattr__(name: str) -> Callable[..., Any]: ...

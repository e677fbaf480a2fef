"""Records what a release promises: its Python signatures, and one pickle of each stored type.

    python tests/promises/record.py FOLDER

Run it with the release installed, and with JAX and PyTorch. version_1 was recorded from commit 9daf370, version_2
from 64cb052, and version_3 from 904c70c. None must ever be recorded again.
"""

import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np

import starsylv as ss

OPERATORS = ("add", "sub", "mul", "matmul", "radd", "rsub", "rmul", "rmatmul", "truediv", "neg", "pos", "getitem")


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    """The parameters of each public function and method, and None for each other attribute."""
    found = {}
    for name in ss.__all__:
        value = getattr(ss, name)
        found[name] = parameters(value) if inspect.isfunction(value) or value is ss.Unknown else None
        if inspect.isclass(value) and not issubclass(value, Exception):
            for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())}):
                if not member.startswith("_") or member.strip("_") in OPERATORS:
                    method = getattr(value, member, None)
                    is_method = inspect.isfunction(method) and not member.startswith("_")
                    found[f"{name}.{member}"] = parameters(method) if is_method else None
    return found


def framework_interface(name):
    module = importlib.import_module(f"starsylv.{name}")
    return {function: parameters(getattr(module, function)) for function in module.__all__}


def assert_calls_fit(old, new):
    """Every call that fits the old parameters fits the new ones."""
    old, new = old or [], new or []
    positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    assert not old or all(parameter[2] is not None for parameter in new if parameter not in old)


def stored_objects():
    x, y = ss.Unknown("X"), ss.Unknown("Y")
    a = np.array([[3.0, 1.0], [0.0, 2.0]])
    form = ss.periodic_schur([a.T, [[1.0, 2.0], [0.0, 4.0]]], [1, -1])
    _ = form.eigenvalues  # they are cached, and so stored too
    b = np.array([[1j, 2.0], [0.5, 1.0]])
    expression = 2j * (a @ b @ x @ a).H - y.conj() @ b + (a @ x).T - b
    return {
        "expression": (expression, x, y),
        "equations": [expression == x @ b + a, (y.T + a).H @ b - 7 * y == 0, x == y],
        "solution": ss.solve([a @ x + 2 * x.T == np.eye(2), y @ a - x.H == 1j * a], refine=True),
        "periodic_schur": form,
        "riccati": [
            ss.solve_continuous_are(a, b, np.eye(2), np.eye(2), full_output=True),
            ss.solve_periodic_are([np.ones((1, 2)), np.ones((2, 1))], None, None, None, full_output=True),
        ],
        "report": ss.analyze([np.diag([2.0, 0.5]) @ x - x.T == 0, y == a @ x]),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    interfaces = {"signatures": interface()} | {name: framework_interface(name) for name in ("jax", "torch")}
    for file, found in interfaces.items():
        lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in found.items())
        (folder / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, value in stored_objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))

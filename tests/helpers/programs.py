"""Running other programs from tests, and finding their data."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import scipy.linalg

ROOT = Path(__file__).parents[2]


def run(*command, cwd, **variables):
    """The output of a command that must succeed."""
    environment = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def carex_file(number):
    """A model from the tests of SciPy. Not every build of it has them."""
    path = Path(scipy.linalg.__file__).parent / f"tests/data/carex_{number}_data.npz"
    if not path.exists():
        pytest.skip("this SciPy ships no test data")
    return path


def printed_residuals(output):
    return [float(number) for number in re.findall(r"residual +(\S+?),?\s", output)]


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def fresh_clone(path):
    """A repository of the sources as they are now, committed or not."""
    shutil.copytree(ROOT, path, ignore=shutil.ignore_patterns(".*", "build*", "dist", "__pycache__"))
    author = ["-c", "user.name=tests", "-c", "user.email=tests@example.invalid"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Sources"]):
        run("git", *command, cwd=path)
    return path

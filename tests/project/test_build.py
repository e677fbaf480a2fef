"""The build works in every order that ninja may choose."""

import re

import pytest
from programs import ROOT, run

pytestmark = pytest.mark.packaging


def test_each_unit_waits_for_the_modules_that_it_uses(tmp_path):
    """A missing dependency breaks a whole build only now and then, but always breaks a unit that is built alone."""
    compiler = tmp_path / "compiler"
    compiler.write_text('#!/bin/sh\nexec gfortran $MORE_FLAGS "$@"\n')
    compiler.chmod(0o755)
    run("meson", "setup", ".", ROOT, cwd=tmp_path, FC=compiler)
    targets = run("ninja", "-t", "targets", "all", cwd=tmp_path)
    units = re.findall(r"^(.+): fortran_COMPILER$", targets, re.MULTILINE)
    assert any("driver" in unit for unit in units)
    for unit in units:
        for module in list(tmp_path.rglob("*.mod")):
            module.unlink()
        # The flag keeps the reading and writing of modules, and skips the slow generation of code.
        assert f"Compiling Fortran object {unit}" in run("ninja", unit, cwd=tmp_path, MORE_FLAGS="-fsyntax-only")

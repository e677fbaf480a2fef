"""The build works in every order that ninja may choose."""

import re

import pytest
from programs import ROOT, run

pytestmark = pytest.mark.packaging


def test_each_unit_waits_for_the_modules_that_it_uses(tmp_path):
    """A missing dependency breaks a whole build only now and then, but always breaks a unit that is built alone."""
    run("meson", "setup", "-Doptimization=0", ".", ROOT, cwd=tmp_path)
    targets = run("ninja", "-t", "targets", "all", cwd=tmp_path)
    units = re.findall(r"^(.+): fortran_COMPILER$", targets, re.MULTILINE)
    assert any("driver" in unit for unit in units)
    for unit in units:
        for product in [*tmp_path.rglob("*.o"), *tmp_path.rglob("*.mod")]:
            product.unlink()
        run("ninja", unit, cwd=tmp_path)
        assert (tmp_path / unit).exists()

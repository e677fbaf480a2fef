"""The sdist, its wheel and the repository, each installed and run away from the checkout."""

import shutil
import sys
import zipfile

import pytest
from programs import ROOT, fresh_clone, printed_residuals, run

pytestmark = pytest.mark.packaging

# What matters for these builds is which files they find, so they skip the slow optimization.
QUICK = "setup-args=-Doptimization=0"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    run(sys.executable, "-m", "build", "--sdist", "--outdir", "dist", fresh_clone(folder / "clone"), cwd=folder)
    run(sys.executable, "-m", "venv", "user", cwd=folder)
    # This is the build that pip runs to install the sdist.
    (sdist,) = folder.glob("dist/*.tar.gz")
    python(folder, "-m", "pip", "wheel", "--no-deps", "--config-settings", QUICK, "--wheel-dir", "dist", sdist)
    shutil.copytree(ROOT / "examples", folder / "examples")
    return folder


def python(folder, *arguments):
    return run(folder / "user/bin/python", "-I", *arguments, cwd=folder)


def install_and_run_demo(folder, *source):
    python(folder, "-m", "pip", "uninstall", "--yes", "starsylv")
    python(folder, "-m", "pip", "install", *source)
    residuals = printed_residuals(run(folder / "user/bin/python", "-E", "examples/demo.py", cwd=folder))
    assert len(residuals) == 2
    assert max(residuals) < 1e-15


def test_repository(folder):
    """The sdist comes from the same files, and its wheel has the kernels for every instruction set."""
    options = folder / "options.ini"  # an older pip passes on only one setting
    options.write_text("[built-in options]\noptimization = '0'\n[project options]\nwide_kernels = false\n")
    setting = f"setup-args=--native-file={options}"
    install_and_run_demo(folder, "--config-settings", setting, f"git+{(folder / 'clone').as_uri()}")


def test_wheel_built_from_the_sdist(folder):
    (wheel,) = folder.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"starsylv/py.typed", "starsylv/_core.pyi"} <= set(archive.namelist())
    install_and_run_demo(folder, wheel)


@pytest.mark.skipif(sys.platform != "linux", reason="auditwheel is for Linux")
def test_repaired_wheel_needs_no_compiler_libraries(folder):
    run("auditwheel", "repair", *folder.glob("dist/*.whl"), cwd=folder)
    install_and_run_demo(folder, *folder.glob("wheelhouse/*.whl"))
    maps = python(folder, "-c", "import starsylv; print(open('/proc/self/maps').read())")
    loaded = {word for word in maps.split() if any(name in word for name in ("libgfortran", "libgomp", "libquadmath"))}
    assert loaded
    assert all(path.startswith(str(folder)) for path in loaded)

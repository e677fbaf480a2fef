"""Fortran programs, built against the installed library and against the fpm package."""

import shutil
import tomllib

import pytest
from programs import ROOT, code_blocks, fresh_clone, printed_residuals, run

import starsylv as ss

pytestmark = pytest.mark.packaging


@pytest.fixture(scope="module")
def build_and_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    prefix = folder / "prefix"
    options = ["-Dpython=false", "-Doptimization=1", f"--prefix={prefix}", "--libdir=lib"]
    run("meson", "setup", "build", ROOT, *options, cwd=folder)
    run("meson", "install", "-C", "build", cwd=folder)
    shutil.rmtree(folder / "build")
    flags = run("pkg-config", "--cflags", "--libs", "starsylv", cwd=folder, PKG_CONFIG_PATH=prefix / "lib/pkgconfig")

    def build_and_run(source, *arguments, options=()):
        run("gfortran", "-fcheck=bounds", *options, source, *flags.split(), "-o", "program", cwd=folder)
        return run("./program", *arguments, cwd=folder, LD_LIBRARY_PATH=prefix / "lib")

    return build_and_run


@pytest.mark.parametrize("field", ["real", "complex"])
def test_module(build_and_run, field):
    options = [f"-Dscalar={field}(dp)", f"-Dfactorization={field}_factorization"]
    assert build_and_run(ROOT / "tests/fortran/library.F90", options=options) == "passed\n"
    for release in ("version_1", "version_2"):
        assert build_and_run(ROOT / "tests/promises" / release / "client.F90", options=options) == "passed\n"


@pytest.mark.parametrize("field", ["real", "complex"])
def test_options_and_derived_results_with_floating_point_traps_on(build_and_run, field):
    options = [f"-Dscalar={field}(dp)", "-ffpe-trap=invalid,zero,overflow"]
    assert build_and_run(ROOT / "tests/fortran/options.F90", options=options) == "passed\n"


def test_program_written_for_the_authors_code(build_and_run):
    assert build_and_run(ROOT / "tests/fortran/authors_program.f90") == "passed\n"


@pytest.mark.parametrize(("n", "r"), [("300", "3"), ("16", "500"), ("5", "1")])
def test_example(build_and_run, n, r):
    (residual,) = printed_residuals(build_and_run(ROOT / "examples/time_solve.f90", n, r))
    assert residual < 1e-15


def test_program_in_the_docs(build_and_run, tmp_path):
    (program,) = code_blocks(ROOT / "docs/fortran.md", "fortran")
    (tmp_path / "docs.f90").write_text(program)
    assert max(printed_residuals(build_and_run(tmp_path / "docs.f90"))) < 1e-15


@pytest.mark.skipif(not shutil.which("fpm"), reason="fpm is not installed; its wheel is for x86-64 only")
def test_fpm_dependency(tmp_path):
    fresh_clone(tmp_path / "starsylv")
    (tmp_path / "user/app").mkdir(parents=True)
    shutil.copy(ROOT / "examples/time_solve.f90", tmp_path / "user/app/main.f90")
    (dependency,) = code_blocks(ROOT / "docs/fortran.md", "toml")
    (tmp_path / "user/fpm.toml").write_text(f'name = "user"\n{dependency}')
    (residual,) = printed_residuals(run("fpm", "run", "--", "40", "3", cwd=tmp_path / "user"))
    assert residual < 1e-15
    assert tomllib.loads((ROOT / "fpm.toml").read_text())["version"] == ss.__version__

"""Fortran programs, built against the installed library and against the fpm package."""

import re
import shutil
import tomllib

import pytest
from binary import recorded_interface, soversion
from programs import ROOT, code_blocks, fresh_clone, printed_residuals, run

import starsylv as ss

pytestmark = pytest.mark.packaging


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """It is built with -ffast-math, which must do no harm."""
    folder = tmp_path_factory.mktemp("library")
    options = [
        "-Dpython=false",
        "-Doptimization=1",
        "-Dwide_kernels=false",
        f"--prefix={folder}/prefix",
        "--libdir=lib",
    ]
    run("meson", "setup", "build", ROOT, *options, cwd=folder, FFLAGS="-ffast-math", CFLAGS="-ffast-math")
    run("meson", "install", "-C", "build", cwd=folder)
    shutil.rmtree(folder / "build")
    return folder / "prefix"


@pytest.fixture(scope="module")
def build_and_run(prefix):
    folder = prefix.parent
    flags = run("pkg-config", "--cflags", "--libs", "starsylv", cwd=folder, PKG_CONFIG_PATH=prefix / "lib/pkgconfig")

    def build_and_run(source, *arguments, options=()):
        compiler = {".c": ["cc", "-Wall", "-Werror"], ".cpp": ["c++"]}.get(
            source.suffix, ["gfortran", "-fcheck=bounds"]
        )
        run(*compiler, *options, source, *flags.split(), "-lm", "-o", "program", cwd=folder)
        return run("./program", *arguments, cwd=folder, LD_LIBRARY_PATH=prefix / "lib")

    return build_and_run


def test_only_the_public_interface_is_exported(prefix):
    library = prefix / f"lib/libstarsylv.so.{soversion()}"
    symbols = run("nm", "-D", "--defined-only", "--format=just-symbols", library, cwd=prefix).split()
    assert len(symbols) < 100
    promised = re.findall(r"^(?:subroutine (\w+)|int (starsylv_\w+))", "\n".join(recorded_interface()), re.MULTILINE)
    names = {symbol.rpartition("_MOD_")[2].rstrip("_") for symbol in symbols}
    assert {fortran or c for fortran, c in promised} - {"progress_callback"} <= names


@pytest.mark.parametrize("level", ["-O0", "-O2"])
@pytest.mark.parametrize("field", ["real", "complex"])
def test_absent_arguments_sections_and_overwritten_inputs(build_and_run, field, level):
    options = [f"-Dscalar={field}(dp)", f"-Dfactorization={field}_factorization", level]
    assert build_and_run(ROOT / "tests/fortran/wrappers.F90", options=options) == "passed\n"


def test_header_from_c_and_from_cpp(build_and_run):
    (residual,) = printed_residuals(build_and_run(ROOT / "examples/c/gramian.c"))
    assert residual < 1e-14
    assert build_and_run(ROOT / "tests/fortran/library.cpp") == "passed\n"
    assert build_and_run(ROOT / "tests/fortran/economics.c") == "passed\n"


def test_c_client_of_an_earlier_release(build_and_run):
    assert build_and_run(ROOT / "tests/promises/version_3/client.c") == "passed\n"


def test_cmake_package_for_c_and_for_fortran(prefix, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.15)\nproject(user Fortran)\nfind_package(starsylv REQUIRED)\n"
        f"add_executable(program {ROOT}/examples/time_solve.f90)\ntarget_link_libraries(program starsylv::starsylv)\n"
    )
    for source, command in ((ROOT / "examples/c", ["gramian"]), (tmp_path, ["program", "5", "2"])):
        build = tmp_path / command[0]
        run("cmake", "-G", "Ninja", "-S", source, "-B", build, f"-DCMAKE_PREFIX_PATH={prefix}", cwd=tmp_path)
        run("cmake", "--build", build, cwd=tmp_path)
        assert max(printed_residuals(run(build / command[0], *command[1:], cwd=tmp_path))) < 1e-14


@pytest.mark.parametrize(("versions", "is_found"), [("0.1", 1), ("0.1...<0.2", 0), ("0.1...9", 1), ("9", 0)])
def test_cmake_package_keeps_to_a_range_of_versions(prefix, versions, is_found, tmp_path):
    (tmp_path / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.19)\nproject(user NONE)\nfind_package(starsylv {versions} QUIET)\n"
        'message(STATUS "found: ${starsylv_FOUND}")\n'
    )
    said = run("cmake", "-G", "Ninja", "-B", "build", f"-DCMAKE_PREFIX_PATH={prefix}", cwd=tmp_path)
    assert f"found: {is_found}" in said


@pytest.mark.parametrize(("compiler", "source"), [("gfortran", "support/base.f90"), ("cc", "kernels/extended.c")])
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast"])
def test_any_other_build_with_fast_math_stops(compiler, source, flag, tmp_path):
    with pytest.raises(AssertionError, match=r"cannot.be.built.with"):
        run(compiler, flag, "-c", ROOT / "fortran/src" / source, cwd=tmp_path)


@pytest.mark.parametrize("field", ["real", "complex"])
def test_module(build_and_run, field):
    options = [f"-Dscalar={field}(dp)", f"-Dfactorization={field}_factorization"]
    assert build_and_run(ROOT / "tests/fortran/library.F90", options=options) == "passed\n"
    assert build_and_run(ROOT / "tests/fortran/digits.F90", options=options) == "passed\n"
    for release in ("version_1", "version_2", "version_3"):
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

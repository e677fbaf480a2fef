"""The examples, and the code in the docs and the docstrings."""

import doctest
import importlib
import inspect
import pkgutil
import re
import sys

import matplotlib.pyplot as plt
import pytest
from programs import ROOT, carex_file, code_blocks, printed_residuals, run

import starsylv as ss

PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", ["demo", "periodic_gramian", "block_diagonalize", "saddle_point", "swap_blocks"])
def test_example_is_accurate(name, tmp_path):
    if name in ("demo", "periodic_gramian"):
        carex_file(6)
    residuals = printed_residuals(run(sys.executable, "-W", "error", ROOT / f"examples/{name}.py", cwd=tmp_path))
    assert max(residuals) < 1e-13


def test_example_of_a_singular_system(tmp_path):
    output = run(sys.executable, ROOT / "examples/singular_system.py", cwd=tmp_path, MPLBACKEND="agg")
    assert re.search("SingularSystemError: .* (0.25 and 4|4 and 0.25), which are reciprocals", output)
    assert plt.imread(tmp_path / "singular_system.png").std() > 0


def test_example_of_balanced_truncation(tmp_path):
    output = run(
        sys.executable, "-W", "error", ROOT / "examples/balanced_truncation.py", cwd=tmp_path, MPLBACKEND="agg"
    )
    error, bound = map(float, re.findall(r"\S+e-\d+", output))
    assert bound / 10 < error < bound < 1e-4
    assert plt.imread(tmp_path / "balanced_truncation.png").std() > 0


def test_example_of_floquet_multipliers(tmp_path):
    output = run(sys.executable, "-W", "error", ROOT / "examples/floquet.py", cwd=tmp_path, MPLBACKEND="agg")
    *multipliers, logarithms, integral = map(float, re.findall(r"-?\d[\d.e-]*", output))
    assert max(multipliers) == pytest.approx(1, abs=1e-7)
    assert logarithms == pytest.approx(integral, abs=1e-7)
    assert plt.imread(tmp_path / "floquet.png").std() > 0


def test_example_of_a_satellite(tmp_path):
    output = run(sys.executable, "-W", "error", ROOT / "examples/satellite.py", cwd=tmp_path, MPLBACKEND="agg")
    without, with_control, error = (float(line.split()[-1]) for line in output.splitlines())
    assert error < 1e-10 < with_control < 1 < without
    assert plt.imread(tmp_path / "satellite.png").std() > 0


def test_example_of_a_growth_model(tmp_path):
    output = run(sys.executable, "-W", "error", ROOT / "examples/growth.py", cwd=tmp_path, MPLBACKEND="agg")
    first, second = (float(line.split()[-1]) for line in output.splitlines()[:2])
    assert max(first, second) < 1e-13
    assert plt.imread(tmp_path / "growth.png").std() > 0


def test_example_of_h2_reduction(tmp_path):
    output = run(sys.executable, "-W", "error", ROOT / "examples/h2_reduction.py", cwd=tmp_path, MPLBACKEND="agg")
    assert float(output.split()[-1]) < 1e-9
    assert plt.imread(tmp_path / "h2_reduction.png").std() > 0


def test_docstrings():
    names = [module.name for module in pkgutil.walk_packages(ss.__path__, "starsylv.")]
    names = [name for name in names if name.startswith("starsylv._") and not re.search("jax|torch", name)]
    results = [doctest.testmod(module) for module in (ss, *map(importlib.import_module, names))]
    assert sum(result.attempted for result in results) > 15
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "python")], ids=lambda page: page.name)
def test_code_in_page(page):
    """The blocks of a page form one program, which checks its own claims."""
    program = "\n".join(code_blocks(page, "python"))
    assert "assert " in program
    exec(compile(program, page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", [name for name in ss.__all__ if name[0].islower()])
def test_docstring_is_complete(name):
    function = getattr(ss, name)
    _, *parts = re.split(r"\n(\w[\w ]*)\n-+\n", inspect.getdoc(function))
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    assert {"Parameters", "Returns", "Raises", "See Also", "Notes", "Examples"} <= set(sections)
    lines = [line.partition(" :")[0] for line in sections["Parameters"].splitlines() if not line.startswith(" ")]
    assert set(", ".join(lines).split(", ")) == set(inspect.signature(function).parameters)


def test_citation_has_the_version():
    assert f"\nversion: {ss.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_guide_names_the_whole_interface():
    reference = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert [name for name in ss.__all__ if not re.search(rf"\b{name}\b", reference)] == []


def test_figures(tmp_path):
    run(sys.executable, ROOT / "benchmarks/figures.py", "--largest", "100", "--output", tmp_path, cwd=tmp_path)
    assert plt.imread(tmp_path / "time.png").shape == plt.imread(tmp_path / "residual.png").shape
    rows = [line.split(",") for line in (tmp_path / "residual.csv").read_text().splitlines()[1:]]
    assert len(rows) == 8
    assert all(1e-17 < float(row[-1]) < 4e-15 for row in rows)

"""The Python package is built in layers, without an import circle, and the Fortran is plain."""

import ast
import graphlib
import importlib.util
import re
import sys

from programs import ROOT, run

SOURCES = {".".join(p.relative_to(ROOT / "python").with_suffix("").parts): p for p in ROOT.glob("python/**/*.py")}


def imported_by(name):
    for node in ast.walk(ast.parse(SOURCES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
            for alias in node.names:
                candidates = (f"{base}.{alias.name}", f"{base}.{alias.name}.__init__", base, f"{base}.__init__")
                found = next((candidate for candidate in candidates if candidate in SOURCES), None)
                if found and alias.name != "_core":
                    yield found


def test_no_import_circle():
    graph = {name: set(imported_by(name)) for name in SOURCES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_no_fortran_loop_hides_a_condition_in_its_bounds():
    sources = [path for path in ROOT.glob("fortran/**/*.*") if path.suffix in (".inc", ".f90")]
    assert len(sources) > 50
    assert [path.name for path in sources if re.search(r"^ *do \w+ =.*merge\(", path.read_text(), re.MULTILINE)] == []


def test_optional_packages_are_not_imported():
    loaded = run(sys.executable, "-c", "import sys, starsylv; print(*sys.modules)", cwd=ROOT).split()
    assert {"jax", "torch", "tqdm", "matplotlib", "ctrlsys", "pandas"}.isdisjoint(loaded)

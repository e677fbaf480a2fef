"""The function that decides a verdict, from a table and without any matrix."""

import os
import re

from programs import ROOT, run


def test_each_record_leads_to_its_experiment_or_verdict(tmp_path):
    modules = "support/base", "support/scaled", "accuracy/verdict", "accuracy/record", "accuracy/decision"
    table = ROOT / "tests/accuracy/decisions.f90"
    sources = [ROOT / f"fortran/src/{name}.f90" for name in modules]
    run(os.environ.get("FC", "gfortran"), "-fcheck=bounds", *sources, table, "-o", "table", cwd=tmp_path)
    rows = len(re.findall(r'call (asks|gives)\("', table.read_text()))
    assert run("./table", cwd=tmp_path) == f"{rows} rows hold\n"

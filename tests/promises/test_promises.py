"""Programs and pickles of earlier releases keep working. The Fortran client is run by tests/fortran."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from record import interface, stored_objects

import starsylv as ss

RELEASE = Path(__file__).parent / "version_1"
RECORDED = json.loads((RELEASE / "signatures.json").read_text())


def load(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", RECORDED)
def test_every_recorded_call_still_fits(name):
    old, new = RECORDED[name] or [], interface()[name] or []
    positional = [parameter for parameter in old if parameter[1] != "KEYWORD_ONLY"]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    assert not old or all(parameter[2] is not None for parameter in new if parameter not in old)


def test_stored_solution():
    old, new = load("solution"), stored_objects()["solution"]
    assert isinstance(old, ss.Solution)
    assert sorted(unknown.name for unknown in old) == ["X", "Y"]
    assert all(np.allclose(old[unknown], new[unknown.name]) and old[unknown.name] is old[unknown] for unknown in old)
    assert old.residual() < 1e-15
    assert 0 < old.forward_error < 1e-12
    assert pickle.loads(pickle.dumps(old)).residual() == old.residual()


def test_stored_schur_form():
    old, new = load("periodic_schur"), stored_objects()["periodic_schur"]
    assert np.allclose(np.sort(old.eigenvalues), np.sort(new.eigenvalues))
    assert np.allclose(old.Z[0] @ old.T[0] @ old.Z[1].T, [[3, 0], [1, 2]])
    assert np.allclose(old.reorder([1]).eigenvalues, old.scaled_eigenvalues.values[::-1])
    assert old.eigenvectors().shape == (2, 2, 2)


def test_stored_report():
    old = load("report")
    (component,) = old.components
    assert not old
    assert "reciprocals" in str(old)
    assert (component.star, component.cycle, component.eliminated) == ("T", ("X",), ("Y",))
    assert old.plot().axes

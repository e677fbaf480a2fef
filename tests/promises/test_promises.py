"""Programs and pickles of earlier releases keep working. The Fortran and C clients are run by tests/fortran."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from binary import present_interface, recorded_interface
from record import assert_calls_fit, interface, stored_objects

import starsylv as ss

HERE = Path(__file__).parent
releases = pytest.mark.parametrize("release", ["version_1", "version_2", "version_3"])
later_releases = pytest.mark.parametrize("release", ["version_2", "version_3"])


def load(release, name):
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


@releases
def test_every_recorded_call_still_fits(release):
    present = interface()
    for name, recorded in json.loads((HERE / release / "signatures.json").read_text()).items():
        assert_calls_fit(recorded, present[name])


@releases
def test_stored_solution(release):
    old, new = load(release, "solution"), stored_objects()["solution"]
    assert isinstance(old, ss.Solution)
    assert sorted(unknown.name for unknown in old) == ["X", "Y"]
    assert all(np.allclose(old[unknown], new[unknown.name]) and old[unknown.name] is old[unknown] for unknown in old)
    assert old.residual() < 1e-15
    assert 0 < old.forward_error < 1e-12
    assert pickle.loads(pickle.dumps(old)).residual() == old.residual()


@releases
def test_stored_schur_form(release):
    old, new = load(release, "periodic_schur"), stored_objects()["periodic_schur"]
    assert np.allclose(np.sort(old.eigenvalues), np.sort(new.eigenvalues))
    assert np.allclose(old.Z[0] @ old.T[0] @ old.Z[1].T, [[3, 0], [1, 2]])
    assert np.allclose(old.reorder([1]).eigenvalues, old.scaled_eigenvalues.values[::-1])
    assert old.eigenvectors().shape == (2, 2, 2)


@releases
def test_stored_report(release):
    old = load(release, "report")
    (component,) = old.components
    assert not old
    assert "reciprocals" in str(old)
    assert (component.star, component.cycle, component.eliminated) == ("T", ("X",), ("Y",))
    assert old.plot().axes


@later_releases
def test_stored_equations(release):
    old, new = load(release, "equations"), stored_objects()["equations"]
    assert list(map(repr, old)) == list(map(repr, new))
    assert not old[2]
    expected = ss.solve(new[:2])
    for equations in (old, pickle.loads(pickle.dumps(old))):
        solution = ss.solve(equations[:2])
        assert all(np.array_equal(solution[name], expected[name]) for name in "XY")


@later_releases
def test_stored_expression(release):
    old, new = (
        ss.solve([expression.T == 3 * x, y == np.eye(2)])[x]
        for expression, x, y in (load(release, "expression"), stored_objects()["expression"])
    )
    assert np.array_equal(old, new)


def test_stored_riccati_solutions():
    for old, new in zip(load("version_3", "riccati"), stored_objects()["riccati"], strict=True):
        assert isinstance(old, ss.RiccatiSolution)
        x, gain, poles, forward_error = old
        assert all(np.allclose(mine, theirs) for mine, theirs in zip([*x, *gain], [*new.X, *new.gain], strict=True))
        assert np.allclose(np.sort(abs(poles)), np.sort(abs(new.poles)))
        assert 0 < forward_error < 1e-12


def test_installed_programs_need_no_recompiling():
    recorded, present = set(recorded_interface()), set(present_interface())
    assert recorded - present == set(), "raise the soversion in fortran/install/meson.build, or undo the change"
    assert present - recorded == set(), "run tests/promises/binary.py to record what is new"

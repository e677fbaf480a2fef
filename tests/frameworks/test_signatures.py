"""Programs written against the wrappers of earlier releases keep working."""

import json

import pytest
from programs import ROOT
from record import assert_calls_fit, framework_interface


@pytest.mark.parametrize("framework", ["jax", "torch"])
@pytest.mark.parametrize("release", ["version_2", "version_3"])
def test_every_recorded_call_still_fits(framework, release):
    present = framework_interface(framework)
    for name, recorded in json.loads((ROOT / f"tests/promises/{release}/{framework}.json").read_text()).items():
        assert_calls_fit(recorded, present[name])

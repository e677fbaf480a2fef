"""Compiled programs call Fortran without Python, and get what the callback gets."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, RICCATI, arguments, riccati_arguments, riccati_solver, solver
from economies import economy
from programs import ROOT, run

import starsylv.jax as sj
from starsylv._derivatives import jax_native

jax.config.update("jax_enable_x64", True)

OURS_AND_THEIRS = """
xla_version XLA_FFI_Api_Version major:major_version minor:minor_version
xla_metadata XLA_FFI_Metadata version:api_version traits:traits
xla_extension XLA_FFI_Metadata_Extension type:extension_base.type metadata:metadata
xla_complaint XLA_FFI_Error_Create_Args message:message code:errc
xla_api XLA_FFI_Api create_error:XLA_FFI_Error_Create
xla_buffer XLA_FFI_Buffer type:dtype data:data rank:rank extents:dims
xla_list XLA_FFI_Args count:size buffers:args
xla_list XLA_FFI_Rets count:size buffers:rets
xla_frame XLA_FFI_CallFrame extension:extension_start api:api stage:stage arguments:args results:rets
xla_frame XLA_FFI_CallFrame attributes:attrs
xla_attributes XLA_FFI_Attrs values:attrs
xla_array XLA_FFI_Array data:data
"""
CONSTANTS = {
    "METADATA": "Extension_Metadata",
    "EXECUTE": "ExecutionStage_EXECUTE",
    "OUT_OF_MEMORY": "Error_Code_RESOURCE_EXHAUSTED",
    **{name: f"DataType_{name}" for name in ("F32", "F64", "C64", "C128")},
}


def test_our_declarations_match_the_installed_header(tmp_path):
    claims = [f"(int)XLA_{ours} == (int)XLA_FFI_{theirs}" for ours, theirs in CONSTANTS.items()]
    for ours, theirs, *fields in map(str.split, OURS_AND_THEIRS.strip().splitlines()):
        pairs = (field.split(":") for field in fields)
        claims += [f"offsetof({ours}, {own}) == offsetof({theirs}, {other})" for own, other in pairs]
    checks = "".join(f"static_assert({claim});\n" for claim in claims)
    (tmp_path / "check.cpp").write_text(f'#include "xla/ffi/api/c_api.h"\n#include "xla.h"\n{checks}')
    includes = f"-I{jax.ffi.include_dir()}", f"-I{ROOT}/fortran/bindings"
    assert run("c++", "-std=c++17", "-fsyntax-only", *includes, "check.cpp", cwd=tmp_path) == ""


def problem(case, field):
    if case in RICCATI:
        return riccati_solver(sj, case), riccati_arguments(case, field)
    if case == "quadratic":
        return partial(sj.solve_quadratic, full_output=True), economy(1, 4, field)
    return solver(sj, case), arguments(case, field, n=17)


@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("case", [*CASES, *RICCATI, "quadratic"])
def test_both_modes_under_vmap_agree_with_the_callback(case, field, monkeypatch):
    function, (first, *others) = problem(case, field)

    def both_modes(a):
        def value(*given):
            return sum((abs(part) ** 2).sum() for part in jax.tree.leaves(function(*given))[: 1 + (case in RICCATI)])

        given = a, *map(jnp.asarray, others)
        return jax.value_and_grad(value, tuple(range(len(given))))(*given), jax.jvp(
            value, given, tuple(map(jnp.ones_like, given))
        )[1]

    batch = jnp.array([first, first * 1.001])
    lowered = jax.jit(jax.vmap(both_modes)).lower(batch)
    assert set(re.findall(r"custom_call @(\w+)", lowered.as_text())) == {"starsylv_program"}
    found = lowered.compile()(batch)
    monkeypatch.setattr(jax_native, "is_accepted", lambda: False)
    jax.clear_caches()
    lowered = jax.jit(jax.vmap(both_modes)).lower(batch)
    assert "callback" in lowered.as_text()
    for ours, expected in zip(*map(jax.tree.leaves, (found, lowered.compile()(batch))), strict=True):
        assert np.allclose(ours, expected, rtol=1e-9, atol=1e-10 * abs(expected).max())


def test_progress_is_heard_from_a_compiled_program():
    heard, (a, b, q) = [], arguments("solve_sylvester", float, 17)

    def total(a, progress=None):
        return sj.solve_sylvester(a, b, q, progress=progress).sum()

    found = jax.jit(jax.grad(partial(total, progress=lambda *report: heard.append(report))))(a)
    assert np.allclose(found, jax.grad(total)(a))
    assert heard

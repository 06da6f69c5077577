"""Every entry point lowers for accelerators, and traces under JAX's strictest settings."""

import importlib
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.lowered import lower_for_accelerators, precisions_in, racing_additions

pytestmark = pytest.mark.release
CALLS = {
    f"{path.stem}.{name}": call
    for path in sorted(Path(__file__).with_name("entry_points").glob("*.py"))
    for name, call in importlib.import_module(f"tests.entry_points.{path.stem}").CALLS.items()
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
WIDE = {np.dtype(name) for name in ("float64", "int64", "uint64", "complex128")}


def leaves_of(call):
    return lambda key: jax.tree.leaves(call(key))


def dtypes_in(jaxpr):
    found = {atom.aval.dtype for equation in jaxpr.eqns for atom in equation.outvars if hasattr(atom.aval, "dtype")}
    return found.union(*map(dtypes_in, jax.extend.core.subjaxprs(jaxpr)))


@each_call
def test_lowers_for_cuda_and_tpu_at_full_precision_without_wide_types_callbacks_or_races(call):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_key_reuse(True):
        function = jax.jit(leaves_of(call))
        jaxpr = function.trace(jax.random.key(0)).jaxpr.jaxpr
        text = lower_for_accelerators(function, jax.random.key(0))
    assert not dtypes_in(jaxpr) & WIDE
    assert not re.search(r"custom_call @\w*callback|is_host_transfer = true|[x<]f64>", text)
    assert precisions_in(text) <= {"HIGHEST"}
    races = racing_additions(jaxpr)
    assert not races


def test_only_a_scatter_of_floats_whose_indices_may_repeat_is_a_race():
    def races(function, dtype=np.float32):
        return racing_additions(jax.make_jaxpr(jax.jit(function))(np.ones(3, dtype)).jaxpr)

    indices = np.array([0, 2, 1])
    assert races(lambda x: x.at[indices].add(x))
    assert races(jax.grad(lambda x: x[indices].sum()))
    assert not races(lambda x: x.at[indices].add(x), np.int32)
    assert not races(lambda x: x.at[indices].add(x, unique_indices=True))


@each_call
def test_traces_under_vmap_with_x64_and_legacy_keys(call):
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(jax.vmap(leaves_of(call)), jax.random.split(jax.random.PRNGKey(0), 3))
    assert {shape.shape[0] for shape in shapes} == {3}

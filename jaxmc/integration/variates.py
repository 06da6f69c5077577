"""Antithetic and control variates, and the pilot sample that fits a control's coefficients."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, flatten
from jaxmc.integration.integrand import Integrand, as_floats, stage_user
from jaxmc.rng.source import KeySource, Source
from jaxmc.rng.stream import Stream

Control = tuple[Callable[[Any], PyTree], PyTree]
_PILOT = 2  # The high word of a branch that neither a section of the source nor VEGAS uses.
_PILOT_SHAPE = 8, 128
_RIDGE = 1e-6


def midpoint(one: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a / 2 + b / 2, one, other)


def pilot_source(source: Source) -> KeySource:
    """The key's source, or a fixed one in place of a classic generator, whose numbers a pilot must not use."""
    return source if isinstance(source, KeySource) else KeySource(Stream(jnp.zeros(2, np.uint32)))


def run_pilot(
    source: KeySource, integrand: Integrand, shape: tuple[int, int] = _PILOT_SHAPE, number: Any = 0
) -> PyTree:
    """Values along one last axis, independent of the run's, so that what is fitted to them biases nothing."""
    size = math.prod(shape)
    rows = number * np.uint32(size) + jnp.arange(size, dtype=np.uint32).reshape(shape)
    values = integrand.for_pilot().at_rows(KeySource(source.stream.branch(0, _PILOT)), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1), values)


def read_control(control: Any, point: PyTree) -> tuple[Callable[[Any], jax.Array], Callable[[], jax.Array]]:
    """Two functions that return vectors: the controls at a point, and their known values."""
    if not (isinstance(control, tuple | list) and len(control) == 2):
        raise ValueError(f"control is {control!r}; pass a pair of a function and its exact result")
    function: Staged = stage_user("control", control[0], point)
    shapes, structure = flatten(function.output)
    try:
        known = structure.flatten_up_to(control[1])
        fits = all(np.shape(value) in (shape.shape, ()) for value, shape in zip(known, shapes, strict=True))
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(f"control has the exact result {control[1]!r}; give one shaped like {function.output}")
    for value in known:
        checks.finite("control", value)

    def join(leaves: list[Any]) -> jax.Array:
        floats = [as_floats(jnp.asarray(leaf)).astype(float) for leaf in leaves]
        return jnp.concatenate([jnp.broadcast_to(x, s.shape).ravel() for x, s in zip(floats, shapes, strict=True)])

    return lambda x: join(jax.tree.leaves(function(x))), lambda: join(known)


@jax.jit
def fit_control(source: KeySource, integrand: Integrand) -> PyTree:
    """Least-squares slopes of the values on the controls, for an integrand that returns the pair of them."""
    values, controls = run_pilot(source, integrand)
    controls, control_units = _standardise(controls)
    gram = jnp.matmul(controls, controls.T, precision="highest")
    gram = gram + jnp.diag(_RIDGE * jnp.diag(gram) + _RIDGE)  # Controls may be constant or repeat each other.

    def fit(leaf: jax.Array) -> jax.Array:
        rows, units = _standardise(leaf.reshape(-1, leaf.shape[-1]).astype(controls.dtype))
        overlaps = jnp.matmul(controls, rows.T, precision="highest")
        slopes = jnp.linalg.solve(gram, overlaps).T * units / control_units.T
        return jnp.where(jnp.isfinite(slopes), slopes, 0).reshape(*leaf.shape[:-1], -1).astype(leaf.dtype)

    return jax.tree.map(fit, values)


def _standardise(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    shifted = rows - rows[:, :1]
    centred = shifted - shifted.mean(1, keepdims=True)
    units = jnp.maximum(jnp.abs(centred).max(1, keepdims=True), jnp.finfo(rows.dtype).tiny)
    return centred / units, units


def subtract_control(values: PyTree, slopes: PyTree, deviations: jax.Array) -> PyTree:
    def subtract(leaf: jax.Array, slope: jax.Array) -> jax.Array:
        return leaf - (slope * jnp.broadcast_to(deviations.astype(leaf.dtype), slope.shape)).sum(-1)

    return jax.tree.map(subtract, values, slopes)

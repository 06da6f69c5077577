"""Trains the map and the strata of VEGAS."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import PyTree
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.vegas import Vegas, bits_of_axes
from jaxmc.integration.vegas_rules import allocate, find_deviations, refine
from jaxmc.rng.source import KeySource
from jaxmc.stats.flags import Flag, flag_if

Histogram = Callable[[Vegas, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
N_ITERATIONS = 8
_PROBED_AXES = 128
_TRAINING = 1  # The high word of a branch that no section of the source uses.
# A square is summed as a whole number of the units of its level. Each level's are a sixteenth of those before.
_LEVEL_TOPS = 16.0 ** -np.arange(10)
# One word holds a cell's count of points and, above it, their sum, so that one scatter serves both.
_COUNT_BITS = 10
_UNITS_IN_TOP = 2 ** (32 - 2 * _COUNT_BITS)
_POINTS_IN_CELL = 2**_COUNT_BITS // 4  # On average. Strata can double it, and chance adds far less than that again.


class Shape(NamedTuple):
    n_steps: int
    n_rows: int
    n_columns: int


class Trained(NamedTuple):
    """The fields of `Vegas` that training chooses. A checkpoint names its entries after them."""

    edges: Any
    strata: Any
    weights: Any
    flag_bits: Any


@dataclasses.dataclass(frozen=True)
class Sizes:
    iteration: Shape
    one_pass: Shape
    n_bins: int
    n_bits: int


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def train(source: KeySource, integrand: Integrand, sizes: Sizes, dtype: np.dtype, histogram: Histogram) -> Trained:
    integrand = integrand.for_pilot()
    n_steps, _, n_columns = sizes.iteration
    source = KeySource(source.stream.branch(0, _TRAINING))
    steps = jnp.arange(n_steps, dtype=np.uint32)
    points = jnp.arange(math.prod(sizes.iteration), dtype=np.uint32).reshape(sizes.iteration)
    strata = points % 2**sizes.n_bits

    def iterate(carry: Any, first_batch: jax.Array) -> tuple[Any, None]:
        _, edges, _ = carry
        design = Vegas(None, None, n_columns, source, False, edges, strata, jnp.ones((1, 1, 1), dtype), sizes.n_bits)
        values = lax.map(lambda step: _signal(design.evaluate(integrand, first_batch + step, step), dtype), steps)
        values = values / jnp.maximum(jnp.abs(values).max(), jnp.finfo(dtype).tiny)
        return (edges, refine(edges, *histogram(design, first_batch, values), values), values), None

    edges = jnp.tile(jnp.linspace(0, 1, sizes.n_bins + 1, dtype=dtype)[None], (integrand.n_dimensions, 1))
    start = edges, edges, jnp.zeros(strata.shape, dtype)
    # The strata's deviations belong to the map that they were measured under, so the last refinement is dropped.
    (edges, _, values), _ = lax.scan(iterate, start, jnp.arange(N_ITERATIONS, dtype=np.uint32) * n_steps)
    sides = tuple(2 ** int(bits) for bits in bits_of_axes(sizes.n_bits, integrand.n_dimensions))
    strata, weights = allocate(find_deviations(values, sides), math.prod(sizes.one_pass))
    flag_bits = flag_if(_is_singular(integrand, edges), Flag.HEAVY_TAIL)
    return Trained(edges, strata.reshape(sizes.one_pass), weights.reshape(sizes.one_pass), flag_bits)


def _is_singular(integrand: Integrand, edges: jax.Array) -> jax.Array:
    """Whether the function grows towards a face of the cube as fast as distance^(-1/2).

    The bin at that face then has an infinite variance, and the map makes it too small to show in the samples.
    """
    n_dimensions = len(edges)
    n_probed = min(n_dimensions, _PROBED_AXES)
    distances = np.array([2.0**-14, 2.0**-18, 2.0**-22], edges.dtype)
    near = np.tile(np.stack([distances, 1 - distances], 1), (1, n_probed))
    moved = np.arange(n_dimensions)[:, None, None] == np.arange(2 * n_probed) // 2
    points = jnp.where(moved, near[None], edges[:, edges.shape[1] // 2, None, None])
    sizes = jnp.abs(_signal(integrand.at_coordinates(lambda axis: points[axis]), edges.dtype))
    return (sizes[1:] > 4.1 * sizes[:-1]).all(0).any()


def _signal(values: PyTree, dtype: np.dtype) -> jax.Array:
    """The one number per point to adapt to: the value, or the summed sizes of several."""
    stacked = jnp.concatenate([leaf.reshape(-1, *leaf.shape[-2:]).astype(dtype) for leaf in jax.tree.leaves(values)])
    signal = stacked[0] if len(stacked) == 1 else jnp.abs(stacked).sum(0)
    return jnp.where(jnp.isfinite(signal), signal, 0)


def exact_histogram(design: Vegas, first_batch: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sum of squared values, which are at most 1, and the number of points in every bin of every axis.

    A GPU adds to a bin in any order, and training would magnify what that changes in a float. So the sums are integers.
    """
    tops = _LEVEL_TOPS.astype(values.dtype)
    squares = values**2
    levels = functools.reduce(jnp.add, [(squares <= top).astype(np.uint32) for top in tops[1:]])
    n_units = jnp.round(squares * jnp.asarray(_UNITS_IN_TOP / tops)[levels]).astype(np.uint32)

    terms = (n_units << _COUNT_BITS) + 1
    n_dimensions, n_bins = design.edges[:, 1:].shape
    # A bin has a cell for each level, and for each part of the points.
    n_parts = -(-values.size // (n_bins * _POINTS_IN_CELL))
    parts = jnp.arange(values.size, dtype=np.uint32).reshape(values.shape) // (n_bins * _POINTS_IN_CELL)
    shape = n_parts, n_dimensions, n_bins, len(tops)
    offsets = parts * math.prod(shape[1:]) + levels

    def add(step: jax.Array, words: jax.Array) -> jax.Array:
        bins = design.number_bins(design.positions(first_batch + step, step))
        cells = bins * len(tops) + offsets[step][None]
        return words.at[cells].add(jnp.broadcast_to(terms[step], cells.shape), mode="promise_in_bounds")

    zeros = jnp.zeros(math.prod(shape), np.uint32)
    words = lax.fori_loop(np.uint32(0), np.uint32(len(values)), add, zeros).reshape(shape)
    by_level = (words >> _COUNT_BITS).sum(0, np.uint32).astype(values.dtype) * (tops / _UNITS_IN_TOP)[None, None]
    counts = (words & (2**_COUNT_BITS - 1)).sum((0, -1), np.uint32)
    return by_level.sum(-1), counts.astype(values.dtype)

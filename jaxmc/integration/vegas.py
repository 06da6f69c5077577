"""VEGAS (Lepage, 1978 and 2021): a map that crowds points where the function is large, under adaptive strata.

Training only chooses the map and the points per stratum. Both are then frozen and fresh points are drawn, so the
estimate is unbiased, and each share makes whole passes over the strata, so the shares are independent replicates.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, default_float, static, struct
from jaxmc.engine.runtime.options import Options
from jaxmc.integration.designs import (
    N_ROWS,
    N_SHARES,
    Batch,
    Batching,
    Plain,
    count_columns,
    divide_up,
    round_down,
)
from jaxmc.integration.integrand import EVERY_AXIS, Integrand, uniforms
from jaxmc.integration.vegas_rules import allocate, find_deviations, refine
from jaxmc.rng.source import SECTION, KeySource
from jaxmc.stats.flags import Flag, flag_if

_FEWEST_POINTS = 4096
_N_ITERATIONS = 8
_LARGEST_ITERATION = 2**18
_LARGEST_PASS = 2**18
_BUDGET_UNDER_TOLERANCE = 2**20
_FEWEST_IN_STRATUM = 4
_POINTS_IN_BIN = 8  # For each axis, as the noise of all of their maps adds up.
_PROBED_AXES = 128
_TRAINING = 1  # The high word of a branch that no section of the source uses.


@struct
class Vegas(Plain):
    """Points drawn inside strata, then mapped along each axis.

    Attributes:
        edges: For each axis, the ends of bins that are equally likely.
        strata: The stratum of every point of one pass, of shape (steps, N_ROWS, n_columns).
        weights: For each of those, its stratum's fraction of the cube over its fraction of the points.
        n_bits: The strata halve the cube this many times, taking the axes in turn.
    """

    edges: Any
    strata: Any
    weights: Any
    n_bits: int = static()

    independent = False

    def draw(self, integrand: Integrand, share: jax.Array, step: jax.Array) -> Batch:
        return Batch(self.evaluate(integrand, step * N_SHARES + share, step), self.slots(), jnp.uint32(self.size))

    def evaluate(self, integrand: Integrand, batch: jax.Array, step: jax.Array) -> PyTree:
        n_bins = self.edges.shape[1] - 1
        positions = integrand.hold(self.positions(batch, step))
        # XLA does not vectorise a loop that looks up a table, so each look-up gets a loop of its own.
        left, width = (
            integrand.hold(table.ravel().at[self.number_bins(positions)].get(mode="promise_in_bounds"))
            for table in (self.edges[:, :-1], jnp.diff(self.edges))
        )
        u = left + (positions - jnp.floor(positions)) * width
        u = jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - jnp.finfo(u.dtype).epsneg)
        weight = self.weights[step % len(self.weights)]
        for axis in integrand.axes:
            weight = weight * (width[axis] * n_bins if isinstance(axis, int) else jnp.prod(width * n_bins, 0))
        values = integrand.at_coordinates(lambda axis: u[axis])
        return jax.tree.map(lambda leaf: leaf * jnp.broadcast_to(weight.astype(leaf.dtype), leaf.shape), values)

    def positions(self, batch: jax.Array, step: jax.Array) -> jax.Array:
        """Coordinates before the map, in units of bins."""
        n_dimensions = len(self.edges)
        n_bins = self.edges.shape[1] - 1
        bits = _bits_of_axes(self.n_bits, n_dimensions)[:, None, None]
        shifts = np.cumsum(bits, axis=0, dtype=np.uint32) - bits
        u = uniforms(*self.rows(batch, n_dimensions), EVERY_AXIS, n_dimensions)
        strata = jnp.broadcast_to(self.strata[step % len(self.strata)], u.shape)
        corner = (strata >> shifts) & ((1 << bits) - 1)
        positions = (corner.astype(u.dtype) + u) * (n_bins / 2.0**bits).astype(u.dtype)
        return jnp.minimum(positions, n_bins * (1 - jnp.finfo(u.dtype).epsneg))

    def number_bins(self, positions: jax.Array) -> jax.Array:
        """The bin of each coordinate, counting on from one axis to the next."""
        first = jnp.arange(len(self.edges), dtype=np.uint32)[:, None, None] * (self.edges.shape[1] - 1)
        return positions.astype(np.int32).astype(np.uint32) + first


def _bits_of_axes(n_bits: int, n_dimensions: int) -> np.ndarray:
    return (n_bits // n_dimensions + (np.arange(n_dimensions) < n_bits % n_dimensions)).astype(np.uint32)


class _Shape(NamedTuple):
    n_steps: int
    n_rows: int
    n_columns: int


class _Trained(NamedTuple):
    """The fields of `Vegas` that training chose, and the flags that it raised."""

    edges: jax.Array
    strata: jax.Array
    weights: jax.Array
    flag_bits: jax.Array


@dataclasses.dataclass(frozen=True)
class _Sizes:
    iteration: _Shape
    one_pass: _Shape
    n_bins: int
    n_bits: int


def plan_vegas(source: KeySource, integrand: Integrand, n: int, options: Options) -> Batching:
    checks.count("n", n, minimum=_FEWEST_POINTS)
    budget = min(n, _BUDGET_UNDER_TOLERANCE) if options.tolerance else n
    iteration = round_down(min(max(budget // 48, 256), _LARGEST_ITERATION))
    n_training = _N_ITERATIONS * iteration
    n_each = (n - n_training) // N_SHARES
    n_budgeted = (budget - n_training) // N_SHARES
    n_columns = count_columns(integrand, n_budgeted // 16, options)
    size = N_ROWS * n_columns
    pass_steps = n_budgeted // size // divide_up(n_budgeted, _LARGEST_PASS)
    n_steps = n_each // size // pass_steps * pass_steps
    checks.count("n", n, maximum=size * (2**32 - N_SHARES))

    training_columns = count_columns(integrand, iteration, options)
    sizes = _Sizes(
        iteration=_Shape(iteration // (N_ROWS * training_columns), N_ROWS, training_columns),
        one_pass=_Shape(pass_steps, N_ROWS, n_columns),
        n_bins=round_down(min(max(iteration // (_POINTS_IN_BIN * integrand.n_dimensions), 16), 512)),
        n_bits=(min(iteration, pass_steps * size) // _FEWEST_IN_STRATUM).bit_length() - 1,
    )
    trained = _train(source, integrand, sizes, default_float())
    design = Vegas(
        None, None, n_columns, source, n > SECTION, trained.edges, trained.strata, trained.weights, sizes.n_bits
    )
    return Batching(design, n_steps, pass_steps, trained.flag_bits)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _train(source: KeySource, integrand: Integrand, sizes: _Sizes, dtype: np.dtype) -> _Trained:
    integrand = lax.stop_gradient(integrand)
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
        return (edges, refine(edges, *_histogram(design, first_batch, values), values), values), None

    edges = jnp.tile(jnp.linspace(0, 1, sizes.n_bins + 1, dtype=dtype)[None], (integrand.n_dimensions, 1))
    start = edges, edges, jnp.zeros(strata.shape, dtype)
    # The strata's deviations belong to the map that they were measured under, so the last refinement is dropped.
    (edges, _, values), _ = lax.scan(iterate, start, jnp.arange(_N_ITERATIONS, dtype=np.uint32) * n_steps)
    sides = tuple(2 ** int(bits) for bits in _bits_of_axes(sizes.n_bits, integrand.n_dimensions))
    strata, weights = allocate(find_deviations(values, sides), math.prod(sizes.one_pass))
    flag_bits = flag_if(_is_singular(integrand, edges), Flag.HEAVY_TAIL)
    return _Trained(edges, strata.reshape(sizes.one_pass), weights.reshape(sizes.one_pass), flag_bits)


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


def _histogram(design: Vegas, first_batch: jax.Array, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The sum of squared values and the number of points in every bin of every axis."""

    def add(step: jax.Array, sums: jax.Array) -> jax.Array:
        bins = design.number_bins(design.positions(first_batch + step, step))
        terms = lax.complex(values[step] ** 2, jnp.ones_like(values[step]))  # One scatter serves both sums.
        return sums.at[bins].add(jnp.broadcast_to(terms, bins.shape), mode="promise_in_bounds")

    zeros = jnp.zeros_like(design.edges[:, 1:])
    sums = lax.fori_loop(np.uint32(0), np.uint32(len(values)), add, lax.complex(zeros, zeros).ravel())
    return sums.real.reshape(zeros.shape), sums.imag.reshape(zeros.shape)

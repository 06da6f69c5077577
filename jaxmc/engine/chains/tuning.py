"""Tunes the steps that all the chains of a point share.

Steps of its own would depend on where each chain had been, and a million chains would show that as a bias.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from jaxmc._core.tree import PyTree, align, count_elements, default_float, flatten, namespace
from jaxmc.engine.chains.widths import geometric_mean

# Their product, over the 64 groups that so many chains have at least, is a whole number that float32 holds.
TUNING_CHAINS = 2**16
TUNING_GRAIN = 2**14
# The log-odds of acceptance fall by 1 to 3 for each e-fold of the step, so this gain never overshoots for long.
_GAIN = 0.6
_LARGEST_CHANGE = 2.0
# Widths within this factor of the usual one differ mostly by noise, and like coordinates should get like steps.
_ALIKE = 2.5
_LARGEST_SCALE = 1e36
_MOST_MEASURED_COORDINATES = 4096
_MOST_SURVEYED_CHAINS = 32


class Steps(NamedTuple):
    """How far proposals reach. Every array has a leading axis of points.

    Attributes:
        size: The step of a usual coordinate.
        scales: What multiplies it for each coordinate, shaped like one position; None if they share one step.
        largest: What tuning may raise the size to.
    """

    size: Any
    scales: PyTree
    largest: Any

    def each_coordinate(self) -> PyTree:
        if self.scales is None:
            return self.size
        return jax.tree.map(lambda scale: align(self.size, scale) * scale, self.scales)


def has_scales(position: PyTree) -> bool:
    """Whether a job that knows its density gives each coordinate of such a position its own step."""
    return count_elements(position) > 1


def first_steps(size: Any, scales: PyTree, largest: Any, n_points: int, *, traced: bool) -> Steps:
    """`scales` has a leading axis of points or of length 1. The others are numbers, or one a point."""
    xp: Any = jnp if traced else np

    def for_each_point(values: Any, shape: tuple[int, ...] = ()) -> Any:
        return xp.array(xp.broadcast_to(xp.asarray(values, default_float()), (n_points, *shape)))

    scales = jax.tree.map(lambda leaf: for_each_point(leaf, leaf.shape[1:]), scales)
    return Steps(for_each_point(size), scales, for_each_point(largest))


def retune(steps: Steps, scores: Any, n_counted: Any, target: Any, length: Any, fraction_done: Any) -> Steps:
    """The steps after a round of warm-up of that `length`, from the `scores` of so many chains: (groups, points)."""
    total_scores = scores.astype(np.int32).sum(0, dtype=np.int32)
    size = _retuned_size(steps.size, total_scores, n_counted, target, length, fraction_done, steps.largest)
    return steps._replace(size=size)


@jax.jit
def _retuned_size(
    size: jax.Array, scores: jax.Array, n_chains: Any, target: Any, length: Any, done: Any, largest: jax.Array
) -> jax.Array:
    n_chains, target, length, done = (jnp.asarray(x).astype(size.dtype) for x in (n_chains, target, length, done))
    acceptance = scores.astype(size.dtype) / (n_chains * TUNING_GRAIN)
    n_moves = length * n_chains
    smoothed = (acceptance * n_moves + target) / (n_moves + 1)
    # Later rounds average out the noise, and the last tenth lets the chains settle at the final size.
    gain = jnp.where(done > 0.9, 0, _GAIN / jnp.maximum(1, 1 + 10 * (done - 0.6)))
    miss = logit(jnp.clip(smoothed, 1e-6, 1 - 1e-6)) - logit(target)
    return jnp.minimum(size * jnp.exp(jnp.clip(gain * miss, -_LARGEST_CHANGE, _LARGEST_CHANGE)), largest)


def count_surveyed(n_chains: int, n_coordinates: int) -> int:
    """From how many chains widths are measured. Each costs dozens of densities for every coordinate."""
    return min(n_chains, _MOST_SURVEYED_CHAINS, max(1024 // n_coordinates, 2))


def can_fit(steps: Steps) -> bool:
    return count_elements(steps.scales) <= _MOST_MEASURED_COORDINATES * len(steps.size)


def fit_steps(widths: Any, given: Steps, steps: Steps, target: Any) -> Steps:
    """Steps that suit `widths`, of shape (points, coordinates). `given` are those that the run began with."""
    xp = namespace(widths, given, steps, target)
    given_scales = xp.ones_like(widths) if given.scales is None else _join(given.scales)
    # Where nothing depends on a coordinate, only the user knows its scale.
    ratios = xp.where(xp.isnan(widths), given.size[:, None], widths / given_scales)
    n_coordinates = widths.shape[1]
    median = xp.sort(ratios, axis=1)[:, (n_coordinates - 1) // 2, None]
    is_alike = (ratios < _ALIKE * median) & (ratios > median / _ALIKE)
    usual = geometric_mean(ratios, is_alike)
    unlike_scales = xp.minimum(given_scales * (ratios / usual[:, None]), _LARGEST_SCALE)
    scales = xp.where(is_alike, given_scales, unlike_scales)

    # On a periodic density the acceptance may never fall to the target, and steps would grow until no digit was left.
    largest = xp.minimum(2 * usual / xp.asarray(target, usual.dtype), given.largest)
    smallest = 0.1 * usual / math.sqrt(n_coordinates)
    size = xp.minimum(xp.maximum(steps.size, smallest), largest)
    return Steps(size, None if given.scales is None else _cut_like(given.scales, scales), largest)


def _join(scales: PyTree) -> Any:
    return namespace(scales).concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(scales)], axis=1)


def _cut_like(template: PyTree, joined: Any) -> PyTree:
    leaves, structure = flatten(template)
    ends = np.cumsum([leaf.size // len(leaf) for leaf in leaves])
    pieces = namespace(joined).split(joined, ends[:-1], axis=1)
    return structure.unflatten([piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)])

"""Measures how wide a density is along each coordinate, by trying shifts from a few chains' positions.

The chains do not move, so a width is found at once, however far it is from the present step. The variance of the
chains would show it only after they had mixed, and on a periodic density it grows without bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.staging import staged_in
from jaxmc._core.tree import PyTree, as_inexact, count_elements, default_float, namespace, take
from jaxmc.engine.runtime.workers import Workers

_RATIO = 4.0
_SMALLEST_SHIFT = 1e-30
_LARGEST_SHIFT = 1e30
# A density that has not changed further over this range of shifts is periodic, or as good as flat.
_PLATEAU = 2.0**14
_LEAST_CHANGE = 1e-4
_USUAL_TRIES = 20


class _Search(NamedTuple):
    """For each chain.

    Attributes:
        shift: The next to try, or the one that ended the search.
        is_done: Whether it has ended.
        has_fallen: Whether it ended because the density fell by a factor of e on both sides.
        most_change: The largest change of the log-density so far.
        knee: The last shift at which that doubled, or infinity.
    """

    shift: jax.Array
    is_done: jax.Array
    has_fallen: jax.Array
    most_change: jax.Array
    knee: jax.Array


def measure_widths(workers: Workers, function: Any, points: PyTree, positions: PyTree) -> Any:
    """Those of ``function(point, position)``, of shape (points, coordinates), from positions (points, ..., chains)."""
    n_operations = count_elements(positions) * sum(each.operations for each in staged_in(function))
    return workers.once(_at_each_point, function, points, positions, n_operations=_USUAL_TRIES * n_operations)


def _at_each_point(function: Any, points: PyTree, positions: PyTree) -> jax.Array:
    def at_point(item: tuple[PyTree, PyTree]) -> jax.Array:
        point, positions = item
        _, unravel = ravel_pytree(take(positions, (..., 0)))
        columns = jax.vmap(lambda position: ravel_pytree(position)[0], -1, -1)(positions)
        widths = find_widths(lambda x: function(point, unravel(x)).astype(x.dtype), columns)
        return widths.astype(default_float())

    return lax.map(at_point, (points, positions))


def find_widths(log_density: Callable[[jax.Array], jax.Array], positions: jax.Array) -> jax.Array:
    """The typical width along each coordinate, or NaN where the density does not depend on it.

    A width is the least shift at which the density has fallen on both sides: about 2.5 standard deviations for
    a Gaussian. Where it never falls, it is the shift beyond which the density changes no more: part of a period.

    Args:
        log_density: A function of a vector.
        positions: Of shape (coordinates, chains).
    """
    each_chain = jax.vmap(log_density, -1, -1)
    n_coordinates, n_chains = positions.shape
    eps = float(jnp.finfo(positions.dtype).eps)
    here = each_chain(positions)
    rounding = _LEAST_CHANGE + 8 * eps * jnp.abs(here)
    # Each chain's shifts are offset from the others', so that their mean is finer than the ratio between tries.
    offsets = (_RATIO ** (np.arange(n_chains) / n_chains)).astype(positions.dtype)

    def along(coordinate: jax.Array) -> jax.Array:
        is_shifted = (jnp.arange(n_coordinates) == coordinate)[:, None]

        def change_by(shift: jax.Array) -> jax.Array:
            change = each_chain(jnp.where(is_shifted, positions + shift[None], positions)) - here
            return jnp.where(jnp.isnan(change), -jnp.inf, change)

        def try_shift(search: _Search) -> _Search:
            changes = jax.vmap(change_by)(jnp.stack([search.shift, -search.shift]))
            has_fallen = changes.max(0) < -1 - rounding
            size = jnp.abs(changes).max(0)
            # Beyond a wall on one side the change is infinite, and the search for the other side goes on.
            grew = (size > jnp.maximum(2 * search.most_change, rounding)) | jnp.isinf(size)
            knee = jnp.where(grew, search.shift, search.knee)
            is_done = has_fallen | (search.shift > _PLATEAU * knee) | (search.shift > _LARGEST_SHIFT)
            shift = jnp.where(is_done, search.shift, _RATIO * search.shift)
            tried = _Search(shift, is_done, has_fallen, jnp.where(grew, size, search.most_change), knee)
            return jax.tree.map(lambda old, new: jnp.where(search.is_done, old, new), search, tried)

        first_shift = offsets * jnp.maximum(2 * eps * jnp.abs(positions[coordinate]), _SMALLEST_SHIFT)
        outside = ~jnp.isfinite(here) | ~jnp.isfinite(first_shift)
        first = _Search(first_shift, outside, jnp.zeros_like(outside), jnp.zeros_like(here), jnp.inf + offsets)
        found = lax.while_loop(lambda search: ~search.is_done.all(), try_shift, first)
        # The fall lies somewhere between the last two tries.
        widths = jnp.where(found.has_fallen, found.shift / _RATIO**0.5, found.knee)
        return geometric_mean(widths, widths < _LARGEST_SHIFT / _RATIO)

    return lax.map(along, jnp.arange(n_coordinates))


def geometric_mean(values: jax.Array, counted: jax.Array) -> jax.Array:
    """Along the last axis; NaN if none is counted."""
    xp = namespace(values, counted)
    logs = xp.where(counted, xp.log(values), 0)
    return xp.exp(logs.sum(-1) / counted.sum(-1).astype(values.dtype))


def log_size(values: PyTree) -> jax.Array:
    """One number that changes when any of `values` does, by the same amount in any units."""
    sizes = [jnp.abs(as_inexact(leaf)).astype(default_float()) for leaf in jax.tree.leaves(values)]
    logs = [jnp.log(jnp.maximum(size, _SMALLEST_SHIFT)).sum() for size in sizes]
    return sum(logs, jnp.zeros((), default_float()))

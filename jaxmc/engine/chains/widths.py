"""Measures how wide a density is along each coordinate, by trying shifts from a few chains' positions.

The chains do not move, so a width is found at once, however far it is from the present step. The variance of the
chains would show it only after they had mixed, and on a periodic density it grows without bound.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxmc._core.staging import staged_in
from jaxmc._core.tree import PyTree, as_inexact, count_elements, default_float, namespace, take
from jaxmc.engine.chains.job import Job
from jaxmc.engine.runtime.fitting import count_plausible
from jaxmc.engine.runtime.workers import Workers

_DOUBLINGS = 2
_RATIO = 2.0**_DOUBLINGS
_SMALLEST_SHIFT = 1e-30
_LARGEST_SHIFT = 1e30
# A density that has not changed further over this range of shifts is periodic, or as good as flat.
_PLATEAU = 2.0**14
_LEAST_CHANGE = 1e-4
_USUAL_TRIES = 20
_UNROLLED = 4
_MOST_TRIES = _UNROLLED * math.ceil((math.log(_LARGEST_SHIFT / _SMALLEST_SHIFT, _RATIO) + 1) / _UNROLLED)
# Trying every shift may cost a GPU some tens of milliseconds, and this much memory for a density's widest result.
_MOST_OPERATIONS_ABREAST = 2e11
_BYTES_ABREAST = 2**28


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


def measure_widths(workers: Workers, job: Job, points: PyTree, positions: PyTree) -> Any:
    """Those of the job's density, of shape (points, coordinates), from positions of shape (points, ..., chains)."""
    n_shifted = count_elements(positions)
    n_calls = 2 * _MOST_TRIES * n_shifted

    def can_try_all(function: Any) -> bool:
        """A loop of the user's might never end so far from the chains."""
        is_cheap = n_calls * _count_operations(function) < _MOST_OPERATIONS_ABREAST
        return workers.waits_in_loops and is_cheap and not any(each.has_open_loop for each in staged_in(function))

    def widths_of(function: Any) -> Any:
        if can_try_all(function):
            return _at_each_point(function, points, positions, count_plausible(function, _BYTES_ABREAST))
        n_operations = _USUAL_TRIES * n_shifted * _count_operations(function)
        return workers.once(_at_each_point, function, points, positions, n_operations=n_operations)

    widths = widths_of(job.density)
    if job.witness is None:
        return widths
    xp = namespace(widths)
    gaps = xp.isnan(widths)

    def fill_gaps() -> Any:
        return xp.where(gaps, widths_of(job.witness), widths)

    if can_try_all(job.witness):
        return fill_gaps()
    if workers.traced:
        return lax.cond(gaps.any(), fill_gaps, lambda: widths)
    return fill_gaps() if gaps.any() else widths


def _count_operations(function: Any) -> int:
    return sum(each.operations for each in staged_in(function))


def _at_each_point(function: Any, points: PyTree, positions: PyTree, n_abreast: int = 0) -> jax.Array:
    def at_point(item: tuple[PyTree, PyTree]) -> jax.Array:
        point, positions = item
        if hasattr(function, "shuffle"):
            positions = function.shuffle(point, positions)
        _, unravel = ravel_pytree(take(positions, (..., 0)))
        columns = jax.vmap(lambda position: ravel_pytree(position)[0], -1, -1)(positions)
        widths = find_widths(lambda x: function(point, unravel(x)).astype(x.dtype), columns, n_abreast)
        return widths.astype(default_float())

    return lax.map(at_point, (points, positions))


def find_widths(log_density: Callable[[jax.Array], jax.Array], positions: jax.Array, n_abreast: int = 0) -> jax.Array:
    """The typical width along each coordinate, or NaN where the density does not depend on it.

    A width is the least shift at which the density has fallen on both sides: about 2.5 standard deviations for
    a Gaussian. Where it never falls, it is the shift beyond which the density changes no more: part of a period.

    Args:
        log_density: A function of a vector.
        positions: Of shape (coordinates, chains).
        n_abreast: If not 0, try every shift, with about so many densities side by side. A GPU then never waits.
    """
    each_chain = jax.vmap(log_density, -1, -1)
    n_coordinates, n_chains = positions.shape
    eps = float(jnp.finfo(positions.dtype).eps)
    here = each_chain(positions)
    rounding = _LEAST_CHANGE + 8 * eps * jnp.abs(here)
    # Each chain's shifts are offset from the others', so that their mean is finer than the ratio between tries.
    offsets = (_RATIO ** (np.arange(n_chains) / n_chains)).astype(positions.dtype)

    tries_abreast = max(n_abreast // (2 * n_chains), 1)

    def along(coordinate: jax.Array) -> jax.Array:
        is_shifted = (jnp.arange(n_coordinates) == coordinate)[:, None]

        def change_by(shift: jax.Array) -> jax.Array:
            change = each_chain(jnp.where(is_shifted, positions + shift[None], positions)) - here
            return jnp.where(jnp.isnan(change), -jnp.inf, change)

        def try_shift(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            changes = jax.vmap(change_by)(jnp.stack([shift, -shift]))
            return changes.max(0) < -1 - rounding, jnp.abs(changes).max(0)

        def go_on(search: _Search, has_fallen: jax.Array, size: jax.Array) -> _Search:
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
        if n_abreast:
            shifts = jnp.ldexp(first_shift[None], _DOUBLINGS * np.arange(_MOST_TRIES, dtype=np.int32)[:, None])
            tries = lax.map(try_shift, shifts, batch_size=min(tries_abreast, _MOST_TRIES))
            found, _ = lax.scan(lambda search, tried: (go_on(search, *tried), None), first, tries, unroll=_UNROLLED)
        else:
            found = lax.while_loop(_is_open, lambda search: go_on(search, *try_shift(search.shift)), first)
        # The fall lies somewhere between the last two tries.
        widths = jnp.where(found.has_fallen, found.shift / _RATIO**0.5, found.knee)
        return geometric_mean(widths, widths < _LARGEST_SHIFT / _RATIO)

    coordinates_abreast = min(tries_abreast // _MOST_TRIES, n_coordinates)
    return lax.map(along, jnp.arange(n_coordinates), batch_size=coordinates_abreast or None)


def _is_open(search: _Search) -> jax.Array:
    return ~search.is_done.all()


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

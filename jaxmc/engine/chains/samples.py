"""What was observed at the kept samples, for jobs that keep only positions."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core.once import call_once
from jaxmc._core.tree import PyTree, constant, count_bytes, static, struct, take
from jaxmc.engine.runtime.placement import Placement

# A larger observable is kept only if the positions are larger still: a run that fitted must not fail at its end.
_MOST_BYTES = 2**28
_OPERATIONS_AT_ONCE = 2**24


@struct
class _Observer:
    observe: Callable[[PyTree, PyTree], PyTree]
    batch_size: int = static()
    is_single: bool = static()


def observe_samples(observe: Any, params: PyTree, samples: PyTree, *, is_single: bool, n_operations: float) -> PyTree:
    """``observe(params, position)`` at every sample. An array that would be too large holds no samples.

    Args:
        observe: A callable pytree, such as a staged function.
        params: With a leading axis of points, unless the run `is_single`.
        samples: Of shape (points, chains, kept, ...), with the same exception.
        n_operations: Roughly, those of one call.
    """
    batch_size = max(1, int(_OPERATIONS_AT_ONCE // max(n_operations, 1)))
    observer, params = Placement.of(samples).release(constant((_Observer(observe, batch_size, is_single), params)))
    n_samples = jax.tree.leaves(samples)[0].size
    return call_once(_observe_all, observer, params, constant(samples), n_operations=n_operations * n_samples)


def _observe_all(observer: _Observer, params: PyTree, samples: PyTree) -> PyTree:
    if observer.is_single:
        params, samples = take((params, samples), None)
    most_bytes = max(_MOST_BYTES, count_bytes(samples))

    def at_one_time(point: PyTree, positions: PyTree) -> PyTree:
        observe = functools.partial(observer.observe, point)
        if len(jax.tree.leaves(positions)[0]) <= observer.batch_size:
            return jax.vmap(observe)(positions)
        return jax.lax.map(observe, positions, batch_size=observer.batch_size)

    def at_one_point(inputs: tuple[PyTree, PyTree]) -> PyTree:
        point, kept = inputs
        return _swapped(jax.lax.map(functools.partial(at_one_time, point), _swapped(kept)))

    def if_small(series: jax.Array) -> jax.Array:
        # XLA leaves out the work for an array that is not returned.
        return series if count_bytes(series) <= most_bytes else jnp.zeros((*series.shape[:2], 0), series.dtype)

    observed = jax.tree.map(if_small, jax.lax.map(at_one_point, (params, samples)))
    return take(observed, 0) if observer.is_single else observed


def _swapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)

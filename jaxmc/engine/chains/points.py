"""Gives each parameter point of a run its own random numbers."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.rng.stream import Stream


@jax.jit
def point_streams(stream: Stream, *values: PyTree) -> Stream:
    """A stream for each point, named by its parameter values, so that adding a point changes no other.

    Every array in `values` has a leading axis of points. With none there is a single point. Equal points get
    different streams.
    """
    columns = [leaf.reshape(len(leaf), -1).astype(np.float32) for leaf in jax.tree.leaves(values)]
    if not columns:
        return Stream(stream.words[None])
    labels = jax.lax.bitcast_convert_type(jnp.concatenate(columns, 1), np.uint32)

    def name(label: jax.Array, repeat: jax.Array) -> Stream:
        # A loop, since a network has thousands of parameters.
        return jax.lax.scan(lambda named, word: (named.branch(word, repeat), None), stream, label)[0]

    return jax.vmap(name)(labels, _count_repeats(labels))


def _count_repeats(labels: jax.Array) -> jax.Array:
    """For each row, how many equal rows come before it."""
    order = _sort_rows(labels)
    in_order = labels[order]
    places = jnp.arange(len(labels), dtype=np.int32)
    starts_a_run = (in_order != jnp.roll(in_order, 1, 0)).any(1)
    run_starts = jax.lax.cummax(jnp.where(starts_a_run, places, 0))
    return jnp.zeros_like(places).at[order].set(places - run_starts)


def _sort_rows(labels: jax.Array) -> jax.Array:
    """An order that puts equal rows side by side, and keeps theirs."""

    def by_column(order: jax.Array, column: jax.Array) -> tuple[jax.Array, None]:
        return jax.lax.sort_key_val(column[order], order)[1], None

    return jax.lax.scan(by_column, jnp.arange(len(labels), dtype=np.int32), labels.T)[0]

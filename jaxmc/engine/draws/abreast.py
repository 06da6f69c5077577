"""Helps a job to run more or less than one batch at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import PyTree, align, take


def over_columns(function: Callable[..., PyTree], most_columns: int | None) -> Callable[..., PyTree]:
    """Map over the last axis, the only one that a CPU vectorises, and over at most so many columns at a time."""
    mapped = jax.vmap(function, in_axes=-1, out_axes=-1)
    if most_columns is None:
        return mapped

    def in_pieces(*arguments: PyTree) -> PyTree:
        n_columns = jax.tree.leaves(arguments)[0].shape[-1]
        if n_columns <= most_columns:
            return mapped(*arguments)

        def run_piece(columns: jax.Array) -> PyTree:
            return mapped(*take(arguments, (..., columns)))

        def join(pieces: jax.Array) -> jax.Array:
            return jnp.moveaxis(pieces, 0, -2).reshape(*pieces.shape[1:-1], -1)[..., :n_columns]

        padded = np.minimum(np.arange(n_columns + -n_columns % most_columns, dtype=np.int32), n_columns - 1)
        results = lax.map(jax.checkpoint(run_piece, prevent_cse=False), padded.reshape(-1, most_columns))
        return jax.tree.map(join, results)

    return in_pieces


def merge_live(merge: Callable[[PyTree, PyTree], PyTree], totals: PyTree, are_live: jax.Array) -> PyTree:
    """Merge totals in pairs along their first axis, whose length is a power of two. Zeros stand for no draws."""
    totals = jax.tree.map(lambda leaf: jnp.where(align(are_live, leaf), leaf, jnp.zeros_like(leaf)), totals)
    n_left = len(are_live)
    while n_left > 1:
        n_left //= 2
        totals = jax.vmap(merge)(take(totals, slice(n_left)), take(totals, slice(n_left, None)))
    return take(totals, 0)

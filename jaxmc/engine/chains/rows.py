"""All observables as the rows of one array. XLA then compiles each sum over chains once, not once for each."""

import math

import jax
import numpy as np

from jaxmc._core.tree import PyTree, flatten, namespace


def to_rows(tree: PyTree) -> jax.Array:
    """Leaves of shape (..., columns) as (rows, columns), in the widest of their dtypes."""
    leaves = jax.tree.leaves(tree)
    dtype = np.result_type(*(leaf.dtype for leaf in leaves))
    rows = [leaf.reshape(math.prod(leaf.shape[:-1]), leaf.shape[-1]).astype(dtype) for leaf in leaves]
    return namespace(rows).concatenate(rows)


def from_rows(joined: jax.Array, like: PyTree) -> PyTree:
    """Cuts a last axis of rows into leaves like those of `like`, whose first axis, of points, is not counted."""
    leaves, structure = flatten(like)
    pieces = []
    first = 0
    for leaf in leaves:
        shape = leaf.shape[1:]
        piece = joined[..., first : first + math.prod(shape)]
        pieces.append(piece.reshape((*joined.shape[:-1], *shape)).astype(leaf.dtype))
        first += math.prod(shape)
    return structure.unflatten(pieces)

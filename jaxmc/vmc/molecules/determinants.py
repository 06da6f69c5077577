"""Small determinants, written out so that they vectorise over walkers and have a forward Laplacian."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np


def log_product(matrices: Sequence[jax.Array]) -> jax.Array:
    """The complex log of the product of their determinants."""
    sizes = sorted({len(matrix) for matrix in matrices} - {0})
    stacks = [jnp.stack([matrix for matrix in matrices if len(matrix) == size]) for size in sizes]
    determinants = jnp.concatenate([_expand(stack) for stack in stacks])
    amplitude = jnp.sum(jnp.log(jnp.abs(determinants)))
    is_negative = jnp.sum(determinants < 0) % 2 == 1
    return jax.lax.complex(amplitude, jnp.where(is_negative, np.pi, 0).astype(amplitude.dtype))


def _expand(matrices: jax.Array) -> jax.Array:
    """Laplace's expansion: the minors of the first k rows, for every choice of k columns, give those of k + 1.

    It takes n 2^(n - 1) products, and unlike elimination needs no pivots.
    """
    size = matrices.shape[-1]
    minors = matrices[:, 0]
    for row in range(1, size):
        smaller = list(itertools.combinations(range(size), row))
        columns = list(itertools.combinations(range(size), row + 1))
        others = [[smaller.index(each[:place] + each[place + 1 :]) for place in range(row + 1)] for each in columns]
        signs = (-1) ** (row + np.arange(row + 1)).reshape(1, 1, -1)
        terms = matrices[:, row, np.array(columns)] * minors[:, np.array(others)]
        minors = jnp.sum(signs.astype(terms.dtype) * terms, axis=-1)
    return minors[:, 0]

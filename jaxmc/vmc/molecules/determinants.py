"""Small determinants, written out so that they vectorise over walkers and have a forward Laplacian."""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.vmc.molecules.nuclei import take


def log_product(matrices: Sequence[jax.Array]) -> jax.Array:
    """The complex log of the product of their determinants."""
    determinants = [_expand(jnp.asarray(matrix)) for matrix in matrices if len(matrix)]
    amplitude = functools.reduce(jnp.add, [jnp.log(jnp.abs(each)) for each in determinants])
    is_negative = functools.reduce(jnp.logical_xor, [each < 0 for each in determinants])
    return jax.lax.complex(amplitude, jnp.where(is_negative, np.pi, 0).astype(amplitude.dtype))


def _expand(matrix: jax.Array) -> jax.Array:
    """Laplace's expansion: the minors of the first k rows, for every choice of k columns, give those of k + 1.

    It takes n 2^(n - 1) products, and unlike elimination needs no pivots.
    """
    size = len(matrix)
    if size == 2:
        return matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
    minors = matrix[0]
    for row in range(1, size):
        smaller = {columns: place for place, columns in enumerate(itertools.combinations(range(size), row))}
        columns = list(itertools.combinations(range(size), row + 1))
        others = [[smaller[each[:place] + each[place + 1 :]] for place in range(row + 1)] for each in columns]
        signs = (-1) ** (row + np.arange(row + 1)).reshape(1, -1)
        terms = take(matrix[row], np.array(columns)) * take(minors, np.array(others))
        minors = jnp.sum(signs.astype(terms.dtype) * terms, axis=1)
    return minors[0]

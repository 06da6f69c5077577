"""The gradient and the mass-weighted Laplacian of a real function of one configuration."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

_MOST_UNROLLED = 6


def gradient_and_laplacian(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The gradient, and the sum of each coordinate's second derivative times its weight."""
    gradient, along = jax.linearize(jax.grad(function), x)
    basis = np.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape)

    def curvature(direction: jax.Array) -> jax.Array:
        return jnp.sum(along(direction) * direction * weights)

    if x.size <= _MOST_UNROLLED:
        return gradient, sum(map(curvature, basis[1:]), curvature(basis[0]))
    return gradient, jax.lax.map(curvature, basis).sum()

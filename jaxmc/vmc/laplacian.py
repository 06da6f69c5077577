"""The gradient and the weighted Laplacian of a real function of one configuration, in three ways."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.precision import full_precision
from jaxmc.vmc.few_body import NotFewBody, few_body

Function = Callable[[jax.Array], jax.Array]
FEW_COORDINATES = 6
# An intermediate that depends on more coordinates than two particles have gets a dense Jacobian.
_SPARSITY = 6


def gradient_and_laplacian(function: Function, x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The gradient, and the sum of each coordinate's second derivative times its weight."""
    if x.size <= FEW_COORDINATES:
        return plain(function, x, weights)
    with contextlib.suppress(NotFewBody):
        return few_body(function, x, weights)
    try:
        return forward(function, x, weights)
    except Exception:  # folx lacks rules for some operations, and raises whatever it trips on.
        return plain(function, x, weights)


def plain(function: Function, x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One derivative of the gradient for each coordinate."""
    gradient, along = jax.linearize(jax.grad(function), x)
    basis = np.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape)

    def curvature(direction: jax.Array) -> jax.Array:
        return jnp.sum(along(direction) * direction * weights)

    if x.size > FEW_COORDINATES:
        return gradient, jax.lax.map(curvature, basis).sum()
    terms = [along(direction)[at] * weights[at] for direction, at in zip(basis, np.ndindex(x.shape), strict=True)]
    return gradient, sum(terms[1:], terms[0])


def forward(function: Function, x: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A single pass that carries each intermediate's Laplacian, and its Jacobian where that is not zero."""
    import folx

    scales = jnp.sqrt(weights)

    def of_shift(shift: jax.Array) -> jax.Array:
        return function(x + scales * shift.reshape(x.shape))

    # folx mixes types and ranks freely, which is no fault of the caller's.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), full_precision():
        found = folx.forward_laplacian(of_shift, _SPARSITY, disable_jit=True)(jnp.zeros(x.size, x.dtype))
        if not isinstance(found, folx.api.FwdLaplArray):  # The function is constant, as the phase of a real one is.
            return jnp.zeros_like(x), jnp.zeros((), x.dtype)
        jacobian = found.jacobian.dense_array
    # A sparse Jacobian ends at the last coordinate that it depends on.
    gradient = jnp.pad(jacobian, (0, x.size - len(jacobian))).reshape(x.shape)
    return gradient / scales, found.laplacian

"""Positions in a periodic box. A side may be infinite, for a direction that is open."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core.tree import namespace


def wrap(x: jax.Array, sides: Any) -> jax.Array:
    """The image that lies from 0 up to each side. With no `sides` it is `x` itself."""
    if sides is None:
        return x
    period = period_of(sides)
    inside = x - period * jnp.floor(x * (1 / sides))
    # Rounding can leave it just beyond either end.
    inside = jnp.where(inside < 0, inside + period, inside)
    return jnp.where(inside < sides, inside, inside - period)


def period_of(sides: Any) -> Any:
    """The sides, and 0 along an open direction."""
    return namespace(sides).where(sides < jnp.inf, sides, 0)

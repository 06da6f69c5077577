"""The chances of a flip and of a cluster's bond, which every update shares."""

import jax
import jax.numpy as jnp
import numpy as np

# A sweep that takes every free flip is not ergodic: on a ring it carries domain walls round for ever. Scaling all
# probabilities by one factor keeps detailed balance and mends that.
HOLD = 15 / 16
_ALMOST_SURE = 1 - 2.0**-24


def flip_probability(update: str, cost: jax.Array) -> jax.Array:
    """The chance of a flip that raises the energy by `cost` times the temperature. It stays below 1."""
    if update in ("heat-bath", "swendsen-wang"):
        return jnp.minimum(1 / (1 + jnp.exp(cost)), _ALMOST_SURE)
    ceiling = _ALMOST_SURE if update == "random-site" else HOLD
    return ceiling * jnp.exp(-jnp.maximum(cost, 0))


def bond_probability(strength: jax.Array) -> jax.Array:
    """The chance that a cluster grows along a bond whose J s_i s_j / T is `strength`."""
    return jnp.minimum(-jnp.expm1(-2 * jnp.maximum(strength, 0)), _ALMOST_SURE)


def happens(word: jax.Array, probability: jax.Array) -> jax.Array:
    """Compared as integers, so that small probabilities are resolved to 2^-32."""
    return word < to_threshold(probability)


def to_threshold(probability: jax.Array) -> jax.Array:
    """A random word is below this with that probability."""
    return (probability * 2.0**32).astype(np.uint32)

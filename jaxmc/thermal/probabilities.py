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
    return jnp.minimum(*_chance_and_ceiling(update, cost))


def is_flipped(update: str, word: jax.Array, cost: jax.Array) -> jax.Array:
    """`happens` with the `flip_probability`, up to rounding. Making the word a float is much the cheaper way round."""
    chance, ceiling = _chance_and_ceiling(update, cost)
    return (word.astype(chance.dtype) + 1 <= chance * 2.0**32) & (word < np.uint32(ceiling * 2**32))


def _chance_and_ceiling(update: str, cost: jax.Array) -> tuple[jax.Array, float]:
    if update in ("heat-bath", "swendsen-wang"):
        return 1 / (1 + jnp.exp(cost)), _ALMOST_SURE
    ceiling = _ALMOST_SURE if update == "random-site" else HOLD
    return ceiling * jnp.exp(-cost), ceiling


def bond_probability(strength: jax.Array) -> jax.Array:
    """The chance that a cluster grows along a bond whose J s_i s_j / T is `strength`."""
    return jnp.minimum(-jnp.expm1(-2 * jnp.maximum(strength, 0)), _ALMOST_SURE)


def happens(word: jax.Array, probability: jax.Array) -> jax.Array:
    """Compared as integers, so that small probabilities are resolved to 2^-32."""
    return word < to_threshold(probability)


def to_threshold(probability: jax.Array) -> jax.Array:
    """A random word is below this with that probability."""
    return (probability * 2.0**32).astype(np.uint32)

"""Tower sampling: stack the weights, and bisect for a uniform height."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core.tree import struct
from jaxmc.rng import limbs
from jaxmc.rng.limbs import Limbs
from jaxmc.sample.weights import first_true, gather, quantise, read_weights

_SHORT = 16  # Up to here, comparing with every floor is faster than bisection.


@struct
class TowerTable:
    """The top of each category's floor, as an exact 64-bit integer."""

    tops: Limbs
    valid: jax.Array

    def pick(self, high: jax.Array, low: jax.Array) -> jax.Array:
        """The category of each 64-bit number, or -1."""
        size = len(self.tops[0])
        total = tuple(limb[-1] for limb in self.tops)
        height = limbs.multiply_add((low, high), total, (), 4)[2:]
        if size <= _SHORT:
            above = [~limbs.less(height, tuple(limb[k] for limb in self.tops)) for k in range(size - 1)]
            index = sum((each.astype(np.int32) for each in above), jnp.zeros(high.shape, np.int32))
        else:
            index = first_true(lambda k: limbs.less(height, gather(self.tops, k)), size, high.shape)
        return jnp.where(self.valid, index, -1)


def tower_table(weights: ArrayLike) -> TowerTable:
    """A table for `categorical` that is quick to build, and takes O(log K) a draw. It is a pytree.

    >>> mc.sample.categorical(jax.random.key(0), mc.sample.tower_table([0.0, 2.0, 0.0]), 10**5)[:3].tolist()
    [1, 1, 1]
    """
    return _build(read_weights(weights))


@jax.jit
def _build(weights: jax.Array) -> TowerTable:
    shares, valid = quantise(weights)
    return TowerTable(limbs.running_sum(shares), valid)

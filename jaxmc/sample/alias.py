"""Walker's alias method: K equal columns, each shared by at most two categories.

The table is that of one sweep, in which heavy categories in turn fill up the light ones, and a heavy one that drops
below a full column is filled by the next. Who fills whom is then a merge of two running sums, which is parallel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core.tree import struct
from jaxmc.rng import limbs
from jaxmc.rng.floats import to_fine
from jaxmc.rng.limbs import Limbs
from jaxmc.sample.weights import first_true, gather, quantise, read_weights

_RUN = 32  # More than log2 K, so one bisection for each run of the merge costs O(K) in all.


@struct
class AliasTable:
    """Column k gives k with probability ``cuts[k]``, and else ``aliases[k]``.

    Where that is stored as ``~alias``, the two change places. So the cut is always the smaller share: float32 would
    round away what little a cut near 1 leaves.
    """

    cuts: jax.Array
    aliases: jax.Array
    valid: jax.Array

    def pick(self, high: jax.Array, low: jax.Array) -> jax.Array:
        """The category of each 64-bit number, or -1. K times the number is the column and the height in it."""
        height_low, height_high, column = limbs.multiply_add((low, high), (np.uint32(len(self.cuts)),), (), 3)
        cut, alias = gather((self.cuts, self.aliases), column)
        is_below = to_fine(height_high, height_low, cut.dtype) < cut
        keeps = is_below != (alias < 0)
        category = jnp.where(keeps, column.astype(np.int32), jnp.maximum(alias, ~alias))
        return jnp.where(self.valid, category, -1)


def alias_table(weights: ArrayLike) -> AliasTable:
    """A table for `categorical` that takes O(K) to build and O(1) a draw. It is a pytree.

    >>> mc.sample.categorical(jax.random.key(0), mc.sample.alias_table([0.0, 2.0, 0.0]), 10**5)[:3].tolist()
    [1, 1, 1]
    """
    return _build(read_weights(weights))


@jax.jit
def _build(weights: jax.Array) -> AliasTable:
    size = len(weights)
    own = jnp.arange(len(weights), dtype=np.int32)
    shares, valid = quantise(weights)
    full = _column_height(shares)
    zero = limbs.split(0, 2)
    heavy = limbs.less(full, shares)
    gaps = limbs.select(heavy, zero, limbs.subtract(full, shares))
    needed = tuple(jnp.pad(limb, (1, 0)) for limb in limbs.running_sum(gaps))
    spare = limbs.running_sum(limbs.select(heavy, limbs.subtract(shares, full), zero))
    donor, n_filled = _merge(tuple(limb[:-1] for limb in needed), spare)
    heavy_places = jnp.where(heavy, own, size)
    next_heavy = lax.cummin(jnp.append(heavy_places[1:], np.int32(size)), reverse=True)
    alias = jnp.where(heavy, next_heavy, donor)
    alias = jnp.where(alias < size, alias, jnp.argmax(weights).astype(np.int32))  # Only rounding is left over.
    given = limbs.select(heavy, limbs.subtract(gather(needed, n_filled), spare), gaps)
    kept = limbs.subtract(full, given)
    mostly_given = limbs.less(kept, given)
    cuts = _to_float(limbs.select(mostly_given, kept, given), weights) / _to_float(full, weights)
    return AliasTable(cuts, jnp.where(mostly_given, alias, ~alias), valid)


def _column_height(shares: Limbs) -> Limbs:
    """The mean share, rounded up by at most 2."""
    total = tuple(limb[-1] for limb in limbs.running_sum(shares))
    reciprocal = limbs.split((2**64 - 1) // len(shares[0]), 2)
    mean = limbs.multiply_add(total, reciprocal, (), 4)[2:]
    return limbs.add(mean, limbs.split(2, 2))


def _to_float(x: Limbs, like: jax.Array) -> jax.Array:
    low, high = x
    return high.astype(like.dtype) * 2.0**32 + low.astype(like.dtype)


def _merge(a: Limbs, b: Limbs) -> tuple[jax.Array, jax.Array]:
    """For two sorted sequences of one length: how many of b are at most each a, and how many of a are below each b."""
    size = len(a[0])
    places = jnp.arange(0, 2 * size, _RUN, dtype=np.int32)

    def b_is_first(i: jax.Array, j: jax.Array) -> jax.Array:
        a_is_later = (i >= size) | ~limbs.less(gather(a, i), gather(b, j))
        return (j < 0) | ((j < size) & a_is_later)

    def take_one(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, tuple]:
        i, j = carry
        from_b = b_is_first(i, j)
        slot = jnp.where(from_b, size + j, jnp.where(i < size, i, 2 * size))
        rank = jnp.where(from_b, i, j)
        next_i = jnp.where(from_b, i, i + 1)
        next_j = jnp.where(from_b, j + 1, j)
        return (next_i, next_j), (slot, rank)

    n_from_a = first_true(lambda i: b_is_first(i, places - i - 1), size, places.shape)
    _, (slots, ranks) = lax.scan(take_one, (n_from_a, places - n_from_a), length=_RUN)
    merged = jnp.zeros(2 * size, np.int32).at[slots.T].set(ranks.T, mode="drop")
    return merged[:size], merged[size:]

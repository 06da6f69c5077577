"""The rule for chains that went nowhere. Every array has a leading axis of parameter points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import Tally

SURVEYED_CHAINS = 256
_ROUNDING_ULPS = 32


def stuck_flag(*, acceptance: Any = np.nan, displaced: Any = False, varied: Any = False) -> jax.Array:
    """Chains are stuck if they accepted nothing, or if neither their positions nor their observables changed.

    Acceptance alone does not tell: a step below the resolution of the dtype is always accepted.
    """
    return flag_if((acceptance == 0) | ~(np.False_ | displaced | varied), Flag.STUCK)


def has_varied(tally: Tally) -> jax.Array:
    """Whether each element of an observable took more than one value."""
    return (tally.second.high != 0).any((0, 1))


@jax.jit
def are_displaced(first: PyTree, last: PyTree) -> jax.Array:
    """Whether any chain ended further from its start than rounding. Leaves have the shape (points, chains, ...)."""

    def differs(before: jax.Array, after: jax.Array) -> jax.Array:
        before = before[:, :SURVEYED_CHAINS].astype(after.dtype)
        after = after[:, :SURVEYED_CHAINS]
        if jnp.issubdtype(after.dtype, jnp.inexact):
            rounding = _ROUNDING_ULPS * float(jnp.finfo(after.dtype).eps) * jnp.abs(before)
            changed = ~(jnp.abs(after - before) <= rounding)
        else:
            changed = after != before
        return changed.reshape(len(after), -1).any(1)

    return jnp.stack(list(map(differs, jax.tree.leaves(first), jax.tree.leaves(last)))).any(0)

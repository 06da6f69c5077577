"""Pair potentials: functions of one distance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks

Potential = Callable[[jax.Array], jax.Array]


def lennard_jones(epsilon: Any = 1.0, sigma: Any = 1.0, *, cutoff: Any = None) -> Potential:
    """``4 epsilon ((sigma/r)^12 - (sigma/r)^6)``. With a `cutoff` it is shifted to reach 0 there, and is 0 beyond.

    >>> round(float(mc.fluid.lennard_jones()(2 ** (1 / 6))), 5)
    -1.0
    """
    checks.positive("epsilon", epsilon)
    checks.positive("sigma", sigma)
    if cutoff is not None:
        checks.positive("cutoff", cutoff)

    def full(r: jax.Array) -> jax.Array:
        sixth = (sigma / r) ** 6
        return 4 * epsilon * sixth * (sixth - 1)

    def shifted(r: jax.Array) -> jax.Array:
        return jnp.where(r < cutoff, full(r) - full(cutoff), 0)

    return full if cutoff is None else shifted


def hard_spheres(diameter: Any = 1.0) -> Potential:
    """Infinite below `diameter` and 0 above: rods in one dimension, disks in two.

    >>> mc.fluid.hard_spheres(1.0)(jnp.array([0.9, 1.1])).tolist()
    [inf, 0.0]
    """
    checks.positive("diameter", diameter)
    return lambda r: jnp.where(r < diameter, jnp.inf, 0.0)

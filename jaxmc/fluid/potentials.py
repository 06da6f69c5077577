"""Pair potentials: functions of one distance."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks

Potential = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Supplied:
    """A potential, and what makes it faster to simulate.

    Attributes:
        cutoff: The distance from which it is 0, or None.
        of_square: The same as a function of the squared distance, if that saves the root.
    """

    of_distance: Potential
    cutoff: Any = None
    of_square: Potential | None = None

    def __call__(self, r: jax.Array) -> jax.Array:
        return self.of_distance(r)


def lennard_jones(epsilon: Any = 1.0, sigma: Any = 1.0, *, cutoff: Any = None) -> Potential:
    """``4 epsilon ((sigma/r)^12 - (sigma/r)^6)``. With a `cutoff` it is shifted to reach 0 there, and is 0 beyond.

    >>> round(float(mc.fluid.lennard_jones()(2 ** (1 / 6))), 5)
    -1.0
    """
    checks.positive("epsilon", epsilon)
    checks.positive("sigma", sigma)
    if cutoff is not None:
        checks.positive("cutoff", cutoff)

    def full(square: jax.Array) -> jax.Array:
        sixth = (sigma**2 / square) ** 3
        return sixth * (4 * epsilon * sixth - 4 * epsilon)

    def shifted(square: jax.Array) -> jax.Array:
        return jnp.where(square < cutoff**2, full(square) - full(cutoff**2), 0)

    of_square = full if cutoff is None else shifted
    return Supplied(lambda r: of_square(r * r), cutoff, of_square)


def hard_spheres(diameter: Any = 1.0) -> Potential:
    """Infinite below `diameter` and 0 above: rods in one dimension, disks in two.

    >>> mc.fluid.hard_spheres(1.0)(jnp.array([0.9, 1.1])).tolist()
    [inf, 0.0]
    """
    checks.positive("diameter", diameter)
    return Supplied(lambda r: jnp.where(r < diameter, jnp.inf, 0.0), diameter)

"""Finds where a potential jumps. The slopes in the virial miss the force there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc.fluid.potentials import Potential

_N_POINTS = 8192
_N_BISECTIONS = 24
# The shell outside a jump in which pairs are counted, as a fraction of its radius.
SHELL = 0.02


class Jump(NamedTuple):
    """The largest jump of a potential.

    Attributes:
        radius: Where it is.
        share: The fraction of the pairs just outside that are missing just inside; 0 if there is no jump.
        is_measurable: Whether there is no other, and this one is at most the temperature. Beside a higher one,
            g(r) may change too steeply for `virial`.
    """

    radius: jax.Array
    share: jax.Array
    is_measurable: jax.Array

    def virial(self, r: jax.Array, temperature: jax.Array) -> jax.Array:
        """What a pair at distance r adds to the virial, through the density of pairs just outside the jump."""
        depth = (r - self.radius) * (1 / (SHELL * self.radius))
        # These weights extrapolate a parabola through the shell back to its inner edge.
        weight = jnp.where((depth >= 0) & (depth < 1), 9 + depth * (30 * depth - 36), 0)
        return temperature * self.share / SHELL * weight


def find_jump(potential: Potential, reach: jax.Array, temperature: jax.Array) -> Jump:
    """Looks up to `reach` for changes of the Boltzmann factor that its slopes do not explain."""

    def boltzmann(r: jax.Array) -> jax.Array:
        return jnp.exp(-potential(r) / temperature)

    r, spacing = jnp.linspace(reach / _N_POINTS, reach, _N_POINTS, retstep=True)
    factor, slope = jax.vmap(jax.value_and_grad(boltzmann))(r)
    slope = jnp.abs(jnp.nan_to_num(slope, posinf=0, neginf=0))
    explained = 4 * spacing * jnp.maximum(slope[1:], slope[:-1])
    rounding = 1e-4 * (factor[1:] + 1)
    jumps = ~(jnp.abs(jnp.diff(factor)) <= explained + rounding)

    def bisect(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        inner, outer = ends
        middle = (inner + outer) / 2
        here = boltzmann(middle)
        is_inside = jnp.abs(here - boltzmann(inner)) < jnp.abs(here - boltzmann(outer))
        return jnp.where(is_inside, middle, inner), jnp.where(is_inside, outer, middle)

    first = jnp.argmax(jumps)
    inner, outer = lax.fori_loop(0, _N_BISECTIONS, bisect, (r[first], r[first + 1]))
    height = (potential(inner) - potential(outer)) / temperature
    has_one = (jumps.sum() == 1) & (jnp.abs(height) <= 1)
    return Jump(outer, jnp.where(has_one, -jnp.expm1(-height), 0), has_one | ~jumps.any())

"""Cuts a potential off, and adds back what the pairs beyond would give in a uniform fluid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import is_traced
from jaxmc.fluid.box import ball_volume
from jaxmc.fluid.potentials import Potential

_N_NODES = 64


class Tails(NamedTuple):
    """What to add to the energy per particle and to the pressure."""

    energy: Any = 0.0
    pressure: Any = 0.0


def cut_off(potential: Potential, cutoff: Any, box: jax.Array) -> Potential:
    """The potential up to `cutoff`, unshifted, and 0 beyond."""
    checks.positive("cutoff", cutoff)
    checks.scalar("cutoff", cutoff)
    if not is_traced(box):
        half = float(np.min(box)) / 2
        checks.require("cutoff", cutoff, lambda r: r <= half * (1 + 1e-6), f"at most half the box, {half:g}")
    return lambda r: jnp.where(r < cutoff, potential(r), 0)


def find_tails(potential: Potential, cutoff: Any, box: jax.Array, n_particles: int) -> Tails:
    """From the whole potential."""
    tails, falls_off = _integrate(potential, jnp.asarray(cutoff, box.dtype), box, n_particles)
    if is_traced(falls_off):
        return jax.tree.map(lambda tail: jnp.where(falls_off, tail, jnp.nan), tails)
    if tails.energy == 0:
        raise ValueError(
            f"tail is True, but the potential is 0 beyond {cutoff}; pass it whole, with no cutoff of its own"
        )
    if not falls_off:
        raise ValueError(f"tail is True, but the potential falls no faster than r^-{len(box) + 1}; leave the tail out")
    return tails


@jax.jit
def _integrate(potential: Potential, cutoff: jax.Array, box: jax.Array, n_particles: int) -> tuple[Tails, jax.Array]:
    """Gauss's rule in cutoff / r, which is exact for sums of inverse powers."""
    n_dimensions = len(box)
    nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
    fractions = ((nodes + 1) / 2).astype(box.dtype)
    r = cutoff / fractions
    energy, slope = jax.vmap(jax.value_and_grad(potential))(r)
    # The particles in a shell, for each step of the fraction.
    density = jnp.asarray(n_particles, box.dtype) / box.prod()
    partners = density * n_dimensions * ball_volume(r, n_dimensions) / fractions
    terms = (weights / 2).astype(box.dtype) * partners
    tails = Tails(jnp.sum(terms * energy) / 2, -density * jnp.sum(terms * r * slope) / (2 * n_dimensions))
    integrand = jnp.abs(partners * energy)
    return tails, integrand[0] <= 1.5 * integrand[1:].max()

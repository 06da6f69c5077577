"""Where the particles start: on a crystal, melted from one, or where the user puts them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import is_traced
from jaxmc.engine.runtime.placement import Placement
from jaxmc.fluid.box import crystal, squares_to, to_ticks
from jaxmc.fluid.potentials import Potential
from jaxmc.rng.congruential import Lcg

NAMED = ("crystal", "liquid")


class Start(NamedTuple):
    """Before any melting.

    Attributes:
        particles: Of shape (chains, dimensions, particles).
        first: Those of the first chain.
        binding: The energy that holds one of them.
    """

    particles: jax.Array
    first: jax.Array
    binding: jax.Array


def read_start(
    start: Any, potential: Potential, box: jax.Array, shape: tuple[int, int, int], placement: Placement
) -> Start:
    if start is None or isinstance(start, str):
        if start is not None:
            checks.choice("start", start, NAMED)
        proportions = np.ones(len(box)) if is_traced(box) else np.asarray(box, float)
        fractions = crystal(shape[1], proportions)
        start = jnp.asarray(fractions[None], box.dtype) * box[None, None]
    elif (start := checks.floats_in_place("start", start)).shape not in (shape, shape[1:]):
        raise ValueError(f"start has shape {start.shape}; give {shape[1:]} or {shape}, or one of {', '.join(NAMED)}")
    start = placement.put(start) if start.shape == shape else start
    particles, first, binding = _for_every_chain(*placement.release((potential, box)), start, shape, placement)
    if not is_traced(binding) and not np.isfinite(binding):
        raise ValueError("start has an infinite or NaN energy; use a larger box, or give positions with no overlap")
    return Start(particles, *placement.release((first, binding)))


def which_melt(start: Any, n_chains: int, key: Any) -> np.ndarray:
    """By default half of the chains do. A phase that cannot turn into the other then shows as disagreement."""
    is_liquid = isinstance(start, str) and start == "liquid"
    if is_liquid and isinstance(key, Lcg):
        raise ValueError("start is 'liquid', but a classic generator has no numbers to spare for melting; use a key")
    if start is None and not isinstance(key, Lcg):
        return np.arange(n_chains) % 2 == 1
    return np.full(n_chains, is_liquid)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _for_every_chain(
    potential: Potential, box: jax.Array, start: jax.Array, shape: tuple[int, ...], placement: Placement
) -> Start:
    particles = placement.keep(jnp.broadcast_to(start.astype(box.dtype), shape).transpose(0, 2, 1))
    first = particles[0]
    ticks = to_ticks(first, box)
    numbers = jnp.arange(shape[1])

    def binding(number: jax.Array) -> jax.Array:
        energies = jax.vmap(potential)(jnp.sqrt(squares_to(ticks[:, number], ticks, box)))
        return jnp.where(numbers == number, 0, jnp.abs(energies)).sum() / 2

    return Start(particles, first, jnp.where(jnp.isfinite(first).all(), jax.lax.map(binding, numbers).mean(), jnp.nan))

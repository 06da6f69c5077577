"""Single-particle Metropolis moves and the fluid's observables. Both cost O(N) a particle, in O(N) memory."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import default_float
from jaxmc.fluid.box import ball_volume, distances_to
from jaxmc.fluid.jumps import Jump
from jaxmc.fluid.potentials import Potential
from jaxmc.fluid.tails import Tails
from jaxmc.mcmc.kernel import Info, Kernel, State, accept_or_reject, from_words, over_a_sweep
from jaxmc.rng.floats import to_symmetric
from jaxmc.rng.stream import word_shape


def sweep_kernel(potential: Potential, box: jax.Array, temperature: jax.Array, step_size: jax.Array) -> Kernel:
    """A step tries to move each particle in turn. Positions have shape (dimensions, particles)."""

    def init(particles: jax.Array) -> State:
        return State(particles, jnp.zeros((), particles.dtype), step_size.astype(default_float()))

    def transition(words: jax.Array, state: State) -> tuple[State, Info]:
        reach = jnp.minimum(state.step_size.astype(box.dtype), box / 2)
        numbers = jnp.arange(len(words))

        def move(particles: jax.Array, item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Info]:
            number, own_words = item

            def placed_at(point: jax.Array) -> State:
                pairs = jax.vmap(potential)(distances_to(point, particles, box))
                return State(point, -jnp.where(numbers == number, 0, pairs).sum() / temperature, None)

            old = particles[:, number]
            shifted = old + reach * to_symmetric(own_words[:-1], box.dtype)
            new = shifted - box * jnp.floor(shifted / box)
            chosen, info = accept_or_reject(own_words[-1], placed_at(old), placed_at(new))
            return jax.lax.dynamic_update_index_in_dim(particles, chosen.position, number, 1), info

        particles, info = jax.lax.scan(move, state.position, (numbers, words))
        return state._replace(position=particles), over_a_sweep(info)

    def noise(state: State) -> jax.ShapeDtypeStruct:
        return word_shape(state.position.shape[1], len(box) + 1)

    return from_words(init, noise, transition, 0.5, largest_step=box.max() / 2)


def bin_edges(box: jax.Array, n_bins: int) -> jax.Array:
    """Up to half the shortest side, beyond which a shell no longer fits in the box."""
    return jnp.linspace(0, box.min() / 2, n_bins + 1, dtype=box.dtype)


def measure(
    potential: Potential,
    box: jax.Array,
    temperature: jax.Array,
    n_bins: int,
    jump: Jump,
    tails: Tails,
    particles: jax.Array,
) -> dict[str, jax.Array]:
    n_dimensions, n_particles = particles.shape
    edges = bin_edges(box, n_bins)
    volume = box.prod()
    # Each particle pairs with the half that follow it. With an even number, opposite ones meet twice.
    half = n_particles // 2
    twice = jnp.concatenate([particles, particles], axis=1)

    def add_particle(number: jax.Array, totals: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        energy, virial, counts = totals
        partners = jax.lax.dynamic_slice_in_dim(twice, number + 1, half, 1)
        r = distances_to(particles[:, number], partners, box)
        is_opposite = 2 * jnp.arange(1, half + 1) == n_particles
        weight = jnp.where(is_opposite, 0.5, 1.0).astype(r.dtype)
        pair_energy, slope = jax.vmap(lambda r: jax.jvp(potential, (r,), (jnp.ones_like(r),)))(r)
        energy += (weight * pair_energy).sum()
        virial += (weight * (jump.virial(r, temperature) - r * slope)).sum()
        # Whole numbers have the same sum in any order, and a GPU's order is not fixed.
        counts = counts.at[(r / edges[1]).astype(np.int32)].add((2 * weight).astype(np.uint32), mode="drop")
        return energy, virial, counts

    zero = jnp.zeros((), box.dtype)
    energy, virial, counts = jax.lax.fori_loop(0, n_particles, add_particle, (zero, zero, jnp.zeros(n_bins, np.uint32)))
    n_pairs = n_particles * (n_particles - 1) / 2
    ideal_counts = n_pairs * jnp.diff(ball_volume(edges, n_dimensions)) / volume
    return {
        "energy": energy / n_particles + tails.energy,
        "pressure": (n_particles * temperature + virial / n_dimensions) / volume + tails.pressure,
        "pair_correlation": counts.astype(box.dtype) / 2 / ideal_counts,
    }

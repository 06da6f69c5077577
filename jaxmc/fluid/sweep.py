"""Single-particle Metropolis moves, over all pairs or through cells."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import add_in_turn
from jaxmc._core.jaxprs.batching_rules import computed_once
from jaxmc._core.periodic import wrap
from jaxmc._core.tree import default_float
from jaxmc.fluid.box import VECTOR, Ticks, is_taken, round_up, squares_to, to_ticks
from jaxmc.fluid.cells import Cells, redo_if
from jaxmc.fluid.potentials import Potential
from jaxmc.mcmc.kernel import Info, Kernel, State, from_words, over_a_sweep
from jaxmc.rng.floats import to_symmetric, to_uniform
from jaxmc.rng.stream import word_shape

_MOST_ROWS = 32


def sweep_kernel(
    of_square: Potential, box: jax.Array, temperature: jax.Array, step_size: jax.Array, cells: Cells | None
) -> Kernel:
    """A step tries to move each particle in turn. Positions have shape (dimensions, particles)."""

    def init(particles: jax.Array) -> State:
        return State(particles, jnp.zeros((), particles.dtype), step_size.astype(default_float()))

    def noise(state: State) -> jax.ShapeDtypeStruct:
        return word_shape(state.position.shape[1], len(box) + 1)

    transition = functools.partial(_sweep, of_square, box, temperature, cells)
    return from_words(init, noise, transition, 0.5, largest_step=box.max() / 2)


@functools.partial(jax.jit, static_argnums=3)
def _sweep(
    of_square: Potential, box: jax.Array, temperature: jax.Array, cells: Cells | None, words: jax.Array, state: State
) -> tuple[State, Info]:
    # A particle stays put until its turn, so every proposal can be made at once.
    reach = jnp.minimum(state.step_size.astype(box.dtype), box / 2)
    shifted = state.position + reach[:, None] * to_symmetric(words.T[:-1], box.dtype)
    proposed = computed_once(wrap(shifted, box[:, None]))
    limits = computed_once(-temperature * jnp.log(to_uniform(words[:, -1], box.dtype)))
    proposals = Proposals(of_square, box, to_ticks(proposed, box), limits)

    old = to_ticks(state.position, box)
    if cells is None:
        changes = proposals.over_all_pairs(old)
    else:
        changes, has_overflowed = proposals.through(cells, old)
        changes = redo_if(has_overflowed, changes, proposals.over_all_pairs, old)
    accepted = changes < limits
    # A change is -inf or NaN if the potential is, or if the particle overlapped another. Ticks would hide a NaN.
    invalid = ~jnp.isfinite(jnp.sum(jnp.minimum(changes, 0) + add_in_turn(proposed)))
    moved = state._replace(position=jnp.where(accepted, proposed, state.position))
    return moved, over_a_sweep(Info(accepted, invalid))


class Proposals(NamedTuple):
    """Each particle goes to its `new` place, in ticks, if that changes the energy by less than its limit."""

    of_square: Potential
    box: jax.Array
    new: jax.Array
    limits: jax.Array

    def over_all_pairs(self, old: jax.Array) -> jax.Array:
        """The change that each move would make, after those before it that were accepted."""
        n_particles = old.shape[1]
        width = min(round_up(-(-n_particles // _MOST_ROWS), VECTOR), n_particles)
        slots = jnp.arange(round_up(n_particles, width), dtype=np.int32)
        first = jnp.pad(old, ((0, 0), (0, len(slots) - n_particles)))

        def move(ticks: jax.Array, item: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
            own, here, there, limit = item
            is_partner = (slots != own) & (slots < n_particles)
            terms = jnp.where(is_partner, self._energies(there, ticks) - self._energies(here, ticks), 0)
            change = add_in_turn(terms.reshape(-1, width)).sum()
            place = jnp.where(change < limit, there, here)
            return ticks.at[:, own].set(place, mode="promise_in_bounds", wrap_negative_indices=False), change

        return lax.scan(move, first, (slots[:n_particles], old.T, self.new.T, self.limits))[1]

    def through(self, cells: Cells, old: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The same changes, and whether the cells overflowed, which makes them worthless."""
        table = cells.sort(old)
        neighbours = cells.neighbours(both_ways=True)

        def move(held: jax.Array, item: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
            own, here, there, limit, old_cell, new_cell = item

            def terms(point: Ticks, cell: jax.Array) -> jax.Array:
                others, slots = cells.read(held, neighbours.at[cell].get(mode="promise_in_bounds"))
                return jnp.where(is_taken(others) & (slots != own), self._energies(point, others), 0)

            change = add_in_turn(terms(there, new_cell) - terms(here, old_cell)).sum()
            free = cells.find_free(held, new_cell)
            changed = jnp.where(change < limit, jnp.stack([own, free]), cells.n_slots)
            point = jnp.stack(there)
            held = cells.put(held, changed, jnp.stack([jnp.zeros_like(point), point]))
            return held, jnp.where(free < cells.n_slots, change, jnp.nan)

        items = table.slots, tuple(old), tuple(self.new), self.limits, cells.locate(old), cells.locate(self.new)
        _, changes = lax.scan(move, table.ticks, items)
        return changes, table.has_overflowed | jnp.isnan(changes).any()

    def _energies(self, point: Ticks, others: Ticks) -> jax.Array:
        return jnp.vectorize(self.of_square)(squares_to(point, others, self.box))

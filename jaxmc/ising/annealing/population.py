"""The compiled work: a population of chains resamples, sweeps, measures and remembers the best that it saw."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import unfused
from jaxmc._core.loops import for_accelerator, repeat
from jaxmc._core.staging import Staged
from jaxmc._core.tree import static, struct
from jaxmc.graphs.weave import Weave
from jaxmc.ising.packed import bits
from jaxmc.ising.updates.updater import Updater
from jaxmc.rng.stream import Stream
from jaxmc.sample.branching import equally_weighted
from jaxmc.thermal.interactions import Point

# No turn has such a number, and no sweep within one.
_ASIDE = 2**32 - 1


class Population(NamedTuple):
    """Spins are stored by unit, and the rest by chain. Without resampling, it is merely a block of chains.

    Attributes:
        energy: That of `spins`, without the term in B.
        family: The number of the chain from whose start each descends.
        best: The lowest spins that each place in the population has held, under the last field of the schedule.
    """

    spins: Any
    energy: Any
    magnetization: Any
    family: Any
    best: Any
    best_energy: Any
    best_family: Any


class Round(NamedTuple):
    """The first `n_turns` entries of each array are turns, of which the first has the number `first`."""

    first: Any
    n_turns: Any
    temperature: Any
    field: Any
    n_sweeps: Any
    beta_change: Any
    tilt_change: Any


class Measured(NamedTuple):
    """For each turn: `values` of shape (numbers, chains), and with resampling each chain's family.

    The numbers are the energy without the term in B, the magnetization, the staggered one if there is any, all as
    totals, and then every element of the user's observables.
    """

    values: jax.Array
    family: jax.Array | None


@struct
class Annealer:
    """What all populations share.

    Units are numbered through all of them. Chains share random bits only within an aligned run of 32, so populations
    of whole runs are independent. Within a run, a copy's bits are still fresh, and independent of its twin's.

    Attributes:
        n_units: Those of a population.
        part_units: Those that a CPU advances together. It divides `n_units`.
        fixed_sweeps: Those of every turn, or None if they are an input. A GPU then waits for its host at each.
    """

    updater: Updater
    stream: Stream
    coupling: Any
    last_field: Any
    observable: Staged | None
    spin_shape: tuple[int, ...] = static()
    n_units: int = static()
    part_units: int = static()
    resamples: bool = static()
    fixed_sweeps: int | None = static()

    @property
    def n_chains(self) -> int:
        return self.n_units * self.updater.lanes

    def units(self, index: jax.Array) -> jax.Array:
        return index.astype(np.uint32) * np.uint32(self.n_units) + jnp.arange(self.n_units, dtype=np.uint32)

    def at(self, temperature: Any, field: Any) -> Point:
        dtype = self.coupling.dtype
        return Point(jnp.asarray(temperature, dtype), self.coupling, jnp.asarray(field, dtype))


def begin(annealer: Annealer, index: jax.Array, down: jax.Array) -> tuple[Population, None]:
    """`down` says which spins point down, by unit, lane and site. If it is empty, they are random."""
    updater = annealer.updater
    if down.size:
        spins = updater.encode(down)
    else:
        colours = jnp.arange(updater.geometry.n_colours, dtype=np.uint32)
        addresses = jax.vmap(updater.geometry.addresses, out_axes=1)(colours)
        words, _ = annealer.stream.branch(_ASIDE).pair(annealer.units(index)[:, None, None], addresses)
        spins = updater.from_words(words)
    chains = index * annealer.n_chains + jnp.arange(annealer.n_chains, dtype=np.int32)
    zeros = jnp.zeros(annealer.n_chains, annealer.coupling.dtype)
    return Population(spins, zeros, zeros, chains, spins, zeros + np.inf, chains), None


def advance(shared: tuple[Annealer, Round], index: jax.Array, population: Population) -> tuple[Population, Measured]:
    annealer, this = shared
    part_units = annealer.n_units if for_accelerator() else annealer.part_units
    updater = annealer.updater.ready(annealer.at(1, 0), None, part_units)
    parts = _Parts(updater.geometry.weave, annealer.n_units // part_units)
    units = parts.cut(annealer.units(index))

    @jax.jit  # One trace then serves for the shapes and for the loop.
    def take_turn(turn: jax.Array, population: Population) -> tuple[Population, Measured]:
        number = this.first + turn
        if annealer.resamples:
            word, _ = annealer.stream.branch(number, _ASIDE).pair(index, 0)
            log_weights = this.tilt_change[turn] * population.magnetization - this.beta_change[turn] * population.energy
            population = _resample(annealer.updater, parts, population, log_weights, word)
        point = annealer.at(this.temperature[turn], this.field[turn])
        chances = updater.chances(point)

        def advance_part(units: jax.Array, part: Population) -> tuple[Population, jax.Array]:
            def sweep(count: jax.Array, spins: jax.Array) -> jax.Array:
                return updater.step(point, chances, annealer.stream.branch(number, count), units, spins)

            spins = repeat(annealer.fixed_sweeps or this.n_sweeps[turn], sweep, part.spins)
            return _measure(annealer, updater, part._replace(spins=spins))

        population, values = lax.map(lambda each: advance_part(*each), (units, population))
        family = population.family.ravel() if annealer.resamples else None
        return population, Measured(jnp.concatenate(values, -1), family)

    def record(turn: jax.Array, carry: tuple[Population, Measured]) -> tuple[Population, Measured]:
        population, measured = take_turn(turn, carry[0])
        return population, jax.tree.map(lambda rows, row: rows.at[turn].set(row), carry[1], measured)

    at_work = parts.at_work(population)
    _, like = take_turn.eval_shape(np.uint32(0), at_work)
    blank = jax.tree.map(lambda row: jnp.zeros((len(this.n_sweeps), *row.shape), row.dtype), like)
    at_work, measured = lax.fori_loop(np.uint32(0), this.n_turns, record, (at_work, blank))
    return parts.at_rest(at_work), measured


def finish(annealer: Annealer, index: jax.Array, population: Population) -> tuple[None, Population]:
    """With the spins as int8, of shape (chains, sites)."""
    decode = annealer.updater.decode
    return None, population._replace(spins=decode(population.spins), best=decode(population.best))


class _Parts(NamedTuple):
    """At work a population is cut into parts that fit in the cache, and the spins of each are woven."""

    weave: Weave
    n_parts: int

    def cut(self, values: jax.Array) -> jax.Array:
        return values.reshape(self.n_parts, -1, *values.shape[1:])

    def weave_all(self, spins: jax.Array) -> jax.Array:
        return self.cut(self.weave.weave(spins))

    def unweave_all(self, spins: jax.Array) -> jax.Array:
        return self.weave.unweave(spins.reshape(-1, *spins.shape[2:]))

    def at_work(self, population: Population) -> Population:
        in_parts = jax.tree.map(self.cut, population)
        return in_parts._replace(spins=self.weave_all(population.spins), best=self.weave_all(population.best))

    def at_rest(self, population: Population) -> Population:
        joined = jax.tree.map(jnp.ravel, population)
        return joined._replace(spins=self.unweave_all(population.spins), best=self.unweave_all(population.best))


def _resample(
    updater: Updater, parts: _Parts, population: Population, log_weights: jax.Array, word: jax.Array
) -> Population:
    weights = jnp.exp(log_weights - log_weights.max()).ravel()
    parents = equally_weighted(jnp.arange(len(weights), dtype=np.int32), weights / weights.mean(), word)
    spins = updater.copy_chains(parts.unweave_all(population.spins), parents)
    return population._replace(spins=parts.weave_all(spins), family=parts.cut(population.family.ravel()[parents]))


def _measure(annealer: Annealer, updater: Updater, part: Population) -> tuple[Population, jax.Array]:
    """The part, up to date with its spins, and the values of `Measured`."""
    sums = updater.sums(annealer.at(1, 0), part.spins)
    final_energy = sums.energy - annealer.last_field * sums.magnetization
    is_better = final_energy < part.best_energy
    weave = updater.geometry.weave
    masks = updater.masks(is_better.reshape(-1, updater.lanes))
    woven_masks = unfused(weave.weave, jnp.broadcast_to(masks[:, None], (len(masks), updater.geometry.n_slots)))
    part = part._replace(
        energy=sums.energy,
        magnetization=sums.magnetization,
        best=bits.choose(woven_masks[:, None], part.spins, part.best),
        best_energy=jnp.where(is_better, final_energy, part.best_energy),
        best_family=jnp.where(is_better, part.family, part.best_family),
    )
    values = [total[None] for total in sums if total is not None]
    if annealer.observable is not None:
        dtype = final_energy.dtype
        lattices = annealer.updater.decode(weave.unweave(part.spins)).reshape(-1, *annealer.spin_shape)
        own = jax.vmap(annealer.observable, out_axes=-1)(lattices.astype(dtype))
        values += [leaf.reshape(-1, len(lattices)).astype(dtype) for leaf in jax.tree.leaves(own)]
    return part, jnp.concatenate(values)

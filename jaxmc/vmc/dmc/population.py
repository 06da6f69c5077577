"""Diffusion Monte Carlo on the driver. One chain is a whole population of walkers, of fixed size.

Branching correlates the walkers of a population, but populations never meet, so their scatter is a true error bar.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.jaxprs.batching_rules import computed_once
from jaxmc._core.loops import for_accelerator
from jaxmc._core.periodic import wrap
from jaxmc._core.tree import PyTree, select, static, struct
from jaxmc.engine.chains.job import Job, Move
from jaxmc.rng.floats import to_uniform
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import Stream, word_shape
from jaxmc.sample.branching import equally_weighted
from jaxmc.vmc.problem import Problem

_BRANCH_EVERY = 8
_BLOCK_COORDINATES = 2**13
# The warm-up in units of the time for which a population remembers its growth.
_MEMORIES = 6
# A flat guide has no drift, and its energies must still pull.
_LEAST_SQUARE_DRIFT = 0.01


class Walker(NamedTuple):
    """`drift` is in units of the random step."""

    position: jax.Array
    log_density: jax.Array
    phase: jax.Array | None
    drift: jax.Array
    energy: jax.Array


class Population(NamedTuple):
    """Walkers, along the last axis, and what the population remembers.

    Attributes:
        walkers: The walkers.
        weights: Their weights, whose mean is 1.
        energy: Their weighted mean energy.
        log_growth: How much the population would lately have grown, had its size not been fixed.
        reference: The energy at which it would not grow. It follows `energy` for half the warm-up, then stays.
        age: The steps taken, until the reference stays; then it only counts the steps between branchings.
    """

    walkers: Walker
    weights: jax.Array
    energy: jax.Array
    log_growth: jax.Array
    reference: jax.Array
    age: jax.Array

    @property
    def position(self) -> jax.Array:
        return self.walkers.position


@struct
class DiffusionJob(Job):
    """Populations that drift, diffuse and branch. A point is ``{"time_step": ...}``; `typical` is an energy."""

    problem: Problem
    typical: jax.Array
    n_warmup: Any
    shape: tuple[int, ...] = static()
    n_walkers: int = static()

    @property
    def label(self) -> str:
        return "dmc"

    @property
    def unit_axis(self) -> int:
        return 0

    @property
    def block_units(self) -> int:
        return max(_BLOCK_COORDINATES // (self.n_walkers * int(np.prod(self.shape))), 1)

    @property
    def step_nanoseconds(self) -> float:
        return self.n_walkers * self.problem.step_nanoseconds(word_shape(*self.shape), 1)

    @property
    def observables_show_motion(self) -> bool:
        return False  # They also vary by rounding.

    def settings(self) -> dict[str, Any]:
        return {"n_walkers": self.n_walkers}

    def init(self, point: PyTree, stream: Stream, units: jax.Array, start: jax.Array) -> Population:
        def begin(positions: jax.Array) -> Population:
            walkers = each_walker(lambda x: self._walker_at(x, point["time_step"]))(positions)
            energy = _mean(walkers.energy, 1.0, walkers.energy[0])
            return Population(walkers, jnp.ones_like(walkers.energy), energy, 0 * energy, energy, jnp.int32(0))

        return jax.vmap(begin)(start)

    def noise(self, point: PyTree, stream: Stream, units: jax.Array) -> PyTree:
        def of_population(unit: jax.Array) -> PyTree:
            walkers = unit * np.uint32(self.n_walkers) + jnp.arange(self.n_walkers, dtype=np.uint32)
            kicks, accept = stream.fill(walkers, (word_shape(*self.shape), word_shape()))
            return to_normal(kicks, point["time_step"].dtype), accept, stream.pair(unit, 2**31)[0]

        return jax.vmap(of_population)(units)

    def step(
        self, point: PyTree, noise: PyTree, units: jax.Array, state: Population, step_size: jax.Array
    ) -> tuple[Population, Move]:
        kicks, accept_words, comb_words = noise
        state, move = jax.vmap(self._diffuse, (None, 0, 0, 0))(point["time_step"], kicks, accept_words, state)
        # All the populations are of one age, so this is a real branch and not a selection between both results.
        due = state.age[0] % _BRANCH_EVERY == 0
        if for_accelerator():  # There, a branch would make the host wait.
            return select(due, jax.vmap(_branch)(state, comb_words), state), move
        return lax.cond(due, jax.vmap(_branch), lambda state, _: state, state, comb_words), move

    def observe(self, point: PyTree, state: Population) -> PyTree:
        # Weighting by the growth that was suppressed removes the bias of a fixed size. The weighted energy is kept in
        # parts, because one product with the weight would round away the digits that matter.
        weight = jnp.exp(state.log_growth)
        return {"energy": state.energy, "weight": weight, "excess": (weight - 1) * (state.energy - self.typical)}

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return estimates["energy"]

    def _walker_at(self, x: jax.Array, time_step: jax.Array) -> Walker:
        problem = self.problem
        x = wrap(x, problem.box)
        local = problem.local(x)
        drift = self._diffusion_length(x, time_step) * local.gradient
        # Umrigar, Nightingale and Runge's limit, without which a walker beside a node would overshoot.
        limited = 2 * drift / (1 + jnp.sqrt(1 + 2 * drift**2))
        log_density = computed_once(problem.log_density(x))
        energy = computed_once(local.energy)
        phase = problem.phase(x) if problem.is_complex else None
        return Walker(x, log_density, phase, limited, energy)

    def _diffusion_length(self, x: jax.Array, time_step: jax.Array) -> jax.Array:
        return jnp.sqrt(time_step * self.problem.inverse_mass(x))

    def _move(self, time_step: jax.Array, kick: jax.Array, word: jax.Array, old: Walker) -> tuple[Walker, Any, Any]:
        """One walker's step, with the Metropolis test that keeps |psi|^2 exact at any time step.

        It returns the walker, what became of its move, and the square of its kick.
        """
        step = old.drift + kick
        reached = old.position + self._diffusion_length(step, time_step) * step
        new = self._walker_at(reached, time_step)
        kick_back = step + new.drift
        log_proposal_ratio = jnp.sum(kick**2 - kick_back**2) / 2
        log_ratio = new.log_density - old.log_density + log_proposal_ratio
        allowed = jnp.isfinite(new.log_density) & jnp.isfinite(new.energy)
        if new.phase is not None and old.phase is not None:
            phase = new.phase if self.problem.box is None else self.problem.phase(reached)  # A twist is no node.
            allowed &= jnp.cos(phase - old.phase) > 0  # The nodes are fixed: none may be crossed.
        margin = jnp.where(allowed, log_ratio - jnp.log(to_uniform(word, log_ratio.dtype)), -1)
        accepted = computed_once(margin) > 0
        return select(accepted, new, old), Move(accepted, jnp.isnan(new.log_density)), jnp.sum(kick**2)

    def _diffuse(
        self, time_step: jax.Array, kicks: jax.Array, words: jax.Array, old: Population
    ) -> tuple[Population, Move]:
        move_each = each_walker(functools.partial(self._move, time_step))
        walkers, moves, squares = move_each(kicks, words, old.walkers)
        # Rejected walkers did not diffuse, so less time has passed than the time step.
        elapsed = time_step * jnp.where(moves.accepted, squares, 0).sum() / squares.sum()
        limit = self._largest_pull(old.walkers, time_step)
        before = jnp.clip(old.walkers.energy - old.energy, -limit, limit)
        after = jnp.clip(walkers.energy - old.energy, -limit, limit)
        weights = old.weights * jnp.exp(-elapsed * (before + after) / 2)
        growth = weights.mean()
        energy = _mean(walkers.energy, weights / growth, old.energy)
        log_growth = jnp.log(growth) - time_step * (old.energy - old.reference)
        population = Population(walkers, weights / growth, energy, *self._remember(old, log_growth, energy, limit))
        return population, Move(moves.accepted.astype(np.float32).mean(), moves.invalid.any())

    def _largest_pull(self, walkers: Walker, time_step: jax.Array) -> jax.Array:
        """A limit on deviations of the energy, which lifts as the time step shrinks: 2 sqrt(kinetic energy / step)."""
        square_drift = (walkers.drift**2).sum() / self.n_walkers + jnp.minimum(time_step**2, _LEAST_SQUARE_DRIFT)
        return 2 * jnp.sqrt(jnp.maximum(square_drift, _LEAST_SQUARE_DRIFT)) / time_step

    def _remember(self, old: Population, log_growth: jax.Array, energy: jax.Array, limit: jax.Array) -> tuple[Any, ...]:
        """The new `log_growth`, `reference` and `age`."""
        forgetting = jnp.minimum(_MEMORIES / jnp.maximum(self.n_warmup, 1).astype(energy.dtype), 0.5)
        settled_age = self.n_warmup // 2
        is_young = old.age < settled_age
        followed = old.reference + 2 * forgetting * (energy - old.reference)
        # A huge energy at the start must not outlast its walker.
        reference = jnp.where(is_young, jnp.clip(followed, energy - limit, energy + limit), old.reference)
        remembered = jnp.where(is_young, 0, (1 - forgetting) * old.log_growth + log_growth)
        age = jnp.where(old.age + 1 < settled_age + _BRANCH_EVERY, old.age + 1, old.age + 1 - _BRANCH_EVERY)
        return remembered, reference, age


def _mean(energies: jax.Array, weights: Any, near: jax.Array) -> jax.Array:
    return near + (weights * (energies - near)).mean()


def _branch(population: Population, word: jax.Array) -> Population:
    walkers = equally_weighted(population.walkers, population.weights, word)
    return population._replace(walkers=walkers, weights=jnp.ones_like(population.weights))

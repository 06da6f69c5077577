"""Runs two lattices in each chain, which share all that is fixed about it and nothing that is random.

Where chains have couplings or clamped values of their own, they differ for good. What sets twins apart is thermal.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, struct, take
from jaxmc.engine.chains.driver import Chains
from jaxmc.engine.chains.job import Move
from jaxmc.engine.chains.wrapping import Wrapper
from jaxmc.rng.stream import Stream
from jaxmc.thermal import verdict
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.clamps import Clamps
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.rungs import map_copies

_TWIN_ADDRESS = 2**32 - 2


@struct
class Twins(Wrapper):
    """The state is a pair at rest, and stacked at work. The first twin is the chain that `job` would be alone."""

    job: Any

    @property
    def step_nanoseconds(self) -> float:
        return 2 * self.job.step_nanoseconds

    def init(self, point: Point, stream: Stream, units: jax.Array, start: PyTree) -> PyTree:
        return tuple(self.job.init(point, each, units, start) for each in self._streams(stream))

    def at_work(self, point: Point, state: PyTree) -> tuple[Self, PyTree]:
        job, first = self.job.at_work(point, state[0])
        _, second = self.job.at_work(point, state[1])
        return dataclasses.replace(self, job=job), _stack(first, second)

    def at_rest(self, state: PyTree) -> PyTree:
        return self.job.at_rest(take(state, 0)), self.job.at_rest(take(state, 1))

    def noise(self, point: Point, stream: Stream, units: jax.Array) -> PyTree:
        return _stack(*(self.job.noise(point, each, units) for each in self._streams(stream)))

    def step(self, point: Point, noise: PyTree, units: jax.Array, state: PyTree, step_size: Any) -> tuple[PyTree, Move]:
        def advance(noise: PyTree, state: PyTree) -> tuple[PyTree, Move]:
            return self.job.step(point, noise, units, state, step_size)

        state, moves = map_copies(advance, noise, state)
        return state, take(moves, 0)

    def _streams(self, stream: Stream) -> tuple[Stream, Stream]:
        # Twins may have twins, and all four must differ.
        return stream, stream.branch(self.job.blueprint.n_copies, _TWIN_ADDRESS)


@struct
class VariedClamps(Twins):
    """A `ThermalJob` for chains that are clamped differently. As in a glass, responses come from the twins' gaps."""

    @property
    def blueprint(self) -> Blueprint:
        return dataclasses.replace(self.job.blueprint, clamps="varied")

    @property
    def functions(self) -> dict[str, Staged]:
        return self.job.functions

    def with_functions(self, functions: dict[str, Staged]) -> Self:
        return dataclasses.replace(self, job=self.job.with_functions(functions))

    def kinds(self) -> PyTree:
        return self.job.kinds()

    def observe(self, point: Point, state: PyTree) -> dict[str, PyTree]:
        both = map_copies(lambda twin: self.job.observe(point, twin)["scalars"], state)
        by_name = dict(zip(self.job.blueprint.scalars, jnp.moveaxis(both, 2, 0), strict=True))
        scalars = {name: values.mean(0) for name, values in by_name.items()}
        scalars |= {f"{name}_gap": values[0] - values[1] for name, values in by_name.items()}
        # The cumulant needs the variance of one lattice.
        scalars["magnetization_squared"] = by_name["magnetization_squared"][0]
        stacked = jnp.stack([scalars[name] for name in self.blueprint.scalars], 1)
        return self.job.observe(point, take(state, 0)) | {"scalars": stacked}

    def sample(self, point: Point, state: PyTree) -> PyTree:
        return self.job.sample(point, take(state, 0))

    def must_settle(self, estimates: PyTree) -> PyTree:
        return verdict.must_settle(self.blueprint, self.blueprint.by_name(estimates["scalars"]), self.job.symmetric)

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return verdict.must_be_precise(self.blueprint, self.blueprint.by_name(estimates["scalars"]))

    def bond_energies(self, state: PyTree, bonds: Any, numbers: Any, chains: jax.Array) -> jax.Array:
        return jnp.concatenate([self.job.bond_energies(take(state, k), bonds, numbers, chains) for k in (0, 1)], 1)

    def moments(self, state: PyTree) -> jax.Array:
        return jnp.concatenate([self.job.moments(take(state, k)) for k in (0, 1)], 1)


def with_twins_if_needed(job: Any, clamps: Clamps | None) -> Any:
    needs_twins = clamps is not None and not job.blueprint.is_quenched and clamps.may_vary
    return VariedClamps(job) if needs_twins else job


def without_twins(job: Any, chains: Chains) -> Chains:
    """The state is then that of the job within."""
    return chains._replace(state=chains.state[0]) if isinstance(job, Twins) else chains


def _stack(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda *pair: jnp.stack(pair), first, second)

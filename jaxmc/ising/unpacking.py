"""Turns the driver's final state into the large arrays of a `Run`, which stay shared among the job's devices."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.loops import tracing_for
from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, count_bytes, default_float
from jaxmc.engine.chains.driver import Chains
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.workers import Workers
from jaxmc.graphs.systems import System
from jaxmc.ising.disorder import draw_couplings
from jaxmc.ising.job import IsingJob
from jaxmc.ising.ladders import Ladders
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.rng.stream import Stream
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.thermodynamics import samples_to_batch, to_batch

# An accelerator unpacks the spins in one layout and copies them to another, with two copies of the words beside them.
_COPIES_ON_ACCELERATOR = 2.25


class Unpacking(NamedTuple):
    """`batch` is the shape of the parameters."""

    system: System
    blueprint: Blueprint
    batch: tuple[int, ...]
    n_chains: int
    workers: Workers

    def require_room(self) -> None:
        """The driver knows only the packed state, which can be eight times smaller."""
        spins = jax.ShapeDtypeStruct((*self.batch, self.n_chains, *self.blueprint.chain_shape), np.int8)
        n_bytes = self._count_held(spins, chain_axis=len(self.batch))
        n_bytes *= 1 if self.workers.on_cpu else _COPIES_ON_ACCELERATOR
        if self.blueprint.disorder:
            factors = jax.ShapeDtypeStruct((self.n_chains, len(self.system.bonds)), default_float())
            n_bytes += self._count_held(factors, chain_axis=0)
        require_memory("n_chains", f"{self.n_chains:,}", n_bytes, self.workers.devices)

    def spins_and_samples(self, job: IsingJob, chains: Chains) -> tuple[jax.Array, PyTree]:
        placement = Placement.of((chains.state, chains.samples), chain_axis=len(self.batch))
        # The user's numbers play no part, and may be tied to other devices.
        job = dataclasses.replace(job, quenched=None, observable=None, pieces=None, hubs=None)
        if isinstance(job.updater, Slabs) and not placement.devices:
            job = dataclasses.replace(job, updater=dataclasses.replace(job.updater, devices=()))
        with tracing_for(accelerator=not self.workers.on_cpu):
            return _unpack(job, chains.state, chains.samples, self.batch, self.n_chains, placement)

    def disorder_factors(self, job: IsingJob, chains: Chains) -> jax.Array | None:
        if job.quenched is None:
            return None
        placement = Placement.of(chains.state, chain_axis=0)
        shape = self.n_chains, len(self.system.bonds)
        return _draw_factors(placement.release(job.quenched), self.blueprint.disorder, shape, placement)

    def _count_held(self, array: jax.ShapeDtypeStruct, chain_axis: int) -> float:
        return Placement.choose(self.workers.devices, count_bytes(array), chain_axis).bytes_on_all(array)


@functools.partial(jax.jit, static_argnames=("disorder", "shape", "placement"))
def _draw_factors(quenched: Stream, disorder: str, shape: tuple[int, int], placement: Placement) -> jax.Array:
    chains, bonds = (jnp.arange(length, dtype=np.uint32) for length in shape)
    return placement.keep(draw_couplings(disorder, quenched, chains, bonds))


@functools.partial(jax.jit, static_argnames=("batch", "n_chains", "placement"))
def _unpack(
    job: IsingJob, state: Ladders, samples: PyTree, batch: tuple[int, ...], n_chains: int, placement: Placement
) -> tuple[jax.Array, PyTree]:
    spins = jax.vmap(job.decode)(state)[:, :, :n_chains]
    return placement.keep((to_batch(spins, batch), samples_to_batch(samples, batch)))

"""Puts an Ising updater on the driver."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import unfused
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, default_float, static, struct
from jaxmc.engine.chains.job import Move
from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.graphs.geometry import look_up
from jaxmc.graphs.lattices import Lattice
from jaxmc.graphs.tables import Listed
from jaxmc.ising.disorder import draw_couplings
from jaxmc.ising.hubs import hub_signs
from jaxmc.ising.ladders import Ladders, for_each_copy, lattice_sums, overlaps, swap_rungs
from jaxmc.ising.packed import bits
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.ising.pieces import Pieces
from jaxmc.ising.starts import ColdStart
from jaxmc.ising.updates.updater import LatticeSums, Updater
from jaxmc.rng.stream import Stream
from jaxmc.thermal import verdict
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.clamps import split_start
from jaxmc.thermal.correlations import correlation_function, longest_waves
from jaxmc.thermal.interactions import Point, staggering
from jaxmc.thermal.job import ThermalJob
from jaxmc.thermal.rungs import copy_streams

_MEASURING_LAUNCHES = 7
_SWAPPING_LAUNCHES = 16
_WATCHING_LAUNCHES = 3
_SAMPLED = ("energy", "magnetization", "overlap")


@struct
class IsingJob(ThermalJob):
    """Every observable has the shape (rungs, ..., chains).

    Attributes:
        updater: How spins are stored and updated.
        hot: Whether to start at random, if no spins are given.
        symmetric: Whether each point is free of fields, of shape (points, 1).
        quenched: The stream of a glass's couplings, which all points share.
        observable: The user's function of one chain's spins.
        pieces: Those of a graph that may freeze, or None.
        hubs: The places of its hubs, likewise.
        description: What `settings` says about the system.
        chances: At work, the updater's for each rung and replica.
    """

    updater: Updater
    hot: Any
    symmetric: Any
    quenched: Stream | None
    observable: Staged | None
    pieces: Pieces | None
    hubs: Any
    blueprint: Blueprint = static()
    description: tuple[tuple[str, Any], ...] = static()
    chances: PyTree = None

    @property
    def label(self) -> str:
        return "ising"

    @property
    def lanes(self) -> int:
        return self.updater.lanes

    @property
    def block_units(self) -> int:
        return self.updater.block_units(is_glass=self.blueprint.disorder is not None)

    @property
    def step_nanoseconds(self) -> float:
        return self.updater.slot_nanoseconds * math.prod(self.updater.geometry.layout) * self.blueprint.n_replicas

    @property
    def step_launches(self) -> float:
        """With a measurement, which by default follows every step. A glass measures its overlap too."""
        measuring = _MEASURING_LAUNCHES * self.blueprint.n_replicas
        swapping = _SWAPPING_LAUNCHES if self.blueprint.tempered else 0
        own = 0 if self.observable is None else self.observable.launches
        watching = _WATCHING_LAUNCHES * ((self.pieces is not None) + (self.hubs is not None))
        return self.updater.step_launches + measuring + swapping + own + watching

    @property
    def may_be_unrolled(self) -> bool:
        """Between two sweeps of a checkerboard, its colours then need not be joined."""
        return isinstance(self.updater.geometry, Checkerboard) and type(self.updater) is Packed

    @property
    def spans_devices(self) -> bool:
        return isinstance(self.updater, Slabs) and len(self.updater.devices) > 1

    def kinds(self) -> PyTree:
        kinds = verdict.kinds(self.blueprint, self.observable)
        if self.pieces is not None:
            kinds["imbalances"] = "analytic"
        if self.hubs is not None:
            kinds["hubs"] = "analytic"
        return kinds

    def settings(self) -> dict[str, Any]:
        return {**dict(self.description), "update": self.updater.update, "hot": bool(self.hot)}

    def init(self, point: Point, stream: Stream, units: jax.Array, start: PyTree) -> Ladders:
        """`start` is a `ColdStart`, the spins that point down, or None for the plain order of a checkpoint's probe."""
        updater = self.updater
        geometry = updater.geometry
        start, held = split_start(self.blueprint, start, len(units), self.lanes)

        def fresh(point: Point, stream: Stream) -> jax.Array:
            colours = jnp.arange(geometry.n_colours, dtype=np.uint32)
            addresses = jax.vmap(geometry.addresses, out_axes=1)(colours)
            random, _ = stream.pair(units[:, None, None], addresses)
            if start is None:
                cold = bits.mask((point.field < 0) ^ staggering(geometry, point))[None]
            else:
                # A glass has no ordered state, and only replicas that start apart can show a trap.
                cold = random if self.blueprint.disorder else start.words(updater, units, random)
            return updater.from_words(jnp.where(self.hot, random, cold))

        if start is None or isinstance(start, ColdStart):
            spins = for_each_copy(fresh, point, copy_streams(stream, len(point.temperature), self.blueprint.n_replicas))
        else:
            down_by_copy = jnp.moveaxis(start, (2, 3), (0, 1))
            spins = for_each_copy(lambda _, down: updater.encode(down), point, down_by_copy)

        disorder = self.blueprint.disorder
        bonds = updater.quench(disorder, self.quenched, units) if disorder and self.quenched else None
        n_pairs = len(point.temperature) - 1
        swapped = jnp.zeros((len(units), self.lanes, n_pairs), bool) if self.blueprint.tempered else None
        return Ladders(jnp.moveaxis(spins, 2, 0), bonds, swapped, None if held is None else updater.encode(held))

    def at_work(self, point: Point, state: Ladders) -> tuple["IsingJob", Ladders]:
        updater: Any = self.updater.ready(point, state.bonds, len(state.spins))
        if state.held is not None:
            updater = dataclasses.replace(updater, held=updater.geometry.weave.weave(state.held))
        copies = jnp.zeros(state.spins.shape[1:3])
        chances = for_each_copy(lambda rung, _: updater.chances(rung), point, copies)
        return dataclasses.replace(self, updater=updater, chances=chances), state._replace(
            spins=updater.geometry.weave.weave(state.spins)
        )

    def at_rest(self, state: Ladders) -> Ladders:
        return state._replace(spins=self.updater.geometry.weave.unweave(state.spins))

    def step(
        self, point: Point, noise: Stream, units: jax.Array, state: Ladders, step_size: Any
    ) -> tuple[Ladders, Move]:
        def advance(point: Point, chances: PyTree, stream: Stream, spins: jax.Array) -> jax.Array:
            return self.updater.step(point, chances, stream, units, spins)

        streams = copy_streams(noise, len(point.temperature), self.blueprint.n_replicas)
        spins = for_each_copy(advance, point, self.chances, streams, state.by_copy)
        moved = state._replace(spins=jnp.moveaxis(spins, 2, 0))
        if self.blueprint.tempered:
            moved = swap_rungs(self.updater, point, noise, units, moved)
        return moved, Move()

    def observe(self, point: Point, state: Ladders) -> dict[str, PyTree]:
        scalars = self._scalars(point, state)
        observed = {"scalars": jnp.stack([scalars[name] for name in self.blueprint.scalars], 1)}
        if self.blueprint.correlated:
            observed |= self._unwoven._correlations(self.blueprint.correlated, point, self.at_rest(state))
        if self.pieces is not None:
            imbalances = functools.partial(self.pieces.imbalances, self.updater)
            observed["imbalances"] = for_each_copy(imbalances, point, state.by_copy)[:, 0]
        if self.hubs is not None:
            signs = functools.partial(hub_signs, self.updater, self.hubs)
            observed["hubs"] = for_each_copy(signs, point, state.by_copy)[:, 0]
        if state.swapped is not None:
            observed["swapped"] = state.swapped.reshape(-1, state.swapped.shape[-1]).T
        return observed | {"own": self._own(point, state)}

    def sample(self, point: Point, state: Ladders) -> dict[str, PyTree]:
        scalars = self._scalars(point, state)
        sampled = {name: scalars[name] for name in _SAMPLED if name in scalars}
        return sampled | self._own(point, state)

    def must_settle(self, estimates: PyTree) -> PyTree:
        return verdict.must_settle(self.blueprint, self.blueprint.by_name(estimates["scalars"]), self.symmetric)

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return verdict.must_be_precise(self.blueprint, self.blueprint.by_name(estimates["scalars"]))

    def bond_energies(self, state: Ladders, bonds: Any, numbers: Any, chains: jax.Array) -> jax.Array:
        def products(spins: jax.Array) -> jax.Array:
            return look_up(spins, bonds[:, 0], axis=2) * look_up(spins, bonds[:, 1], axis=2)

        energies = -unfused(products, self._by_site(state)).astype(default_float())
        if self.quenched is None:
            return energies
        return energies * draw_couplings(str(self.blueprint.disorder), self.quenched, chains, numbers).T[None, None]

    def moments(self, state: Ladders) -> jax.Array:
        return self._by_site(state).astype(default_float())

    def decode(self, state: Ladders) -> jax.Array:
        """Spins of shape (rungs, chains, *chain_shape)."""
        decode_replicas = jax.vmap(self.updater.decode, in_axes=1, out_axes=1)
        spins = jax.vmap(decode_replicas, in_axes=1)(state.spins)
        n_rungs, n_chains, _, _ = spins.shape
        return spins.reshape(n_rungs, n_chains, *self.blueprint.chain_shape)

    @property
    def _unwoven(self) -> "IsingJob":
        """For what reads whole lattices."""
        updater: Any = self.updater
        return dataclasses.replace(self, updater=dataclasses.replace(updater, geometry=updater.geometry.woven(1)))

    def _by_site(self, state: Ladders) -> jax.Array:
        """At work: spins of shape (rungs, replicas, sites, chains)."""
        geometry = self.updater.geometry

        def read(spins: jax.Array) -> jax.Array:
            if isinstance(geometry, Listed):
                return self.updater.read(spins, geometry.places)
            return self._unwoven.updater.decode(geometry.weave.unweave(spins)).T

        return unfused(jax.vmap(jax.vmap(read)), state.by_copy)

    def _per_spin(self, point: Point, state: Ladders) -> LatticeSums:
        sums = lattice_sums(self.updater, point, state)
        return jax.tree.map(lambda total: total / self.blueprint.n_sites, sums)

    def _scalars(self, point: Point, state: Ladders) -> dict[str, jax.Array]:
        energy, magnetization, staggered = self._per_spin(point, state)
        by_replica = {"energy": energy, "magnetization": magnetization, "abs_magnetization": abs(magnetization)}
        scalars = {name: values.mean(1) for name, values in by_replica.items()}
        scalars["magnetization_squared"] = magnetization[:, 0] ** 2
        if staggered is not None:
            scalars["staggered_magnetization"] = abs(staggered).mean(1)
        if self.blueprint.disorder:
            # Two replicas share their couplings, so what sets them apart is thermal.
            for name, values in by_replica.items():
                scalars[self.blueprint.thermal(name)] = values[:, 0] - values[:, 1]
            overlap = self._per_spin(point, overlaps(self.updater, state)).magnetization[:, 0]
            scalars |= {"overlap": overlap, "overlap_squared": overlap**2}
        return scalars

    def _correlations(self, lattice: Lattice, point: Point, state: Ladders) -> dict[str, jax.Array]:
        """Those of the spins, or of a glass's overlap. The length is that of the order that the coupling favours."""
        updater = self.updater
        dtype = point.coupling.dtype
        is_glass = self.blueprint.disorder is not None
        pattern = bits.mask(staggering(updater.geometry, point) & (not is_glass))

        def at_rung(spins: jax.Array) -> dict[str, jax.Array]:
            ordered_state = updater.from_words(jnp.broadcast_to(pattern[None], spins.shape))
            order = updater.decode(updater.product(spins, ordered_state)).astype(dtype)
            uniform, wave_power = longest_waves(lattice, order)
            correlation = correlation_function(lattice, updater.decode(spins).astype(dtype))
            return {"correlation": correlation, "waves": jnp.stack([uniform, uniform**2, wave_power])}

        measured = overlaps(updater, state) if is_glass else state
        return jax.vmap(at_rung, in_axes=1)(measured.spins[:, :, 0])

    def _own(self, point: Point, state: Ladders) -> PyTree:
        if self.observable is None:
            return {}
        spins = self._unwoven.decode(self.at_rest(state)).astype(point.coupling.dtype)
        each_chain = jax.vmap(self.observable, out_axes=-1)
        return jax.vmap(each_chain)(spins)

"""Puts a lattice model on the driver."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, count_elements, static, struct, take
from jaxmc.engine.chains.job import Move
from jaxmc.graphs.geometry import look_up
from jaxmc.lattice import sums
from jaxmc.lattice.local import Sweeper
from jaxmc.lattice.network import Network
from jaxmc.lattice.rules import Components, Rules
from jaxmc.lattice.trials import shake
from jaxmc.lattice.wolff import reflect_cluster
from jaxmc.mcmc.swaps import apply_swaps, choose_swaps
from jaxmc.rng.stream import Stream, word_shape
from jaxmc.thermal import verdict
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.clamps import split_start
from jaxmc.thermal.correlations import correlation_function, longest_waves
from jaxmc.thermal.interactions import Point, staggering
from jaxmc.thermal.job import ThermalJob
from jaxmc.thermal.rungs import copy_streams, for_each_rung

UPDATES = ("metropolis", "over-relaxation", "wolff")
_RELAXATIONS = 3
_BLOCK_NUMBERS = 2**15
_NARROWEST_GATHER = 16
_MOST_BLOCK_NUMBERS = 2**21
_SAMPLED = ("energy", "magnetization", "abs_magnetization")


class Ladders(NamedTuple):
    """Each component of the values, of shape (units, rungs, colours, slots); and the last step's swaps, or None.

    At work the components are woven, with the rungs first. `held` is None, or True at each unit's clamped sites.
    """

    values: Components
    swapped: jax.Array | None
    held: jax.Array | None = None


class NamedStart(NamedTuple):
    """For each unit, whether it starts at random, and not in the ordered state."""

    is_random: Any


@struct
class LatticeJob(ThermalJob):
    """Every observable has the shape (rungs, ..., chains).

    Attributes:
        opposite: What every other site of an antiferromagnet starts at, or None.
        symmetric: Whether each point is free of fields, of shape (points, 1).
        observable: The user's function of one chain's values.
        twist_cells: What the stiffness against a twist is divided by.
        description: What `settings` says about the model and the system.
        held: At work, that of the state, woven.
    """

    rules: Rules
    network: Network
    opposite: Any
    symmetric: Any
    observable: Staged | None
    twist_cells: float = static()
    update: str = static()
    blueprint: Blueprint = static()
    description: tuple[tuple[str, Any], ...] = static()
    held: jax.Array | None = None

    @property
    def label(self) -> str:
        return "lattice"

    @property
    def block_units(self) -> int:
        numbers = self._n_places * max(self.rules.start.size, count_elements(self.rules.order.staged.output) / 4)
        wanted = _BLOCK_NUMBERS / numbers
        if self.network.interactions is not None:
            wanted = max(wanted, min(_NARROWEST_GATHER, _MOST_BLOCK_NUMBERS / numbers))
        return 2 ** max(round(math.log2(wanted)), 0)

    @property
    def step_nanoseconds(self) -> float:
        rules = self.rules
        operations = self._n_places * (rules.propose.staged.operations + 60 * (1 + rules.n_proposing))
        operations += self.network.n_bond_ends * 3 * rules.bond.staged.operations
        return operations / 50 * self._n_passes

    @property
    def step_launches(self) -> float:
        own = 0 if self.observable is None else self.observable.launches
        sweeping = self.network.geometry.sweep_launches * (2 + self.rules.start.size)
        return sweeping * self._n_passes + 2 * len(self.blueprint.scalars) + own

    @property
    def may_be_unrolled(self) -> bool:
        return False

    @property
    def functions(self) -> dict[str, Staged]:
        return super().functions | self.rules.measured

    def with_functions(self, functions: dict[str, Staged]) -> Self:
        return dataclasses.replace(super().with_functions(functions), rules=self.rules.with_measured(functions))

    def kinds(self) -> PyTree:
        return verdict.kinds(self.blueprint, self.observable)

    def settings(self) -> dict[str, Any]:
        return {**dict(self.description), "update": self.update}

    def init(self, point: Point, stream: Stream, units: jax.Array, start: PyTree) -> Ladders:
        """`start` is a `NamedStart`, the values, or None for the plain order of a checkpoint's probe."""
        n_rungs = len(point.temperature)
        start, held = split_start(self.blueprint, start, len(units), self.lanes)
        if start is None or isinstance(start, NamedStart):
            is_random = jnp.zeros(len(units), bool) if start is None else start.is_random
            fresh = functools.partial(self._fresh, units, is_random)
            by_rung = for_each_rung(fresh, point, self._streams(point, stream))
            values = tuple(component.swapaxes(0, 1) for component in by_rung)
        else:
            by_site = start.reshape(len(units) * n_rungs, self.blueprint.n_sites, -1)
            arranged = (self.network.geometry.arrange(each) for each in jnp.moveaxis(by_site, -1, 0))
            values = tuple(each.reshape(len(units), n_rungs, *each.shape[1:]) for each in arranged)
        swapped = jnp.zeros((len(units), n_rungs - 1), bool) if self.blueprint.tempered else None
        return Ladders(values, swapped, None if held is None else self.network.geometry.arrange(held[:, 0]))

    def at_work(self, point: Point, state: Ladders) -> tuple["LatticeJob", Ladders]:
        network = self.network.woven(len(state.values[0]))
        values = tuple(network.geometry.weave.weave(each).swapaxes(0, 1) for each in state.values)
        held = None if state.held is None else network.geometry.weave.weave(state.held)
        return dataclasses.replace(self, network=network, held=held), state._replace(values=values)

    def at_rest(self, state: Ladders) -> Ladders:
        weave = self.network.geometry.weave
        return state._replace(values=tuple(weave.unweave(each.swapaxes(0, 1)) for each in state.values))

    def step(
        self, point: Point, noise: Stream, units: jax.Array, state: Ladders, step_size: Any
    ) -> tuple[Ladders, Move]:
        def advance(rung: Point, stream: Stream, values: Components) -> tuple[Components, Any]:
            # Thermal widths grow as the square root of the temperature.
            step = step_size * jnp.sqrt(rung.temperature / point.temperature.max())
            return self._advance(Sweeper(self.rules, self.network, rung, units, self.held), stream, values, step)

        values, accepted = for_each_rung(advance, point, self._streams(point, noise), state.values)
        moved = self._swap_rungs(point, noise, units, values) if self.blueprint.tempered else Ladders(values, None)
        return moved._replace(held=state.held), Move(None if accepted is None else accepted.mean(0))

    def observe(self, point: Point, state: Ladders) -> dict[str, PyTree]:
        scalars = for_each_rung(self._scalars, point, state.values)
        observed = {"scalars": jnp.stack([scalars[name] for name in self.blueprint.scalars], 1)}
        if self.blueprint.correlated:
            observed |= jax.vmap(functools.partial(self._correlations, point))(self._by_site(self.at_rest(state)))
        if state.swapped is not None:
            observed["swapped"] = state.swapped.T
        return observed | {"own": self._own(state)}

    def sample(self, point: Point, state: Ladders) -> dict[str, PyTree]:
        scalars = for_each_rung(self._scalars, point, state.values)
        return {name: scalars[name] for name in _SAMPLED} | self._own(state)

    def must_settle(self, estimates: PyTree) -> PyTree:
        return verdict.must_settle(self.blueprint, self.blueprint.by_name(estimates["scalars"]), self.symmetric)

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return verdict.must_be_precise(self.blueprint, self.blueprint.by_name(estimates["scalars"]))

    def bond_energies(self, state: Ladders, bonds: Any, numbers: Any, chains: jax.Array) -> jax.Array:
        values = self._chains_last(state)
        first, second = (tuple(look_up(each, ends, axis=2) for each in values) for ends in bonds.T)
        return self.rules.bond(first, second)

    def moments(self, state: Ladders) -> jax.Array:
        return self.rules.moment(self._chains_last(state))

    def decode(self, state: Ladders) -> jax.Array:
        """From a state at rest, values of shape (rungs, chains, *chain_shape)."""
        values = jnp.stack(self._by_site(state), -1)
        return values.reshape(*values.shape[:2], *self.blueprint.chain_shape)

    @property
    def _n_places(self) -> int:
        return math.prod(self.network.geometry.layout)

    @property
    def _n_passes(self) -> float:
        """The cost of a step, in Metropolis sweeps."""
        clusters = 2 + math.sqrt(self.blueprint.n_sites) / 10
        return {"metropolis": 1, "over-relaxation": 1 + _RELAXATIONS, "wolff": clusters}[self.update]

    def _streams(self, point: Point, stream: Stream) -> Stream:
        return take(copy_streams(stream, len(point.temperature), 1), (slice(None), 0))

    def _fresh(self, units: jax.Array, is_random: jax.Array, point: Point, stream: Stream) -> Components:
        geometry = self.network.geometry
        addresses = jax.vmap(geometry.addresses, out_axes=1)(jnp.arange(geometry.n_colours, dtype=np.uint32))
        random = shake(self.rules, stream, units[:, None, None], addresses)
        ordered = self.rules.ordered((1, *geometry.layout))
        if self.opposite is not None:
            is_opposite = staggering(geometry, point)[None]
            ordered = tuple(jnp.where(is_opposite, *pair) for pair in zip(self.opposite.ravel(), ordered, strict=True))
        return tuple(jnp.where(is_random[:, None, None], *pair) for pair in zip(random, ordered, strict=True))

    def _advance(self, sweeper: Sweeper, stream: Stream, values: Components, step: Any) -> tuple[Components, Any]:
        """The new values and, if there is a step to tune, the fraction of the proposals that were taken."""
        values, moved = sweeper.metropolis(stream, values, step)
        if self.update == "wolff":
            values = reflect_cluster(sweeper, stream.branch(0, 1), values, self.blueprint.n_sites)
        if self.update == "over-relaxation":

            def relax(count: jax.Array, values: Components) -> Components:
                return sweeper.over_relax(stream.branch(count, 1), values)

            values = jax.lax.fori_loop(np.uint32(0), np.uint32(_RELAXATIONS), relax, values)
        if self.rules.step is None:
            return values, None
        n_held = 0 if self.held is None else sums.over_sites(self.network, self.held.astype(step.dtype))
        n_free = jnp.maximum(self.blueprint.n_sites - n_held, 1)
        return values, sums.over_sites(self.network, moved.astype(step.dtype)) / n_free

    def _swap_rungs(self, point: Point, stream: Stream, units: jax.Array, values: Components) -> Ladders:
        energies = for_each_rung(functools.partial(sums.total_energy, self.rules, self.network), point, values)
        swaps = choose_swaps(stream.fill(units, word_shape(len(energies) - 1)), 1 / point.temperature, energies)
        geometry = self.network.geometry
        masks = jax.vmap(lambda pair: geometry.weave.spread_units(pair, geometry.n_slots))(swaps)[:, :, None]
        return Ladders(tuple(apply_swaps(masks, each, jnp.where) for each in values), swaps.T)

    def _scalars(self, point: Point, values: Components) -> dict[str, jax.Array]:
        n_sites = self.blueprint.n_sites
        uniform, staggered = sums.total_orders(self.rules, self.network, values)
        squared = sums.squared_length(uniform / n_sites)
        scalars = {
            "energy": sums.total_energy(self.rules, self.network, point, values) / n_sites,
            "magnetization": uniform[0] / n_sites,
            "abs_magnetization": jnp.sqrt(squared),
            "magnetization_squared": squared,
        }
        if staggered is not None:
            scalars["staggered_magnetization"] = jnp.sqrt(sums.squared_length(staggered / n_sites))
        if self.blueprint.twisted:
            scalars["helicity_modulus"] = sums.twist_stiffness(self.network, point, values) / self.twist_cells
        return scalars

    def _by_site(self, state: Ladders) -> Components:
        """From a state at rest, components of shape (rungs, chains, sites)."""
        restore = jax.vmap(self.network.geometry.woven(1).restore, in_axes=1)
        return tuple(map(restore, state.values))

    def _chains_last(self, state: Ladders) -> Components:
        """From a state at work, components of shape (rungs, 1, sites, chains)."""
        return tuple(each.swapaxes(1, 2)[:, None] for each in self._by_site(self.at_rest(state)))

    def _correlations(self, point: Point, values: Components) -> dict[str, jax.Array]:
        """Those of the order parameter, summed over its components. The length is that of the favoured order."""
        lattice: Any = self.blueprint.correlated
        geometry = self.network.geometry.woven(1)
        orders = jnp.concatenate(self.rules.orders(values))
        is_opposite = geometry.restore(jnp.broadcast_to(staggering(geometry, point), (1, *geometry.layout)))
        favoured = jnp.where(is_opposite[None], -orders, orders)
        uniform, wave_power = jax.vmap(functools.partial(longest_waves, lattice))(favoured)
        correlation = jax.vmap(functools.partial(correlation_function, lattice))(orders).sum(0)
        return {"correlation": correlation, "waves": jnp.stack([uniform[0], (uniform**2).sum(0), wave_power.sum(0)])}

    def _own(self, state: Ladders) -> PyTree:
        if self.observable is None:
            return {}
        return jax.vmap(jax.vmap(self.observable, out_axes=-1))(self.decode(self.at_rest(state)))

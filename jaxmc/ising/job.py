"""Puts an Ising kernel on the driver. A chain holds one lattice for each rung of its ladder and each replica."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, align, static, struct, take
from jaxmc.engine.chains.job import Job, Move
from jaxmc.graphs.lattices import Lattice
from jaxmc.ising import verdict
from jaxmc.ising.correlations import correlation_function, longest_waves
from jaxmc.ising.model import Model
from jaxmc.ising.packed import bits
from jaxmc.ising.updates.kernel import Kernel, Point, Totals
from jaxmc.mcmc.swaps import apply_swaps, choose_swaps
from jaxmc.rng.stream import Stream, word_shape

_BLOCK_SLOTS = 2**14
_SAMPLED = ("energy", "magnetization", "overlap")


class State(NamedTuple):
    """Spins of shape (units, rungs, replicas, colours, slots), a glass's couplings, and the last step's swaps."""

    spins: jax.Array
    bonds: jax.Array | None
    swapped: jax.Array | None


@struct
class IsingJob(Job):
    """Every observable has the shape (rungs, ..., chains).

    Attributes:
        kernel: How spins are stored and updated.
        hot: Whether to start at random, if no spins are given.
        symmetric: Whether each point is free of fields, of shape (points, 1).
        quenched: The stream of a glass's couplings, which all points share.
        observable: The user's function of one chain's spins.
        description: What `settings` says about the system.
    """

    kernel: Kernel
    hot: Any
    symmetric: Any
    quenched: Stream | None
    observable: Staged | None
    model: Model = static()
    description: tuple[tuple[str, Any], ...] = static()

    @property
    def label(self) -> str:
        return "ising"

    @property
    def lanes(self) -> int:
        return self.kernel.lanes

    @property
    def unit_axis(self) -> int:
        return 0

    @property
    def block_units(self) -> int:
        return max(_BLOCK_SLOTS // math.prod(self.kernel.geometry.layout), 1)

    @property
    def step_nanoseconds(self) -> float:
        return self.kernel.slot_nanoseconds * math.prod(self.kernel.geometry.layout) * self.model.n_replicas

    @property
    def spans_devices(self) -> bool:
        return len(getattr(self.kernel, "devices", ())) > 1

    def settings(self) -> dict[str, Any]:
        return {**dict(self.description), "update": self.kernel.update, "hot": bool(self.hot)}

    def init(self, point: Point, stream: Stream, units: jax.Array, start: PyTree) -> State:
        kernel, geometry, disorder = self.kernel, self.kernel.geometry, self.model.disorder

        def fresh(point: Point, stream: Stream) -> jax.Array:
            addresses = jax.vmap(geometry.addresses, out_axes=1)(jnp.arange(geometry.layout[0], dtype=np.uint32))
            ordered = bits.spread((point.field < 0) ^ self._staggering(point))[None]
            return kernel.from_words(jnp.where(self.hot, stream.pair(units[:, None, None], addresses)[0], ordered))

        if start is None:
            spins = _for_each_copy(fresh, point, self._streams(point, stream))
        else:
            spins = _for_each_copy(lambda point, down: kernel.encode(down), point, jnp.moveaxis(start, (2, 3), (0, 1)))
        bonds = kernel.quench(disorder, self.quenched, units) if disorder and self.quenched else None
        n_pairs = len(point.temperature) - 1
        swapped = jnp.zeros((len(units), self.lanes, n_pairs), bool) if n_pairs else None
        return State(jnp.moveaxis(spins, 2, 0), bonds, swapped)

    def step(self, point: Point, noise: Stream, units: jax.Array, state: State, step_size: Any) -> tuple[State, Move]:
        def advance(point: Point, stream: Stream, spins: jax.Array) -> jax.Array:
            return self.kernel.step(point, stream, units, spins, state.bonds)

        spins = _for_each_copy(advance, point, self._streams(point, noise), jnp.moveaxis(state.spins, 0, 2))
        state = state._replace(spins=jnp.moveaxis(spins, 2, 0))
        return state if state.swapped is None else self._swap(point, noise, units, state), Move()

    def observe(self, point: Point, state: State) -> dict[str, PyTree]:
        scalars = self._scalars(point, state)
        observed = {"scalars": jnp.stack([scalars[name] for name in self.model.scalars], 1)}
        if self.model.correlated:
            observed |= self._correlations(self.model.correlated, point, state)
        if state.swapped is not None:
            observed["swapped"] = state.swapped.reshape(-1, state.swapped.shape[-1]).T
        return observed | {"own": self._own(point, state)}

    def sample(self, point: Point, state: State) -> dict[str, PyTree]:
        scalars = self._scalars(point, state)
        return {name: scalars[name] for name in _SAMPLED if name in scalars} | self._own(point, state)

    def must_settle(self, estimates: PyTree) -> PyTree:
        return verdict.must_settle(self.model, self.model.by_name(estimates["scalars"]), self.symmetric)

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return verdict.must_be_precise(self.model, self.model.by_name(estimates["scalars"]))

    def decode(self, state: State) -> jax.Array:
        """Spins of shape (rungs, chains, *chain_shape)."""
        spins = jax.vmap(jax.vmap(self.kernel.decode, 1, 1), 1)(state.spins)
        return spins.reshape(*spins.shape[:2], *self.model.chain_shape)

    def _streams(self, point: Point, stream: Stream) -> Stream:
        """A stream for each rung and replica."""
        copies = np.arange(len(point.temperature) * self.model.n_replicas, dtype=np.uint32)
        if len(copies) == 1:
            return take(stream, (None, None))
        return jax.vmap(jax.vmap(stream.branch))(copies.reshape(-1, self.model.n_replicas))

    def _staggering(self, point: Point) -> jax.Array:
        """The slots that point the other way in the ordered state."""
        halves = self.kernel.geometry.sublattice
        return (point.coupling < 0) & (np.zeros((1, 1), bool) if halves is None else halves)

    def _totals(self, point: Point, state: State) -> Totals:
        spins = jnp.moveaxis(state.spins, 0, 2)
        return _for_each_copy(lambda point, spins: self.kernel.totals(point, spins, state.bonds), point, spins)

    def _per_spin(self, point: Point, state: State) -> Totals:
        return jax.tree.map(lambda total: total / self.model.n_sites, self._totals(point, state))

    def _scalars(self, point: Point, state: State) -> dict[str, jax.Array]:
        energy, magnetization, staggered = self._per_spin(point, state)
        values = {"energy": energy, "magnetization": magnetization, "abs_magnetization": abs(magnetization)}
        scalars = {name: value.mean(1) for name, value in values.items()}
        scalars["magnetization_squared"] = magnetization[:, 0] ** 2
        if staggered is not None:
            scalars["staggered_magnetization"] = abs(staggered).mean(1)
        if self.model.disorder:
            # Two replicas share their couplings, so what sets them apart is thermal.
            scalars |= {f"{name}_gap": value[:, 0] - value[:, 1] for name, value in values.items()}
            scalars["overlap"] = self._per_spin(point, self._products(state)).magnetization[:, 0]
            scalars["overlap_squared"] = scalars["overlap"] ** 2
        return scalars

    def _swap(self, point: Point, stream: Stream, units: jax.Array, state: State) -> State:
        energies = self._totals(point, state).energy
        n_rungs, n_replicas, _ = energies.shape
        chains = (units[:, None] * np.uint32(self.lanes) + np.arange(self.lanes, dtype=np.uint32)[None]).ravel()
        swaps = choose_swaps(stream.fill(chains, word_shape(n_rungs - 1, n_replicas)), 1 / point.temperature, energies)
        by_lane = jnp.moveaxis(swaps, 2, 0).reshape(len(units), self.lanes, n_rungs - 1, n_replicas)
        spins = apply_swaps(
            self.kernel.masks(by_lane).swapaxes(0, 1),
            state.spins.swapaxes(0, 1),
            lambda masks, swapped, kept: bits.choose(align(masks, kept), swapped, kept),
        )
        return State(spins.swapaxes(0, 1), state.bonds, by_lane[..., 0])

    def _products(self, state: State) -> State:
        return state._replace(spins=self.kernel.product(state.spins[:, :, :1], state.spins[:, :, 1:]))

    def _correlations(self, lattice: Lattice, point: Point, state: State) -> dict[str, jax.Array]:
        """Those of the spins, or of a glass's overlap. The length is that of the order that the coupling favours."""
        kernel, dtype = self.kernel, point.coupling.dtype

        def measure(spins: jax.Array) -> dict[str, jax.Array]:
            pattern = bits.spread(self._staggering(point) & (not self.model.disorder))[None]
            ordered = kernel.product(spins, kernel.from_words(jnp.broadcast_to(pattern, spins.shape)))
            uniform, wave_power = longest_waves(lattice, kernel.decode(ordered).astype(dtype))
            correlation = correlation_function(lattice, kernel.decode(spins).astype(dtype))
            return {"correlation": correlation, "waves": jnp.stack([uniform, uniform**2, wave_power])}

        return jax.vmap(measure, 1)((self._products(state) if self.model.disorder else state).spins[:, :, 0])

    def _own(self, point: Point, state: State) -> PyTree:
        if self.observable is None:
            return {}
        return jax.vmap(jax.vmap(self.observable, 0, -1))(self.decode(state).astype(point.coupling.dtype))


def _for_each_copy(function: Callable[..., PyTree], point: Point, *arguments: PyTree) -> PyTree:
    """Map ``function(point at one temperature, ...)`` over arguments that begin with axes of rungs and replicas."""

    def at_rung(temperature: jax.Array, *arguments: PyTree) -> PyTree:
        return _map(lambda *one: function(point._replace(temperature=temperature), *one), *arguments)

    return _map(at_rung, point.temperature, *arguments)


def _map(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    if len(jax.tree.leaves(arguments)[0]) == 1:
        return take(function(*take(arguments, 0)), None)
    return jax.lax.map(lambda each: function(*each), arguments)

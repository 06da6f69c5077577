"""How the observables of given lattices change with each number, while the lattices stay as they are."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmc._core.fusion import add_in_turn
from jaxmc._core.tree import PyTree, as_inexact, flatten, static, struct
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.gradients.numbers import OF_SYSTEMS, Bonds
from jaxmc.thermal.interactions import Point

# The others only serve the flags, or belong to the updates.
_AVERAGES = ("scalars", "own", "correlation", "waves")
_TINY = 1e-9


def averages_in(observed: dict[str, PyTree]) -> dict[str, PyTree]:
    return {name: each for name, each in observed.items() if name in _AVERAGES}


@struct
class Probe:
    """Measures slopes. For a system's own numbers they are those of H, of shape (rungs, copies, elements, chains).

    For any other they are those of the observables that it may change, each of shape (rungs, elements, ..., chains).

    Attributes:
        job: A `ThermalJob`, not at work.
        bonds: Those of the system's own numbers.
        moved: The name of each number and, if that is a function, which of its leaves are meant.
        resting: Once it is `ready`, a state of the block, from which the job can be put to work at another point.
        chains: Then also, the numbers of the block's chains.
    """

    job: Any
    bonds: dict[str, Bonds]
    moved: tuple[tuple[str, tuple[bool, ...]], ...] = static()
    resting: PyTree = None
    chains: Any = None

    def ready(self, resting: PyTree, units: jax.Array) -> Self:
        lanes = self.job.lanes
        chains = units[:, None] * np.uint32(lanes) + np.arange(lanes, dtype=np.uint32)[None]
        return dataclasses.replace(self, resting=resting, chains=chains.ravel())

    def measure(self, at_work: Any, point: Point, state: PyTree) -> dict[str, PyTree]:
        def slopes(name: str, leaves: tuple[bool, ...]) -> PyTree:
            if name in OF_SYSTEMS:
                return self._of_energy(name, at_work, point, state)
            if name in Point._fields:
                return self._by_parameter(name, point, state)
            return self._by_function(name, leaves, point, state)

        return {name: slopes(name, leaves) for name, leaves in self.moved}

    def _of_energy(self, name: str, at_work: Any, point: Point, state: PyTree) -> jax.Array:
        if name == "fields":
            return -at_work.moments(state)
        energies = at_work.bond_energies(state, *self.bonds[name], self.chains)
        return point.coupling * energies if name == "couplings" else energies.sum(2, keepdims=True)

    def _by_parameter(self, name: str, point: Point, state: PyTree) -> PyTree:
        if name == "temperature" and not self.job.blueprint.twisted:
            return {}
        # A job may skip the bonds whose coupling is 0, and their slopes with them.
        point = point._replace(coupling=jnp.where(point.coupling == 0, _TINY * point.temperature[0], point.coupling))

        def observe(shift: jax.Array) -> PyTree:
            shifted = point._replace(**{name: getattr(point, name) + shift[0]})
            return {"scalars": self._observe(self.job, shifted, state)["scalars"]}

        return _jacobian(observe, jnp.zeros(1, point.coupling.dtype))

    def _by_function(self, name: str, are_moved: tuple[bool, ...], point: Point, state: PyTree) -> PyTree:
        functions = self.job.functions
        leaves, structure = flatten(functions[name])
        numbers, unravel = ravel_pytree(list(itertools.compress(leaves, are_moved)))

        def observe(numbers: jax.Array) -> PyTree:
            moved = iter(unravel(numbers))
            merged = [next(moved) if is_moved else leaf for leaf, is_moved in zip(leaves, are_moved, strict=True)]
            job = self.job.with_functions(functions | {name: structure.unflatten(merged)})
            observed = averages_in(self._observe(job, point, state))
            own = observed.pop("own")
            return {"own": jax.tree.map(as_inexact, own)} if name == "observe" else observed

        return _jacobian(observe, numbers)

    def _observe(self, job: Any, point: Point, state: PyTree) -> PyTree:
        at_work, _ = job.at_work(point, self.resting)
        return at_work.observe(point, state)


def change_along(blueprint: Blueprint, slopes: dict[str, PyTree], direction: dict[str, jax.Array]) -> dict[str, PyTree]:
    """That of the observables which the numbers may change. Each of `direction` is (rungs, elements, chains or 1)."""

    def of_one(name: str) -> PyTree:
        along = direction[name]
        if name in OF_SYSTEMS:
            return {"scalars": _as_scalars(blueprint, (slopes[name] * along[:, None]).sum(2))}

        def contract(slope: jax.Array) -> jax.Array:
            return (slope * jnp.expand_dims(along, range(2, slope.ndim - 1))).sum(1).astype(slope.dtype)

        return jax.tree.map(contract, slopes[name])

    parts = list(map(of_one, slopes))
    by_kind = {kind: [part[kind] for part in parts if kind in part] for kind in _AVERAGES}
    return {kind: jax.tree.map(lambda *terms: add_in_turn(terms), *each) for kind, each in by_kind.items() if each}


def _as_scalars(blueprint: Blueprint, energies: jax.Array) -> jax.Array:
    """From changes of H, of shape (rungs, copies, chains)."""
    per_site = energies / blueprint.n_sites
    changed = {"energy": per_site.mean(1), "energy_gap": per_site[:, 0] - per_site[:, -1]}
    return jnp.stack([changed.get(name, jnp.zeros_like(per_site[:, 0])) for name in blueprint.scalars], 1)


def _jacobian(function: Callable[[jax.Array], PyTree], numbers: jax.Array) -> PyTree:
    def along(direction: jax.Array) -> PyTree:
        return jax.jvp(function, (numbers,), (direction,))[1]

    if len(numbers) == 1:
        return jax.tree.map(lambda slope: slope[:, None], along(jnp.ones_like(numbers)))
    return jax.vmap(along, out_axes=1)(jnp.eye(len(numbers), dtype=numbers.dtype))

"""Checks the arguments of `simulate`, and puts them in the shapes that the driver takes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, is_traced, namespace
from jaxmc.graphs.lattices import Graph, Lattice, System, has_second_neighbours
from jaxmc.ising.model import NAMES, Model
from jaxmc.ising.updates.kernel import DISORDERS, Kernel, Point
from jaxmc.stats.tally import ENOUGH_CHAINS


def check_disorder(disorder: str | None, n_chains: int) -> None:
    if disorder is not None:
        checks.choice("disorder", disorder, DISORDERS)
        if n_chains < ENOUGH_CHAINS:
            raise ValueError(
                f"n_chains is {n_chains}, and a glass's errors come from them; use {ENOUGH_CHAINS} or more"
            )


def read_model(system: System, kernel: Kernel, disorder: str | None, correlations: bool) -> Model:
    if correlations and isinstance(system, Graph):
        raise ValueError("correlations is True, but a Graph has no distances; use a Lattice, or pass observe")
    lattice = (
        Lattice(system.shape, system.kind, system.boundary) if correlations and isinstance(system, Lattice) else None
    )
    return Model(system.spin_shape, kernel.geometry.sublattice is not None, disorder, lattice)


def read_parameters(temperature: Any, coupling: Any, field: Any) -> Point:
    """The three, checked and broadcast against each other."""
    xp, values = jnp if is_traced(temperature, coupling, field) else np, []
    tests = checks.positive, checks.finite, checks.finite
    for name, value, check in zip(Point._fields, (temperature, coupling, field), tests, strict=True):
        check(name, value)
        with np.errstate(over="ignore"):
            values.append(xp.asarray(value, default_float()))
        check(f"{name} in {default_float()}", values[-1])
    try:
        point = Point(*xp.broadcast_arrays(*values))
    except ValueError:
        shapes = "{}, coupling {} and field {}".format(*(value.shape for value in values))
        raise ValueError(f"temperature has shape {shapes}; give shapes that broadcast") from None
    if not point.temperature.size:
        raise ValueError(f"temperature has shape {point.temperature.shape} once broadcast; give at least one value")
    return point


def to_ladders(parameters: Point, tempering: bool) -> Point:
    """Points whose temperatures have shape (points, rungs)."""
    shape = parameters.temperature.shape
    if tempering and shape[-1:] in ((), (1,)):
        raise ValueError(f"temperature has shape {shape}; for tempering give at least two, along the last axis")
    temperature, *others = (values.reshape(-1, shape[-1] if tempering else 1) for values in parameters)
    for name, values in zip(Point._fields[1:], others, strict=True):
        checks.require(name, values, lambda x: x == x[:, :1], "one value for all the temperatures of a ladder")
    return Point(temperature, *(values[:, 0] for values in others))


def read_start(start: Any, model: Model, batch: tuple[int, ...], n_rungs: int, n_chains: int, lanes: int) -> Any:
    """None, or which spins point down, of shape (points or 1, units, lanes, rungs, replicas, sites)."""
    if isinstance(start, str):
        checks.choice("start", start, ("hot", "cold"))
        return None
    checks.require("start", start, lambda spins: abs(spins) == 1, "spins of +1 and -1, or 'hot' or 'cold'")
    xp, full = namespace(start), (*batch, n_chains, *model.chain_shape)
    down = xp.asarray(start) < 0
    if down.ndim < len(model.spin_shape) or down.shape != full[len(full) - down.ndim :]:
        raise ValueError(f"start has shape {down.shape}; give one lattice, {model.spin_shape}, or every one, {full}")
    leading = batch if down.ndim > 1 + len(model.chain_shape) else (n_rungs,)
    down = xp.broadcast_to(down, (*leading, n_chains, *model.chain_shape))
    down = down.reshape(-1, n_rungs, n_chains, model.n_replicas, model.n_sites).swapaxes(1, 2)
    down = xp.pad(down, [(0, 0), (0, -n_chains % lanes), (0, 0), (0, 0), (0, 0)])
    return down.reshape(len(down), -1, lanes, *down.shape[2:])


def read_observable(observe: Callable[[jax.Array], PyTree] | None, model: Model) -> Staged | None:
    """The user's function, returning a dict."""
    if observe is None:
        return None

    def named(spins: jax.Array) -> PyTree:
        values = observe(spins)
        values = values if isinstance(values, dict) else {"observed": values}
        if taken := sorted(set(values) & set(NAMES)):
            raise ValueError(f"observe returned {taken[0]!r}, which is built in; give it another name")
        return jax.tree.map(jnp.asarray, values)

    return stage(named, jax.ShapeDtypeStruct(model.chain_shape, default_float()))


def describe(system: System, model: Model) -> tuple[tuple[str, Any], ...]:
    """What a checkpoint must share with this system, apart from numbers that may change without recompiling."""
    common = ("disorder", model.disorder), ("correlations", model.correlated is not None)
    if isinstance(system, Graph):
        return ("n_sites", system.n_sites), ("n_bonds", len(system.bonds)), *common
    shape = "x".join(map(str, system.shape))
    second = has_second_neighbours(system)
    return ("shape", shape), ("lattice", system.kind), ("boundary", system.boundary), ("second", second), *common

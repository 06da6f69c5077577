"""Checks the arguments of `simulate`, `sweep` and `energy`, and puts them in the shapes that those work with."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, namespace
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice, has_second_neighbours, write_shape
from jaxmc.graphs.systems import System, read_system
from jaxmc.ising.blueprint import NAMES, Blueprint
from jaxmc.ising.interactions import Point
from jaxmc.ising.updates.updater import DISORDERS, Updater
from jaxmc.stats.tally import ENOUGH_CHAINS

SIGNS = checks.Domain(lambda spins: abs(spins) == 1, "spins of +1 and -1")
_ABOVE_ZERO = checks.Domain(lambda x: x > 0, "a number above 0")


def read_spins(spins: Any, lattice: Any) -> tuple[Any, System]:
    """One configuration, and what it sits on."""
    spins = checks.as_array(spins)
    if not (jnp.issubdtype(spins.dtype, jnp.signedinteger) or jnp.issubdtype(spins.dtype, jnp.floating)):
        raise TypeError(f"spins has type {spins.dtype}; use +1 and -1 of a signed integer or float type, such as int8")
    if lattice is None and min(spins.shape, default=0) < 2:
        raise ValueError(f"spins has shape {spins.shape}; make every side at least 2, and use jax.vmap for many")
    system = read_system(spins.shape if lattice is None else lattice)
    if spins.shape != system.spin_shape:
        raise ValueError(f"spins has shape {spins.shape}; give the lattice's {system.spin_shape}, or use jax.vmap")
    checks.require("spins", spins, *SIGNS)
    return spins, system


def read_number(name: str, value: Any, domain: checks.Domain = checks.FINITE) -> Any:
    number = checks.real_array(name, value, domain)
    checks.scalar(name, number)
    return number


def read_sweep_point(temperature: Any, coupling: Any, field: Any) -> Point:
    return Point(
        read_number("temperature", temperature, _ABOVE_ZERO),
        read_number("coupling", coupling),
        read_number("field", field),
    )


def check_disorder(disorder: str | None, n_chains: int) -> None:
    if disorder is None:
        return
    checks.choice("disorder", disorder, DISORDERS)
    if n_chains < ENOUGH_CHAINS:
        raise ValueError(f"n_chains is {n_chains}, and a glass's errors come from them; use {ENOUGH_CHAINS} or more")


def read_blueprint(
    system: System, updater: Updater, disorder: str | None, tempering: bool, correlations: bool
) -> Blueprint:
    correlated = None
    if correlations:
        if isinstance(system, Graph):
            raise ValueError("correlations is True, but a Graph has no distances; use a Lattice, or pass observe")
        correlated = Lattice(system.shape, system.kind, system.boundary)
    bipartite = updater.geometry.sublattice is not None
    return Blueprint(system.spin_shape, bipartite, disorder, bool(tempering), correlated)


def read_parameters(temperature: Any, coupling: Any, field: Any) -> Point:
    """The three, checked and broadcast against each other."""
    given = Point(
        checks.real_array("temperature", temperature, checks.POSITIVE),
        checks.real_array("coupling", coupling),
        checks.real_array("field", field),
    )
    try:
        point = Point(*namespace(given).broadcast_arrays(*given))
    except ValueError:
        raise ValueError(
            f"temperature has shape {given.temperature.shape}, coupling {given.coupling.shape} and field "
            f"{given.field.shape}; give shapes that broadcast"
        ) from None
    if not point.temperature.size:
        raise ValueError(f"temperature has shape {point.temperature.shape} once broadcast; give at least one value")
    return point


def to_ladders(parameters: Point, tempering: bool) -> Point:
    """Points whose temperatures have shape (points, rungs)."""
    shape = parameters.temperature.shape
    n_rungs = shape[-1] if tempering and shape else 1
    if tempering and n_rungs == 1:
        raise ValueError(f"temperature has shape {shape}; for tempering give at least two, along the last axis")

    def one_a_ladder(name: str, values: jax.Array) -> jax.Array:
        rungs = values.reshape(-1, n_rungs)
        checks.require(name, rungs, lambda x: x == x[:, :1], "one value for all the temperatures of a ladder")
        return rungs[:, 0]

    temperature = parameters.temperature.reshape(-1, n_rungs)
    return Point(temperature, one_a_ladder("coupling", parameters.coupling), one_a_ladder("field", parameters.field))


def read_observable(observe: Callable[[jax.Array], PyTree] | None, blueprint: Blueprint) -> Staged | None:
    """The user's function, returning a dict."""
    if observe is None:
        return None
    checks.function("observe", observe, "lambda spins: spins[0] * spins[1]")

    def named(spins: jax.Array) -> PyTree:
        values = observe(spins)
        values = values if isinstance(values, dict) else {"observed": values}
        if taken := sorted(set(values) & set(NAMES)):
            raise ValueError(f"observe returned {taken[0]!r}, which is built in; give it another name")
        return jax.tree.map(jnp.asarray, values)

    return stage(named, jax.ShapeDtypeStruct(blueprint.chain_shape, default_float()))


def describe(system: System, blueprint: Blueprint) -> tuple[tuple[str, Any], ...]:
    """What a checkpoint must share with this system, apart from numbers that may change without recompiling."""
    settings: dict[str, Any]
    if isinstance(system, Graph):
        settings = {"n_sites": system.n_sites, "n_bonds": len(system.bonds)}
    else:
        settings = {
            "shape": write_shape(system.shape),
            "lattice": system.kind,
            "boundary": system.boundary,
            "second": has_second_neighbours(system),
        }
    settings |= {"disorder": blueprint.disorder, "correlations": blueprint.correlated is not None}
    return tuple(settings.items())

"""Checks the arguments that every model takes, and puts them in the shapes that jobs work with."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, namespace
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice, has_second_neighbours, write_shape
from jaxmc.graphs.systems import System
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.interactions import Point

_ABOVE_ZERO = checks.Domain(lambda x: x > 0, "a number above 0")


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


def read_correlated(system: System, correlations: bool) -> Lattice | None:
    """The lattice on which to measure correlations, with no number that may be traced."""
    if not correlations:
        return None
    if isinstance(system, Graph):
        raise ValueError("correlations is True, but a Graph has no distances; use a Lattice, or pass observe")
    return Lattice(system.shape, system.kind, system.boundary)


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


def read_observable(observe: Callable[[jax.Array], PyTree] | None, blueprint: Blueprint, dtype: Any) -> Staged | None:
    """The user's function, returning a dict."""
    if observe is None:
        return None
    checks.function("observe", observe, "lambda spins: spins[0] * spins[1]")
    built_in = set(blueprint.built_in)

    def named(spins: jax.Array) -> PyTree:
        values = observe(spins)
        values = values if isinstance(values, dict) else {"observed": values}
        if taken := sorted(set(values) & built_in):
            raise ValueError(f"observe returned {taken[0]!r}, which is built in; give it another name")
        return jax.tree.map(jnp.asarray, values)

    return stage(named, jax.ShapeDtypeStruct(blueprint.chain_shape, dtype))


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

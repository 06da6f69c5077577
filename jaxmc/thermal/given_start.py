"""Checks the lattices that a run is given to start from, and sorts them into units without gathering them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxmc._core import checks
from jaxmc._core.tree import namespace
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.shards import as_source, is_spread
from jaxmc.engine.runtime.workers import Workers
from jaxmc.thermal.blueprint import Blueprint


class StartShape(NamedTuple):
    """`batch` is the shape of the parameters. `encode` turns the values, one by one, into what the job starts from."""

    blueprint: Blueprint
    batch: tuple[int, ...]
    n_chains: int
    lanes: int
    encode: Callable[[Any], Any]

    @property
    def one_point(self) -> tuple[int, ...]:
        return self.n_chains, *self.blueprint.chain_shape

    @property
    def every_point(self) -> tuple[int, ...]:
        return *self.batch, *self.one_point


def read_start(start: Any, shape: StartShape, workers: Workers, domain: checks.Domain) -> Any:
    """None for a named start, or values of shape (points or 1, units, lanes, rungs, replicas, sites * components)."""
    if isinstance(start, str):
        checks.choice("start", start, ("hot", "cold"))
        return None
    _require_within(domain, start)
    spins = namespace(start).asarray(start)
    one_lattice = shape.blueprint.lattice_shape
    if spins.ndim < len(one_lattice) or spins.shape != shape.every_point[-spins.ndim :]:
        raise ValueError(
            f"start has shape {spins.shape}; give one lattice, {one_lattice}, or every one, {shape.every_point}"
        )
    return sort_into_units(spins, shape, workers)


def sort_into_units(spins: Any, shape: StartShape, workers: Workers) -> Any:
    if workers.traced:
        return _to_units(spins, shape)

    chain_axis = max(spins.ndim - len(shape.one_point), 0)
    placement = Placement.choose(workers.devices, math.prod(shape.every_point), chain_axis)
    spins = placement.put(spins)
    if not placement.devices:
        return _to_units(spins, shape)
    return _to_spread_units(spins, shape, Placement(placement.devices))


def _require_within(domain: checks.Domain, start: Any) -> None:
    with jax.core.eval_context():
        for piece in as_source(start).pieces() if is_spread(start) else [start]:
            checks.require("start", piece, domain.holds, f"{domain.fix}, or 'hot' or 'cold'")


def _to_units(spins: Any, shape: StartShape) -> Any:
    blueprint, batch, n_chains, lanes, encode = shape
    xp = namespace(spins)
    n_rungs = batch[-1] if blueprint.tempered else 1
    n_numbers = math.prod(blueprint.lattice_shape)
    differs_by_point = spins.ndim > len(shape.one_point)
    encoded = xp.broadcast_to(encode(spins), shape.every_point if differs_by_point else (n_rungs, *shape.one_point))
    by_chain = encoded.reshape(-1, n_rungs, n_chains, blueprint.n_replicas, n_numbers).swapaxes(1, 2)
    in_whole_units = xp.pad(by_chain, [(0, 0), (0, -n_chains % lanes), (0, 0), (0, 0), (0, 0)])
    return in_whole_units.reshape(len(by_chain), -1, lanes, n_rungs, blueprint.n_replicas, n_numbers)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _to_spread_units(spins: jax.Array, shape: StartShape, placement: Placement) -> jax.Array:
    return placement.keep(_to_units(spins, shape))

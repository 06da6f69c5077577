"""The layout of any graph in memory, through tables of neighbours."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import add_in_turn, unfused
from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, static, struct
from jaxmc.graphs.colouring import PLAIN_ROWS, Rows, colour_sets, two_colour
from jaxmc.graphs.geometry import Geometry, look_up, row
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice, has_second_neighbours, shell_bonds
from jaxmc.graphs.systems import System
from jaxmc.graphs.weave import Weave, add_runs

_BYTES_PER_ENTRY = 32
_MOST_UNROLLED = 40
_UNROLLED_OF_MANY = 16


@struct
class Listed(Geometry):
    """Sites in any order. A place is a slot's number among all colours.

    Attributes:
        sites: The site in each slot, or -1, of shape (colours, slots).
        places: The place of each site.
        halves: See `sublattice`.
    """

    sites: Any
    places: Any
    halves: Any

    @property
    def bands(self) -> tuple["Tables", ...]:
        """The tables that together hold the neighbours of every site."""
        raise NotImplementedError

    @property
    def layout(self) -> tuple[int, int]:
        return self.sites.shape

    @property
    def sublattice(self) -> Any:
        return self.halves

    @property
    def is_site(self) -> Any:
        return self.sites >= 0

    def arrange(self, values: jax.Array) -> jax.Array:
        return look_up(values, jnp.maximum(self.sites, 0))

    def restore(self, spins: jax.Array) -> jax.Array:
        return look_up(_flat(spins), self.places)

    def place(self, number: jax.Array) -> jax.Array:
        return look_up(self.places, number)


@struct
class Tables(Listed):
    """Sites by colour, with their neighbours.

    Attributes:
        adjacent: The places of the neighbours, of shape (colours, degree, slots); a slot's own where it has none.
        bonds: The numbers of the bonds to those neighbours, or -1.
        offset: The place of its first slot, if it is one of several bands.
    """

    adjacent: Any
    bonds: Any
    offset: int = static(default=0)
    weave: Weave = static(default=Weave())

    @property
    def bands(self) -> tuple["Tables", ...]:
        return (self,)

    @property
    def degree(self) -> int:
        return self.adjacent.shape[1]

    def first_place(self, colour: Any) -> jax.Array:
        return super().first_place(colour) + np.uint32(self.offset)

    def own(self, spins: jax.Array, colour: Any) -> jax.Array:
        return lax.dynamic_slice_in_dim(_flat(spins), self._start(colour), self.n_slots * self.weave.width, 1)

    def put(self, spins: jax.Array, colour: Any, own: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(_flat(spins), own, self._start(colour), 1).reshape(spins.shape)

    def view(self, spins: jax.Array, colour: Any) -> PyTree:
        return spins

    def neighbours(self, view: PyTree, colour: Any) -> list[jax.Array]:
        if self.weave.width == 1:
            return [look_up(_flat(view), places) for places in row(self.adjacent, colour)]

        def gather(spins: jax.Array, adjacent: jax.Array, colour: Any) -> jax.Array:
            return look_up(self.weave.by_slot(_flat(spins)), row(adjacent, colour), axis=1)

        gathered = unfused(gather, view, self.adjacent, colour).reshape(len(view), self.degree, -1)
        return [gathered[:, direction] for direction in range(self.degree)]

    def weigh(self, spins: jax.Array, colour: Any, couplings: jax.Array, start: Any) -> jax.Array:
        """``start + Σ_j couplings_j s_j`` over the neighbours j of each slot of a colour.

        `couplings` has the shape (groups or 1, colours, degree, slots), and is woven unless all units share it.
        `start` broadcasts to (colours, slots).
        """
        apart = unfused if self.weave.width > 1 else operator.call

        def terms(first: int, n_directions: int = 1) -> jax.Array:
            """Of shape (groups, directions, slots, width). Each cuts its own piece, or XLA would copy the whole row."""
            corner = np.uint32(0), jnp.asarray(colour).astype(np.uint32), np.uint32(first), np.uint32(0)
            places = lax.dynamic_slice(self.adjacent, corner[1:], (1, n_directions, self.n_slots))[0]
            weights = lax.dynamic_slice(couplings, corner, (len(couplings), 1, n_directions, couplings.shape[-1]))
            by_place = self.weave.by_slot(_flat(spins))
            neighbours = look_up(by_place, places.astype(np.uint32), axis=1).astype(couplings.dtype)
            return weights.reshape(len(couplings), n_directions, self.n_slots, -1) * neighbours

        # Too many terms to write out go a few at a time, into partial sums side by side.
        n_partial = self.degree // _UNROLLED_OF_MANY if self.degree > _MOST_UNROLLED else 0
        total = row(jnp.broadcast_to(start, self.layout), colour).astype(couplings.dtype)[None, :, None]
        if n_partial:
            partial = unfused(lambda: add_in_turn(terms(i * n_partial, n_partial) for i in range(_UNROLLED_OF_MANY)))
            total = total + self.weave.by_slot(add_runs(_flat(partial), self.n_slots * self.weave.width))
        rest = range(n_partial * _UNROLLED_OF_MANY, self.degree)
        return _flat(apart(lambda: add_in_turn([total, *(terms(direction)[:, 0] for direction in rest)])))

    def by_shells(self, shell_of_bond: np.ndarray, n_shells: int) -> tuple["Tables", list[int]]:
        """With the directions sorted by the shells of their bonds, and how many each has. Other bonds are dropped."""
        shells = np.where(self.bonds >= 0, shell_of_bond[self.bonds], -1)
        degrees = [int((shells == shell).sum(1).max()) for shell in range(n_shells)]
        firsts = [np.argsort(shells != shell, 1, kind="stable")[:, :degree] for shell, degree in enumerate(degrees)]
        order = np.concatenate(firsts, 1)
        is_kept = np.take_along_axis(shells, order, 1) == np.repeat(np.arange(n_shells), degrees)[:, None]
        adjacent = np.where(is_kept, np.take_along_axis(self.adjacent, order, 1), _own_places(self.sites, self.offset))
        bonds = np.where(is_kept, np.take_along_axis(self.bonds, order, 1), -1)
        return dataclasses.replace(self, adjacent=adjacent, bonds=bonds), degrees

    def _start(self, colour: Any) -> jax.Array:
        return self.first_place(colour) * np.uint32(self.weave.width)


def _flat(spins: jax.Array) -> jax.Array:
    return spins.reshape(len(spins), -1)


def tables_of(system: System, rows: Rows = PLAIN_ROWS) -> Tables:
    """The last few are remembered by their bonds alone, since a system's other numbers may be traced."""
    if isinstance(system, Graph):
        return graph_tables(system.bonds.tobytes(), system.n_sites, rows)
    return _lattice_tables(bare_lattice(system), rows)


def bare_lattice(lattice: Lattice) -> Lattice:
    """The same bonds, with no number that may be traced."""
    return Lattice(lattice.shape, lattice.kind, lattice.boundary, has_second_neighbours(lattice))


@functools.lru_cache(maxsize=4)
def graph_tables(bond_bytes: bytes, n_sites: int, rows: Rows) -> Tables:
    bonds = np.frombuffer(bond_bytes, np.int64).reshape(-1, 2)
    return _make_tables(bonds, n_sites, len(bonds), rows)


@functools.lru_cache(maxsize=4)
def _lattice_tables(lattice: Lattice, rows: Rows) -> Tables:
    return _make_tables(lattice.bonds, lattice.n_sites, len(shell_bonds(lattice, 0)), rows)


def _make_tables(bonds: np.ndarray, n_sites: int, n_nearest: int, rows: Rows) -> Tables:
    (tables,) = tabulate(bonds, [colour_sets(bonds, n_sites, rows)], n_nearest)
    return tables


def tabulate(bonds: np.ndarray, layouts: list[np.ndarray], n_nearest: int) -> list[Tables]:
    """Tables for bands of sites, each laid out by colour. The first `n_nearest` bonds define the sublattices."""
    in_order = np.concatenate([sites.ravel() for sites in layouts])
    n_sites = int(np.count_nonzero(in_order >= 0))
    places = np.argsort(in_order)[-n_sites:].astype(np.int32)  # Padding sorts first.
    sublattice = two_colour(bonds[:n_nearest], n_sites)

    # Each bond is seen from both its ends, and a site's bonds take its directions in turn.
    origins, targets = np.concatenate([bonds, bonds[:, ::-1]]).T
    degrees = np.bincount(origins, minlength=n_sites)
    by_origin = np.argsort(origins, kind="stable")
    directions = np.arange(len(by_origin)) - np.repeat(np.cumsum(degrees) - degrees, degrees)
    origin_places = places[origins[by_origin]]

    def of_band(sites: np.ndarray, offset: int) -> Tables:
        degree = max(degrees[sites[sites >= 0]].max(), 1)
        require_memory("bonds", f"a graph with {degree:,} at one site", _BYTES_PER_ENTRY * sites.size * degree)
        is_own = (origin_places >= offset) & (origin_places < offset + sites.size)
        colour, slot = np.divmod(origin_places[is_own] - offset, sites.shape[1])
        entries = colour, directions[is_own], slot

        adjacent = _own_places(sites, offset).repeat(degree, 1)
        adjacent[entries] = places[targets[by_origin[is_own]]]
        numbers = np.full_like(adjacent, -1)
        numbers[entries] = by_origin[is_own] % len(bonds)
        halves = None if sublattice is None else sublattice[sites]
        return Tables(sites.astype(np.int32), places, halves, adjacent, numbers, offset)

    offsets = np.cumsum([0, *(sites.size for sites in layouts[:-1])])
    return list(map(of_band, layouts, offsets.tolist()))


def _own_places(sites: np.ndarray, offset: int) -> np.ndarray:
    return offset + np.arange(sites.size, dtype=np.int32).reshape(len(sites), 1, -1)

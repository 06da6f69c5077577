"""The layout of any graph in memory, through tables of neighbours."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, struct
from jaxmc.graphs.colouring import colour_sets, two_colour
from jaxmc.graphs.geometry import Geometry, look_up, row
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice, has_second_neighbours, shell_bonds
from jaxmc.graphs.systems import System

_BYTES_PER_ENTRY = 32


@struct
class Tables(Geometry):
    """Sites by colour, with their neighbours. A place is a slot's number among all colours.

    Attributes:
        sites: The site in each slot, or -1, of shape (colours, slots).
        places: The place of each site.
        adjacent: The places of the neighbours, of shape (colours, degree, slots); a slot's own where it has none.
        bonds: The numbers of the bonds to those neighbours, or -1.
        halves: See `sublattice`.
    """

    sites: Any
    places: Any
    adjacent: Any
    bonds: Any
    halves: Any

    @property
    def layout(self) -> tuple[int, int]:
        return self.sites.shape

    @property
    def degree(self) -> int:
        return self.adjacent.shape[1]

    @property
    def sublattice(self) -> Any:
        return self.halves

    @property
    def is_site(self) -> Any:
        return self.sites >= 0

    def arrange(self, values: jax.Array) -> jax.Array:
        return look_up(values, jnp.maximum(self.sites, 0))

    def restore(self, spins: jax.Array) -> jax.Array:
        return look_up(spins.reshape(len(spins), -1), self.places)

    def place(self, number: jax.Array) -> jax.Array:
        return look_up(self.places, number)

    def view(self, spins: jax.Array, colour: Any) -> PyTree:
        return spins.reshape(len(spins), -1), row(self.adjacent, colour)

    def neighbours(self, view: PyTree, colour: Any) -> list[jax.Array]:
        spins, adjacent = view
        return [look_up(spins, places) for places in adjacent]


def tables_of(system: System) -> Tables:
    """The last few are remembered by their bonds alone, since a system's other numbers may be traced."""
    if isinstance(system, Graph):
        return _graph_tables(system.bonds.tobytes(), system.n_sites)
    return _lattice_tables(Lattice(system.shape, system.kind, system.boundary, has_second_neighbours(system)))


@functools.lru_cache(maxsize=4)
def _graph_tables(bond_bytes: bytes, n_sites: int) -> Tables:
    bonds = np.frombuffer(bond_bytes, np.int64).reshape(-1, 2)
    return _make_tables(bonds, n_sites, len(bonds))


@functools.lru_cache(maxsize=4)
def _lattice_tables(lattice: Lattice) -> Tables:
    return _make_tables(lattice.bonds, lattice.n_sites, len(shell_bonds(lattice, 0)))


def _make_tables(bonds: np.ndarray, n_sites: int, n_nearest: int) -> Tables:
    """Tables for a graph whose first `n_nearest` bonds define its sublattices."""
    # Each bond is seen from both its ends.
    origins, targets = np.concatenate([bonds, bonds[:, ::-1]]).T
    degrees = np.bincount(origins, minlength=n_sites)
    degree = degrees.max()
    require_memory("bonds", f"a graph with {degree:,} at one site", _BYTES_PER_ENTRY * n_sites * degree)

    sites = colour_sets(bonds, n_sites).astype(np.int32)
    n_colours, n_slots = sites.shape
    places = np.argsort(sites, axis=None)[-n_sites:]  # Padding sorts first.

    # A site's bonds take its directions in turn.
    by_origin = np.argsort(origins, kind="stable")
    first_of_site = np.cumsum(degrees) - degrees
    direction = np.arange(len(by_origin)) - np.repeat(first_of_site, degrees)
    colour, slot = np.divmod(places[origins[by_origin]], n_slots)

    own_places = np.arange(sites.size, dtype=np.int32).reshape(n_colours, 1, n_slots)
    adjacent = own_places.repeat(degree, 1)
    adjacent[colour, direction, slot] = places[targets[by_origin]]
    numbers = np.full_like(adjacent, -1)
    numbers[colour, direction, slot] = by_origin % len(bonds)

    sublattice = two_colour(bonds[:n_nearest], n_sites)
    halves = None if sublattice is None else sublattice[sites]
    return Tables(sites, places.astype(np.int32), adjacent, numbers, halves)

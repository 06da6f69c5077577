"""How spins are laid out in memory, as (units, colours, slots), and how a site finds its neighbours there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, struct
from jaxmc.graphs.colouring import colour_sets, two_colour

_BYTES_PER_ENTRY = 32


class Geometry:
    """Sites by colour. Sites of one colour share no bond, and the slots are last, where they vectorise."""

    @property
    def layout(self) -> tuple[int, int]:
        """The number of colours, and of slots in each."""
        raise NotImplementedError

    @property
    def degree(self) -> int:
        """The most neighbours that a site has."""
        raise NotImplementedError

    @property
    def sublattice(self) -> Any:
        """Booleans that broadcast to `layout` and differ between nearest neighbours, or None if none can."""
        raise NotImplementedError

    @property
    def is_site(self) -> Any:
        """Booleans that broadcast to `layout`: False for padding."""
        return np.ones((self.layout[0], 1), bool)

    def arrange(self, values: jax.Array) -> jax.Array:
        """(units, sites) to (units, colours, slots)."""
        raise NotImplementedError

    def restore(self, spins: jax.Array) -> jax.Array:
        """The inverse of `arrange`."""
        raise NotImplementedError

    def place(self, number: jax.Array) -> jax.Array:
        """For each number below that of the sites, a different slot that is no padding, counted over all colours."""
        return number

    def view(self, spins: jax.Array, colour: Any) -> PyTree:
        """What `neighbours` reads."""
        raise NotImplementedError

    def neighbours(self, view: PyTree, colour: Any) -> list[jax.Array]:
        """For each direction, the neighbours of a colour, of shape (units, slots)."""
        raise NotImplementedError

    def addresses(self, colour: Any) -> jax.Array:
        """A different uint32 for each slot of each colour, of shape (1, slots)."""
        size = self.layout[1]
        return lax.broadcasted_iota(np.uint32, (1, size), 1) + jnp.asarray(colour).astype(np.uint32) * np.uint32(size)

    def sweep(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree = None) -> jax.Array:
        """Replace each colour in turn by ``update(colour, own spins, view, that colour's row of tables)``."""
        n_colours = np.uint32(self.layout[0])

        def replace(colour: jax.Array, spins: jax.Array) -> jax.Array:
            rows = jax.tree.map(lambda table: row(table, colour), tables)
            arguments = colour, row(spins, colour, 1), self.view(spins, colour), rows
            # The branch is always taken. It keeps XLA from fusing the slices into the update, which then vectorises.
            new = lax.cond(colour < n_colours, update, lambda colour, own, *_: own, *arguments)
            return lax.dynamic_update_index_in_dim(spins, new, colour, 1)

        return lax.fori_loop(np.uint32(0), n_colours, replace, spins)

    def repeat(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree, n_sweeps: int) -> jax.Array:
        """Several sweeps of an update that is cheap to compile."""
        return lax.fori_loop(0, n_sweeps, lambda _, spins: self.sweep(update, spins, tables), spins)


def row(values: Any, index: Any, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(values, index, axis, keepdims=False)


def look_up(values: jax.Array, indices: jax.Array) -> jax.Array:
    """Index the last axis, without the checks that slow a gather down."""
    return jnp.asarray(values).at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


@struct
class Tables(Geometry):
    """Any graph, through tables of neighbours. A place is a slot's number among all colours.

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


def make_tables(bonds: np.ndarray, n_sites: int, n_nearest: int) -> Tables:
    """Tables for a graph whose first `n_nearest` bonds define its sublattices."""
    origins, targets = np.concatenate([bonds, bonds[:, ::-1]]).T
    degrees = np.bincount(origins, minlength=n_sites)
    require_memory("bonds", f"a graph with {degrees.max():,} at one site", _BYTES_PER_ENTRY * n_sites * degrees.max())
    sites = colour_sets(bonds, n_sites)
    places = np.argsort(sites, axis=None)[-n_sites:]
    order = np.argsort(origins, kind="stable")
    direction = np.arange(len(order)) - np.repeat(np.cumsum(degrees) - degrees, degrees)
    colour, slot = np.divmod(places[origins[order]], sites.shape[1])
    adjacent = np.arange(sites.size, dtype=np.int32).reshape(len(sites), 1, -1).repeat(degrees.max(), 1)
    numbers = np.full_like(adjacent, -1)
    adjacent[colour, direction, slot], numbers[colour, direction, slot] = places[targets[order]], order % len(bonds)
    halves = two_colour(bonds[:n_nearest], n_sites)
    sites = sites.astype(np.int32)
    return Tables(sites, places.astype(np.int32), adjacent, numbers, None if halves is None else halves[sites])

"""A system laid out for any model: where each site's value is kept, and sums over its bonds."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import add_in_turn, unfused
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import default_float, struct
from jaxmc.graphs.bands import bands_of
from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.graphs.geometry import Geometry, row
from jaxmc.graphs.graph import Graph, has_fields
from jaxmc.graphs.lattices import first_axis_steps
from jaxmc.graphs.systems import System, is_checkerboard
from jaxmc.graphs.tables import Tables, tables_of
from jaxmc.lattice.rules import Components
from jaxmc.thermal.interactions import Interactions, Point, values_at

# Of a site's value and one neighbour's.
Term = Callable[..., jax.Array]

_MOST_WRITTEN_OUT = 12
_DIRECTIONS_AT_ONCE = 8


@dataclasses.dataclass(frozen=True)
class Band:
    """Sites that are swept together, at one point. This kind has one coupling and one field for all.

    Attributes:
        reaches: For each direction, how many cells along the first axis it leads; None if no twist is measured.
    """

    geometry: Any
    couplings: Any
    fields: Any
    reaches: Any

    def own(self, values: Components, colour: Any) -> Components:
        return tuple(self.geometry.own(component, colour) for component in values)

    def put(self, values: Components, colour: Any, own: Components) -> Components:
        return tuple(self.geometry.put(whole, colour, part) for whole, part in zip(values, own, strict=True))

    def views(self, values: Components, colour: Any) -> tuple[Any, ...]:
        return tuple(self.geometry.view(component, colour) for component in values)

    def fields_of(self, colour: Any) -> jax.Array:
        return self.fields

    def couplings_of(self, colour: Any) -> jax.Array:
        """It broadcasts to (degree, groups, slots)."""
        return self.couplings

    def add_bonds(self, term: Term, views: tuple[Any, ...], colour: Any, power: int = 0) -> jax.Array:
        """For each slot of a colour, Σ J x^power term(neighbour) over its bonds, which reach x along the first axis."""
        factors = [reach**power for reach in self.reaches] if power else [1] * self.geometry.degree
        pairs = zip(factors, neighbours_in(self.geometry, views, colour), strict=True)
        return self.couplings * add_in_turn(factor * term(neighbour) for factor, neighbour in pairs if factor)


class ListedBand(Band):
    """Each bond and site has its own numbers, laid out like the tables."""

    def fields_of(self, colour: Any) -> jax.Array:
        return self.geometry.weave.spread(row(self.fields, colour)[None])

    def couplings_of(self, colour: Any) -> jax.Array:
        return self.geometry.weave.spread(row(self.couplings, colour)[:, None])

    def add_bonds(self, term: Term, views: tuple[Any, ...], colour: Any, power: int = 0) -> jax.Array:
        tables = self.geometry
        weights = row(self.couplings, colour) * (row(self.reaches, colour) ** power if power else 1)
        if tables.degree <= _MOST_WRITTEN_OUT:
            return _weigh(tables, term, neighbours_in(tables, views, colour), weights)

        def in_chunks(table: jax.Array) -> jax.Array:
            padded = jnp.pad(table, [(0, -tables.degree % _DIRECTIONS_AT_ONCE), (0, 0)])
            return padded.reshape(-1, _DIRECTIONS_AT_ONCE, tables.n_slots)

        # A few directions at a time pose as one colour of other tables.
        chunks = dataclasses.replace(tables, adjacent=in_chunks(row(tables.adjacent, colour)))
        weights = in_chunks(weights)

        def add_chunk(chunk: jax.Array, total: jax.Array) -> jax.Array:
            return total + _weigh(tables, term, neighbours_in(chunks, views, chunk), row(weights, chunk))

        nothing = jnp.zeros((len(views[0]), tables.n_slots * tables.weave.width), weights.dtype)
        return lax.fori_loop(0, len(weights), add_chunk, nothing)


def neighbours_in(geometry: Geometry, views: tuple[Any, ...], colour: Any) -> list[Components]:
    """For each direction, the values of a colour's neighbours."""
    return list(zip(*(geometry.neighbours(view, colour) for view in views), strict=True))


def _weigh(tables: Tables, term: Term, neighbours: list[Components], weights: jax.Array) -> jax.Array:
    def total(neighbours: list[Components], weights: jax.Array) -> jax.Array:
        def weighed(direction: int) -> jax.Array:
            weight = weights[direction][None, :, None]
            # Where there is no bond, even a forbidden pair costs nothing.
            return weight * jnp.where(weight != 0, tables.weave.by_slot(term(neighbours[direction])), 0)

        return add_in_turn(map(weighed, range(len(neighbours))))

    sums = unfused(total, neighbours, weights)
    return sums.reshape(len(sums), -1)


@struct
class Network:
    """Each component of the values has the shape (units, colours, slots), or that of the geometry's weave.

    Attributes:
        interactions: Those of each band; None on a checkerboard.
        own_fields: What each slot adds to the field, or None.
        reaches: For a twist on tables, see `Band`.
    """

    geometry: Any
    interactions: tuple[Interactions, ...] | None = None
    own_fields: Any = None
    reaches: Any = None

    @staticmethod
    def of(system: System, *, in_bands: bool = True, twisted: bool = False) -> "Network":
        if is_checkerboard(system) and len(system.shape) > 1:
            return Network(Checkerboard(system.shape))
        if not isinstance(system, Graph):
            tables = tables_of(system)
            reaches = _reaches(system, tables) if twisted else None
            return Network(tables, (Interactions.of(system, tables),), None, reaches)
        geometry = bands_of(system) if in_bands else tables_of(system)
        interactions = tuple(Interactions.of(system, band) for band in geometry.bands)
        return Network(geometry, interactions, values_at(system.fields, geometry.sites) if has_fields(system) else None)

    @property
    def n_bond_ends(self) -> int:
        """With those of padding."""
        bands = (self.geometry,) if self.interactions is None else self.geometry.bands
        return sum(band.n_colours * band.degree * band.n_slots for band in bands)

    def woven(self, n_units: int) -> Self:
        geometry = self.geometry.woven(1 if for_accelerator() else n_units)
        return dataclasses.replace(self, geometry=geometry.with_edges())

    def bands(self, point: Point) -> list[Band]:
        if self.interactions is None:
            reaches = (0, 0, 1, -1, *[0] * (self.geometry.degree - 4))
            return [Band(self.geometry, point.coupling, point.field, reaches)]
        pairs = zip(self.geometry.bands, self.interactions, strict=True)
        return [ListedBand(band, each.couplings(point), each.fields(point), self.reaches) for band, each in pairs]

    def fields(self, point: Point) -> jax.Array:
        """It broadcasts to a component."""
        return point.field if self.own_fields is None else self.spread(point.field + self.own_fields)

    def spread(self, table: Any) -> jax.Array:
        """What broadcasts to (colours, slots), for all units."""
        return self.geometry.weave.spread(jnp.asarray(table))[None]

    def add_sites(self, terms: jax.Array) -> jax.Array:
        """The sum over the slots of each colour that are no padding, of shape (..., colours, units)."""
        if self.interactions is not None:
            terms = jnp.where(self.spread(self.geometry.is_site), terms, 0)
        by_colour = self.geometry.weave.add_slots(unfused(lambda: terms)).swapaxes(-2, -3)
        return by_colour.reshape(*by_colour.shape[:-2], -1)


def _reaches(lattice: Any, tables: Tables) -> np.ndarray:
    is_first_end = lattice.bonds[tables.bonds, 0] == tables.sites[:, None]
    steps = first_axis_steps(lattice)[tables.bonds]
    return np.where(is_first_end, steps, -steps).astype(default_float())

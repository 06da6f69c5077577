"""The numbers in the Hamiltonian: J and B, and what a system adds to them bond by bond and site by site."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import default_float, is_traced, namespace, struct
from jaxmc.graphs.geometry import look_up
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import has_second_neighbours
from jaxmc.graphs.systems import System, nearest_bonds
from jaxmc.graphs.tables import Tables

_MOST_UNROLLED = 18


class Point(NamedTuple):
    """The parameters of one simulation. In a job, `temperature` is a ladder, of one rung unless it is tempered."""

    temperature: Any
    coupling: jax.Array
    field: jax.Array


@struct
class Interactions:
    """A system's own couplings and fields, laid out like its `Tables`.

    Attributes:
        scaled: The part of each coupling that J multiplies, of shape (colours, degree, slots); 0 where no bond is.
        fixed: The rest, or None.
        own_fields: What each slot adds to B, or None.
    """

    scaled: Any
    fixed: Any
    own_fields: Any

    @staticmethod
    def of(system: System, tables: Tables) -> "Interactions":
        if isinstance(system, Graph):
            has_fields = is_traced(system.fields) or system.fields.any()
            fields = _place(system.fields, tables.sites) if has_fields else None
            return Interactions(_place(system.couplings, tables.bonds), None, fields)
        is_second = tables.bonds >= len(nearest_bonds(system))
        nearest = _place(1.0, np.where(is_second, -1, tables.bonds))
        if not has_second_neighbours(system):
            return Interactions(nearest, None, None)
        second = _place(system.second_coupling, np.where(is_second, tables.bonds, -1))
        return Interactions(nearest, second, None)

    def couplings(self, point: Point) -> jax.Array:
        """J_ij, of shape (colours, degree, slots)."""
        couplings = point.coupling * self.scaled
        return couplings if self.fixed is None else couplings + self.fixed

    def fields(self, point: Point) -> jax.Array:
        """B_i, of shape (colours, slots)."""
        n_colours, _, n_slots = self.scaled.shape
        fields = point.field if self.own_fields is None else point.field + self.own_fields
        return jnp.broadcast_to(fields, (n_colours, n_slots))


def weigh_neighbours(couplings: jax.Array, spins: jax.Array, adjacent: jax.Array) -> jax.Array:
    """Σ_j J_ij s_j for spins of shape (chains, places). The first axis of the others runs over the neighbours j."""

    def spins_at(places: jax.Array) -> jax.Array:
        return look_up(spins, places).astype(couplings.dtype)

    if len(adjacent) > _MOST_UNROLLED:
        return (couplings * spins_at(adjacent).swapaxes(0, 1)).sum(0)
    terms = (coupling * spins_at(places) for coupling, places in zip(couplings, adjacent, strict=True))
    return functools.reduce(operator.add, terms)


def total_energy(tables: Tables, spins: jax.Array, couplings: jax.Array, fields: jax.Array) -> jax.Array:
    """H for float spins of shape (chains, colours, slots), with 0 in padding. `couplings` begin with (chains or 1)."""
    by_place = spins.reshape(len(spins), -1)
    pull = weigh_neighbours(jnp.moveaxis(couplings, 2, 0), by_place, tables.adjacent.swapaxes(0, 1))
    # Each bond pulls on both its ends.
    terms = spins * (pull / 2 + fields[None])
    return -terms.reshape(len(spins), -1).sum(1)


def _place(values: Any, indices: np.ndarray) -> jax.Array:
    """The values at `indices`, and 0 at those that are -1."""
    xp = namespace(values)
    values = xp.asarray(values, default_float())
    return xp.where(indices >= 0, values[indices] if values.ndim else values, 0)

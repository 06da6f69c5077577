"""The numbers in the Hamiltonian: J and B, and what a system adds to them bond by bond and site by site."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, default_float, namespace, struct
from jaxmc.graphs.geometry import Geometry, add_colours
from jaxmc.graphs.graph import Graph, has_fields
from jaxmc.graphs.lattices import has_second_neighbours
from jaxmc.graphs.systems import System, nearest_bonds
from jaxmc.graphs.tables import Tables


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
            fields = values_at(system.fields, tables.sites) if has_fields(system) else None
            return Interactions(values_at(system.couplings, tables.bonds), None, fields)
        is_second = tables.bonds >= len(nearest_bonds(system))
        nearest = values_at(1.0, np.where(is_second, -1, tables.bonds))
        if not has_second_neighbours(system):
            return Interactions(nearest, None, None)
        second = values_at(system.second_coupling, np.where(is_second, tables.bonds, -1))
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


def total_energy(tables: Tables, spins: jax.Array, couplings: jax.Array, fields: Any) -> jax.Array:
    """The part of H that falls to the sites of `tables`, of shape (groups, width), for woven spins with 0 in padding.

    `couplings` has the shape (chains or 1, colours, degree, slots). `fields` is None if there are none.
    """
    is_whole = tables.sites.size * tables.weave.width == spins[0].size
    # Each bond pulls on both its ends. With two colours it has one end on the first.
    n_ends = 1 if is_whole and tables.n_colours == 2 and fields is None else 2

    def terms(colour: Any) -> jax.Array:
        pull = tables.weigh(spins, colour, couplings, 0 if fields is None else 2 * fields)
        return tables.own(spins, colour).astype(pull.dtype) * pull

    by_slot = terms(np.uint32(0)) if n_ends == 1 else add_colours(terms, tables.n_colours)
    return -tables.weave.add_slots(by_slot) / n_ends


def are_valid(point: Point, interactions: PyTree) -> jax.Array:
    """Whether the numbers would have passed the checks that traced ones escape."""
    numbers = jax.tree.leaves((point.coupling, point.field, interactions))
    are_finite = jnp.stack([jnp.isfinite(each).all() for each in numbers]).all()
    return are_finite & (point.temperature > 0)


def staggering(geometry: Geometry, point: Point) -> jax.Array:
    """The slots that point the other way in the ordered state."""
    halves = np.zeros((1, 1), bool) if geometry.sublattice is None else geometry.sublattice
    return (point.coupling < 0) & halves


def values_at(values: Any, indices: np.ndarray) -> jax.Array:
    """The values at `indices`, and 0 at those that are -1."""
    xp = namespace(values)
    values = xp.asarray(values, default_float())
    return xp.where(indices >= 0, values[indices] if values.ndim else values, 0)

"""What can be proved of a system's ordered state before it is simulated. NumPy on the host, and JAX under `jit`.

A system is unfrustrated if some state satisfies every bond and every field at once. That is then its ground state.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.tree import is_traced, namespace
from jaxmc.graphs.colouring import satisfy_bonds
from jaxmc.graphs.cuts import spectral_cuts
from jaxmc.graphs.graph import Graph, has_fields
from jaxmc.graphs.lattices import Lattice, count_neighbours
from jaxmc.graphs.sums import sum_by_label
from jaxmc.graphs.systems import System
from jaxmc.ising.updates.updater import Updater
from jaxmc.thermal.blind_spots import NEGLIGIBLE
from jaxmc.thermal.interactions import Point

# In units of T: a state behind this is a trap.
BARRIER = 5
_MOST_SEARCHED = 512


class Phases(NamedTuple):
    """Each field has a leading axis of points.

    Attributes:
        down: The slots that point down in the ground state, or in a guess at it.
        is_known: Whether it is the ground state, with no rival but its own inverse.
        strength: The largest Σ_j |J_ij| of any site. Above that T any start is soon forgotten (Dobrushin's condition).
        mean_field: The mean size of the field on a site, where sites have fields of their own; else None.
    """

    down: Any
    is_known: Any
    strength: Any
    mean_field: Any


def find_phases(system: System, updater: Updater, points: Point) -> Phases:
    if isinstance(system, Graph):
        return _of_graph(system, updater.geometry, points)
    return _of_lattice(system, updater, points)


def _of_lattice(lattice: Lattice, updater: Updater, points: Point) -> Phases:
    _, coupling, field = points
    second = lattice.second_coupling
    halves = updater.geometry.sublattice
    is_ferromagnet = (coupling > 0) | ((coupling == 0) & (second == 0))
    is_antiferromagnet = (coupling < 0) & (field == 0) & (halves is not None)
    is_known = (is_ferromagnet | is_antiferromagnet) & (second >= 0)

    staggered = (coupling < 0)[:, None, None] & (False if halves is None else halves[None])
    down = (field < 0)[:, None, None] ^ staggered

    n_nearest, n_second = count_neighbours(lattice)
    strength = n_nearest * abs(coupling) + n_second * abs(second)
    return Phases(down, is_known, strength, None)


def _of_graph(graph: Graph, geometry: Any, points: Point) -> Phases:
    xp = namespace(points, graph.couplings, graph.fields)
    couplings = xp.broadcast_to(graph.couplings, (len(graph.bonds),))
    fields = points.field[:, None] + xp.broadcast_to(graph.fields, (graph.n_sites,))[None]
    has_own_fields = xp.any(graph.fields != 0)

    # Traced couplings are guessed to be positive. Like any guess, that is then checked against the bonds.
    signs = np.ones(len(graph.bonds)) if is_traced(graph.couplings) else np.sign(graph.couplings)
    signs = np.broadcast_to(signs, len(graph.bonds))
    if_positive, parts = satisfy_bonds(graph.bonds, signs, graph.n_sites)
    if_negative, _ = satisfy_bonds(graph.bonds, -signs, graph.n_sites)

    def satisfies(spins: np.ndarray, couplings: Any) -> Any:
        return (couplings * spins[graph.bonds].prod(1).astype(couplings.dtype) >= 0).all()

    is_negative = points.coupling < 0
    suits_bonds = xp.where(is_negative, satisfies(if_negative, -couplings), satisfies(if_positive, couplings))
    spins = xp.where(is_negative[:, None], if_negative[None], if_positive[None]).astype(fields.dtype)

    # Each connected part turns as a whole to face its fields.
    part_sizes = np.bincount(parts)
    pulls = _sum_by(parts, fields * spins, len(part_sizes))
    spins = xp.where(pulls[:, parts] < 0, -spins, spins)
    suits_fields = (fields * spins >= 0).all(1)

    is_bonded = part_sizes > 1
    is_pinned = 2 * abs(pulls[:, is_bonded]) > NEGLIGIBLE * points.temperature.min(1, keepdims=True)
    is_whole = (is_bonded.sum() <= 1) & (couplings != 0)[signs != 0].all()
    has_no_rival = is_pinned.all(1) | (is_whole & ~has_own_fields)
    largest_part = np.flatnonzero(parts == part_sizes.argmax())
    if not is_traced(graph.couplings) and 1 < len(largest_part) <= _MOST_SEARCHED:
        has_no_rival &= ~_has_loose_piece(graph, largest_part, points, fields)

    at_each_end = xp.repeat(abs(couplings), 2)[None]
    strength = abs(points.coupling) * _sum_by(graph.bonds.ravel(), at_each_end, graph.n_sites).max()
    return Phases(
        down=(spins < 0)[:, geometry.sites],
        is_known=suits_bonds & suits_fields & has_no_rival,
        strength=strength,
        mean_field=abs(fields).mean(1) if has_fields(graph) else None,
    )


def _has_loose_piece(graph: Graph, sites: np.ndarray, points: Point, fields: Any) -> Any:
    """Whether some of the `sites` cost little to turn over together, and much to turn over one at a time."""
    xp = namespace(points, fields)
    order, cuts = spectral_cuts(graph.bonds, np.broadcast_to(abs(graph.couplings), len(graph.bonds)), sites)
    bond_costs = 2 * abs(points.coupling)[:, None] * cuts[None]
    field_costs = 2 * xp.pad(xp.cumsum(abs(fields[:, order]), 1), [(0, 0), (1, 0)])
    temperature = points.temperature.min(1, keepdims=True)

    def has_dip(costs: Any) -> Any:
        highest_before = xp.maximum.accumulate(costs, axis=1)
        highest_after = xp.maximum.accumulate(costs[:, ::-1], axis=1)[:, ::-1]
        barrier = xp.minimum(highest_before, highest_after) - costs
        return ((costs < NEGLIGIBLE * temperature) & (barrier > BARRIER * temperature)).any(1)

    return has_dip(bond_costs + field_costs) | has_dip(bond_costs + field_costs[:, -1:] - field_costs)


def _sum_by(labels: np.ndarray, rows: Any, n_labels: int) -> Any:
    """For each row, the sum of its values with each label."""
    if namespace(rows) is np:
        return np.stack([np.bincount(labels, row, n_labels) for row in rows])
    most_terms = int(np.bincount(labels).max())
    return jax.vmap(lambda row: sum_by_label(row, labels, n_labels, most_terms=most_terms))(rows)

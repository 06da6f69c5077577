"""Watches the pieces of a graph that cost little to turn over whole, and much to turn over a spin at a time.

Sweeps may leave such a piece as it started, in every chain, and the chains then agree on a wrong answer. But turning it
over changes the energy by a known amount, so in equilibrium its two ways round have known weights, whatever the bonds.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import default_float, is_traced, namespace, struct
from jaxmc.graphs.branches import Branches, find_branches
from jaxmc.graphs.graph import Graph, bond_sizes, has_fields
from jaxmc.graphs.tables import Listed
from jaxmc.ising.phases import BARRIER
from jaxmc.ising.updates.updater import Updater
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.thermal.blind_spots import NEGLIGIBLE, SIGNIFICANT_ERRORS
from jaxmc.thermal.interactions import Point, values_at

_N_WATCHED = 8
_LEAST_HEIGHT_OVER_CUT = 3
_MOST_BONDS_WATCHED = 1 / 16


@struct
class Pieces:
    """
    Attributes:
        ends: The places at both ends of the bonds that leave each piece, of shape (2, bonds, pieces).
        couplings: Those of the bonds, of shape (bonds, pieces); 0 in padding.
        fractions: The part of all sites that each piece has.
        members: 1 at the places of each piece, of shape (pieces, places); None if there is no field.
        own_fields: What each place adds to B; None with `members`.
    """

    ends: Any
    couplings: Any
    fractions: Any
    members: Any
    own_fields: Any

    def imbalances(self, updater: Updater, point: Point, spins: jax.Array) -> jax.Array:
        """The chance that a heat bath turns each piece over, less than 0 if downhill: 0 on average, in equilibrium.

        `updater` is ready, and the result has the shape (pieces, chains).
        """
        dtype = point.coupling.dtype
        first, second = updater.read(spins, self.ends.ravel()).reshape(*self.ends.shape, -1)
        binding = point.coupling * (self.couplings[..., None] * (first * second).astype(dtype)).sum(0)
        if self.members is not None:
            fields = self.members * (point.field + self.own_fields)[None]
            binding += jnp.dot(fields, updater.read(spins).astype(dtype), precision="highest")
        return jnp.sign(binding) / (1 + jnp.exp(2 * binding / point.temperature))


def find_pieces(graph: Graph, geometry: Listed, points: Point, held: np.ndarray | None = None) -> Pieces | None:
    """None if no piece is loose at any of the points. One with a site that is `held` cannot turn over."""
    weights = bond_sizes(graph)
    if not weights.any():
        return None
    branches = find_branches(graph.bonds, weights, graph.n_sites)
    loose = np.flatnonzero(_may_be_loose(branches, graph, weights, points))
    slowest_first = loose[np.argsort((2 * branches.cuts - branches.heights)[loose], kind="stable")]
    can_turn = (side for side in map(branches.smaller_side, slowest_first) if held is None or not held[side].any())
    sides = list(itertools.islice(can_turn, _N_WATCHED))
    if not sides:
        return None
    leaving = [np.flatnonzero((side[graph.bonds].sum(1) == 1) & (weights > 0)) for side in sides]

    # Watching must cost little beside a sweep. A power of two lets like graphs share a program.
    n_bonds = 2 ** np.ceil(np.log2(np.maximum.accumulate([max(len(each), 1) for each in leaving]))).astype(int)
    is_affordable = n_bonds * np.arange(1, len(sides) + 1) <= _MOST_BONDS_WATCHED * len(graph.bonds)
    n_pieces = max(is_affordable.sum(), 1)
    numbers = np.full((n_bonds[n_pieces - 1], n_pieces), -1)
    for piece, bonds in enumerate(leaving[:n_pieces]):
        numbers[: len(bonds), piece] = bonds
    return _lay_out(graph, geometry, points, np.array(sides[:n_pieces]), numbers)


def are_frozen(fractions: Any, imbalances: Estimate, abs_magnetization: Estimate) -> Any:
    """Whether pieces kept one way round for longer than they may, by enough to matter. Of shape (points, rungs)."""
    xp = namespace(imbalances)
    excess = xp.maximum(abs(imbalances.value), imbalances.error)
    is_significant = excess > SIGNIFICANT_ERRORS * imbalances.error
    # Chains that start apart may be frozen in nearly the right proportions, but each keeps to its own way.
    is_remembered = imbalances.flag_bits & np.uint32(Flag.CHAINS_DISAGREE) != 0
    shifts = xp.where(is_significant | is_remembered, 2 * excess * fractions[None, None], 0)
    return shifts.sum(-1) > abs_magnetization.error


def _may_be_loose(branches: Branches, graph: Graph, weights: np.ndarray, points: Point) -> np.ndarray:
    """A generous guess for each branch: one that is watched in vain costs a little time, and raises no flag."""
    is_pinched = (branches.heights > _LEAST_HEIGHT_OVER_CUT * branches.cuts) & (branches.cuts > 1e-9 * weights.max())
    barriers = 2 * (branches.heights - branches.cuts)
    if is_traced(points, graph.couplings):
        return is_pinched & (barriers > BARRIER * weights.mean())

    is_ferromagnet = np.all(graph.couplings >= 0) and not has_fields(graph)
    candidates = np.flatnonzero(is_pinched)
    sizes = np.minimum(branches.sizes, graph.n_sites - branches.sizes)[candidates]
    is_loose = np.zeros_like(is_pinched)
    for ladder, coupling, field in zip(*map(np.asarray, points), strict=True):
        pinning = abs(field) * sizes if is_ferromagnet and coupling > 0 else 0
        is_cheap = 2 * (abs(coupling) * branches.cuts[candidates] + pinning) < NEGLIGIBLE * ladder.max()
        is_loose[candidates] |= is_cheap & (abs(coupling) * barriers[candidates] > BARRIER * ladder.min())
    return is_loose


def _lay_out(graph: Graph, geometry: Listed, points: Point, sides: np.ndarray, numbers: np.ndarray) -> Pieces:
    """`sides` are masks of sites, and `numbers` those of the bonds that leave them, or -1."""
    dtype = default_float()
    sites = geometry.sites.ravel()
    ends = geometry.places[np.moveaxis(graph.bonds[numbers], -1, 0)]
    couplings = values_at(graph.couplings, numbers)
    fractions = sides.mean(1).astype(dtype)
    if not (has_fields(graph) or is_traced(points.field) or points.field.any()):
        return Pieces(ends, couplings, fractions, None, None)
    members = sides[:, sites] & (sites >= 0)
    return Pieces(ends, couplings, fractions, members.astype(dtype), values_at(graph.fields, sites))

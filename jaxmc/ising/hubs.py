"""Watches the hubs of a graph. A hub turns its many neighbours its own way, and they then hold it there.

Two hubs can so keep the signs that they started with, even if many paths join them and the rest of the graph is hot.
The energy of a large graph hides that in its noise, but the product of the two spins shows it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import is_traced
from jaxmc.graphs.graph import Graph, bond_sizes
from jaxmc.graphs.tables import Listed
from jaxmc.ising.phases import BARRIER
from jaxmc.ising.updates.updater import Updater
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.thermal.interactions import Point

_N_WATCHED = 4
_LEAST_DEGREE = 16
_LEAST_OVER_MEAN = 3


def find_hubs(graph: Graph, geometry: Listed, points: Point) -> np.ndarray | None:
    """The places of the most strongly bound sites, or None if no hub may freeze at any of the points."""
    degrees = np.bincount(graph.bonds.ravel())
    is_hub = degrees >= max(_LEAST_DEGREE, _LEAST_OVER_MEAN * degrees.mean())
    strengths = np.bincount(graph.bonds.ravel(), bond_sizes(graph).repeat(2))
    if not is_traced(points, graph.couplings):
        is_hub &= strengths * np.max(abs(points.coupling) / points.temperature.min(1)) > BARRIER
    return geometry.places[np.argsort(-strengths, kind="stable")[:_N_WATCHED]] if is_hub.any() else None


def hub_signs(updater: Updater, hubs: Any, point: Point, spins: jax.Array) -> jax.Array:
    """The first hub's spin, and its product with each other's: of shape (hubs, chains). `updater` is ready."""
    signs = updater.read(spins, hubs).astype(point.coupling.dtype)
    return jnp.concatenate([signs[:1], signs[:1] * signs[1:]])


def keep_their_signs(signs: Estimate, symmetric: Any) -> Any:
    """Whether chains differ in them for good, of shape (points, rungs). In zero field one sign alone does no harm."""
    is_kept = signs.flag_bits & np.uint32(Flag.CHAINS_DISAGREE) != 0
    return (is_kept[..., 0] & ~symmetric) | is_kept[..., 1:].any(-1)

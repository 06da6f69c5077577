"""What is known of a model's phases before it is simulated. NumPy on the host, and JAX under `jit`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, namespace, struct
from jaxmc.engine.chains.record import Summary
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import count_neighbours
from jaxmc.graphs.systems import System
from jaxmc.lattice.built_in import Ferromagnet
from jaxmc.lattice.model import Model
from jaxmc.lattice.network import Network
from jaxmc.lattice.rules import Rules
from jaxmc.lattice.trials import Trial, draw_uniforms, shake
from jaxmc.rng.stream import open_stream
from jaxmc.stats.flags import Flag
from jaxmc.thermal.blind_spots import NEGLIGIBLE
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.clamps import Clamps, behaviours_under
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.verdict import ADVICE, Circumstances

# A Potts model's first-order transition lies above this part of the estimate from the square lattice's formula.
_SURELY_ORDERED = 0.88
_ADVICE = ADVICE | {
    Flag.CHAINS_DISAGREE: "the lattices keep to their own states, as at a first-order transition or with frozen "
    "domains; run longer or use tempering or wolff, or pass one lattice as start if you know the phase",
    Flag.STUCK: "no site was seen to change, so there is no error bar; use more sweeps or a higher temperature",
    Flag.NON_FINITE: "an energy was NaN or infinite; return inf from bond or site only for what is forbidden, never "
    "NaN, and let the warm-up leave such states",
}


@struct
class ModelCircumstances(Circumstances):
    """`is_built_in` tells a symmetry that is known from one that is only allowed for."""

    is_built_in: Any

    @property
    def is_balanced(self) -> Any:
        return self.symmetric & self.is_built_in

    @property
    def is_athermal(self) -> Any:
        return self.symmetric & (self.strength[:, None] == 0)

    def advise(self, blueprint: Blueprint, summary: Summary) -> dict[Flag, str]:
        return _ADVICE


def is_order_known(model: Model, system: System, is_bipartite: bool, points: Point) -> Any:
    """For each point, whether chains that all start ordered are sure to find the true phase."""
    if not isinstance(model, Ferromagnet) or isinstance(system, Graph):
        return np.zeros(len(points.field), bool)
    hottest = points.temperature.max(1)
    # A long, thin lattice has twisted states that matter, and that local moves seldom reach.
    is_compact = 2 * math.prod(system.shape) >= max(system.shape) ** 2 and len(system.shape) > 1
    is_pinned = system.n_sites * points.field > NEGLIGIBLE * hottest
    is_ferromagnet = (points.coupling >= 0) & ((points.field == 0) | is_pinned)
    is_antiferromagnet = (points.coupling < 0) & (points.field == 0) & (is_bipartite and model.opposite is not None)
    is_unfrustrated = (is_ferromagnet | is_antiferromagnet) & (system.second_coupling >= 0)
    return is_compact & is_unfrustrated & (hottest < _melts_abruptly_above(model, system, points))


def find_strength(trial: Trial, network: Network, points: Point) -> Any:
    """For each point, half of the most that one site's allowed move changes the energy, apart from the field."""
    xp = namespace(trial, network, points)

    def span(energies: Any) -> Any:
        allowed = xp.isfinite(energies)
        return abs(xp.where(allowed, energies, -np.inf).max() - xp.where(allowed, energies, np.inf).min())

    if network.interactions is None:
        couplings = abs(points.coupling) * network.geometry.degree
    else:
        scaled = xp.stack([abs(band.scaled).sum(1).max() for band in network.interactions]).max()
        fixed = sum(abs(band.fixed).sum(1).max() for band in network.interactions if band.fixed is not None)
        couplings = abs(points.coupling) * scaled + fixed
    return (xp.where(couplings > 0, span(trial.bonds), 0) * couplings + span(trial.sites)) / 2


def _melts_abruptly_above(model: Ferromagnet, lattice: Any, points: Point) -> Any:
    """A temperature below any first-order transition, beyond which an ordered lattice could stay superheated."""
    if model.as_potts is None:
        return np.inf
    n_states, gap = model.as_potts
    if n_states <= (4 if len(lattice.shape) == 2 else 2):
        return np.inf
    n_nearest, _ = count_neighbours(lattice)
    return _SURELY_ORDERED * n_nearest / 4 * gap * points.coupling / math.log1p(math.sqrt(n_states))


@jax.jit
def try_out(rules: Rules, observable: Staged, sites: jax.Array, clamps: Clamps | None) -> PyTree:
    """A `Behaviour` for each leaf. `sites` holds their numbers, and the symmetry is that of `reflect`, if any."""

    def trial(key: jax.Array, fraction: jax.Array) -> jax.Array:
        stream = open_stream(key)
        (coin,) = draw_uniforms(stream, 1, sites, 1)
        pairs = zip(shake(rules, stream, 0, sites), rules.ordered(sites.shape), strict=True)
        values = tuple(jnp.where(coin < fraction, *pair) for pair in pairs)
        images = (
            values if rules.reflect is None else rules.reflect(values, draw_uniforms(stream, 2, 0, rules.n_reflecting))
        )
        return jnp.stack([jnp.stack(each, -1).reshape(*sites.shape, *rules.start.shape) for each in (values, images)])

    return behaviours_under(clamps, observable, trial)

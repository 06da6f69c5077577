"""From the journal to estimates, whose errors come from leaving out one group of chains at a time."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.tree import PyTree, flatten
from jaxmc.engine.chains.result import Readout, every_point
from jaxmc.ising.annealing.journal import IMBALANCE, SQUARED, Journal, Keeper
from jaxmc.stats.batches import scatter
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.unseen import doubt_unseen
from jaxmc.stats.weights import collapse_flag, fraction_kept

RESAMPLED_NAMES = ("log_z", "entropy")
FEWEST_FAMILIES = 10
_FEWEST_GROUPS = 8
_FEWEST_CARRIERS = 8
_IMBALANCE_ERRORS = 7
_IMBALANCE_THAT_MATTERS = 0.01
# The journal's number on whose scatter each derived estimate rests.
_SOURCES = {
    "specific_heat": "energy",
    "susceptibility": "magnetization",
    "abs_susceptibility": "abs_magnetization",
    "binder": "abs_magnetization",
}
_ADVICE = {
    Flag.FEW_SAMPLES: f"fewer than {FEWEST_FAMILIES} families survive in a population, or there are fewer than "
    f"{_FEWEST_GROUPS} populations; use more chains, and then more sweeps and points",
    Flag.NOT_EQUILIBRATED: "the chains keep a sign of M that the field no longer favours, and resampling cannot bring "
    "the other back; cool at each field separately, or use a cluster update",
    Flag.HEAVY_TAIL: "a few populations hold most of the weight; use more chains and more sweeps",
}


class _Pooled(NamedTuple):
    """Each has a first axis whose first entry is for all the groups, and whose others each leave one out."""

    means: np.ndarray
    variances: np.ndarray
    log_z: np.ndarray


def conclude(keeper: Keeper, journal: Journal, own_shapes: PyTree) -> tuple[dict[str, Estimate], Readout]:
    """`own_shapes` are those of the user's observables."""
    counts: Any = keeper.counts.astype(float)
    peak = journal.log_z.max(1, keepdims=True)
    weights = counts * np.exp(journal.log_z - peak)
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled = _pool(journal, counts, weights)
        means, variances = (_by_name(keeper, each, own_shapes) for each in (pooled.means, pooled.variances))
        derived = _in_equilibrium(keeper, means, variances, pooled.log_z + peak.T) if keeper.n_populations else {}
        doubts = _doubt_populations(keeper, journal, weights, means)
    for name in SQUARED, IMBALANCE:
        del means[name], variances[name]
    means["energy"] = keeper.problem.unit * means["energy"] + keeper.problem.offset / keeper.problem.n_sites
    variances["energy"] = variances["energy"] * keeper.problem.unit * keeper.problem.unit
    both = means | derived, variances | {name: np.full_like(each, np.nan) for name, each in derived.items()}

    values = jax.tree.map(lambda each: each[0], both)
    pulls = jax.tree.map(lambda each: _pulls(counts, each), both)
    n_carriers = _by_name(keeper, journal.n_carriers[None], own_shapes)

    def estimate(name: str, value: Any, variance: Any, pull: Any, carriers: Any) -> Estimate:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = scatter(counts[None], pull)
            ess = variance / found.variance
        flags = flag_if(carriers[0] < _FEWEST_CARRIERS, Flag.FEW_SAMPLES)
        flags = flags | doubts.reshape(-1, *(1,) * (value.ndim - 1))
        plain = make_estimate(value, found.variance**0.5, ess, found.dof, flags)
        return doubt_unseen(plain, "indicator", carriers[0] == 0, keeper.n_chains / _least_change(keeper, name))

    def estimate_all(name: str) -> PyTree:
        carriers = np.full((1, 1), np.inf) if name in RESAMPLED_NAMES else n_carriers[_SOURCES.get(name, name)]
        leaves = values[0][name], values[1][name], pulls[0][name], carriers
        return jax.tree.map(lambda *each: estimate(name, *each), *leaves)

    estimates = {name: estimate_all(name) for name in both[0]}
    # A frozen end is what annealing is for, so its flags raise no warning.
    if keeper.n_populations:
        warn_if_flagged(Estimate(0.0, 0.0, flag_bits=doubts), "estimates", _ADVICE)
    return estimates, Readout(Influences(counts[None], values, pulls), jax.tree_util.Partial(every_point))


def _pool(journal: Journal, counts: np.ndarray, weights: np.ndarray) -> _Pooled:
    """A population counts in proportion to its Z, which removes most of the bias of its finite size."""

    def sums(by_group: np.ndarray) -> np.ndarray:
        """Added from either end, since a subtraction would lose all that lies beside a dominant group."""
        terms = np.moveaxis(by_group, -1, 0)
        zero = np.zeros_like(terms[:1])
        before = np.cumsum(np.concatenate([zero, terms]), 0)
        after = np.cumsum(np.concatenate([zero, terms[::-1]]), 0)[::-1]
        return np.concatenate([before[-1:], before[:-1] + after[1:]])

    total = sums(weights)
    reference = journal.means[..., 0]
    shifts = journal.means - reference[..., None]
    mean_shift = sums(weights[:, None] * shifts) / total[..., None]
    mean_square = sums(weights[:, None] * (journal.variances + shifts**2)) / total[..., None]
    return _Pooled(reference + mean_shift, mean_square - mean_shift**2, np.log(total / sums(counts)[:, None]))


def _by_name(keeper: Keeper, numbers: np.ndarray, own_shapes: PyTree) -> dict[str, Any]:
    """Cuts up the last axis."""
    named = {name: numbers[..., column] for column, name in enumerate(keeper.names)}
    leaves, structure = flatten(own_shapes)
    starts = len(keeper.names) + np.cumsum([0, *(leaf.size for leaf in leaves)])
    own = [
        numbers[..., start : start + leaf.size].reshape(*numbers.shape[:-1], *leaf.shape)
        for start, leaf in zip(starts, leaves, strict=False)
    ]
    return named | structure.unflatten(own)


def _in_equilibrium(keeper: Keeper, means: Any, variances: Any, log_gain: np.ndarray) -> dict[str, np.ndarray]:
    problem = keeper.problem
    n_sites = problem.n_sites
    beta = 1 / keeper.schedule.temperature[keeper.schedule.reported]
    beta_in_units = beta * problem.unit
    log_z = n_sites * math.log(2) + log_gain
    return {
        "specific_heat": n_sites * beta_in_units**2 * variances["energy"],
        "susceptibility": n_sites * beta * variances["magnetization"],
        "abs_susceptibility": n_sites * beta * variances["abs_magnetization"],
        "binder": (2 - variances[SQUARED] / means[SQUARED] ** 2) / 3,
        "log_z": log_z - beta * problem.offset,
        "entropy": log_z / n_sites + beta_in_units * means["energy"],
    }


def _pulls(counts: np.ndarray, values: np.ndarray) -> Any:
    """How far each group pulls the value, as `Influences` has it."""
    others = (counts.sum() - counts).reshape(-1, *(1,) * (values.ndim - 1))
    return (others * (values[:1] - values[1:]))[None]


def _doubt_populations(keeper: Keeper, journal: Journal, weights: np.ndarray, means: Any) -> np.ndarray:
    """The flags of every estimate at each point. A family that has died out stays lost at all later ones."""
    bits = flag_if(np.full(len(weights), len(keeper.counts) < _FEWEST_GROUPS), Flag.FEW_SAMPLES)
    if keeper.n_populations:
        bits |= flag_if(journal.n_families.mean(1) < FEWEST_FAMILIES, Flag.FEW_SAMPLES)
        bits |= collapse_flag(fraction_kept(weights.mean(1), weights.var(1)))
        counts: Any = keeper.counts.astype(float)
        error = scatter(counts[None], _pulls(counts, means[IMBALANCE])).variance ** 0.5
        allowed = np.maximum(_IMBALANCE_ERRORS * error, _IMBALANCE_THAT_MATTERS * means["abs_magnetization"][0])
        bits |= flag_if(abs(means[IMBALANCE][0]) > allowed, Flag.NOT_EQUILIBRATED)
    return np.bitwise_or.accumulate(bits)


def _least_change(keeper: Keeper, name: str) -> float:
    """What one flip may do to a number that never varied. Of a user's own, nothing is known."""
    one_spin = 2 / keeper.problem.n_sites
    if name == "energy":
        return one_spin * (keeper.problem.strongest_pull + abs(keeper.schedule.field).max() or 1.0)
    return one_spin if name in keeper.names else 1.0

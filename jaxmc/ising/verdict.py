"""Which flags the Ising observables share.

The driver judges each observable alone. But a lattice whose |M| has not settled has no true energy either, while a
sign of M that never turns over, in zero field, harms only what depends on that sign. In a glass each chain has its
own couplings, so chains are meant to disagree, and only the gaps between its two replicas must forget their past.
"""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._tree import PyTree, align, namespace
from jaxmc.engine.record import Summary
from jaxmc.stats.chain_errors import estimate_mean
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import Memory

SIGNED = ("magnetization", "susceptibility", "overlap")
ADVICE = {
    Flag.NOT_EQUILIBRATED: "the lattices still depend on their start; lengthen the warm-up, or make it auto",
    Flag.CHAINS_DISAGREE: "the lattices keep to their own states; run longer, start cold, or use wolff or tempering",
    Flag.FEW_SAMPLES: "there are too few independent samples for an error bar; use more sweeps or chains",
    Flag.STUCK: "no spin was seen to flip, so there is no error bar; use more sweeps or a higher temperature",
}
_UNSETTLED = Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE
_EVEN = ("energy", "abs_magnetization", "staggered_magnetization")
_SYMMETRY_ERRORS = 5


def must_settle(estimates: dict[str, Any], symmetric: Any) -> list[Estimate]:
    """Estimates that carry the flags which concern every observable."""
    glass = _is_glass(estimates)
    suffix = "_gap" if glass else ""
    even = [estimates[name + suffix] for name in _EVEN if name + suffix in estimates]
    signed = _keep(estimates["magnetization" + suffix], flag_if(~symmetric, _UNSETTLED))
    averages = [_keep(estimates[name], Flag.NOT_EQUILIBRATED) for name in ("energy", "overlap_squared") if glass]
    return [*even, signed, *averages]


def must_be_precise(estimates: dict[str, Any]) -> Estimate:
    return _keep(estimates["energy"], ~_UNSETTLED) if _is_glass(estimates) else estimates["energy"]


def review(summary: Summary, symmetric: jax.Array) -> Summary:
    """The summary with its flags shared out. `symmetric` says which points are free of fields."""
    estimates = dict(summary.estimates)
    swapped = {name: estimates.pop(name) for name in ("swapped",) if name in estimates}
    if _is_glass(estimates):
        estimates = _forgive_disorder(estimates, summary)
    shared = functools.reduce(operator.or_, (each.flag_bits for each in must_settle(estimates, symmetric)))
    moved = (summary.tallies[name].second.high.any((0, 1)) for name in ("energy", "abs_magnetization"))
    stuck = ~functools.reduce(operator.or_, moved)
    own = estimates.pop("own")
    estimates = {name: _bounded(estimate) for name, estimate in estimates.items()}
    magnetization = estimates["magnetization"]
    one_sided = align(symmetric, stuck) & (abs(magnetization.value) > _SYMMETRY_ERRORS * magnetization.error)
    estimates["magnetization"] = with_flags(magnetization, flag_if(one_sided, Flag.NOT_EQUILIBRATED))
    estimates = with_flags(estimates | {"own": own}, shared & np.uint32(_UNSETTLED) | flag_if(stuck, Flag.STUCK))
    return dataclasses.replace(summary, estimates=estimates | swapped)


def worth_a_warning(estimates: dict[str, Any], symmetric: Any) -> dict[str, Any]:
    """The estimates, without the flags that the signed ones carry in zero field."""
    signed = {name: estimates[name] for name in SIGNED if name in estimates}
    return estimates | {name: _keep(each, flag_if(~symmetric, ~Flag(0))) for name, each in signed.items()}


def _is_glass(estimates: dict[str, Any]) -> bool:
    return "overlap" in estimates


def _keep(estimate: Estimate, flags: Any) -> Estimate:
    bits = namespace(flags).asarray(flags, np.uint32)
    return dataclasses.replace(estimate, flag_bits=estimate.flag_bits & align(bits, estimate.flag_bits))


def _bounded(estimate: Estimate) -> Estimate:
    """A bounded observable has no heavy tail: where a few samples dominate, the excitations were too rare."""
    rare = estimate.flag_bits & np.uint32(Flag.HEAVY_TAIL) != 0
    return with_flags(_keep(estimate, ~Flag.HEAVY_TAIL), flag_if(rare, Flag.FEW_SAMPLES))


def _forgive_disorder(estimates: dict[str, Any], summary: Summary) -> dict[str, Any]:
    """Drop what the averages were flagged for by comparing chains, and keep their test for a drift in time."""

    def forgive(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda each: _keep(each, ~_UNSETTLED), tree, is_leaf=is_estimate)

    kept = {name: each if name.endswith("_gap") else forgive(each) for name, each in estimates.items()}
    grid = dataclasses.replace(summary.grid, short_warmup=jnp.asarray(False))
    for name in ("energy", "overlap_squared"):
        tally = summary.tallies[name]
        alone = estimate_mean(grid, tally, Memory(*[jnp.zeros_like(tally.reference)] * 5))
        kept[name] = with_flags(kept[name], alone.flag_bits & np.uint32(Flag.NOT_EQUILIBRATED))
    return kept

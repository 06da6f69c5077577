"""Which flags the Ising observables share. The same code runs in NumPy on the host and in JAX under `jit`.

The driver judges each observable alone. But a lattice whose |M| has not settled has no true energy either, while a
sign of M that never turns over, in zero field, harms only what depends on that sign. In a glass each chain has its
own couplings, so chains are meant to disagree, and only the gaps between its two replicas must forget their past.
"""

import dataclasses
import functools
import operator
from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import PyTree, align, namespace
from jaxmc.engine.chains.record import Summary
from jaxmc.ising.blueprint import Blueprint
from jaxmc.stats.chain_errors import estimate_mean
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.stuck import has_varied, stuck_flag
from jaxmc.stats.tally import Memory

Estimates = dict[str, Any]

ADVICE = {
    Flag.NOT_EQUILIBRATED: "the lattices still depend on their start; lengthen the warm-up, or make it auto",
    Flag.CHAINS_DISAGREE: "the lattices keep to their own states; run longer, start cold, or use wolff or tempering",
    Flag.FEW_SAMPLES: "too few independent samples or events were seen for an error bar; use more sweeps or chains",
    Flag.STUCK: "no spin was seen to flip, so there is no error bar; use more sweeps or a higher temperature",
}
_UNSETTLED = Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE
_EVEN = ("energy", "abs_magnetization", "staggered_magnetization")
_SIGNED = ("magnetization", "susceptibility", "overlap")
_SYMMETRY_ERRORS = 5


def must_settle(blueprint: Blueprint, scalars: Estimates, symmetric: Any) -> list[Estimate]:
    """Estimates that carry the flags which concern every observable."""
    thermal = [blueprint.thermal(name) for name in _EVEN]
    even = [scalars[name] for name in thermal if name in scalars]
    signed = _keep(scalars[blueprint.thermal("magnetization")], flag_if(~symmetric, _UNSETTLED))
    if not blueprint.disorder:
        return [*even, signed]
    drifting = [_keep(scalars[name], Flag.NOT_EQUILIBRATED) for name in ("energy", "overlap_squared")]
    return [*even, signed, *drifting]


def must_be_precise(blueprint: Blueprint, scalars: Estimates) -> Estimate:
    return _keep(scalars["energy"], ~_UNSETTLED) if blueprint.disorder else scalars["energy"]


def review(blueprint: Blueprint, summary: Summary, symmetric: Any) -> tuple[Estimates, Estimates]:
    """The estimates with their flags shared out: the scalars by name, and the other observables."""
    others = {name: each for name, each in summary.estimates.items() if name not in ("scalars", "swapped")}
    scalars = blueprint.by_name(_bounded(summary.estimates["scalars"]))
    if blueprint.disorder:
        scalars = _allow_for_disorder(blueprint, summary, scalars)
        others = _keep(others, ~_UNSETTLED)

    settling_flags = [each.flag_bits for each in must_settle(blueprint, scalars, symmetric)]
    unsettled = functools.reduce(operator.or_, settling_flags) & np.uint32(_UNSETTLED)
    stuck = stuck_flag(varied=_has_moved(blueprint, summary))

    for name in ("magnetization", "overlap"):
        if name in scalars:
            scalars[name] = _flag_if_one_sided(scalars[name], symmetric)
    return with_flags((scalars, others), unsettled | stuck)


def worth_a_warning(estimates: Estimates, symmetric: Any) -> Estimates:
    """The estimates, without the flags that the signed ones carry in zero field."""
    signed = {name: estimates[name] for name in _SIGNED if name in estimates}
    return estimates | _keep(signed, flag_if(~symmetric, ~Flag(0)))


def _keep(estimates: PyTree, flags: Any) -> PyTree:
    """Clear all but `flags`, which line up with the leading axes."""
    bits = namespace(flags).asarray(flags, np.uint32)

    def clear(estimate: Estimate) -> Estimate:
        return dataclasses.replace(estimate, flag_bits=estimate.flag_bits & align(bits, estimate.flag_bits))

    return jax.tree.map(clear, estimates, is_leaf=is_estimate)


def _bounded(estimate: Estimate) -> Estimate:
    """A bounded observable has no heavy tail: where a few samples dominate, the excitations were too rare."""
    rare = estimate.flag_bits & np.uint32(Flag.HEAVY_TAIL) != 0
    return with_flags(_keep(estimate, ~Flag.HEAVY_TAIL), flag_if(rare, Flag.FEW_SAMPLES))


def _has_moved(blueprint: Blueprint, summary: Summary) -> Any:
    """At each rung. M is no witness: it also varies between lattices that are frozen with different signs."""
    varied = blueprint.by_name(has_varied(summary.tallies["scalars"]))
    return varied["energy"] | varied["abs_magnetization"]


def _flag_if_one_sided(estimate: Estimate, symmetric: Any) -> Estimate:
    """For an observable that averages to 0 where there is no field."""
    is_one_sided = symmetric & (abs(estimate.value) > _SYMMETRY_ERRORS * estimate.error)
    return with_flags(estimate, flag_if(is_one_sided, Flag.NOT_EQUILIBRATED))


def _allow_for_disorder(blueprint: Blueprint, summary: Summary, scalars: Estimates) -> Estimates:
    """The scalars, of which all but the gaps may differ between chains, but must not drift."""
    drifts = blueprint.by_name(_keep(_without_comparing_chains(summary), Flag.NOT_EQUILIBRATED))
    averages = [name for name in scalars if not name.endswith("_gap")]
    return scalars | {name: with_flags(_keep(scalars[name], ~_UNSETTLED), drifts[name].flag_bits) for name in averages}


def _without_comparing_chains(summary: Summary) -> Estimate:
    """The scalars, judged only on whether they drift in time."""
    xp = namespace(summary)
    tally = summary.tallies["scalars"]
    grid = dataclasses.replace(summary.grid, short_warmup=xp.asarray(False))
    no_memory = Memory(*(xp.zeros_like(tally.reference) for _ in dataclasses.fields(Memory)))
    return estimate_mean(grid, tally, no_memory)

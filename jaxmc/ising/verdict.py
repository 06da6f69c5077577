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
from jaxmc.ising.model import Model
from jaxmc.stats.chain_errors import estimate_mean
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import Memory

Estimates = dict[str, Any]

ADVICE = {
    Flag.NOT_EQUILIBRATED: "the lattices still depend on their start; lengthen the warm-up, or make it auto",
    Flag.CHAINS_DISAGREE: "the lattices keep to their own states; run longer, start cold, or use wolff or tempering",
    Flag.FEW_SAMPLES: "there are too few independent samples for an error bar; use more sweeps or chains",
    Flag.STUCK: "no spin was seen to flip, so there is no error bar; use more sweeps or a higher temperature",
}
_UNSETTLED = Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE
_EVEN = ("energy", "abs_magnetization", "staggered_magnetization")
_SIGNED = ("magnetization", "susceptibility", "overlap")
_SYMMETRY_ERRORS = 5


def must_settle(model: Model, scalars: Estimates, symmetric: Any) -> list[Estimate]:
    """Estimates that carry the flags which concern every observable."""
    gap = "_gap" if model.disorder else ""
    even = [scalars[name + gap] for name in _EVEN if name + gap in scalars]
    signed = _keep(scalars["magnetization" + gap], flag_if(~symmetric, _UNSETTLED))
    averages = [_keep(scalars[name], Flag.NOT_EQUILIBRATED) for name in ("energy", "overlap_squared") if gap]
    return [*even, signed, *averages]


def must_be_precise(model: Model, scalars: Estimates) -> Estimate:
    return _keep(scalars["energy"], ~_UNSETTLED) if model.disorder else scalars["energy"]


def review(model: Model, summary: Summary, symmetric: Any) -> tuple[Estimates, Estimates]:
    """The estimates with their flags shared out: the scalars by name, and the other observables."""
    others = {name: each for name, each in summary.estimates.items() if name not in ("scalars", "swapped")}
    scalars = model.by_name(_bounded(summary.estimates["scalars"]))
    if model.disorder:
        drifts = model.by_name(_keep(_without_comparing_chains(summary), Flag.NOT_EQUILIBRATED))
        for name in (name for name in scalars if not name.endswith("_gap")):
            scalars[name] = with_flags(_keep(scalars[name], ~_UNSETTLED), drifts[name].flag_bits)
        others = _keep(others, ~_UNSETTLED)
    flags = functools.reduce(operator.or_, (each.flag_bits for each in must_settle(model, scalars, symmetric)))
    shared = flags & np.uint32(_UNSETTLED) | flag_if(_never_moved(model, summary), Flag.STUCK)
    for name in ("magnetization", "overlap")[: model.n_replicas]:
        one_sided = symmetric & (abs(scalars[name].value) > _SYMMETRY_ERRORS * scalars[name].error)
        scalars[name] = with_flags(scalars[name], flag_if(one_sided, Flag.NOT_EQUILIBRATED))
    return with_flags((scalars, others), shared)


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


def _never_moved(model: Model, summary: Summary) -> Any:
    even = np.array([model.scalars.index(name) for name in ("energy", "abs_magnetization")])
    return (summary.tallies["scalars"].second.high[..., even] == 0).all((0, 1, -1))


def _without_comparing_chains(summary: Summary) -> Estimate:
    """The scalars, judged only on whether they drift in time."""
    xp, tally = namespace(summary), summary.tallies["scalars"]
    grid = dataclasses.replace(summary.grid, short_warmup=xp.asarray(False))
    return estimate_mean(grid, tally, Memory(*[xp.zeros_like(tally.reference)] * 5))

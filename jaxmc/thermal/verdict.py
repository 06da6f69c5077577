"""Which flags a model's observables share. The same code runs in NumPy on the host and in JAX under `jit`.

The driver judges each observable alone. But a lattice whose |M| has not settled has no true energy either, while a
sign of M that never turns over, in zero field, harms only what depends on that sign. In a glass each chain has its
own couplings, so chains are meant to disagree, and only the gaps between its two replicas must forget their past. The
same holds where chains are clamped differently.
"""

import dataclasses
import functools
import operator
from typing import Any

import jax
import numpy as np

from jaxmc._core.jaxprs.kinds import kinds_like_output
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, align, namespace, struct
from jaxmc.engine.chains.record import Summary
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.systems import System
from jaxmc.stats.chain_errors import Grid, estimate_mean
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.stuck import stuck_flag
from jaxmc.stats.tally import ENOUGH_CHAINS, Memory, Tally
from jaxmc.stats.unseen import UNSEEN
from jaxmc.thermal import blind_spots
from jaxmc.thermal.blind_spots import SIGNIFICANT_ERRORS, Behaviour, Fluctuations
from jaxmc.thermal.blueprint import NAMES, Blueprint
from jaxmc.thermal.clamps import Clamping, Clamps
from jaxmc.thermal.interactions import Point

Estimates = dict[str, Any]

# Fewer chains than this may all miss the true phase, even if they start apart.
_FEWEST_APART = 8
ADVICE = {
    Flag.NOT_EQUILIBRATED: "the lattices still depend on their start; lengthen the warm-up, or make it auto; if they "
    "keep one sign in a weak field, use wolff or tempering",
    Flag.CHAINS_DISAGREE: "the lattices keep to their own states; run longer, start cold, or use wolff or tempering",
    Flag.FEW_SAMPLES: "too few independent samples or events were seen for an error bar; use more sweeps or chains, "
    f"and at least {_FEWEST_APART} chains where the ground state is not known",
    Flag.STUCK: "no spin was seen to flip, so there is no error bar; use more sweeps or a higher temperature",
    Flag.LOW_PRECISION: "it is beyond the range of its floats; use other units, or switch on jax_enable_x64",
}
UNSETTLED = Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE
_READ_APART = ("scalars", "swapped", "imbalances", "hubs")
_EVEN = ("energy", "abs_magnetization", "staggered_magnetization")
_DRIFTING = ("energy", "overlap_squared")
_SIGNED = ("magnetization", "susceptibility", "overlap")


@struct
class Circumstances:
    """What is known of a run apart from its measurements. A model adds what only it can know.

    Attributes:
        points: Its parameters, as ladders.
        is_known: For each point, whether a cold start is the ground state, with no rival but its own images.
        strength: For each point, a temperature above which any start is soon forgotten.
        symmetric: Whether a point has no field, so that the order may point anywhere, of shape (points, 1).
        hot: Whether all chains started at random.
        is_cold: Whether they had the default start.
        behaviours: Those of the user's observables.
        clamping: That of the clamps, or None.
    """

    points: Point
    is_known: Any
    strength: Any
    symmetric: Any
    hot: Any
    is_cold: Any
    n_warmup: Any
    n_sweeps: Any
    behaviours: PyTree
    clamping: Clamping | None

    @property
    def is_balanced(self) -> Any:
        """Whether the magnetization is known to average to 0."""
        return self.symmetric

    @property
    def may_face_away(self) -> Any:
        """Whether chains may be trapped though the ground state is known."""
        return self.hot

    @property
    def is_athermal(self) -> Any:
        """Whether all allowed states have one energy, so that a constant energy has missed nothing."""
        return np.False_

    def own_flags(self, blueprint: Blueprint, summary: Summary, scalars: Estimates, response_errors: Estimates) -> Any:
        """Further flags for every observable. The arguments are as in `review`."""
        return np.uint32(0)

    def advise(self, blueprint: Blueprint, summary: Summary) -> dict[Flag, str]:
        """What to say of each flag, on the host."""
        return ADVICE


def kinds(blueprint: Blueprint, observable: Staged | None) -> dict[str, PyTree]:
    """For `Job.kinds`."""
    found: dict[str, PyTree] = {"scalars": "analytic", "own": {}}
    if blueprint.correlated:
        found |= {"correlation": "analytic", "waves": "analytic"}
    if blueprint.tempered:
        found["swapped"] = "indicator"
    if observable is not None:
        # Where values are discrete, even a polynomial, such as 1 - s_i s_j, can stay at 0 by missing an event.
        own = kinds_like_output(observable)
        found["own"] = jax.tree.map(lambda kind: "other" if kind == "analytic" else kind, own)
    return found


def is_symmetric(system: System, points: Point, clamps: Clamps | None) -> Any:
    """Whether no field and no clamp gives the order a direction, of shape (points, 1)."""
    is_unbiased = points.field[:, None] == 0
    if isinstance(system, Graph):
        is_unbiased = is_unbiased & (system.fields == 0).all()
    return is_unbiased if clamps is None else is_unbiased & ~clamps.mask.any()


def must_settle(blueprint: Blueprint, scalars: Estimates, symmetric: Any) -> list[Estimate]:
    """Estimates that carry the flags which concern every observable."""
    thermal = [blueprint.thermal(name) for name in _EVEN]
    even = [scalars[name] for name in thermal if name in scalars]
    signed = keep_flags(scalars[blueprint.thermal("magnetization")], flag_if(~symmetric, UNSETTLED))
    if not blueprint.is_quenched:
        return [*even, signed]
    drifting = [keep_flags(scalars[name], Flag.NOT_EQUILIBRATED) for name in _DRIFTING if name in scalars]
    return [*even, signed, *drifting]


def must_be_precise(blueprint: Blueprint, scalars: Estimates) -> Estimate:
    return keep_flags(scalars["energy"], ~UNSETTLED) if blueprint.is_quenched else scalars["energy"]


def review(
    blueprint: Blueprint, summary: Summary, circumstances: Circumstances, response_errors: Estimates
) -> tuple[Estimates, Estimates]:
    """The estimates with their flags shared out: the scalars by name, and the other observables.

    `response_errors` are those of the specific heat and the susceptibilities, by the scalar that each comes from.
    """
    symmetric = circumstances.symmetric
    others = {name: each for name, each in summary.estimates.items() if name not in _READ_APART}
    scalars = blueprint.by_name(bounded(summary.estimates["scalars"]))
    if blueprint.is_quenched:
        scalars = _allow_for_disorder(blueprint, summary, scalars)
        others = keep_flags(others, ~UNSETTLED)

    settling_flags = [each.flag_bits for each in must_settle(blueprint, scalars, symmetric)]
    unsettled = functools.reduce(operator.or_, settling_flags) & np.uint32(UNSETTLED)
    found = blueprint.by_name(Fluctuations.of(summary.grid.counts, summary.tallies["scalars"]))
    # M is no witness: it also varies between lattices that are frozen with different signs.
    has_moved = found["energy"].has_changed | found["abs_magnetization"].has_changed
    shared = unsettled | stuck_flag(varied=has_moved)

    rare = {
        name: flag_if((each.are_few | each.is_constant) & has_moved, Flag.FEW_SAMPLES) for name, each in found.items()
    }
    rare["energy"] &= flag_if(~circumstances.is_athermal, Flag.FEW_SAMPLES)
    if blueprint.is_quenched:
        scalars |= {name: with_flags(scalars[name], rare[name]) for name in scalars if name.endswith("_gap")}
        shared |= flag_if(summary.grid.n_chains < ENOUGH_CHAINS, Flag.FEW_SAMPLES)
    else:
        scalars = {name: with_flags(scalars[name], rare[name]) for name in scalars}
        heat_error = blueprint.n_sites * response_errors["energy"]
        may_miss = blind_spots.may_miss_excitations(heat_error, summary.grid.counts.sum())
        is_cool = circumstances.points.temperature < circumstances.strength[:, None]
        shared |= flag_if(found["energy"].are_few | (may_miss & is_cool & has_moved), Flag.FEW_SAMPLES)
        shared |= _flag_short_warmup(scalars, summary.grid, circumstances)
        shared |= _flag_traps(found, summary.grid.n_chains, circumstances)
        shared |= circumstances.own_flags(blueprint, summary, scalars, response_errors)

    for name in ("magnetization", "overlap"):
        if name in scalars:
            scalars[name] = _flag_if_one_sided(scalars[name], circumstances.is_balanced)
    keeps_sign = symmetric & (scalars["magnetization"].flag_bits & np.uint32(UNSETTLED) != 0)
    review_own = functools.partial(_review_own, summary.grid.counts, circumstances.is_balanced, keeps_sign)
    own = others["own"], summary.tallies["own"], circumstances.behaviours
    others["own"] = jax.tree.map(review_own, *own, is_leaf=is_estimate)
    flagged = with_flags((scalars, others), shared)
    if circumstances.clamping is None:
        return flagged
    return keep_flags(flagged, flag_if(~circumstances.clamping.is_total, ~Flag(0)) | np.uint32(Flag.NON_FINITE))


def worth_a_warning(estimates: Estimates, symmetric: Any) -> Estimates:
    """The estimates, without the flags that come of keeping one sign in zero field, or of a vanishing response."""
    signed = {name: estimates[name] for name in _SIGNED if name in estimates}
    own = {name: each for name, each in estimates.items() if name not in NAMES}
    is_settled = estimates["energy"].flag_bits & np.uint32(Flag.NOT_EQUILIBRATED) == 0
    quiet = keep_flags(signed, flag_if(~symmetric, ~Flag(0)))
    quiet |= keep_flags(own, ~flag_if(symmetric & is_settled, Flag.NOT_EQUILIBRATED))
    quiet["specific_heat"] = keep_flags(estimates["specific_heat"], ~Flag.LOW_PRECISION)
    return estimates | quiet


def _flag_short_warmup(scalars: Estimates, grid: Grid, circumstances: Circumstances) -> Any:
    """Chains that start apart drift in different ways, which the driver's test for a common drift can miss."""
    xp = namespace(grid, circumstances)
    n_sweeps, n_warmup = (xp.asarray(n, grid.counts.dtype) for n in (circumstances.n_sweeps, circumstances.n_warmup))
    lengths = grid.counts.sum(), grid.n_chains * n_sweeps, n_warmup
    outlasts = [blind_spots.outlasts_warmup(scalars[name], *lengths) for name in _EVEN if name in scalars]
    are_apart = circumstances.is_cold & ~circumstances.is_known[:, None]
    return flag_if(are_apart & functools.reduce(operator.or_, outlasts), Flag.NOT_EQUILIBRATED)


def _flag_traps(found: dict[str, Fluctuations], n_chains: Any, circumstances: Circumstances) -> Any:
    """One stray chain may be the only one that found the true phase, and a few chains may all have missed it."""
    symmetric = circumstances.symmetric
    is_known = circumstances.is_known[:, None]
    strays = [found[name].has_stray for name in _EVEN if name in found]
    has_stray = functools.reduce(operator.or_, strays, found["magnetization"].has_stray & ~symmetric)
    has_barriers = circumstances.points.temperature.max(1) <= circumstances.strength
    may_be_trapped = (~is_known | circumstances.may_face_away) & has_barriers[:, None]
    disagree = flag_if(has_stray & ~(is_known & symmetric), Flag.CHAINS_DISAGREE)
    return disagree | flag_if(may_be_trapped & (n_chains < _FEWEST_APART), Flag.FEW_SAMPLES)


def _review_own(
    counts: Any, is_balanced: Any, keeps_sign: Any, estimate: Estimate, tally: Tally, behaviour: Behaviour
) -> Estimate:
    """A user's observable may have missed an event, or depend on a sign that the lattices keep."""
    xp = namespace(estimate, tally, behaviour)
    span, is_even, is_odd, is_held = (each[None, None] for each in behaviour)
    found = Fluctuations.of(counts, tally)
    is_unseen = found.is_constant & (span > 0)
    has_error = estimate.flag_bits & np.uint32(Flag.FEW_SAMPLES) != 0
    error = xp.where(is_unseen & ~has_error, UNSEEN * span / counts.sum(), estimate.error)
    estimate = dataclasses.replace(estimate, error=error.astype(estimate.error.dtype))
    estimate = _flag_if_one_sided(estimate, align(is_balanced, error) & is_odd)
    one_sided = flag_if(align(keeps_sign, error) & ~is_even, Flag.NOT_EQUILIBRATED)
    estimate = with_flags(estimate, one_sided | flag_if(is_unseen | found.are_few, Flag.FEW_SAMPLES))
    return _as_given(estimate, is_held, found.is_constant)


def _as_given(estimate: Estimate, is_held: Any, is_constant: Any) -> Estimate:
    """What depends on clamped sites alone is not sampled, and so can miss nothing."""
    xp = namespace(estimate, is_held)
    rounding = abs(estimate.value) * float(np.finfo(estimate.value.dtype).eps) / 2
    error = xp.where(is_held & is_constant, rounding, estimate.error)
    flag_bits = xp.where(is_held, estimate.flag_bits & np.uint32(Flag.NON_FINITE), estimate.flag_bits)
    return dataclasses.replace(estimate, error=error, flag_bits=flag_bits)


def keep_flags(estimates: PyTree, flags: Any) -> PyTree:
    """Clear all but `flags`, which line up with the leading axes."""
    bits = namespace(flags).asarray(flags, np.uint32)

    def clear(estimate: Estimate) -> Estimate:
        return dataclasses.replace(estimate, flag_bits=estimate.flag_bits & align(bits, estimate.flag_bits))

    return jax.tree.map(clear, estimates, is_leaf=is_estimate)


def bounded(estimate: Estimate) -> Estimate:
    """A sum over sites has no heavy tail: where a few samples dominate, the excitations were too rare."""
    rare = estimate.flag_bits & np.uint32(Flag.HEAVY_TAIL) != 0
    return with_flags(keep_flags(estimate, ~Flag.HEAVY_TAIL), flag_if(rare, Flag.FEW_SAMPLES))


def _flag_if_one_sided(estimate: Estimate, averages_to_zero: Any) -> Estimate:
    is_one_sided = averages_to_zero & (abs(estimate.value) > SIGNIFICANT_ERRORS * estimate.error)
    return with_flags(estimate, flag_if(is_one_sided, Flag.NOT_EQUILIBRATED))


def _allow_for_disorder(blueprint: Blueprint, summary: Summary, scalars: Estimates) -> Estimates:
    """The scalars, of which all but the gaps may differ between chains, but must not drift."""
    drifts = blueprint.by_name(keep_flags(_without_comparing_chains(summary), Flag.NOT_EQUILIBRATED))
    averages = [name for name in scalars if not name.endswith("_gap")]
    return scalars | {
        name: with_flags(keep_flags(scalars[name], ~UNSETTLED), drifts[name].flag_bits) for name in averages
    }


def _without_comparing_chains(summary: Summary) -> Estimate:
    """The scalars, judged only on whether they drift in time."""
    xp = namespace(summary)
    tally = summary.tallies["scalars"]
    grid = dataclasses.replace(summary.grid, short_warmup=xp.asarray(False))
    no_memory = Memory(*(xp.zeros_like(tally.reference) for _ in dataclasses.fields(Memory)))
    return estimate_mean(grid, tally, no_memory)

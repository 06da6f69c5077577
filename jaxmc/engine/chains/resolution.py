"""The rules for what the floats of a chain cannot resolve. Every array has a leading axis of points."""

from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import PyTree, align, namespace
from jaxmc.engine.chains.rounds import Surveyed
from jaxmc.engine.chains.tuning import Steps
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.rounding import spacing, staircase_bias

_FEWEST_ULPS_IN_STEP = 32
_RUNAWAY_GROWTH = 2.0**12
_RUNAWAY_EXCESS = 0.05


def flag_lost_steps(estimates: PyTree, surveyed: Surveyed, steps: Steps) -> PyTree:
    """Flags a run in which most chains round away the steps of some coordinate."""
    xp = namespace(surveyed, steps)
    positions = jax.tree.leaves(surveyed.positions)
    each_step = jax.tree.leaves(steps.each_coordinate())

    def is_lost(position: jax.Array, step: jax.Array) -> jax.Array:
        too_short = align(step, position) < _FEWEST_ULPS_IN_STEP * spacing(position).astype(step.dtype)
        in_most_chains = 2 * too_short.sum(-1) > position.shape[-1]
        return in_most_chains.reshape(len(position), -1).any(1)

    lost = xp.stack(list(map(is_lost, positions, each_step))).any(0)
    return with_flags(estimates, flag_if(lost, Flag.LOW_PRECISION))


def flag_coarse_density(estimates: PyTree, surveyed: Surveyed) -> PyTree:
    """Flags each estimate whose error is less than the bias from rounding a large log-density."""
    if surveyed.log_densities is None:
        return estimates
    xp = namespace(surveyed)
    ulps = spacing(surveyed.log_densities)
    bias = staircase_bias(xp.where(xp.isfinite(ulps), ulps, 0).mean(-1))

    def flag(estimate: Estimate) -> Estimate:
        in_errors = align(bias, estimate.ess).astype(estimate.ess.dtype) * estimate.ess**0.5
        return with_flags(estimate, flag_if(in_errors > 1, Flag.LOW_PRECISION))

    return jax.tree.map(flag, estimates, is_leaf=is_estimate)


def flag_runaway(estimates: PyTree, given: Steps, tuned: Steps, excess_acceptance: Any) -> PyTree:
    """Flags a step with no known bound that grew without bringing the acceptance down: positions lose their digits."""
    is_unbounded = tuned.largest == np.inf
    ran_away = is_unbounded & (tuned.size > _RUNAWAY_GROWTH * given.size) & (excess_acceptance > _RUNAWAY_EXCESS)
    return with_flags(estimates, flag_if(ran_away, Flag.LOW_PRECISION))

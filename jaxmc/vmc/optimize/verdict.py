"""Compares the end of an optimisation with the rest of it."""

from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import PyTree, namespace
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.vmc.optimize.descent import Trace

# So many errors that the luckiest of hundreds of iterations does not reach them.
_CLEARLY = 4
_ROUNDING_ULPS = 32
# A variance has no error bar.
_CLEARLY_MORE_VARIANCE = 2

_KEPT = "best_params holds the best parameters seen"
_UNCONVERGED = "the iterations ran out before it was within its noise; allow more, if the energy is not yet low enough"
_WORSE = {
    "improper": "psi stopped being a proper trial function; give it a fixed factor that decays, and keep it smooth",
    "own optimizer": "lower the optimizer's learning rate, or leave the optimizer out to use the default",
    "noise": "the steps were too noisy; use more walkers, or natural_gradient with more damping or less max_change",
}


def is_worse_than(trace: Trace, after: Estimate, variance: Any, objective: str) -> Any:
    """For each iteration, whether a result with this energy and variance is clearly worse."""
    before = trace.energy
    xp = namespace(trace, after)
    rounding = _ROUNDING_ULPS * float(np.finfo(after.value.dtype).eps) * xp.abs(after.value)
    is_higher = after.value - before.value > _CLEARLY * xp.hypot(after.error, before.error) + rounding
    if objective == "energy":
        return is_higher
    return is_higher & ~(variance <= _CLEARLY_MORE_VARIANCE * trace.variance)


def best_seen(trace: Trace, params: PyTree, is_worse: Any, objective: str) -> PyTree:
    """`params`, or else those of the best iteration that clearly beat them."""
    xp = namespace(trace, is_worse)
    at_most = trace.energy.value + _CLEARLY * trace.energy.error if objective == "energy" else trace.variance
    best = xp.argmin(xp.where(is_worse, at_most, np.inf))
    return jax.tree.map(lambda history, last: xp.where(is_worse.any(), history[best], last), trace.params, params)


def advice_for(energy: Estimate, *, is_default: bool) -> dict[Flag, str]:
    is_improper = np.asarray(energy.flag_bits) & np.uint32(Flag.IMPROPER_TRIAL)
    cause = "improper" if is_improper else "noise" if is_default else "own optimizer"
    worse = f"the optimisation ended above where it began: {_WORSE[cause]}; {_KEPT}"
    return {Flag.TOLERANCE_NOT_REACHED: _UNCONVERGED, Flag.WORSE_THAN_START: worse}

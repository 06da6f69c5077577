"""The rule for an event that no sample has shown: its probability is small, but not known to be 0."""

import dataclasses
from typing import Any

from jaxmc._core.jaxprs.kinds import Kind
from jaxmc._core.tree import constant, namespace
from jaxmc.stats.estimate import Estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if

# An event unseen in n tries has a probability below 3 / n at 95%, which is 1.96 of these errors.
UNSEEN = 1.53


def doubt_unseen(estimate: Estimate, kind: Kind, never_varied: Any, count: Any) -> Estimate:
    """The mean of `count` samples, with an error and a flag where they may all have missed something."""
    if kind == "analytic":
        return estimate
    xp = namespace(estimate, never_varied, count)
    unseen = never_varied & ((constant(estimate.value) == 0) | (kind == "indicator"))
    error = xp.where(unseen, xp.maximum(UNSEEN / count, estimate.error), estimate.error)
    return with_flags(dataclasses.replace(estimate, error=error), flag_if(unseen, Flag.FEW_SAMPLES))

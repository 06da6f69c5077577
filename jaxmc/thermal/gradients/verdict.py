"""The flags of a gradient. Its estimates have the shape (points, rungs, elements)."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmc._core.tree import PyTree, is_traced, namespace
from jaxmc.stats.estimate import Estimate, warn_if_flagged
from jaxmc.stats.flags import Flag
from jaxmc.thermal.blueprint import Blueprint
from jaxmc.thermal.gradients.numbers import FIELDS
from jaxmc.thermal.verdict import ADVICE, UNSETTLED, bounded, keep_flags

_KEPT_SIGN = dict.fromkeys(
    UNSETTLED,
    "the lattices keep the direction of their order, which a field would turn, so this is the slope on one side of a "
    "zero field at best; use wolff or tempering",
)


def of_own_samples(blueprint: Blueprint, estimate: Estimate) -> Estimate:
    """With the driver's flags that apply. Quenched chains are meant to disagree, and a run knows if it is stuck."""
    return keep_flags(bounded(estimate), ~(Flag.STUCK | UNSETTLED if blueprint.is_quenched else Flag.STUCK))


def inherited(estimates: PyTree, name: str) -> Any:
    """The flags of the run that concern a derivative by that number."""
    flag_bits = estimates["energy"].flag_bits & np.uint32(~Flag.TOLERANCE_NOT_REACHED)
    return flag_bits | (estimates["magnetization"].flag_bits & np.uint32(UNSETTLED if name in FIELDS else 0))


def nan_if_void(estimates: PyTree) -> Any:
    """1 at each point, unless its traced numbers were bad."""
    energy = estimates["energy"].value
    xp = namespace(energy) if is_traced(energy) else np
    return xp.where(xp.isnan(energy), np.nan, 1).astype(energy.dtype)


def warn_of_noise(blueprint: Blueprint, gradient: dict[str, Estimate]) -> None:
    if not is_traced(gradient):
        warn_if_flagged({name: of_own_samples(blueprint, each) for name, each in gradient.items()}, "gradient", ADVICE)


def warn_of_kept_signs(estimates: PyTree, names: Iterable[str]) -> None:
    """The run itself is silent about them."""
    if is_traced(estimates):
        return
    energy = estimates["energy"]
    further = {name: np.asarray(inherited(estimates, name)) & ~np.asarray(energy.flag_bits) for name in names}
    flagged = {name: dataclasses.replace(energy, flag_bits=flag_bits) for name, flag_bits in further.items()}
    warn_if_flagged(flagged, "gradient", _KEPT_SIGN)

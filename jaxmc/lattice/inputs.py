"""Checks a model, and the values that it is given."""

from typing import Any

import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import is_traced
from jaxmc.lattice import trials
from jaxmc.lattice.built_in import Ferromagnet
from jaxmc.lattice.model import Model
from jaxmc.lattice.rules import Rules


def examine(model: Model, rules: Rules, update: str) -> trials.Trial:
    """Refuses a model that `update` would sample wrongly. One with traced numbers cannot be checked."""
    if update == "wolff" and model.reflect is None:
        raise ValueError("update is 'wolff', but the model has no reflect; give it one, or use 'metropolis'")
    trial = trials.try_model(rules)
    if is_traced(trial):
        return trial
    if update == "over-relaxation":
        trials.check_unit_vectors(trial)
    if not isinstance(model, Ferromagnet):
        trials.check_bonds(trial)
        trials.check_proposal(rules, trial)
        if update == "wolff":
            trials.check_mirror(trial)
    return trial


def domain_of(model: Model, rules: Rules) -> checks.Domain:
    """The values that a site may hold, as far as that is known."""
    if isinstance(model, Ferromagnet) and model.domain is not None:
        return model.domain
    dtype = rules.start.dtype
    if dtype.kind == "f":
        return checks.FINITE

    def survives(values: Any) -> Any:
        with np.errstate(invalid="ignore"):
            return values.astype(dtype) == values

    return checks.Domain(survives, f"values of type {dtype}, as the model's start is")

"""The rule for `rtol` and `atol`."""

from typing import Any

import jax

from jaxmc._core.tree import PyTree, constant, namespace, struct
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if


@struct
class Tolerance:
    """Asks for a standard error within ``atol + rtol * abs(value)``."""

    rtol: Any
    atol: Any

    def is_met(self, estimate: Estimate) -> jax.Array:
        """For each element."""
        xp = namespace(self, estimate)
        rtol = xp.asarray(self.rtol, estimate.error.dtype)
        atol = xp.asarray(self.atol, estimate.error.dtype)
        return estimate.error <= atol + rtol * abs(constant(estimate.value))

    def flag(self, estimates: PyTree) -> PyTree:
        """The estimates, flagged where they miss it."""

        def flag_one(estimate: Estimate) -> Estimate:
            return with_flags(estimate, flag_if(~self.is_met(estimate), Flag.TOLERANCE_NOT_REACHED))

        return jax.tree.map(flag_one, estimates, is_leaf=is_estimate)

"""The estimate of an integral, with the counts behind it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc._core.points import Points
from jaxmc._core.tree import PyTree, is_traced, namespace, struct
from jaxmc.stats.estimate import Estimate, is_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag


@struct
class Integral(Estimate):
    """An `Estimate` that also counts its points. The counts are floats, because they can pass 2^32.

    Attributes:
        n_points: The points that were averaged, after any rounding of `n` or early stop.
        n_non_finite: Those at which the function was NaN or infinite.

    >>> result = mc.integrate(jax.random.key(0), lambda x: x[0] ** 2, [(0, 3)], n=4096)
    >>> int(result.n_points), int(result.n_non_finite)
    (4096, 0)
    """

    n_points: Any = 0
    n_non_finite: Any = 0

    __repr__ = Estimate.__str__

    def _points(self) -> Points:
        return Points(self.shape, {"estimate": self, "n_points": self.n_points, "n_non_finite": self.n_non_finite})


def make_integral(estimate: Estimate, n_points: Any, n_bad: Any) -> Integral:
    def like_value(count: Any) -> Any:
        return namespace(estimate, count).full(estimate.value.shape, count, estimate.value.dtype)

    fields = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
    return Integral(**fields, n_points=like_value(n_points), n_non_finite=like_value(n_bad))


def raise_error(result: Integral, floor: Any) -> Integral:
    return dataclasses.replace(result, error=namespace(result, floor).fmax(result.error, floor))


def warn_about(integrals: PyTree, heavy_tail: str | None = None) -> None:
    """Warn of each flag with advice that suits integration."""
    leaves = jax.tree.leaves(integrals, is_leaf=is_estimate)
    if is_traced([leaf.flag_bits for leaf in leaves]):
        return
    advice = {
        Flag.FEW_SAMPLES: "too few points, or none, fell where the function varies; raise n or use importance sampling",
        Flag.TOLERANCE_NOT_REACHED: "the error was still too large after n points; raise n or loosen rtol and atol",
        Flag.LOW_PRECISION: (
            "the floats are too coarse for the bounds, the sampler's spread, the log-density or the result; "
            "measure each from a nearer origin, in a fitting unit, or switch on jax_enable_x64"
        ),
    }
    if heavy_tail:
        advice[Flag.HEAVY_TAIL] = heavy_tail
    if n_bad := max(np.max(leaf.n_non_finite) for leaf in leaves):
        counts = f"{n_bad:,.0f} of {np.max(leaves[0].n_points):,.0f}"
        advice[Flag.NON_FINITE] = f"{counts} values were NaN or infinite; check the function where it is singular"
    warn_if_flagged(integrals, advice=advice)

"""What the result of every chain job offers: the same few fields, `derive`, and a short printed table."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.points import Tabular
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, as_inexact, holds_numbers, shapes_of, struct, take
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import is_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag
from jaxmc.stats.table import tabulate

_ADVICE = {
    Flag.NON_FINITE: "it is NaN or infinite; a derived quantity has no variance, and that of values beyond 1e-19 or "
    "1e19 needs other units"
}


@struct
class Readout:
    """What a result keeps so that `derive` can work.

    Attributes:
        influences: Those of the job's own observables, with a leading axis of points.
        present: A pytree whose ``present(means, variances)`` turns that pair into one with the structure and the
            shapes of the result's `estimates`. The variance of a quantity that is itself derived is NaN.
    """

    influences: Influences
    present: Any


def first_point(means: PyTree, variances: PyTree) -> tuple[PyTree, PyTree]:
    return take((means, variances), 0)


def every_point(means: PyTree, variances: PyTree) -> tuple[PyTree, PyTree]:
    return means, variances


class ChainResult(Tabular):
    """A subclass is a `struct` with `estimates`, `state`, `n_warmup`, `n_steps`, `_readout` and `_points`."""

    def __init_subclass__(cls) -> None:
        # A dataclass writes its own repr unless the class itself has one.
        cls.__repr__ = ChainResult.__repr__  # type: ignore[method-assign]

    def derive(self: Any, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
        """Estimates of ``function(means, variances)``, whose errors include the correlations between its inputs.

        Both arguments have the structure and the shapes of `estimates`. A variance is that of single measurements,
        so a quantity that is itself derived, such as a specific heat, has NaN for one.
        """
        checks.function("function", function, "lambda mean, variance: variance / mean**2")

        def in_floats(means: PyTree, variances: PyTree) -> PyTree:
            return jax.tree.map(as_inexact, function(means, variances))

        shapes = shapes_of(jax.eval_shape(_values, self.estimates))  # Those from the host may be float64.
        derived = derive_silently(self._readout, self.estimates, stage(in_floats, shapes, shapes))
        warn_if_flagged(derived, advice=_ADVICE)
        return derived

    def _rows(self: Any) -> PyTree:
        """The estimates and numbers to print, by name."""
        return self.estimates

    def _headline(self: Any) -> str:
        return f"{int(np.max(self.n_steps)):,} steps after {int(np.max(self.n_warmup)):,} of warm-up"

    def __repr__(self: Any) -> str:
        package = type(self).__module__.split(".")[1]
        title = f"{package}.{type(self).__name__}"
        # JAX also builds results whose leaves are tracers, shapes or axes.
        if not holds_numbers(self.estimates):
            return f"{title}(traced)"
        return f"{title}: {self._headline()}\n{tabulate(self._rows())}"


def _values(estimates: PyTree) -> PyTree:
    return jax.tree.map(lambda estimate: estimate.value, estimates, is_leaf=is_estimate)


@jax.jit
def derive_silently(readout: Readout, estimates: PyTree, function: Staged) -> PyTree:
    presented = readout.influences.through(readout.present)
    # The means are those that the result shows, to the last bit.
    presented = dataclasses.replace(presented, values=(_values(estimates), presented.values[1]))
    return presented.derive(function, estimates)

"""The result of running a kernel."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmc._core.points import Points, named, side_by_side
from jaxmc._core.tree import PyTree, struct
from jaxmc.engine.chains.posterior import SampledResult
from jaxmc.engine.chains.result import Readout


@struct
class Run(SampledResult):
    """The result of `run`. From `scan`, every array has a leading axis of parameter sets.

    Attributes:
        estimates: An `Estimate` in place of each array that `observe` returns.
        acceptance: The fraction of proposals accepted after warm-up; NaN if the kernel does not say.
        state: Every chain's last state. Pass it as `positions`, with a new key, to continue.
        samples: With `thin`, the kept positions, of shape (chains, kept, ...).
        n_warmup: The warm-up steps taken.
        n_steps: The measured steps taken.

    >>> kernel = mc.mcmc.random_walk(lambda x: -(x**2) / 2)
    >>> run = mc.mcmc.run(jax.random.key(0), kernel, jnp.zeros(256), n_steps=400, n_warmup=200)
    >>> variance = run.derive(lambda mean, variance: variance)
    >>> round(float(variance.value), 1), round(float(run.acceptance), 1)
    (1.0, 0.5)
    """

    estimates: PyTree
    acceptance: jax.Array
    state: Any
    samples: PyTree
    n_warmup: Any
    n_steps: Any
    _readout: Readout
    _params: PyTree = None
    _observed: PyTree = None

    def _series(self) -> Mapping[str, PyTree]:
        return {"x": self.samples, "observed": self._observed}

    def _rows(self) -> PyTree:
        return {"": self.estimates, "acceptance": self.acceptance}

    def _labels(self) -> Mapping[str, Any]:
        return named(self._params, "params")

    def _points(self) -> Points:
        fields = side_by_side(self._labels(), named(self.estimates, "estimate"), {"acceptance": self.acceptance})
        return Points(np.shape(self.acceptance), fields)

"""The result of running a kernel."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxmc._core.points import Points, named, side_by_side
from jaxmc._core.tree import PyTree, path_name, struct
from jaxmc.engine.chains.result import ChainResult, Readout


@struct
class Run(ChainResult):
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

    def to_arviz(self) -> Any:
        """The kept samples as the posterior of an ArviZ object; an array of positions is named "x".

        After `scan`, the parameter sets are the first dimension after the chain and the draw.
        """
        if self.samples is None:
            raise ValueError("this run kept no samples; pass thin=1, or more, to mcmc.run")
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ; run `pip install arviz`") from None
        leading = np.ndim(self.acceptance)
        posterior = {
            path_name(path) or "x": np.moveaxis(np.asarray(leaf), (leading, leading + 1), (0, 1))
            for path, leaf in jax.tree.leaves_with_path(self.samples)
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def _rows(self) -> PyTree:
        return {"": self.estimates, "acceptance": self.acceptance}

    def _labels(self) -> Mapping[str, Any]:
        return named(self._params, "params")

    def _points(self) -> Points:
        fields = side_by_side(self._labels(), named(self.estimates, "estimate"), {"acceptance": self.acceptance})
        return Points(np.shape(self.acceptance), fields)

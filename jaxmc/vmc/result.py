"""The result of a variational run."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.points import Points, named, side_by_side
from jaxmc._core.tree import PyTree, align, is_traced, static, struct
from jaxmc.engine.chains.posterior import SampledResult
from jaxmc.engine.chains.result import Readout, every_point
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import Estimate
from jaxmc.vmc.walkers import Ensembles


@struct
class Ledger:
    """What a `Run` keeps beside its public fields.

    Every array starts with the run's own leading axes, so that ``jax.tree.map`` can pick one run out of a scan.
    `params` is None if they are too many for a table. `at_samples` has the local energy and the observables of each.
    """

    influences: Influences
    scales: jax.Array | None
    n_warmup: Any
    n_steps: Any
    has_observables: bool = static()
    params: PyTree = None
    at_samples: PyTree = None


@struct
class Run(SampledResult):
    """The result of `run`. From `scan`, every array has a leading axis of parameter sets.

    Attributes:
        energy: The variational energy.
        gradient: Its gradient: an `Estimate` in place of each array of the parameters.
        variance: The sample variance of the local energy. It has no error bar, which a cusp or a node makes infinite.
        estimates: An `Estimate` in place of each array that `observe` returns; without it, ``{"energy": energy}``.
        acceptance: The fraction of proposals accepted after warm-up.
        positions: Where the walkers ended.
        step_size: The step size after tuning, of a usual coordinate; see `scales`.
        samples: With `thin`, the kept positions, of shape (chains, kept, ...).

    >>> well = mc.vmc.system("linear-well")
    >>> run = mc.vmc.run(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> round(float(run.acceptance), 1), run.positions.shape, run.n_steps
    (0.5, (1024,), 200)
    """

    energy: Estimate
    gradient: PyTree
    variance: jax.Array
    estimates: PyTree
    acceptance: jax.Array
    positions: jax.Array
    step_size: jax.Array
    samples: jax.Array | None
    _ledger: Ledger = dataclasses.field(kw_only=True)

    @property
    def state(self) -> Any:
        """Pass it as `positions`, with a new key, to continue. In a `scan` each set goes on with its own walkers."""
        point_axes = np.ndim(self.acceptance)
        if not point_axes:
            return self.positions
        return Ensembles(self.positions, self.positions.ndim - point_axes - 1)

    @property
    def scales(self) -> jax.Array:
        """What multiplies `step_size` for each coordinate of a configuration."""
        scales = self._ledger.scales
        return jnp.ones_like(self.step_size) if scales is None else scales

    @property
    def n_warmup(self) -> Any:
        """The warm-up steps taken; of several runs, the most."""
        return _most(self._ledger.n_warmup)

    @property
    def n_steps(self) -> Any:
        """The measured steps taken; of several runs, the most."""
        return _most(self._ledger.n_steps)

    @property
    def _readout(self) -> Readout:
        return Readout(_batches_first(self._ledger.influences), jax.tree_util.Partial(every_point))

    def _rows(self) -> PyTree:
        observed = self.estimates if self._ledger.has_observables else None
        return {
            "energy": self.energy,
            "variance": self.variance,
            "acceptance": self.acceptance,
            "estimates": observed,
            "gradient": self.gradient,
        }

    def _series(self) -> Mapping[str, PyTree]:
        local_energy, observed = self._ledger.at_samples
        return {"x": self.samples, "energy": local_energy, "observed": observed}

    def _labels(self) -> Mapping[str, Any]:
        return named(self._ledger.params, "params")

    def _points(self) -> Points:
        gradient = None if self._ledger.params is None else self.gradient
        if isinstance(gradient, dict) and len(gradient) == 1:
            (gradient,) = gradient.values()  # As `jaxmc vmc` names its column.
        found = {"energy": self.energy, "gradient": gradient, "variance": self.variance, "acceptance": self.acceptance}
        observed = named(self.estimates, "estimate") if self._ledger.has_observables else {}
        return Points(self.energy.shape, side_by_side(self._labels(), found, observed))


def _most(steps: Any) -> Any:
    return jnp.max(steps) if is_traced(steps) else int(np.max(np.asarray(steps)))


def points_first(influences: Influences, n_points: int) -> Influences:
    """The driver's influences, as a `Ledger` keeps them."""
    counts = jnp.broadcast_to(influences.counts, (n_points, *influences.counts.shape))
    pulls = jax.tree.map(lambda pull: jnp.moveaxis(pull, 2, 0), influences.pulls)
    return Influences(counts, influences.values, pulls)


@jax.jit
def _batches_first(kept: Influences) -> Influences:
    """The inverse of `points_first`, for any number of leading axes."""
    point_axes = kept.counts.ndim - 2
    counts = kept.counts[(0,) * point_axes]
    # Runs that were stacked may differ in length, and a pull is a sum over samples.
    scale = counts.sum() / kept.counts.sum((-2, -1))

    def move(pull: jax.Array) -> jax.Array:
        scaled = pull * align(scale, pull).astype(pull.dtype)
        return jnp.moveaxis(scaled, (point_axes, point_axes + 1), (0, 1))

    return Influences(counts, kept.values, jax.tree.map(move, kept.pulls))

"""The natural gradient with momentum and a trust region, as an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxmc._core import checks
from jaxmc._core.tree import PyTree
from jaxmc.vmc.optimize import metric as metrics
from jaxmc.vmc.optimize.batch import Batch
from jaxmc.vmc.optimize.metric import Metric, normalised

# Up to so many parameters, it is quicker to form the derivatives than to pass through log psi again and again.
MOST_HELD = 256
# Of the way to the lowest point along the direction, which the same samples chose and so flatter.
_PART_OF_THE_WAY = 0.5
# The most that log psi may change at one sample, over `max_change`.
# A step that served one stray walker would raise new bumps just beyond it.
_MOST_AT_ONE = 4


class _State(NamedTuple):
    n_done: jax.Array
    direction: jax.Array


class _Settings(NamedTuple):
    learning_rate: Any
    momentum: Any
    damping: Any
    max_change: Any


def natural_gradient(
    learning_rate: Any = None, *, momentum: Any = 0.9, damping: Any = 1e-3, max_change: Any = 0.25
) -> optax.GradientTransformationExtraArgs:
    """The default optimiser of `optimize` and `optimize_step`, which supply the samples that it needs.

    Its direction is the change of the parameters whose change of log psi best fits the local energies at the
    samples. What the samples leave open is kept from the last direction, as in SPRING (arXiv 2401.10190).

    Args:
        learning_rate: Half the imaginary time of a step: a number or an optax schedule. By default each step takes
            it from the curvature of the objective, so that it suits any units.
        momentum: How much of the last direction is kept, from 0 up to 1.
        damping: The price of leaving that direction. Raise it if the steps are noisy.
        max_change: A step is shortened until it changes log psi by at most this standard deviation, and at no
            sample by more than four times that.

    >>> well = mc.vmc.system("linear-well")
    >>> problem = well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024)
    >>> best = mc.vmc.optimize(jax.random.key(0), *problem, optimizer=mc.vmc.natural_gradient(max_change=0.1))
    >>> round(float(best.params["k"]), 2)
    0.91
    """
    checks.positive("damping", damping)
    checks.positive("max_change", max_change)
    checks.require("momentum", momentum, lambda x: (x >= 0) & (x < 1), "a number from 0 up to 1, such as 0.9")
    if learning_rate is not None and not callable(learning_rate):
        checks.positive("learning_rate", learning_rate)

    def init(params: PyTree) -> _State:
        return _State(jnp.zeros((), np.int32), jnp.zeros_like(ravel_pytree(params)[0]))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if "batch" not in extra:
            raise TypeError("natural_gradient got no samples; use it through vmc.optimize or vmc.optimize_step")
        rate = learning_rate(state.n_done) if callable(learning_rate) else learning_rate
        step, direction = _step(
            updates, state.direction, extra["batch"], _Settings(rate, momentum, damping, max_change)
        )
        return step, _State(state.n_done + 1, direction)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _step(gradient: PyTree, last_direction: jax.Array, batch: Batch, settings: _Settings) -> tuple[PyTree, jax.Array]:
    """The step, and its direction."""
    params, unravel = ravel_pytree(batch.problem.params)
    # So that the damping does not freeze parameters that are large in the user's units.
    units = ravel_pytree(jax.tree.map(_unit_of, batch.problem.params))[0]
    metric = _metric(batch, params, units, unravel)
    slope = units * ravel_pytree(gradient)[0]
    kept = settings.momentum * last_direction / units
    direction = kept + metric.solve(settings.damping, slope - metric.back(metric.forward(kept)))

    way = normalised(direction)
    if settings.learning_rate is None:
        curvature = batch.curvature(unravel(units * way))
        length = jnp.where(slope @ way > 0, _PART_OF_THE_WAY * (slope @ way) / (2 * curvature), 0)
    else:
        length = settings.learning_rate * (direction @ way)
    at_worst = jnp.abs(metric.forward(way)).max() * batch.positions.shape[-1] ** 0.5
    longest = settings.max_change / jnp.maximum(metric.size_of(way, settings.damping), at_worst / _MOST_AT_ONE)
    return unravel(-jnp.minimum(length, longest) * units * way), units * direction


def _unit_of(leaf: jax.Array) -> jax.Array:
    return jnp.full_like(leaf, jnp.maximum(jnp.abs(leaf).mean(), 1))


def _metric(batch: Batch, params: jax.Array, units: jax.Array, unravel: Any) -> Metric:
    """For steps in those units."""
    if len(params) <= MOST_HELD:
        return metrics.of_scores(jax.tree.map(lambda score, unit: score * unit[None], batch.scores(), unravel(units)))
    return metrics.of_function(lambda step: batch.log_psi(unravel(params + units * step)), jnp.zeros_like(params))

"""Stochastic reconfiguration, as an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxmc._core import checks
from jaxmc._core.precision import full_precision
from jaxmc.vmc.optimize.metric import of_scores

# A step that changes log psi by less than this may turn back through noise alone.
_CLEAR_CHANGE = 0.05


class _State(NamedTuple):
    """`slope` is the last gradient along the last `step`, or 0 if that was small. `caution` shortens every step."""

    schedule: Any
    step: jax.Array
    slope: jax.Array
    caution: jax.Array


def stochastic_reconfiguration(
    learning_rate: Any = 0.1, *, damping: Any = 1e-4, max_change: Any = 0.25
) -> optax.GradientTransformationExtraArgs:
    """Descent that measures a step by how much it changes the wave function, not the parameters.

    The step is ``-learning_rate * (S + damping)^-1 gradient``, where S is the covariance of the derivatives of
    log psi. That is evolution in imaginary time by twice the learning rate, within the trial functions. `optimize`
    supplies the derivatives; in a loop of your own, give ``update`` the keyword ``log_derivatives``, which has the
    structure of the parameters and a leading axis of walkers.

    Args:
        learning_rate: A number or an optax schedule. Above the inverse of the excitation energies steps overshoot,
            and it is halved each time that one clearly does.
        damping: Added to the diagonal of S. Raise it for a network with many redundant parameters.
        max_change: A step is shortened until it changes log psi by at most this standard deviation.

    >>> optimizer = mc.vmc.stochastic_reconfiguration(0.1, damping=1e-9)
    >>> step, _ = jax.jit(optimizer.update)(1.0, optimizer.init(0.0), log_derivatives=jnp.array([-2.0, 2.0]))
    >>> round(float(step), 3)
    -0.025
    """
    checks.positive("damping", damping)
    checks.positive("max_change", max_change)
    if not callable(learning_rate):
        checks.positive("learning_rate", learning_rate)
    scaling = optax.scale_by_learning_rate(learning_rate)

    def init(params: Any) -> _State:
        flat = ravel_pytree(params)[0]
        return _State(scaling.init(params), jnp.zeros_like(flat), jnp.zeros((), flat.dtype), jnp.ones((), flat.dtype))

    @full_precision()
    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if "log_derivatives" not in extra:
            raise TypeError("log_derivatives is missing; use vmc.optimize, or pass the derivatives of log psi")
        gradient, unravel = ravel_pytree(updates)
        metric = of_scores(extra["log_derivatives"])
        step, schedule = scaling.update(metric.solve(damping, gradient), state.schedule)
        overshot = (state.slope < 0) & (gradient @ state.step > -0.7 * state.slope)
        caution = jnp.where(overshot, state.caution / 2, state.caution)
        step = caution * jnp.asarray(step)
        change = metric.size_of(step, damping)
        step = step * (max_change / jnp.maximum(change, max_change))
        slope = jnp.where(change > _CLEAR_CHANGE, gradient @ step, 0)
        return unravel(step), _State(schedule, step, slope, caution)

    return optax.GradientTransformationExtraArgs(init, update)

"""Stochastic reconfiguration, as an optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxmc._core import checks
from jaxmc._core.precision import full_precision
from jaxmc._core.tree import PyTree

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
        root = _root_of_covariance(extra["log_derivatives"])
        step, schedule = scaling.update(_solve(root, damping, gradient), state.schedule)
        overshot = (state.slope < 0) & (gradient @ state.step > -0.7 * state.slope)
        caution = jnp.where(overshot, state.caution / 2, state.caution)
        step = caution * jnp.asarray(step)
        variance_of_change = jnp.sum((root @ step) ** 2)
        change = jnp.sqrt(variance_of_change + damping * jnp.sum(step**2))
        step = step * (max_change / jnp.maximum(change, max_change))
        slope = jnp.where(change > _CLEAR_CHANGE, gradient @ step, 0)
        return unravel(step), _State(schedule, step, slope, caution)

    return optax.GradientTransformationExtraArgs(init, update)


def _root_of_covariance(log_derivatives: PyTree) -> jax.Array:
    """A real matrix R with S = R^T R."""
    rows = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(log_derivatives)], axis=1)
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    rows = (rows - rows.mean(0, keepdims=True)) / len(rows) ** 0.5
    return jnp.concatenate([rows.real, rows.imag]) if jnp.iscomplexobj(rows) else rows


def _solve(root: jax.Array, damping: Any, gradient: jax.Array) -> jax.Array:
    """(R^T R + damping)^-1 gradient, through whichever of R^T R and R R^T is smaller."""

    def damped_solve(rows: jax.Array, vector: jax.Array) -> jax.Array:
        square = jnp.matmul(rows, rows.T, precision="highest")
        # The second term keeps the matrix positive where rounding in its diagonal exceeds the damping.
        shift = damping + 16 * float(jnp.finfo(square.dtype).eps) * jnp.diag(square)
        return jnp.linalg.solve(square + jnp.diag(shift), vector)

    if root.shape[1] <= root.shape[0]:
        return damped_solve(root.T, gradient)
    return (gradient - root.T @ damped_solve(root, root @ gradient)) / damping

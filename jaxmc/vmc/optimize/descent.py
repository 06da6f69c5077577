"""One iteration of the optimiser, given what the walkers measured, and the rule that ends it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, select, shapes_of, struct
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.vmc.model import Model
from jaxmc.vmc.start import survey
from jaxmc.vmc.walk import Walked, is_rounding

_METRIC_WALKERS = 4096
_SHORTER_STEPS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 0)
_LARGEST_SWING = 3.0
# Walkers would run away from a density that is this much higher, in log, at this many times their spread.
_ESCAPE, _FAR = 10.0, 8.0


@struct
class Trace:
    """The course of an optimisation, along a leading axis of iterations. Under `jit`, unused ones hold NaN.

    Attributes:
        params: The parameters that each iteration measured.
        energy: Their unclipped energy. The walkers lag behind the parameters, so it is a guide and not a result.
        variance: The variance of the local energy.

    >>> mc.vmc.Trace(jnp.array([1.0, 0.9]), mc.Estimate(jnp.array([2.5, 2.48]), 0.01), jnp.ones(2)).energy[-1]
    2.480(10)
    """

    params: PyTree
    energy: Estimate
    variance: jax.Array


class Descent(NamedTuple):
    """All that passes from one iteration to the next. `recent` is a ring of gradients and their errors."""

    n_done: jax.Array
    converged: jax.Array
    params: PyTree
    optimizer_state: PyTree
    positions: jax.Array
    step_size: jax.Array
    recent: jax.Array
    trace: Trace


def begin(
    params: PyTree, optimizer_state: PyTree, positions: jax.Array, step_size: Any, n_iterations: int, n_average: int
) -> Descent:
    def unused(*shape: int) -> Any:
        return np.full((n_iterations, *shape), np.nan, default_float())

    energy = Estimate(unused(), unused(), unused(), unused(), np.zeros(n_iterations, np.uint32))
    trace = Trace(jax.tree.map(lambda leaf: unused(*leaf.shape), params), energy, unused())
    recent = np.full((n_average, 2, sum(leaf.size for leaf in jax.tree.leaves(params))), np.nan, default_float())
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, getattr(leaf, "dtype", None)), optimizer_state)
    size = jnp.asarray(step_size, default_float())
    return Descent(
        jnp.asarray(0, np.int32), jnp.asarray(False), params, state, positions, size, jnp.asarray(recent), trace
    )


def stage_update(optimizer: Any, model: Model, descent: Descent) -> Staged:
    """The optimiser's step as a staged function, so that a new optimiser of the same kind does not recompile."""
    update = optax.with_extra_args_support(optimizer).update
    scores = _log_derivatives.eval_shape(model, descent.positions)
    params, state = shapes_of((descent.params, descent.optimizer_state))
    return stage(lambda g, s, p, o: update(g, s, p, log_derivatives=o), params, state, params, scores)


@jax.jit
def advance(descent: Descent, walked: Walked, model: Model, update: Staged, target_acceptance: Any) -> Descent:
    run, model, n_done = walked.run, model.at(descent.params), descent.n_done
    structure: Any = jax.tree.structure(descent.params)
    gradient = structure.unflatten([each.value for each in run.gradient])
    step, state = update(gradient, descent.optimizer_state, descent.params, _log_derivatives(model, run.positions))
    # One bad iteration must not stay for ever in a momentum.
    is_finite = jnp.isfinite(ravel_pytree((gradient, step))[0]).all()
    moved = _take_step(model, step, run.positions)
    params, state = select(is_finite, (moved, state), (descent.params, descent.optimizer_state))
    measured = jnp.stack([ravel_pytree([getattr(g, field) for g in run.gradient])[0] for field in ("value", "error")])
    is_exact = is_rounding(jnp.sqrt(run.variance), walked.rounding)
    recent = descent.recent.at[n_done % len(descent.recent)].set(jnp.where(is_exact, 0, measured))
    energy = dataclasses.replace(run.energy, flag_bits=run.energy.flag_bits & np.uint32(Flag.NON_FINITE))
    trace = jax.tree.map(lambda a, b: a.at[n_done].set(b), descent.trace, Trace(descent.params, energy, run.variance))
    step_size = run.step_size
    if target_acceptance is not None:
        step_size = step_size * jnp.exp(run.acceptance.astype(step_size.dtype) - target_acceptance)
    converged = _is_within_noise(recent) & (run.acceptance > 0)
    return Descent(n_done + 1, converged, params, state, run.positions, step_size, recent, trace)


@jax.jit
def best_params(descent: Descent) -> PyTree:
    """After convergence, the mean over the iterations that showed it, which averages their noise away."""
    n_average = len(descent.recent)

    def average(history: jax.Array, last: jax.Array) -> jax.Array:
        window = history[descent.n_done - n_average + jnp.arange(n_average, dtype=np.int32)]
        return last + (window - last[None]).mean(0)

    return select(descent.converged, jax.tree.map(average, descent.trace.params, descent.params), descent.params)


@jax.jit
def _log_derivatives(model: Model, positions: jax.Array) -> PyTree:
    def at_walker(x: jax.Array) -> PyTree:
        real = jax.grad(lambda params: model.at(params).log_amplitude(x))(model.params)
        if not model.is_complex:
            return real
        return jax.tree.map(jax.lax.complex, real, jax.grad(lambda params: model.at(params).phase(x))(model.params))

    return jax.vmap(at_walker)(positions[:_METRIC_WALKERS])


def _take_step(model: Model, step: PyTree, positions: jax.Array) -> PyTree:
    """The new parameters. A step that leaves the trial function undefined, or growing outwards, is shortened."""
    near = survey(positions)
    centre = near.mean(-1, keepdims=True)
    far = centre + _FAR * (near - centre)

    def stepped(fraction: jax.Array) -> PyTree:
        return jax.tree.map(lambda value, change: value + fraction * change.astype(value.dtype), model.params, step)

    def judge(fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_density = each_walker(model.at(stepped(fraction)).log_density)
        here, there = jnp.split(log_density(jnp.concatenate([near, far], -1)), 2)
        return jnp.isfinite(here).mean() > 0.9, (there > jnp.nanmax(here) + _ESCAPE).any()

    fractions = jnp.array(_SHORTER_STEPS, positions.dtype)
    defined, escapes = jax.vmap(judge)(fractions)
    # The last fraction is 0: a function that already grew out there gives no reason to hold back.
    return stepped(jnp.where(defined & (~escapes | escapes[-1]), fractions, 0).max())


def _is_within_noise(recent: jax.Array) -> jax.Array:
    """Whether the mean of the recent gradients is within its error, and not merely because they swing about it."""
    gradients, variances = recent[:, 0], (recent[:, 1] ** 2).mean(0)
    # A parameter that only rescales psi has a gradient and an error of pure rounding.
    variances = jnp.maximum(variances, jnp.maximum(1e-12 * variances.max(), jnp.finfo(recent.dtype).tiny))
    of_mean = (len(recent) * gradients.mean(0) ** 2 / variances).mean()
    return (of_mean <= 1) & (((gradients**2).mean(0) / variances).mean() <= _LARGEST_SWING**2)

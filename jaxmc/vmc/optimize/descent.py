"""One iteration of the optimiser, given what the walkers measured, and the rule that ends it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.once import call_once
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, select, shapes_of, struct, take
from jaxmc.engine.chains.tuning import Steps
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.vmc.conclusion import Walked
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.start import N_SURVEYED, survey

_METRIC_WALKERS = 4096
_SHORTER_STEPS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 0)
_LARGEST_SWING = 3.0
_REFIT_EVERY = 16
# Walkers would run away from a density that is this much higher, in log...
_ESCAPE = 10.0
# ...at this many times their distance from their centre.
_FAR = 8.0


@struct
class Trace:
    """The history of an optimisation, along a leading axis of iterations. Under `jit`, unused ones hold NaN.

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

    n_done: Any
    converged: Any
    params: PyTree
    optimizer_state: PyTree
    positions: jax.Array
    step_size: jax.Array
    scales: jax.Array | None
    largest_step: jax.Array
    recent: jax.Array
    trace: Trace

    @property
    def steps(self) -> Steps:
        return Steps(self.step_size, self.scales, self.largest_step)

    def after(self, walked: Walked) -> "Descent":
        """With the walkers and the steps that a run left."""
        steps = walked.steps
        return self._replace(
            positions=walked.positions, step_size=steps.size, scales=steps.scales, largest_step=steps.largest
        )


def begin(
    params: PyTree, optimizer_state: PyTree, positions: jax.Array, steps: Steps, n_iterations: int, n_average: int
) -> Descent:
    def unused(*shape: int) -> Any:
        return np.full((n_iterations, *shape), np.nan, default_float())

    energy = Estimate(unused(), unused(), unused(), unused(), np.zeros(n_iterations, np.uint32))
    trace = Trace(jax.tree.map(lambda leaf: unused(*leaf.shape), params), energy, unused())
    steps = jax.tree.map(lambda leaf: jnp.asarray(leaf, default_float()), steps)
    n_params = sum(leaf.size for leaf in jax.tree.leaves(params))
    return Descent(
        n_done=jnp.asarray(np.int32(0)),
        converged=jnp.asarray(np.False_),
        params=params,
        optimizer_state=jax.tree.map(lambda leaf: jnp.asarray(leaf, getattr(leaf, "dtype", None)), optimizer_state),
        positions=positions,
        step_size=steps.size,
        scales=steps.scales,
        largest_step=steps.largest,
        recent=jnp.asarray(np.full((n_average, 2, n_params), np.nan, default_float())),
        trace=trace,
    )


def goes_on(descent: Descent) -> Any:
    return ~descent.converged & (descent.n_done < len(descent.trace.variance))


def must_refit(n_done: Any, steps: Steps) -> Any:
    """Whether the step is held at a bound that was fitted to an earlier trial function, which may have widened."""
    return (n_done % _REFIT_EVERY == 0) & (steps.size >= steps.largest)


def used_trace(descent: Descent) -> Trace:
    return take(jax.device_get(descent.trace), slice(int(descent.n_done)))


def stage_update(optimizer: Any, problem: Problem, descent: Descent) -> Staged:
    """The optimiser's step as a staged function, so that a new optimiser of the same kind does not recompile."""
    with_extra_arguments = optax.with_extra_args_support(optimizer)

    def update(gradient: PyTree, state: PyTree, params: PyTree, scores: PyTree) -> PyTree:
        return with_extra_arguments.update(gradient, state, params, log_derivatives=scores)

    params = shapes_of(descent.params)
    scores = _log_derivatives.eval_shape(problem, descent.positions)
    return stage(update, params, shapes_of(descent.optimizer_state), params, scores)


def advance(descent: Descent, walked: Walked, problem: Problem, update: Staged, target_acceptance: Any) -> Descent:
    n_densities = min(len(descent.positions), _METRIC_WALKERS) + 2 * N_SURVEYED * len(_SHORTER_STEPS)
    n_operations = n_densities * problem.count_operations(2) + update.operations
    return call_once(_advance, descent, walked, problem, update, target_acceptance, n_operations=n_operations)


def _advance(descent: Descent, walked: Walked, problem: Problem, update: Staged, target_acceptance: Any) -> Descent:
    params, optimizer_state = _step(descent, walked, problem.at(descent.params), update)
    recent = descent.recent.at[descent.n_done % len(descent.recent)].set(_gradient_and_error(walked))
    step_size = walked.steps.size
    if target_acceptance is not None:
        step_size = step_size * jnp.exp(walked.acceptance.astype(step_size.dtype) - target_acceptance)
    return Descent(
        n_done=descent.n_done + 1,
        converged=_is_within_noise(recent) & (walked.acceptance > 0),
        params=params,
        optimizer_state=optimizer_state,
        positions=walked.positions,
        step_size=jnp.minimum(step_size, descent.largest_step),
        scales=descent.scales,
        largest_step=descent.largest_step,
        recent=recent,
        trace=_extended_trace(descent, walked),
    )


def _step(descent: Descent, walked: Walked, problem: Problem, update: Staged) -> tuple[PyTree, PyTree]:
    """The next parameters, and the optimiser's state."""
    structure: Any = jax.tree.structure(descent.params)
    gradient = structure.unflatten([each.value for each in walked.derived])
    scores = _log_derivatives(problem, walked.positions)
    step, state = update(gradient, descent.optimizer_state, descent.params, scores)
    # One bad iteration must not stay for ever in a momentum.
    is_finite = jnp.isfinite(_flat((gradient, step))).all()
    moved = _take_step(problem, step, walked.positions)
    return select(is_finite, (moved, state), (descent.params, descent.optimizer_state))


def _gradient_and_error(walked: Walked) -> jax.Array:
    """An entry of `recent`, which is 0 for an exact trial function."""
    gradient = _flat([each.value for each in walked.derived])
    error = _flat([each.error for each in walked.derived])
    return jnp.where(walked.is_exact, 0, jnp.stack([gradient, error]))


def _extended_trace(descent: Descent, walked: Walked) -> Trace:
    energy = dataclasses.replace(walked.energy, flag_bits=walked.energy.flag_bits & np.uint32(Flag.NON_FINITE))
    latest = Trace(descent.params, energy, walked.variance)
    return jax.tree.map(lambda history, entry: history.at[descent.n_done].set(entry), descent.trace, latest)


def _flat(tree: PyTree) -> jax.Array:
    return ravel_pytree(tree)[0]


def best_params(descent: Descent) -> PyTree:
    """After convergence, the mean over the iterations that showed it, which averages their noise away."""
    n_average = len(descent.recent)

    def average(history: jax.Array, last: jax.Array) -> jax.Array:
        window = history[descent.n_done - n_average + jnp.arange(n_average, dtype=np.int32)]
        return last + (window - last[None]).mean(0)

    return select(descent.converged, jax.tree.map(average, descent.trace.params, descent.params), descent.params)


@jax.jit
def _log_derivatives(problem: Problem, positions: jax.Array) -> PyTree:
    def at_walker(x: jax.Array) -> PyTree:
        real = jax.grad(lambda params: problem.at(params).log_amplitude(x))(problem.params)
        if not problem.is_complex:
            return real
        return jax.tree.map(jax.lax.complex, real, jax.grad(lambda params: problem.at(params).phase(x))(problem.params))

    return jax.vmap(at_walker)(positions[:_METRIC_WALKERS])


def _take_step(problem: Problem, step: PyTree, positions: jax.Array) -> PyTree:
    """The new parameters. A step that leaves the trial function undefined, or growing outwards, is shortened."""
    near = survey(positions)
    centre = near.mean(-1, keepdims=True)
    far = centre + _FAR * (near - centre)

    def stepped(fraction: jax.Array) -> PyTree:
        return jax.tree.map(lambda value, change: value + fraction * change.astype(value.dtype), problem.params, step)

    def judge(fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_density = each_walker(problem.at(stepped(fraction)).log_density)
        here, there = jnp.split(log_density(jnp.concatenate([near, far], -1)), 2)
        defined = jnp.isfinite(here).mean() > 0.9
        escapes = (there > jnp.nanmax(here) + _ESCAPE).any()
        return defined, escapes

    fractions = jnp.array(_SHORTER_STEPS, positions.dtype)
    defined, escapes = jax.vmap(judge)(fractions)
    # The last fraction is 0: a function that already grew out there gives no reason to hold back.
    allowed = defined & (~escapes | escapes[-1])
    return stepped(jnp.where(allowed, fractions, 0).max())


def _is_within_noise(recent: jax.Array) -> jax.Array:
    """Whether the mean of the recent gradients is within its error, and not merely because they swing about it."""
    # Squares of energies in the user's units may be beyond the range of floats.
    unit = jnp.maximum(jnp.abs(recent).max(), jnp.finfo(recent.dtype).tiny)
    gradients, errors = jnp.unstack(recent / unit, axis=1)
    variances = (errors**2).mean(0)
    # A parameter that only rescales psi has a gradient and an error of pure rounding.
    least_variance = jnp.maximum(1e-12 * variances.max(), jnp.finfo(recent.dtype).tiny)
    variances = jnp.maximum(variances, least_variance)
    chi_square_of_mean = (len(recent) * gradients.mean(0) ** 2 / variances).mean()
    chi_square_of_each = ((gradients**2).mean(0) / variances).mean()
    return (chi_square_of_mean <= 1) & (chi_square_of_each <= _LARGEST_SWING**2)

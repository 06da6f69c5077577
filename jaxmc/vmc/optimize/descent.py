"""The record of an optimisation so far, and the rule that ends it. On the host it is kept in NumPy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.memory import require_memory
from jaxmc._core.points import Points, Tabular, named, side_by_side
from jaxmc._core.tables import if_few
from jaxmc._core.tree import PyTree, count_bytes, count_elements, default_float, is_traced, namespace, struct, take
from jaxmc.engine.chains.tuning import Steps
from jaxmc.stats.estimate import Estimate
from jaxmc.vmc.optimize.iteration import Findings, State

_LARGEST_SWING = 3.0
_REFIT_EVERY = 16
# The variance is still falling if its log drops by more from one quarter of the iterations to the next.
_LEAST_FALL = 0.05


@struct
class Trace(Tabular):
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

    def _points(self) -> Points:
        shape = self.energy.shape
        iterations = {"iteration": np.broadcast_to(np.arange(shape[-1]), shape)}
        params = named(if_few(self.params, shape), "params")
        return Points(shape, side_by_side(iterations, params, {"energy": self.energy, "variance": self.variance}))


class Descent(NamedTuple):
    """All that a checkpoint holds. `recent` is a ring of gradients and their errors."""

    n_done: Any
    converged: Any
    params: PyTree
    optimizer_state: PyTree
    positions: jax.Array
    step_size: jax.Array
    scales: jax.Array | None
    largest_step: jax.Array
    recent: Any
    trace: Trace

    @property
    def steps(self) -> Steps:
        return Steps(self.step_size, self.scales, self.largest_step)

    @property
    def state(self) -> State:
        return State(self.positions, self.steps, self.optimizer_state)

    def with_state(self, state: State) -> "Descent":
        return self._replace(**_fields_of(state))


def _fields_of(state: State) -> dict[str, Any]:
    steps = dict(zip(("step_size", "scales", "largest_step"), state.steps, strict=True))
    return {"positions": state.positions, "optimizer_state": state.optimizer_state, **steps}


def begin(params: PyTree, state: State, n_iterations: int, n_average: int) -> Descent:
    def unused(*shape: int) -> Any:
        return np.full((n_iterations, *shape), np.nan, default_float())

    require_memory("n_iterations", n_iterations, 2 * n_iterations * count_bytes(params))
    energy = Estimate(unused(), unused(), unused(), unused(), np.zeros(n_iterations, np.uint32))
    trace = Trace(jax.tree.map(lambda leaf: unused(*leaf.shape), params), energy, unused())
    recent = np.full((n_average, 2, count_elements(params)), np.nan, default_float())
    return Descent(np.int32(0), np.False_, params, recent=recent, trace=trace, **_fields_of(state))


def goes_on(descent: Descent) -> Any:
    return ~descent.converged & (descent.n_done < len(descent.trace.variance))


def must_refit(n_done: Any, steps: Steps) -> Any:
    """Whether the step is held at a bound that was fitted to an earlier trial function, which may have widened."""
    return (n_done % _REFIT_EVERY == 0) & (steps.size >= steps.largest)


def used_trace(descent: Descent) -> Trace:
    return take(descent.trace, slice(int(descent.n_done)))


def record(descent: Descent, found: Findings, *, must_level_off: bool) -> Descent:
    """After an iteration that found this at `descent.params`. NumPy arrays change in place.

    The gradient of many parameters is mostly that of the stiff ones, so there the trace `must_level_off` too.
    A network's never does, and it ends when what is left to gain is negligible.
    """
    found, params = (found, descent.params) if is_traced(found) else jax.device_get((found, descent.params))
    xp = namespace(found)
    latest = Trace(params, found.energy, found.variance)
    trace = jax.tree.map(lambda history, entry: _put(history, descent.n_done, entry), descent.trace, latest)
    slope = xp.where(found.is_exact, 0, xp.stack([found.gradient, found.gradient_error]))
    recent = _put(descent.recent, descent.n_done % len(descent.recent), slope)
    descent = descent._replace(n_done=descent.n_done + 1, recent=recent, trace=trace)

    if xp is np and descent.n_done < len(recent):
        return descent
    converged = _is_within_noise(recent)
    if must_level_off:
        converged = (converged & _has_levelled_off(descent)) | _is_mostly_exact(descent)
    return descent._replace(converged=converged & (found.acceptance > 0))


def _put(history: Any, place: Any, entry: Any) -> Any:
    if namespace(history, entry) is not np:
        return jnp.asarray(history).at[place].set(entry)
    history[place] = entry
    return history


def found_params(descent: Descent) -> PyTree:
    """The last parameters or, if only noise has moved them of late, their mean, which averages it away."""
    xp = namespace(descent.recent)
    n_average = len(descent.recent)
    places = xp.maximum(descent.n_done - n_average + xp.arange(n_average, dtype=np.int32), 0)
    is_steady = _is_within_noise(descent.recent)

    def average(history: Any, last: Any) -> Any:
        last = xp.asarray(last)
        return xp.where(is_steady, last + (history[places] - last[None]).mean(0), last)

    return jax.tree.map(average, descent.trace.params, descent.params)


def _is_within_noise(recent: Any) -> Any:
    """Whether the mean of the recent gradients is within its error, and not merely because they swing about it."""
    xp = namespace(recent)
    tiny = np.finfo(recent.dtype).tiny
    # Squares of energies in the user's units may be beyond the range of floats.
    scaled = recent / xp.maximum(xp.abs(recent).max(), tiny)
    gradients = scaled[:, 0]
    variances = (scaled[:, 1] ** 2).mean(0)
    # A parameter that only rescales psi has a gradient and an error of pure rounding.
    variances = xp.maximum(variances, xp.maximum(1e-12 * variances.max(), tiny))
    chi_square_of_mean = (len(recent) * gradients.mean(0) ** 2 / variances).mean()
    chi_square_of_each = ((gradients**2).mean(0) / variances).mean()
    return (chi_square_of_mean <= 1) & (chi_square_of_each <= _LARGEST_SWING**2)


def _is_mostly_exact(descent: Descent) -> Any:
    """Whether most recent iterations found it so. Rare samples far out raise the variance of the others."""
    was_exact = (descent.recent == 0).all((1, 2))
    return (descent.n_done >= len(was_exact)) & (2 * was_exact.sum() > len(was_exact))


def _has_levelled_off(descent: Descent) -> Any:
    """Whether neither the energy nor its variance was lower in the last quarter than in the one before."""
    trace = descent.trace
    xp = namespace(trace)
    n_each = xp.maximum(descent.n_done // 4, len(descent.recent))
    age = descent.n_done - 1 - xp.arange(len(trace.variance), dtype=np.int32)

    def mean_over(quarter: int, values: Any) -> Any:
        counts = (age // n_each == quarter) & xp.isfinite(values)
        return xp.where(counts, values, 0).sum() / counts.sum().astype(values.dtype)

    def fall_of(values: Any) -> Any:
        return mean_over(1, values) - mean_over(0, values)

    noise = mean_over(0, trace.energy.error) * xp.sqrt(2 / n_each.astype(trace.variance.dtype))
    still_falls = (fall_of(trace.energy.value) > noise) | (fall_of(xp.log(trace.variance)) > _LEAST_FALL)
    return (descent.n_done >= 2 * n_each) & ~still_falls

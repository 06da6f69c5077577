"""Runs a diffusion whose time step has a bias: chooses the default steps, and flags the bias that remains."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree, constant, flatten, is_traced, namespace
from jaxmc.engine.draws.driver import size_up
from jaxmc.engine.runtime.checkpoint import saved_settings
from jaxmc.engine.runtime.options import Options, RunOptions, read_options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.processes.batches import Ensemble
from jaxmc.processes.diffusions import Diffusion, Steps, most_substeps
from jaxmc.processes.ensemble import Paths, make_draws, make_ensemble, run_ensemble
from jaxmc.processes.legs import LONG_LEG
from jaxmc.processes.step_bias import Bias, measure_bias
from jaxmc.rng.stream import Stream
from jaxmc.stats.estimate import is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.sums import inverse

STEP_ADVICE = {
    Flag.STEP_BIAS: "the bias of the time step exceeds the error, or a step is longer than 2 mass / friction; "
    "raise n_substeps, and for strong friction use sde with the overdamped equation"
}

# The caps on a default run, as factors on the base steps. Beyond the sure one, it keeps within _MOST_NORMALS.
_MOST_REFINEMENT = 1024
_SURE_REFINEMENT = 16
_MOST_NORMALS = 2**32
# Slopes at the start may be far steeper than later ones, as that of a square root near 0 is.
_MOST_FOR_SLOPES = 64
_LARGEST_JUMP = 16
# A step times a rate: the aim of the default, and the most that is trusted of a hidden rate.
_RATE_AIM = 0.5
_RATE_LIMIT = 2.0
# The bias over the error: from where the default is refined, and what it then aims at.
_BIAS_LIMIT = 1 / 3
_BIAS_AIM = 1 / 5
# In standard deviations of the paths.
_GROSS = 0.5
_EXPLOSIVE = 100
_TWINS_PER_KURTOSIS = 30
_POWER_ITERATIONS = 16
# The choice of steps depends on the problem and not on the key, so it is the same under `jit` and `vmap`.
_CHOOSING = Stream(np.array([0x73746570, 0x73697A65], np.uint32))  # type: ignore[arg-type]


def run_in_steps(
    key: jax.Array,
    process: Diffusion,
    times: Any,
    *,
    label: str,
    may_refine: bool,
    n_paths: int,
    n_kept: int,
    observe: Callable[[PyTree], PyTree] | None,
    options: Mapping[str, Any],
) -> Paths:
    """As `run_paths`. With `may_refine`, the process's steps are only the fewest to take."""
    checked = read_options(options, RunOptions)
    ensemble = make_ensemble(key, process, times, n_paths, n_kept, observe, checked)
    refinement = 1
    if may_refine:
        # Choosing the steps is work already.
        size_up(make_draws(_refined(ensemble, 1, checked), label, checked), checked)
        refinement = _saved_refinement(checked) or _choose_refinement(ensemble, checked)
        ensemble = _refined(ensemble, refinement, checked)
    paths = run_ensemble(ensemble, label, checked, **({"refinement": refinement} if refinement > 1 else {}))
    return _with_bias_flags(paths, ensemble, checked)


def _with_bias_flags(paths: Paths, ensemble: Ensemble, options: Options) -> Paths:
    if is_traced(paths):
        return _flag_traced(paths, ensemble.process, measure_bias(ensemble, _count_twins_traced(paths), options))
    paths = jax.device_get(paths)
    with np.errstate(all="ignore"):
        bias = measure_bias(ensemble, _count_twins(paths), options)
        return jax.device_put(_flag(paths, jax.device_get(ensemble.process), bias))


def steepest_slope(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """About the largest size of an eigenvalue of the Jacobian at x, by power iteration; 0 if it is not finite."""

    def stretch(direction: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        _, image = jax.jvp(function, (x,), (direction,))
        growth = jnp.abs(image).max()
        return image * inverse(growth), jnp.log(growth)

    irregular = np.cos(np.arange(x.size) ** 2).reshape(x.shape).astype(x.dtype)
    _, logs = lax.scan(stretch, jnp.asarray(irregular), length=_POWER_ITERATIONS)
    slope = jnp.exp(logs[_POWER_ITERATIONS // 2 :].mean())
    return jnp.where(jnp.isfinite(slope), slope, 0)


def _saved_refinement(options: Options) -> int | None:
    """A checkpoint goes on with the steps that it was made with. One that names no refinement had none."""
    saved = None if options.checkpoint is None else saved_settings(options.checkpoint)
    return None if saved is None else saved.get("refinement", 1)


def _refined(ensemble: Ensemble, refinement: int, options: Options) -> Ensemble:
    process: Any = ensemble.process
    base = process.steps.base
    if is_staged(ensemble):
        steps = Steps(base, fixed_refinement=refinement)
    elif base * refinement < LONG_LEG and not Workers.find(options.devices, traced=False).on_cpu:
        # The factor stays among the data too, by which a checkpoint knows the job on any device.
        steps = Steps(base, refinement, np.uint32(refinement), is_fixed=True)
    else:
        steps = Steps(base, refinement=np.uint32(refinement))
    return dataclasses.replace(ensemble, process=dataclasses.replace(process, steps=steps))


def _choose_refinement(ensemble: Ensemble, options: Options) -> int:
    """By how much to multiply the base steps, as far as the problem's numbers are known."""
    problem = dataclasses.replace(ensemble, stream=_CHOOSING)
    problem = jax.tree.map(lambda leaf: constant(leaf) if is_traced(leaf) else leaf, problem)
    process: Any = problem.process
    if is_traced(problem.times):
        return 1
    most = _most_refinement(problem)
    base_step = float(_lengths(np.asarray(problem.times)).max()) / process.steps.base

    def for_rate(rate: Any, most: int) -> int:
        return 1 if is_traced(rate) else math.ceil(np.clip(np.nan_to_num(float(rate) * base_step / _RATE_AIM), 1, most))

    if is_traced(problem):
        return for_rate(process.hidden_rate(), most)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        for_slopes = for_rate(_fastest_rate(process), min(most, _MOST_FOR_SLOPES))
        return _refine_by_bias(problem, max(for_slopes, for_rate(process.hidden_rate(), most)), most, options)


def _most_refinement(ensemble: Ensemble) -> int:
    process: Any = ensemble.process
    in_step = math.prod(process.noise_shape)
    in_run = in_step * process.steps.base * ensemble.times.size * int(ensemble.n_paths)
    affordable = min(max(_MOST_NORMALS // in_run, _SURE_REFINEMENT), _MOST_REFINEMENT)
    return max(1, min(affordable, most_substeps(2 * in_step) // process.steps.base))


def _refine_by_bias(problem: Ensemble, least: int, most: int, options: Options) -> int:
    process: Any = problem.process
    refinement = least
    while refinement < most:
        bias = measure_bias(_refined(problem, refinement, options), np.zeros((), np.float32), options)
        # No step is short enough for a number that has no error but rounding.
        matters = bias.is_random & (bias.size - bias.margin > _BIAS_LIMIT * bias.error)
        if not matters.any():
            break
        excess = (bias.size / bias.error)[matters].max() / _BIAS_AIM
        refinement = math.ceil(refinement * min(excess ** (1 / process.weak_order), _LARGEST_JUMP))
    return min(refinement, most)


def _lengths(times: Any) -> Any:
    xp = namespace(times)
    return xp.diff(xp.pad(times.reshape(-1), (1, 0)))


def _count_twins(paths: Paths) -> Any:
    """Enough to meet the paths that carry each variance, such as those with a rare event."""
    xp = namespace(paths)
    most = 0.0
    for variance in jax.tree.leaves(constant(paths.variance), is_leaf=is_estimate):
        kurtosis = 1 + variance.ess * (variance.error / variance.value) ** 2
        most = xp.maximum(most, xp.where(variance.ok & xp.isfinite(kurtosis), kurtosis, 0).max(initial=0))
    return xp.asarray(_TWINS_PER_KURTOSIS * most, np.float32)


def _flag(paths: Paths, process: Diffusion, bias: Bias) -> Paths:
    xp = namespace(paths)
    times = constant(paths.times).reshape(-1)
    steps = _lengths(times) / xp.asarray(process.steps.count, times.dtype)
    too_long = xp.cumsum(steps * constant(process.hidden_rate()) > _RATE_LIMIT) > 0
    clock_stalls = (steps > 0) & (steps < times * float(jnp.finfo(times.dtype).eps) / 2) & process.reads_time()
    of_times = flag_if(too_long, Flag.STEP_BIAS) | flag_if(xp.cumsum(clock_stalls) > 0, Flag.LOW_PRECISION)
    of_means, of_variances = bias.size - bias.margin
    rounding = xp.where(bias.is_random, 0, bias.error)

    def add_flags(estimates: PyTree, least_bias: Any, margin: Any) -> PyTree:
        leaves, structure = flatten(estimates, is_leaf=is_estimate)
        ends = np.cumsum([leaf.value.size // times.size for leaf in leaves])
        flagged = []
        pieces = [xp.split(each, ends[:-1], axis=1) for each in (least_bias, margin)]
        for leaf, own, own_margin in zip(leaves, *pieces, strict=True):
            error = leaf.error.reshape(own.shape)
            deviation = error * xp.sqrt(leaf.ess.reshape(own.shape))
            is_biased = _with_gross_neighbours(own, deviation) > error
            # Where half steps are unstable too, the twins scatter so widely that no bias is significant.
            has_exploded = own_margin > _EXPLOSIVE * deviation
            bits = flag_if(is_biased | has_exploded, Flag.STEP_BIAS) | of_times[:, None]
            flagged.append(with_flags(leaf, bits.reshape(leaf.value.shape)))
        return structure.unflatten(flagged)

    mean = add_flags(paths.mean, (of_means - rounding[0]) * bias.unit, bias.margin[0] * bias.unit)
    of_variances = (of_variances - rounding[1]) * bias.unit * bias.unit
    variance = add_flags(paths.variance, of_variances, bias.margin[1] * bias.unit * bias.unit)
    return dataclasses.replace(paths, mean=mean, variance=variance)


def _with_gross_neighbours(bias: Any, deviation: Any) -> Any:
    """Steps that are far too long can agree with their halves by chance, so a gross bias counts at adjacent times."""
    xp = namespace(bias, deviation)
    gross = xp.pad(xp.where(bias > _GROSS * deviation, bias, 0), ((1, 1), (0, 0)))
    return xp.maximum(bias, xp.maximum(gross[:-2], gross[2:]))


_fastest_rate = jax.jit(lambda process: process.fastest_rate())
_count_twins_traced = jax.jit(_count_twins)
_flag_traced = jax.jit(_flag)

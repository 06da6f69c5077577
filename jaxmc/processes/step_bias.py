"""Measures the bias of a time step on twins: paths that follow one Brownian motion, in whole steps and in halves."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import ndtri

from jaxmc._core.loops import for_accelerator
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, constant, count_elements, is_traced, namespace, static, struct, take
from jaxmc.engine.draws.abreast import merge_live
from jaxmc.engine.draws.driver import run_draws
from jaxmc.engine.draws.job import Batches, Draws, Method
from jaxmc.engine.runtime.options import Options
from jaxmc.processes.batches import Dealing, Ensemble, guess_cost, legs_to, narrow, observe_rows
from jaxmc.processes.diffusions import Diffusion
from jaxmc.processes.ensemble import first_state
from jaxmc.processes.legs import Leg, cross_on_accelerator, over_legs
from jaxmc.processes.precision import settled
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import Stream, as_word
from jaxmc.stats.centring import stack_fused, sum_columns
from jaxmc.stats.compensated import Sum
from jaxmc.stats.sums import inverse

_FEWEST_TWINS = 128
_PATHS_PER_TWIN = 256
_WIDEST_START = 2**16
_ALWAYS_AFFORDABLE = 4096
_FALSE_ALARMS = 1e-3
_PATHS_OF_WORK = 4  # Two twins, each moved twice in a step.
# More twins are run until each bias is known to be above one error or below this many.
_HARMLESS = 2


class Bias(NamedTuple):
    """Arrays of shape (2, times, numbers): for means, then for variances, in powers of a `unit` for each number.

    Attributes:
        size: The size of the bias; infinite if a twin was not finite.
        margin: What chance could have added to `size`, or taken from it.
        error: The standard error that the whole ensemble should have.
        is_random: Whether that error is more than rounding.
    """

    size: Any
    margin: Any
    error: Any
    is_random: Any
    unit: Any


class _Sums(NamedTuple):
    """Over twins. A `shift` is what whole steps change in a value, and a `widening` that in its squared deviation."""

    count: Any
    size: Any
    shift: Any
    shift_squared: Any
    widening: Any
    widening_squared: Any
    second: Any
    fourth: Any


# The totals are one array, which compiles fastest: the sums in these powers of a unit, and then that unit.
_POWERS = np.array(_Sums(0, 1, 1, 2, 2, 4, 2, 4))


@struct
class _Twins:
    stream: Stream
    process: Diffusion
    observe: Staged | None
    times: jax.Array
    n_paths: Any
    n_least: Any
    dealing: Dealing = static()


def measure_bias(ensemble: Ensemble, n_least: Any, options: Options) -> Bias:
    """From at least `n_least` twins, whose number doubles until the answer is clear or the cost too high."""
    process: Any = ensemble.process
    times = ensemble.times
    n_paths = int(ensemble.n_paths)
    visible = first_state.eval_shape(process, ensemble.stream)
    n_numbers = count_elements(visible if ensemble.observe is None else ensemble.observe.output)
    n_first = min(max(n_paths // _PATHS_PER_TWIN, _FEWEST_TWINS), _WIDEST_START)
    n_most = max(n_paths // 4, min(n_paths, _ALWAYS_AFFORDABLE))
    dealing = Dealing.choose(n_first, 0, 16 * count_elements(visible))
    twins = _Twins(ensemble.stream, process, ensemble.observe, times, np.float32(n_paths), n_least, dealing)
    if is_traced(twins):
        twins = constant(twins)
    dtype = _sum_batch.eval_shape(twins, np.uint32(0), np.uint32(0)).dtype
    draws = Draws(
        label="the step bias",
        method=Method(_add_batch, _add_batches, _is_clear, steps_in_batch=None),
        task=twins,
        totals=np.zeros((dealing.n_shares, len(_POWERS) + 1, times.size, n_numbers), dtype),
        n_steps=dealing.count_batches(n_most),
        cost=guess_cost(ensemble, visible, _PATHS_OF_WORK * dealing.width)._replace(n_columns=dealing.width),
        narrow=narrow,
        first_check=dealing.count_batches(n_first),
        wanted_at_once=_WIDEST_START,  # The first few are usually enough, so a fuller launch would be wasted.
    )
    totals, _ = run_draws(draws, dataclasses.replace(options, progress=False, checkpoint=None))
    return _read_bias(twins, totals)


def _is_clear(twins: _Twins, totals: Any) -> Any:
    bias = _read_bias(twins, totals)
    with np.errstate(all="ignore"):
        is_clear = (bias.size - bias.margin > bias.error) | (bias.size + bias.margin <= _HARMLESS * bias.error)
    return is_clear.all() & (totals[:, 0, 0, 0].sum().astype(np.float32) >= twins.n_least)


@np.errstate(all="ignore")
def _read_bias(twins: _Twins, totals: Any) -> Bias:
    totals = totals if is_traced(totals) else np.asarray(totals)
    xp = namespace(totals)
    unit = totals[:, -1].max(0)
    sums = _rescale(totals, unit[None]).sum(0)
    n_twins = _Sums(*sums).count
    means = _Sums(*(row / n_twins for row in sums))
    order = twins.process.weak_order
    # Halving a step removes only this part of its bias.
    removed = 1 - 2.0**-order
    change = xp.stack([means.shift, means.widening])
    scatter = xp.stack([means.shift_squared, means.widening_squared]) - change**2
    n_errors = -float(ndtri(_FALSE_ALARMS / 2 / change.size))
    margin = n_errors * xp.sqrt(xp.maximum(scatter, 0) / n_twins[None]) / removed

    variance = xp.stack([means.second, means.fourth - means.second**2])
    error = xp.sqrt(xp.maximum(variance, 0) / xp.asarray(twins.n_paths, unit.dtype))
    rounding = 2 * float(jnp.finfo(twins.times.dtype).eps) * means.size
    floor = xp.stack([rounding, rounding**2])
    is_finite = xp.isfinite(sums).all(0)[None]
    return Bias(
        size=xp.where(is_finite, xp.abs(change) / removed, np.inf),
        margin=xp.where(is_finite, margin, 0),
        error=xp.where(is_finite, xp.maximum(error, floor), 1),
        is_random=~is_finite | (error > floor),
        unit=xp.where(is_finite[0], unit, 1),
    )


def _rescale(totals: Any, unit: Any) -> Any:
    """The sums in another unit."""
    xp = namespace(totals, unit)
    own = totals[..., -1, :, :]
    ratio = xp.where(own == unit, 1, own * inverse(unit))
    return totals[..., :-1, :, :] * xp.stack([ratio ** int(power) for power in _POWERS], -3)


def _add_batch(twins: _Twins, share: jax.Array, batch: jax.Array, totals: jax.Array) -> jax.Array:
    return _merge(totals, _sum_batch(twins, share, batch))


def _add_batches(twins: _Twins, share: jax.Array, batches: Batches, totals: jax.Array) -> jax.Array:
    each = jax.vmap(lambda batch: _sum_batch(twins, share, batch))(batches.numbers)
    return _merge(totals, merge_live(_merge, each, batches.are_live))


def _merge(totals: jax.Array, new: jax.Array) -> jax.Array:
    unit = jnp.maximum(totals[-1], new[-1])
    return jnp.concatenate([_rescale(totals, unit) + _rescale(new, unit), unit[None]])


@jax.jit
def _sum_batch(twins: _Twins, share: jax.Array, batch: jax.Array) -> jax.Array:
    dealing = twins.dealing
    process = twins.process
    # No ensemble has paths with these numbers.
    paths = ~((batch * dealing.width + jnp.arange(dealing.width, dtype=np.uint32)) * dealing.n_shares + share)

    def run_leg(states: PyTree, leg: Leg) -> tuple[PyTree, jax.Array]:
        states = _advance(process, twins.stream.branch(leg.number), paths, states, leg)
        rows = jax.vmap(lambda state: observe_rows(process, twins.observe, process.read(state)))(states)
        return states, _compare(whole=take(rows, 0), halved=take(rows, 1))

    start = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), process.start(twins.stream, paths))
    return over_legs(run_leg, start, legs_to(twins.times), process.fixed_steps).swapaxes(0, 1)


def _advance(process: Diffusion, stream: Stream, paths: jax.Array, states: PyTree, leg: Leg) -> PyTree:
    """The twins lie along the first axis, so that a move is compiled once. The first rests during the second half."""
    step = process.step_of(leg)
    move_both = jax.vmap(process.move_all, (0, None, 0, 0))

    def move(count: jax.Array, states: PyTree) -> PyTree:
        normals = to_normal(stack_fused(process.words(stream, paths, count)), step.dtype)

        def move_half(half: jax.Array, states: PyTree) -> PyTree:
            time = leg.begin + (count.astype(step.dtype) + half.astype(step.dtype) / 2) * step
            lengths = stack_fused([jnp.where(half == 0, step, 0), step / 2])
            own_normals = stack_fused([(normals[0] + normals[1]) * math.sqrt(0.5), normals[half]])
            return move_both(states, time, lengths, own_normals)

        return lax.fori_loop(0, 2, move_half, settled(states))

    if for_accelerator():
        return cross_on_accelerator(leg, process.steps.count, move, states)
    n_steps = jnp.where(leg.end > leg.begin, as_word(process.steps.count), 0)
    return lax.fori_loop(np.uint32(0), n_steps, move, states)


def _compare(whole: Sum, halved: Sum) -> jax.Array:
    """One batch's sums and their unit, from rows of observed numbers."""
    origin = Sum(whole.high[:, :1], whole.low[:, :1])
    both = stack_fused([whole.minus(origin), whole.minus(halved)])
    unit = jnp.abs(both).max((0, 2))
    per_unit = inverse(unit)[:, None]
    both = both * per_unit[None]
    deviation, shift_deviation = both - sum_columns(both)[..., None] / both.shape[-1]
    _, shift = both
    widening = shift_deviation * (2 * deviation - shift_deviation)
    size = jnp.abs(whole.total) * per_unit
    terms = _Sums(jnp.ones_like(shift), size, shift, shift**2, widening, widening**2, deviation**2, deviation**4)
    return jnp.concatenate([sum_columns(stack_fused(terms)), unit[None]])

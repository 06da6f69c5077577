"""Rejection sampling. Trials run in blocks and the accepted ones are kept in order, so no point waits for another."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.checks import FINITE, NON_NEGATIVE, POSITIVE
from jaxmc._core.derivatives import refuse_derivatives
from jaxmc._core.points import Points, Tabular
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, default_float, is_traced, namespace, struct
from jaxmc.rng import limbs
from jaxmc.rng.floats import to_fine
from jaxmc.rng.source import Sequential, Source
from jaxmc.sample.arguments import Shape, as_number, default_int, mark_invalid, read_parameter, read_shape
from jaxmc.sample.draws import Draws
from jaxmc.sample.elementary import uniform
from jaxmc.sample.keys import Sampler, hold, keys_and_bits, spend, stage_sampler
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.resolution import CURE, are_coarse, largest_lump, lump_of_interval
from jaxmc.sample.weights import read_weights
from jaxmc.stats.estimate import Estimate, make_estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if

Density = Callable[[PyTree], ArrayLike]
_MIN_EFFICIENCY = 1e-4
# The run ends when it is this many samples behind `min_efficiency`.
_PATIENCE = 20
_SHORTEST_BLOCK = 4
_LONGEST_BLOCK = 2**15
# An envelope that touches the density may be under it by rounding.
_HIGHEST_RATIO = 1 + 1e-5
_ADVICE = {Flag.LOW_PRECISION: f"the distribution covers too few floats; {CURE}"}


@struct
class Rejection(Tabular):
    """The result of rejection sampling.

    Attributes:
        samples: The accepted points. Unless `ok`, all are NaN, or -1 if they are integers.
        efficiency: The fraction of trials accepted: the integral of the density over that of the envelope.
        n_trials: The trials up to the last accepted one, as a float.
        max_ratio: The largest density / envelope that was seen; NaN if either was negative or not finite.
        ok: False if the envelope was violated or the run gave up. Outside `jit`, those are errors.

    >>> result = mc.sample.rejection_in_box(jax.random.key(0), lambda x: x, (0, 1), 1.0, 10**5)
    >>> round(float(result.efficiency), 1), round(float(result.max_ratio), 1), bool(result.ok)
    (0.5, 1.0, True)
    """

    samples: PyTree
    efficiency: Estimate
    n_trials: jax.Array
    max_ratio: jax.Array
    ok: jax.Array

    def _points(self) -> Points:
        trials = {"efficiency": self.efficiency, "n_trials": self.n_trials, "max_ratio": self.max_ratio, "ok": self.ok}
        return Points(self.efficiency.shape, trials)


def rejection(
    key: Any,
    density: Density,
    propose: Sampler,
    envelope: Density,
    shape: Shape = None,
    *,
    min_efficiency: float = _MIN_EFFICIENCY,
) -> Rejection:
    """Sample `density` by keeping each proposed point x with probability ``density(x) / envelope(x)``.

    Args:
        key: A JAX key or a classic generator.
        density: The unnormalised density at one point.
        propose: ``propose(key)`` draws one point, an array or a pytree.
        envelope: A multiple of the density of `propose` that is nowhere below `density`.
        shape: The shape of the array of points.
        min_efficiency: Give up if a smaller fraction of the trials than this is accepted.

    >>> gaussian = lambda x: jnp.exp(-(x**2) / 2)
    >>> anharmonic = lambda x: gaussian(x) * jnp.exp(-(x**4) / 4)
    >>> result = mc.sample.rejection(jax.random.key(0), anharmonic, mc.sample.normal, gaussian, 10**5)
    >>> round(float(result.efficiency), 1)
    0.8
    """
    return _reject(key, density, propose, envelope, shape, min_efficiency, "envelope")


def rejection_in_box(
    key: Any,
    density: Density,
    bounds: Any,
    height: ArrayLike,
    shape: Shape = None,
    *,
    min_efficiency: float = _MIN_EFFICIENCY,
) -> Rejection:
    """`rejection` under a flat envelope of the given `height`.

    `bounds` is ``(low, high)`` for scalar points, or ``[(low, high), ...]`` for points of shape (d,).

    >>> mc.sample.rejection_in_box(jax.random.key(0), lambda x: x, (0, 1), 1.0, 10**5).samples.shape
    (100000,)
    """
    box = read_parameter("bounds", bounds, FINITE, default_float())
    top = read_parameter("height", height, POSITIVE, default_float())
    are_pairs = box.ndim <= 2 and box.shape[-1:] == (2,)
    if not are_pairs or not (is_traced(box) or (box[..., 0] < box[..., 1]).all()):
        raise ValueError(
            f"bounds is {bounds!r}; use (low, high) or a list of such pairs, with low below high in {box.dtype}"
        )
    checks.scalar("height", top)
    propose = functools.partial(uniform, low=box[..., 0], high=box[..., 1])
    result = _reject(key, density, propose, lambda x: top, shape, min_efficiency, "height")
    # Known bounds that are this coarse have had a warning from `uniform`; traced ones have only the flag.
    is_coarse = (lump_of_interval(box.dtype, box[..., 0], box[..., 1]) > largest_lump(1)).any()
    return dataclasses.replace(result, efficiency=with_flags(result.efficiency, flag_if(is_coarse, Flag.LOW_PRECISION)))


def rejection_from_weights(
    key: Any, weights: ArrayLike, shape: Shape = None, *, min_efficiency: float = _MIN_EFFICIENCY
) -> Rejection:
    """`rejection` for a finite distribution: a uniform index k is kept with probability ``weights[k] / max(weights)``.

    >>> round(float(mc.sample.rejection_from_weights(jax.random.key(0), [1, 0, 0, 1], 10**5).efficiency), 1)
    0.5
    """
    heights = read_weights(weights)
    top = namespace(heights).where(NON_NEGATIVE.holds(heights).all(), heights.max(), np.nan)

    def propose(key: Any) -> jax.Array:
        return draw(key, _INDEX, (), (), default_float(), default_int(), tables=(np.uint32(len(heights)),))

    return _reject(key, lambda k: jnp.asarray(heights)[k], propose, lambda k: top, shape, min_efficiency, "envelope")


def _index(draws: Draws, size: jax.Array) -> jax.Array:
    high, low = draws.bits(0)
    *_, whole = limbs.multiply_add((low, high), (size,), (), 3)
    return whole


_INDEX = Law(_index)


def _reject(
    key: Any, density: Density, propose: Sampler, envelope: Density, shape: Shape, min_efficiency: float, name: str
) -> Rejection:
    sides = read_shape(shape, {})
    key, source = hold(key)
    size = checks.count("shape", math.prod(sides), minimum=0, maximum=2**30)
    checks.require("min_efficiency", min_efficiency, lambda x: (x >= 1e-9) & (x <= 1), "a number from 1e-9 to 1")
    checks.function("density", density, "lambda x: jnp.exp(-x * x)")
    checks.function("propose", propose, "mc.sample.normal")
    checks.function("envelope", envelope, "lambda x: jnp.exp(-x * x / 2)")

    def one_trial(key: Any) -> tuple[PyTree, jax.Array]:
        point = propose(key)
        return point, _ratio(as_number("density", density(point)), as_number("envelope", envelope(point)), point)

    trial, n_numbers = stage_sampler(one_trial, source)
    advice = "rejection has no reparameterisation; use mc.sample.quantile_from_density, or jax.lax.stop_gradient"
    trial = refuse_derivatives(trial, advice)
    most_trials = source.capacity // (n_numbers + 1) if isinstance(source, Sequential) else math.inf
    limit = np.array(most_trials, default_float())
    result = spend(key, size, n_numbers + 1, lambda source: _run(source, trial, limit, min_efficiency, sides))
    if not is_traced(result) and not result.ok:
        raise ValueError(_explain(result, name, min_efficiency, most_trials))
    if size:
        warn_if_flagged(result.efficiency, "samples", _ADVICE)
    return result


def _ratio(density: jax.Array, envelope: jax.Array, point: PyTree) -> jax.Array:
    valid = NON_NEGATIVE.holds(density) & NON_NEGATIVE.holds(envelope)
    for leaf in jax.tree.leaves(point):
        valid &= ~jnp.isnan(leaf).any()
    return jnp.where(valid, jnp.where(density == 0, 0, density / envelope), np.nan)


def _explain(result: Rejection, name: str, min_efficiency: float, most_trials: float) -> str:
    ratio = float(result.max_ratio)
    n_trials = int(result.n_trials)
    if math.isnan(ratio):
        return f"density or {name} is negative, infinite or NaN at a proposed point; make both finite and at least 0"
    if ratio > _HIGHEST_RATIO:
        return f"{name} is below the density, by a factor of {ratio:.6g} at one point; raise it by more than that"
    if n_trials >= most_trials:
        return f"shape needs more than the {n_trials:,} trials that the generator's period allows; ask for fewer"
    return (
        f"min_efficiency is {min_efficiency:g}, but only {round(float(result.efficiency) * n_trials):,} of "
        f"{n_trials:,} trials were accepted; use a closer envelope, or lower min_efficiency and wait"
    )


class _Progress(NamedTuple):
    source: Any
    samples: PyTree
    n_blocks: Any
    n_found: Any
    n_trials: Any
    max_ratio: Any


@functools.partial(jax.jit, static_argnums=4)
def _run(
    source: Source, trial: Staged, most_trials: jax.Array, min_efficiency: jax.Array, shape: tuple[int, ...]
) -> tuple[Rejection, Source]:
    size = math.prod(shape)
    real = default_float()
    width = 1 if isinstance(source, Sequential) else min(max(size, _SHORTEST_BLOCK), _LONGEST_BLOCK)

    def goes_on(now: _Progress) -> jax.Array:
        allowed = jnp.minimum((now.n_found.astype(real) + _PATIENCE) / min_efficiency, most_trials)
        in_time = (now.n_trials < allowed) & (now.n_blocks < np.uint32(2**32 - 1))
        return (now.n_found < size) & (now.max_ratio <= _HIGHEST_RATIO) & in_time

    def one_block(now: _Progress) -> _Progress:
        points, ratios, (high, low), source = _try_block(now.source, trial, now.n_blocks, width)
        accepted = to_fine(high, low, real) < ratios
        counts = now.n_found + jnp.cumsum(accepted, dtype=np.int32)
        slots = jnp.where(accepted, counts - 1, size)
        samples = jax.tree.map(lambda kept, new: kept.at[slots].set(new, mode="drop"), now.samples, points)
        n_used = jnp.minimum((counts < size).sum() + 1, width)
        n_trials = now.n_blocks.astype(real) * width + n_used.astype(real)
        max_ratio = jnp.where(jnp.isnan(ratios).any(), np.nan, jnp.maximum(now.max_ratio, ratios.max()))
        return _Progress(source, samples, now.n_blocks + 1, jnp.minimum(counts[-1], size), n_trials, max_ratio)

    (point, _), _ = trial.output
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), point)
    start = _Progress(source, blank, np.uint32(0), np.int32(0), jnp.zeros((), real), jnp.zeros((), real))
    end = lax.while_loop(goes_on, one_block, start) if size else start
    return _conclude(end, shape), end.source


def _try_block(source: Source, trial: Staged, index: jax.Array, width: int) -> tuple[Any, ...]:
    """The points, their ratios, the bits to test them with, and the source for the next block."""
    if isinstance(source, Sequential):
        (point, ratio), rest = trial(source)
        bits = rest._bits(np.uint32(0), 0, 1)
        block_of_one = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (point, ratio, bits))
        return *block_of_one, rest._advance(1)
    keys, bits = keys_and_bits(source._section(index, 4), jnp.arange(width, dtype=np.uint32))
    (points, ratios), _ = jax.vmap(trial)(keys)
    return points, ratios, bits, source


def _conclude(end: _Progress, shape: tuple[int, ...]) -> Rejection:
    covered = end.max_ratio <= _HIGHEST_RATIO
    complete = end.n_found == math.prod(shape)
    ok = covered & complete
    n_found = end.n_found.astype(end.n_trials.dtype)
    # Agresti and Coull's centre keeps the error honest when all trials pass, or none does.
    centre = (n_found + 2) / (end.n_trials + 4)
    efficiency = make_estimate(
        jnp.where(covered, n_found / end.n_trials, np.nan),
        jnp.sqrt(centre * (1 - centre) / end.n_trials),
        end.n_trials,
        math.inf,
        flag_if(covered & ~complete, Flag.LIMIT_REACHED) | flag_if(ok & are_coarse(end.samples), Flag.LOW_PRECISION),
    )
    samples = jax.tree.map(lambda leaf: mark_invalid(leaf, ok).reshape(shape + leaf.shape[1:]), end.samples)
    return Rejection(samples, efficiency, end.n_trials, end.max_ratio, ok)

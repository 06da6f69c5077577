"""Finds kinks and jumps in psi, however they are written, by closing in on them along lines through a few walkers.

Over a short interval, the change of a smooth function is its derivative times the length. What that misses shrinks
with the interval, except at a break. So a smooth function gives no noise, and a small kink is seen as surely as a
large one. Beside a node or a Coulomb cusp the derivatives grow too, and explain the change.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.tree import namespace
from jaxmc.vmc.defects.lines import FEWEST_LINES, N_PLACES, Lines, Sample
from jaxmc.vmc.problem import Problem

_INTERVALS = N_PLACES - 1
_ZOOMS = 4
# Lines are from 1 to this many steps long: short ones tell close kinks apart, and long ones reach the tails.
_LONGEST = 16.0
# A break is a change of over this many times what the derivatives explain.
_MARGIN = 8
_LEAST_JUMP = 1e-3
_LEAST_RELATIVE_KINK = 1e-4


class Breaks(NamedTuple):
    """Rough sizes, as energies.

    Attributes:
        kinks: The kinetic energy in the kinks of |psi|.
        jumps: What it would cost to smooth each jump over a small part of a step.
            A wall where psi does not vanish is a jump.
        zeros: That beside nodes and walls where it does.
    """

    kinks: jax.Array
    jumps: jax.Array
    zeros: jax.Array


class _Interval(NamedTuple):
    """A part of each line.

    Attributes:
        start: Its place, from 0 at the walker to 1.
        density: The higher |psi|^2 of its ends, relative to the walker's and at most 1.
        kink: The change in the slope of log|psi| that the curvature does not explain.
        jump: That in log psi which the slope does not explain, and at most 1.
        slopes: The sum of their sizes at its ends.
        curvatures: Likewise.
    """

    start: jax.Array
    density: jax.Array
    kink: jax.Array
    jump: jax.Array
    slopes: jax.Array
    curvatures: jax.Array


class _Zoom(NamedTuple):
    """The most suspect interval so far, with log|psi| at each line's walker and its usual slope on the line."""

    interval: _Interval
    at_walker: jax.Array
    usual_slope: jax.Array


def find_breaks(problem: Problem, shape: tuple[int, ...], walkers: jax.Array, step: jax.Array) -> Breaks:
    """`walkers` are shaped as for `Lines`. `step` holds a distance for each coordinate over which psi changes."""
    xp = namespace(walkers)
    dtype = walkers.dtype
    lengths = np.geomspace(1, _LONGEST, walkers.shape[-1]).astype(dtype)
    in_steps = np.random.default_rng(0).normal(size=walkers.shape[-2:]).astype(dtype) * lengths
    interval, at_walker, usual_slope = _close_in(Lines(problem, walkers, step[..., None] * in_steps, shape))

    eps = float(np.finfo(dtype).eps)
    steps_from_zero = xp.abs(walkers / step[..., None]).max(-2)
    width = float(_INTERVALS) ** -_ZOOMS + 4 * eps * steps_from_zero / lengths
    explained_kink = _MARGIN * width * interval.curvatures + _LEAST_RELATIVE_KINK * usual_slope
    explained_jump = _MARGIN * width * interval.slopes + _LEAST_JUMP + 16 * eps * xp.abs(at_walker)
    is_zero = width * interval.slopes > 1 / _MARGIN
    inverse_mass = problem.inverse_mass(jax.ShapeDtypeStruct(shape, dtype)).ravel()
    step_energy = (inverse_mass / step / step).mean(-1) / 2

    def energy(is_found: jax.Array, sizes: jax.Array) -> jax.Array:
        mean = xp.where(is_found, interval.density * sizes / lengths**2, 0).mean(-1)
        return xp.where(is_found.sum(-1) >= FEWEST_LINES, step_energy * mean, 0)

    return Breaks(
        kinks=energy(interval.kink > explained_kink, interval.kink),
        jumps=energy(interval.jump > explained_jump, _INTERVALS * interval.jump * lengths),
        zeros=energy(is_zero, 1 / width**2),
    )


def _close_in(lines: Lines) -> _Zoom:
    """Cut each line into intervals, and the most suspect of those again."""
    xp = namespace(lines.origins)
    zeros = xp.zeros_like(lines.origins[..., 0, :])
    ticks = np.arange(N_PLACES, dtype=zeros.dtype).reshape(-1, *[1] * zeros.ndim)

    def zoom(last: _Zoom, width: Any) -> _Zoom:
        places = last.interval.start + width * ticks
        sample = lines.sample(places)
        amplitude = sample.amplitude
        is_first = width == 1 / _INTERVALS
        at_walker = xp.where(is_first, amplitude.value[0], last.at_walker)
        density = xp.where(xp.isfinite(sample.log_density), xp.exp(2 * xp.minimum(amplitude.value - at_walker, 0)), 0)
        mean_slope = (density * xp.abs(amplitude.slope)).sum(0) / density.sum(0)
        usual_slope = xp.where(is_first, mean_slope, last.usual_slope)

        intervals = _compare_ends(sample, places, density, width)
        # The lower density makes little of the huge slopes beside a node.
        of_kink = xp.minimum(density[:-1], density[1:]) * intervals.kink
        suspicion = of_kink + intervals.density * intervals.jump * (1 + usual_slope)
        worst = xp.argmax(xp.where(xp.isnan(suspicion), 0, suspicion), axis=0)
        chosen = xp.take_along_axis(xp.stack(intervals), worst[None, None], axis=1)[:, 0]
        return _Zoom(_Interval(*chosen), at_walker, usual_slope)

    whole_lines = _Zoom(_Interval(*(zeros for _ in _Interval._fields)), zeros, zeros)
    widths = (float(_INTERVALS) ** -np.arange(1, _ZOOMS + 1)).astype(zeros.dtype)
    if xp is np:
        return functools.reduce(zoom, widths, whole_lines)
    return jax.lax.scan(lambda last, width: (zoom(last, width), None), whole_lines, widths)[0]


def _compare_ends(sample: Sample, places: jax.Array, density: jax.Array, width: jax.Array) -> _Interval:
    """Every interval between neighbouring places."""
    xp = namespace(density)

    def unexplained(values: jax.Array, derivatives: jax.Array) -> jax.Array:
        return xp.diff(values, axis=0) - width * (derivatives[:-1] + derivatives[1:]) / 2

    def at_both_ends(values: jax.Array) -> jax.Array:
        return xp.abs(values[:-1]) + xp.abs(values[1:])

    amplitude = sample.amplitude
    jump = xp.abs(unexplained(amplitude.value, amplitude.slope))
    slopes = at_both_ends(amplitude.slope)
    if sample.phase is not None:
        jump += xp.abs(xp.sin(unexplained(sample.phase.value, sample.phase.slope) / 2))
        slopes += at_both_ends(sample.phase.slope)
    is_inside = xp.isfinite(sample.log_density[:-1]) & xp.isfinite(sample.log_density[1:])
    return _Interval(
        start=places[:-1],
        density=xp.maximum(density[:-1], density[1:]),
        kink=xp.where(is_inside, xp.abs(unexplained(amplitude.slope, amplitude.curvature)), 0),
        jump=xp.where(is_inside, xp.minimum(jump, 1), 1),
        slopes=slopes,
        curvatures=at_both_ends(amplitude.curvature),
    )

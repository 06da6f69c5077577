"""Finds kinks and jumps in psi, however they are written, by closing in on them along lines through a few walkers.

Over a short interval, the change of a smooth function is its derivative times the length. What that misses shrinks
with the interval, except at a break. So a smooth function gives no noise, and a small kink is seen as surely as a
large one. Beside a node or a Coulomb cusp the derivatives grow too, and explain the change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc.vmc.laplacian import Function
from jaxmc.vmc.problem import Problem

_INTERVALS = 16
_ZOOMS = 4
# Lines are from 1 to this many steps long: short ones tell close kinks apart, and long ones reach the tails.
_LONGEST = 16.0
# A break is a change of over this many times what the derivatives explain.
_MARGIN = 8
_LEAST_JUMP = 1e-3
_LEAST_RELATIVE_KINK = 1e-4
# One or two lines may pass through a point cusp by chance.
FEWEST_LINES = 3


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


class _Curve(NamedTuple):
    """A function along a line, and its first two derivatives."""

    value: jax.Array
    slope: jax.Array
    curvature: jax.Array


class _Sample(NamedTuple):
    """log|psi| and the phase at points of the lines. Outside the support they are 0."""

    is_inside: jax.Array
    amplitude: _Curve
    phase: _Curve | None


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


def find_breaks(problem: Problem, walkers: jax.Array, step: jax.Array) -> Breaks:
    """`walkers` has the walker axis last. `step` holds a distance for each coordinate over which psi changes."""
    dtype = walkers.dtype
    n_lines = walkers.shape[-1]
    lengths = np.geomspace(1, _LONGEST, n_lines).astype(dtype)
    in_steps = np.random.default_rng(0).normal(size=walkers.shape).astype(dtype) * lengths
    interval, at_walker, usual_slope = _close_in(problem, walkers, step[..., None] * in_steps)

    eps = float(jnp.finfo(dtype).eps)
    steps_from_zero = jnp.abs(walkers / step[..., None]).reshape(-1, n_lines).max(0)
    width = float(_INTERVALS) ** -_ZOOMS + 4 * eps * steps_from_zero / lengths
    explained_kink = _MARGIN * width * interval.curvatures + _LEAST_RELATIVE_KINK * usual_slope
    explained_jump = _MARGIN * width * interval.slopes + _LEAST_JUMP + 16 * eps * jnp.abs(at_walker)
    is_zero = width * interval.slopes > 1 / _MARGIN
    step_energy = jnp.mean(problem.inverse_mass(step) / step / step) / 2

    def energy(is_found: jax.Array, sizes: jax.Array) -> jax.Array:
        mean = jnp.where(is_found, interval.density * sizes / lengths**2, 0).mean()
        return jnp.where(is_found.sum() >= FEWEST_LINES, step_energy * mean, 0)

    return Breaks(
        kinks=energy(interval.kink > explained_kink, interval.kink),
        jumps=energy(interval.jump > explained_jump, _INTERVALS * interval.jump * lengths),
        zeros=energy(is_zero, 1 / width**2),
    )


def _close_in(problem: Problem, walkers: jax.Array, lines: jax.Array) -> _Zoom:
    """Cut each line into intervals, and the most suspect of those again."""
    dtype = walkers.dtype
    ticks = np.arange(_INTERVALS + 1, dtype=dtype)[:, None]

    def zoom(last: _Zoom, width: jax.Array) -> tuple[_Zoom, None]:
        places = last.interval.start[None] + width * ticks
        sample = _sample(problem, walkers, lines, places)
        amplitude = sample.amplitude
        is_first = width == 1 / _INTERVALS
        at_walker = jnp.where(is_first, amplitude.value[0], last.at_walker)
        density = jnp.where(sample.is_inside, jnp.exp(2 * jnp.minimum(amplitude.value - at_walker[None], 0)), 0)
        mean_slope = (density * jnp.abs(amplitude.slope)).sum(0) / density.sum(0)
        usual_slope = jnp.where(is_first, mean_slope, last.usual_slope)

        intervals = _compare_ends(sample, places, density, width)
        # The lower density makes little of the huge slopes beside a node.
        of_kink = jnp.minimum(density[:-1], density[1:]) * intervals.kink
        suspicion = of_kink + intervals.density * intervals.jump * (1 + usual_slope[None])
        worst = jnp.argmax(jnp.where(jnp.isnan(suspicion), 0, suspicion), axis=0)
        chosen = jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, worst[None], axis=0)[0], intervals)
        return _Zoom(chosen, at_walker, usual_slope), None

    zeros = jnp.zeros(walkers.shape[-1], dtype)
    whole_lines = _Zoom(_Interval(*(zeros for _ in _Interval._fields)), zeros, zeros)
    widths = float(_INTERVALS) ** -np.arange(1, _ZOOMS + 1)
    return jax.lax.scan(zoom, whole_lines, jnp.asarray(widths, dtype))[0]


def _sample(problem: Problem, walkers: jax.Array, lines: jax.Array, places: jax.Array) -> _Sample:
    """At `places` of shape (points, lines)."""

    def at_point(x: jax.Array, line: jax.Array) -> _Sample:
        is_inside = jnp.isfinite(problem.log_density(x))

        def along(function: Function) -> _Curve:
            (value, _), (slope, change) = jax.jvp(jax.value_and_grad(function), (x,), (line,))
            return _Curve(*(jnp.where(is_inside, each, 0) for each in (value, slope, jnp.sum(change * line))))

        return _Sample(is_inside, along(problem.log_amplitude), along(problem.phase) if problem.is_complex else None)

    shape = *walkers.shape[:-1], *places.shape
    each_line = jnp.broadcast_to(lines[..., None, :], shape)
    points = walkers[..., None, :] + jnp.broadcast_to(places, shape) * each_line
    found = each_walker(at_point)(*(array.reshape(*shape[:-2], -1) for array in (points, each_line)))
    return jax.tree.map(lambda leaf: leaf.reshape(places.shape), found)


def _compare_ends(sample: _Sample, places: jax.Array, density: jax.Array, width: jax.Array) -> _Interval:
    """Every interval between neighbouring places."""

    def unexplained(values: jax.Array, derivatives: jax.Array) -> jax.Array:
        return jnp.diff(values, axis=0) - width * (derivatives[:-1] + derivatives[1:]) / 2

    def at_both_ends(values: jax.Array) -> jax.Array:
        return jnp.abs(values[:-1]) + jnp.abs(values[1:])

    amplitude = sample.amplitude
    jump = jnp.abs(unexplained(amplitude.value, amplitude.slope))
    slopes = at_both_ends(amplitude.slope)
    if sample.phase is not None:
        jump += jnp.abs(jnp.sin(unexplained(sample.phase.value, sample.phase.slope) / 2))
        slopes += at_both_ends(sample.phase.slope)
    is_inside = sample.is_inside[:-1] & sample.is_inside[1:]
    return _Interval(
        start=places[:-1],
        density=jnp.maximum(density[:-1], density[1:]),
        kink=jnp.where(is_inside, jnp.abs(unexplained(amplitude.slope, amplitude.curvature)), 0),
        jump=jnp.where(is_inside, jnp.minimum(jump, 1), 1),
        slopes=slopes,
        curvatures=at_both_ends(amplitude.curvature),
    )

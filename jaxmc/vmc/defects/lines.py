"""Follows psi along straight lines. This is all that the search for defects compiles; outside `jit` the rest is NumPy.

Walkers and lines have the shape (coordinates, lines), after an axis of points if the problem's parameters have one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.once import call_once
from jaxmc._core.tree import PyTree, is_traced, static, struct
from jaxmc.vmc.laplacian import Function
from jaxmc.vmc.problem import Problem

# One or two lines may pass through a point cusp by chance.
FEWEST_LINES = 3
N_PLACES = 17


class Curve(NamedTuple):
    """A function along a line, and its first two derivatives."""

    value: jax.Array
    slope: jax.Array
    curvature: jax.Array


class Sample(NamedTuple):
    """What is found at places on the lines. `amplitude` is log|psi|; outside the support it and the phase are 0."""

    log_density: jax.Array
    potential: jax.Array
    amplitude: Curve
    phase: Curve | None


@struct
class Lines:
    """Those through `origins`, in the space of configurations of that `shape`."""

    problem: Problem
    origins: jax.Array
    directions: jax.Array
    shape: tuple[int, ...] = static()

    def sample(self, places: Any) -> Sample:
        """At `places` of shape (`N_PLACES`, ..., lines), in units of the directions."""
        found = call_once(_sample, self, places, n_operations=places.size * self.problem.count_operations(4))
        return found if is_traced(found) else jax.device_get(found)


def _sample(lines: Lines, places: jax.Array) -> Sample:
    def at_point(point: PyTree) -> Sample:
        params, origins, directions, places = point
        return _sample_one(lines.problem.at(params), lines.shape, origins, directions, places)

    points = lines.problem.params, lines.origins, lines.directions, jnp.moveaxis(places, 0, -2)
    found = at_point(points) if places.ndim == 2 else jax.lax.map(at_point, points)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), found)


def _sample_one(
    problem: Problem, shape: tuple[int, ...], origins: jax.Array, directions: jax.Array, places: jax.Array
) -> Sample:
    def at_place(x: jax.Array, direction: jax.Array) -> Sample:
        log_density = problem.log_density(x)

        def along(function: Function) -> Curve:
            (value, _), (slope, change) = jax.jvp(jax.value_and_grad(function), (x,), (direction,))
            curve = value, slope, jnp.sum(change * direction)
            return Curve(*(jnp.where(jnp.isfinite(log_density), each, 0) for each in curve))

        phase = along(problem.phase) if problem.is_complex else None
        return Sample(log_density, problem.potential(x), along(problem.log_amplitude), phase)

    each_direction = jnp.broadcast_to(directions[:, None], (len(directions), *places.shape))
    positions = origins[:, None] + places[None] * each_direction
    found = each_walker(at_place)(*(array.reshape(*shape, -1) for array in (positions, each_direction)))
    return jax.tree.map(lambda leaf: leaf.reshape(places.shape), found)

"""Judges the time steps, which are in the user's units, by the problem's own rates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.dmc.population import Population

_LONGEST_PACE = 0.3
_LEAST_ACCEPTANCE = 0.6
# A line through energies that lie on a parabola misses its end by about this part of its own rise.
_MOST_CURVED = 0.3
_TOLERATED_ERRORS = 1.5
_FEWEST_CORRELATION_TIMES = 16
_FEWEST_SAMPLES_EACH = 4
_FEWEST_CROSSINGS = 4


class Pace(NamedTuple):
    """Each time step times a rate.

    Attributes:
        time_steps: The steps themselves.
        drift: The rate is that at which the fastest coordinate crosses the trial function.
        branching: It is the usual deviation of the local energy, for each coordinate.
    """

    time_steps: jax.Array
    drift: jax.Array
    branching: jax.Array

    @property
    def fastest(self) -> jax.Array:
        return jnp.maximum(self.drift, self.branching)


def measure_pace(populations: Population, time_steps: jax.Array) -> Pace:
    """From the last walkers of each time step."""
    drifts = populations.walkers.drift
    n_coordinates = drifts[0, 0, ..., 0].size
    differences = jnp.abs(populations.walkers.energy - populations.energy[..., None])
    # The limit keeps one walker beside a pole from deciding.
    pulls = jnp.minimum(time_steps[:, None, None] * differences, 1)
    square_drifts = (drifts**2).mean((1, -1)).reshape(len(drifts), -1)
    return Pace(time_steps, 2 * square_drifts.max(1), pulls.mean((1, 2)) / n_coordinates**0.5)


def long_step_flags(pace: Pace, acceptance: jax.Array) -> jax.Array:
    """For steps so long that their bias is nothing like a line."""
    return flag_if((pace.fastest > _LONGEST_PACE) | (acceptance < _LEAST_ACCEPTANCE), Flag.STEP_BIAS)


def curvature_flag(pace: Pace, energy: Estimate, energies: Estimate) -> jax.Array:
    """For an extrapolation over a change so large that the part of second order in it may exceed the error."""
    change = jnp.abs(energies.value - energy.value).max()
    curved_part = jnp.minimum(2 * pace.fastest.max(), _MOST_CURVED)
    return flag_if(curved_part * change > _TOLERATED_ERRORS * energy.error, Flag.STEP_BIAS)


def pool_samples(samples_each: jax.Array, time_steps: jax.Array) -> jax.Array:
    """Every time step has the same correlation time, which the longest measure best and a few populations badly."""
    weights = time_steps / time_steps.sum()
    return weights / jnp.sum(weights**2 / samples_each)


def short_run_flags(
    pace: Pace, samples_each: jax.Array, is_constant: jax.Array, n_warmup: Any, n_steps: Any
) -> jax.Array:
    """For a projection too short to forget the start. `samples_each` counts a population's independent energies."""
    n_all = n_warmup + n_steps
    correlation_times = 2 * samples_each * n_all / n_steps
    # Energies that never decorrelate, or that hardly change, show no correlation time. The drift then tells one.
    is_unknown = (samples_each < _FEWEST_SAMPLES_EACH) | (is_constant & (pace.drift > 0))
    has_not_crossed = n_all * pace.drift < _FEWEST_CROSSINGS
    is_short = (correlation_times < _FEWEST_CORRELATION_TIMES) & ~is_constant
    return flag_if(is_short | (is_unknown & has_not_crossed), Flag.NOT_EQUILIBRATED)

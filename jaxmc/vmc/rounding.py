"""What rounding does to local energies. Those of an exact trial function vary by nothing else, and need no flag."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.tree import PyTree, align
from jaxmc.engine.chains.record import Summary
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import Tally, is_tally
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.start import quantile

# Beside a node, rounding in the local energy is far larger than the rounding of one number.
_ROUNDING_ULPS = 1024
# The driver takes what varies by fewer for a constant, and checks nothing.
CHECKED_ULPS = 32
# An energy this many times the kinetic one is mostly a constant.
_OFFSET = 64
_SAMPLING_FLAGS = np.uint32(Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE | Flag.FEW_SAMPLES | Flag.HEAVY_TAIL)


def kinetic_rounding(problem: Problem, walkers: jax.Array) -> jax.Array:
    """One unit in the last place of the terms that cancel in the local energy of typical walkers."""
    typical = 2 * quantile(each_walker(problem.squared_gradient)(walkers), 0.5)
    return float(jnp.finfo(walkers.dtype).eps) * typical


def deviations(summary: Summary, tallies: PyTree) -> PyTree:
    """The standard deviations of observables, even where their variances are beyond the range of floats."""
    counts = summary.grid.counts

    def deviation(tally: Tally) -> jax.Array:
        _, squares = tally.residuals(counts)
        return tally.unit * jnp.sqrt(squares.sum((0, 1)) / counts.sum())

    return jax.tree.map(deviation, tallies, is_leaf=is_tally)


def underflow_flag(one: jax.Array, other: jax.Array) -> jax.Array:
    """For the mean product of two observables with these deviations, the first of which has only an axis of points."""
    info = jnp.finfo(other.dtype)
    log_product = jnp.log(align(one, other)) + jnp.log(other)
    return flag_if(jnp.isfinite(log_product) & (log_product < np.log(info.tiny / info.eps**0.5)), Flag.LOW_PRECISION)


def offset_flags(energy: Estimate, deviation: jax.Array, rounding: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of the energy and of its gradient, where a constant in the potential leaves few digits that vary."""
    ulp = float(jnp.finfo(deviation.dtype).eps) * jnp.abs(energy.value)
    is_offset = ulp > _OFFSET * rounding
    is_unchecked = is_offset & (deviation <= CHECKED_ULPS * ulp)
    # An energy's error is never below its last digit, which covers a smaller deviation.
    return flag_if(is_unchecked & (deviation > ulp), Flag.LOW_PRECISION), flag_if(is_unchecked, Flag.LOW_PRECISION)


def is_rounding(deviation: jax.Array, rounding: jax.Array) -> jax.Array:
    """Whether local energies with this standard deviation are those of an exact trial function."""
    return deviation <= _ROUNDING_ULPS * rounding


def excuse_rounding(energy: Estimate, deviation: jax.Array, rounding: jax.Array) -> Estimate:
    """An energy whose error is no finer than its rounding, and that has no flags which only rounding raised."""
    energy = excuse(energy, is_rounding(deviation, rounding))
    return dataclasses.replace(energy, error=jnp.maximum(energy.error, rounding))


def excuse(estimate: Estimate, is_exact: jax.Array) -> Estimate:
    """Where only rounding varies, its statistics mean nothing: the error becomes the deviation of single samples."""
    excused = is_exact & (estimate.flag_bits & _SAMPLING_FLAGS != 0)
    return dataclasses.replace(
        estimate,
        error=jnp.where(excused, estimate.error * jnp.sqrt(estimate.ess), estimate.error),
        flag_bits=jnp.where(excused, estimate.flag_bits & ~_SAMPLING_FLAGS, estimate.flag_bits),
    )

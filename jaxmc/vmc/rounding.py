"""An exact trial function has a local energy that varies only by rounding, which must raise no flag."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.start import quantile

# Beside a node, rounding in the local energy is far larger than the rounding of one number.
_ROUNDING_ULPS = 1024
_SAMPLING_FLAGS = np.uint32(Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE | Flag.FEW_SAMPLES | Flag.HEAVY_TAIL)


def kinetic_rounding(problem: Problem, walkers: jax.Array) -> jax.Array:
    """One unit in the last place of the terms that cancel in the local energy of typical walkers."""

    def kinetic(x: jax.Array) -> jax.Array:
        gradient = jax.grad(problem.log_amplitude)(x)
        return jnp.sum(problem.inverse_mass(x) * gradient**2)

    typical = quantile(each_walker(kinetic)(walkers), 0.5)
    return float(jnp.finfo(walkers.dtype).eps) * typical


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

"""Takes out of diffusion's energies the biases of a fixed population size and of a finite time step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc

from jaxmc._core.tree import PyTree, struct
from jaxmc.stats.estimate import Estimate, make_estimate
from jaxmc.stats.flags import Flag, flag_if

_WORST_FIT = 1e-3


class _Fit(NamedTuple):
    """A least-squares line: each energy's weight, and its part in the intercept and in the rise over all the steps."""

    weights: jax.Array
    for_intercept: jax.Array
    for_rise: jax.Array


@struct
class Extrapolation:
    """Turns the means of a `DiffusionJob` into those of a result's `estimates`; see `Readout`."""

    typical: jax.Array
    time_steps: jax.Array

    def __call__(self, means: PyTree, variances: PyTree) -> tuple[PyTree, PyTree]:
        energies = corrected_energy(means, self.typical)
        energy = energies[0] if len(energies) == 1 else jnp.sum(_fit(self.time_steps).for_intercept * energies)
        shown = {"energy": energy, "energies": energies}
        return shown, jax.tree.map(lambda mean: jnp.full_like(mean, jnp.nan), shown)


def corrected_energy(means: PyTree, typical: jax.Array) -> jax.Array:
    """The mean energy, weighted by the growth that the fixed size suppressed."""
    covariance = means["excess"] - (means["weight"] - 1) * (means["energy"] - typical)
    return means["energy"] + covariance / means["weight"]


def extrapolate(time_steps: jax.Array, energies: Estimate) -> tuple[Estimate, jax.Array]:
    """The intercept and slope of a line through independent energies, flagged if they miss it."""
    if len(time_steps) == 1:
        return energies[0], jnp.full((), jnp.nan, time_steps.dtype)
    fit = _fit(time_steps)
    heights = energies.value - energies.value[0]
    intercept = jnp.sum(fit.for_intercept * heights)
    rise = jnp.sum(fit.for_rise * heights)
    error, dof = _combine_errors(fit.for_intercept * energies.error, energies.dof)

    flag_bits = jax.lax.reduce_or(energies.flag_bits, (0,))
    if len(time_steps) > 2:
        misses = heights - intercept - rise * fit.weights
        unit = energies.error.max()
        variance = jnp.mean(fit.weights * (energies.error / unit) ** 2)
        chi_square = jnp.sum(fit.weights * (misses / unit) ** 2) / variance
        p_value = gammaincc((len(time_steps) - 2) / 2, chi_square / 2)
        flag_bits |= flag_if(p_value < _WORST_FIT, Flag.TOLERANCE_NOT_REACHED)
    return make_estimate(
        energies.value[0] + intercept, error, energies.ess.min(), dof, flag_bits
    ), rise / time_steps.sum()


def _fit(time_steps: jax.Array) -> _Fit:
    # The variance of a run goes as one over its length in time. Weights from the measured errors would be noisy,
    # and would make the error bar too small.
    weights = time_steps / time_steps.sum()
    # In units of their sum, so that squares stay within the range of floats.
    middle = jnp.sum(weights * weights)
    offsets = weights - middle
    for_rise = weights * offsets / jnp.sum(weights * offsets**2)
    return _Fit(weights, weights - middle * for_rise, for_rise)


def _combine_errors(errors: jax.Array, dof: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The error of a sum, and its degrees of freedom by Welch and Satterthwaite."""
    unit = jnp.maximum(jnp.abs(errors).max(), jnp.finfo(errors.dtype).tiny)
    squares = (errors / unit) ** 2
    fractions = jnp.where(squares.sum() > 0, squares / squares.sum(), 1)
    return unit * jnp.sqrt(squares.sum()), 1 / jnp.sum(fractions**2 / dof)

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
    """A least-squares line: the weight of each energy, and its coefficients in the intercept and in the slope."""

    weights: jax.Array
    for_intercept: jax.Array
    for_slope: jax.Array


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
    slope = jnp.sum(fit.for_slope * heights)
    error, dof = _combine_errors(fit.for_intercept * energies.error, energies.dof)

    flag_bits = jax.lax.reduce_or(energies.flag_bits, (0,))
    if len(time_steps) > 2:
        misses = heights - intercept - slope * time_steps
        chi_square = jnp.sum(fit.weights * misses**2) / jnp.mean(fit.weights * energies.error**2)
        p_value = gammaincc((len(time_steps) - 2) / 2, chi_square / 2)
        flag_bits |= flag_if(p_value < _WORST_FIT, Flag.TOLERANCE_NOT_REACHED)
    return make_estimate(energies.value[0] + intercept, error, energies.ess.min(), dof, flag_bits), slope


def _fit(time_steps: jax.Array) -> _Fit:
    # The variance of a run goes as one over its length in time. Weights from the measured errors would be noisy,
    # and would make the error bar too small.
    weights = time_steps / time_steps.sum()
    middle = jnp.sum(weights * time_steps)
    offsets = time_steps - middle
    for_slope = weights * offsets / jnp.sum(weights * offsets**2)
    return _Fit(weights, weights - middle * for_slope, for_slope)


def _combine_errors(errors: jax.Array, dof: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The error of a sum, and its degrees of freedom by Welch and Satterthwaite."""
    variance = jnp.sum(errors**2)
    fractions = jnp.where(variance > 0, errors**2 / variance, 1)
    return jnp.sqrt(variance), 1 / jnp.sum(fractions**2 / dof)

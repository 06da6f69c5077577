"""Covariance, correlation, cumulants and skewness of samples, each with its error."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc.stats.averages import from_influence, mean_of, read_batches, read_samples
from jaxmc.stats.estimate import Estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.samples import RANGE_ADVICE, Samples, in_units


def covariance(x: ArrayLike, y: ArrayLike | None = None, *, n_batches: int | None = None) -> Estimate:
    """The unbiased covariance of `x` and `y`, element by element, or the matrix of the columns of `x` alone.

    Args:
        x: Samples along the first axis.
        y: Samples of the same shape.
        n_batches: For correlated samples, the batches from which the error is taken, as in `batch_means`.

    >>> x = jnp.arange(100.0)
    >>> round(float(mc.stats.covariance(x, -x).value))
    -842
    """
    return _relate(x, y, n_batches, normalise=False)


def correlation(x: ArrayLike, y: ArrayLike | None = None, *, n_batches: int | None = None) -> Estimate:
    """Pearson's correlation coefficient, with the arguments of `covariance`. For a constant it is NaN, and flagged.

    >>> x = jnp.arange(100.0)
    >>> round(float(mc.stats.correlation(x, x**2).value), 2)
    0.97
    """
    return _relate(x, y, n_batches, normalise=True)


def cumulant(samples: ArrayLike, order: int, *, n_batches: int | None = None) -> Estimate:
    """The unbiased estimate (Fisher's k-statistic) of the cumulant of order 1, 2, 3 or 4, along the first axis.

    For correlated samples give `n_batches`, as in `batch_means`.

    >>> round(float(mc.stats.cumulant(jnp.arange(100.0), 2).value))
    842
    """
    order = checks.count("order", order, maximum=4)
    values = read_samples("samples", samples, fewest=max(order, 2))
    n_batches = read_batches(n_batches, values)
    result = mean_of(values, n_batches) if order == 1 else _cumulant(values, order, n_batches)
    warn_if_flagged(result, advice=RANGE_ADVICE)
    return result


def skewness(samples: ArrayLike, *, n_batches: int | None = None) -> Estimate:
    """The third central moment over the cubed standard deviation, along the first axis.

    For correlated samples give `n_batches`, as in `batch_means`.

    >>> round(float(mc.stats.skewness(jnp.arange(100.0) ** 2).value), 2)
    0.64
    """
    values = read_samples("samples", samples, fewest=3)
    result = _skewness(values, read_batches(n_batches, values))
    warn_if_flagged(result, advice=RANGE_ADVICE)
    return result


def _relate(x: ArrayLike, y: ArrayLike | None, n_batches: int | None, *, normalise: bool) -> Estimate:
    first = read_samples("x", x, fewest=2)
    shape = first.offsets.shape
    if y is not None:
        second = read_samples("y", y, fewest=2)
        if second.offsets.shape != shape:
            raise ValueError(f"y has shape {second.offsets.shape}; give it the shape of x, {shape}")
    elif len(shape) == 2:
        second = jax.tree.map(lambda leaf: leaf[..., None, :], first)
        first = jax.tree.map(lambda leaf: leaf[..., None], first)
    else:
        raise ValueError(
            f"x has shape {shape}; give it a row for each sample and a column for each variable, or give y"
        )
    statistic = _correlation if normalise else _covariance
    result = statistic(first, second, read_batches(n_batches, first))
    warn_if_flagged(result, advice=RANGE_ADVICE)
    return result


def _standardise(samples: Samples) -> jax.Array:
    deviations = samples.deviations
    return deviations / jnp.sqrt((deviations**2).mean(0, keepdims=True))


def _doubt_coarse(estimate: Estimate, is_coarse: jax.Array) -> Estimate:
    return with_flags(estimate, flag_if(is_coarse, Flag.LOW_PRECISION))


@functools.partial(jax.jit, static_argnums=2)
def _covariance(x: Samples, y: Samples, n_batches: int | None) -> Estimate:
    n = len(x.offsets)
    products = x.deviations * y.deviations * (n / (n - 1))
    scaled = from_influence(products.mean(0), products, n_batches)
    return _doubt_coarse(in_units(scaled, x.exponent + y.exponent), x.is_coarse | y.is_coarse)


@functools.partial(jax.jit, static_argnums=2)
def _correlation(x: Samples, y: Samples, n_batches: int | None) -> Estimate:
    a = _standardise(x)
    b = _standardise(y)
    value = jnp.clip((a * b).mean(0), -1, 1)
    influence = a * b - value[None] * (a**2 + b**2) / 2
    return _doubt_coarse(from_influence(value, influence, n_batches), x.is_coarse | y.is_coarse)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _cumulant(samples: Samples, order: int, n_batches: int | None) -> Estimate:
    d = samples.deviations
    n = len(d)
    m2, m3, m4 = ((d**power).mean(0) for power in (2, 3, 4))
    if order == 2:
        value = m2 * (n / (n - 1))
        influence = d**2
    elif order == 3:
        unbiasing = n**2 / ((n - 1) * (n - 2))
        value = m3 * unbiasing
        influence = d**3 - 3 * m2[None] * d
    else:
        unbiasing = n**2 * (n + 1) / ((n - 1) * (n - 2) * (n - 3))
        gaussian_part = 3 * (n - 1) / (n + 1) * m2**2
        value = (m4 - gaussian_part) * unbiasing
        influence = d**4 - 4 * m3[None] * d - 6 * m2[None] * d**2
    scaled = from_influence(value, influence, n_batches)
    return _doubt_coarse(in_units(scaled, order * samples.exponent), samples.is_coarse)


@functools.partial(jax.jit, static_argnums=1)
def _skewness(samples: Samples, n_batches: int | None) -> Estimate:
    z = _standardise(samples)
    value = (z**3).mean(0)
    influence = z**3 - 3 * z - 1.5 * value[None] * z**2
    return _doubt_coarse(from_influence(value, influence, n_batches), samples.is_coarse)

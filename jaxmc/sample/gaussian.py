"""The normal distribution by three methods, and the vectors that are made of normals."""

import functools
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core import checks
from jaxmc._core.checks import FINITE, NON_NEGATIVE
from jaxmc._core.tree import is_traced
from jaxmc.sample.arguments import Shape, float_dtype, read_parameter, read_shape
from jaxmc.sample.draws import Draws
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.resolution import NORMAL_WIDTH, check_resolution, lump_of_width


def normal(
    key: Any,
    shape: Shape = None,
    *,
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    method: Literal["inverse", "box-muller", "polar"] = "inverse",
    dtype: DTypeLike | None = None,
) -> jax.Array:
    """Normal with mean `loc` and standard deviation `scale`.

    The inverse CDF is the fastest method. Box-Muller and Marsaglia's polar method make values in pairs.

    >>> round(float(mc.sample.normal(jax.random.key(0), 10**5, scale=2.0).std()))
    2
    """
    real = float_dtype(dtype)
    if checks.choice("method", method, ("inverse", *_PAIRS)) == "inverse":
        samples = draw(key, _INVERSE, (loc, scale), shape, real)
    else:
        samples = _in_pairs(key, _PAIRS[method], loc, scale, shape, real)
    check_resolution(samples, _lump, loc=loc, scale=scale)
    return samples


def _lump(dtype: Any, loc: Any, scale: Any) -> Any:
    return lump_of_width(dtype, loc, NORMAL_WIDTH * scale)


def _in_pairs(key: Any, law: Law, loc: ArrayLike, scale: ArrayLike, shape: Shape, real: np.dtype) -> jax.Array:
    centre = read_parameter("loc", loc, FINITE, real)
    width = read_parameter("scale", scale, NON_NEGATIVE, real)
    sides = read_shape(shape, {"loc": centre.shape, "scale": width.shape})
    n_pairs = (math.prod(sides) + 1) // 2
    return _place_pairs(draw(key, law, (), n_pairs, real), centre, width, sides)


def multivariate_normal(
    key: Any, mean: ArrayLike, covariance: ArrayLike, shape: Shape = None, *, dtype: DTypeLike | None = None
) -> jax.Array:
    """Normal vectors, of shape (*shape, d), by the Cholesky factor of a positive definite `covariance`.

    >>> mc.sample.multivariate_normal(jax.random.key(0), [0.0, 1.0], [[1.0, 0.9], [0.9, 1.0]], 10**5).shape
    (100000, 2)
    """
    real = float_dtype(dtype)
    centre = read_parameter("mean", mean, FINITE, real)
    matrix = read_parameter("covariance", covariance, FINITE, real)
    if centre.shape[-1:] in ((), (0,)):
        raise ValueError(f"mean has shape {centre.shape}; give a vector")
    d = centre.shape[-1]
    if matrix.shape[-2:] != (d, d):
        raise ValueError(f"covariance has shape {matrix.shape}; give a {d} by {d} matrix, to match the mean")
    sides = read_shape(shape, {"mean": centre.shape[:-1], "covariance": matrix.shape[:-2]})
    factor = _cholesky(matrix)
    if not is_traced(factor) and np.isnan(factor).any():
        raise ValueError("covariance is not symmetric and positive definite; if singular, add a little to its diagonal")
    samples = _correlate(draw(key, Law(_normal_vector, n_draws=d), (), sides, real), centre, factor)
    if not is_traced(matrix):
        check_resolution(samples, _lump, mean=centre, deviation=np.sqrt(abs(np.diagonal(matrix, 0, -2, -1))))
    return samples


def on_sphere(
    key: Any, n_dimensions: int, shape: Shape = None, *, radius: ArrayLike = 1.0, dtype: DTypeLike | None = None
) -> jax.Array:
    """Points uniform over the surface of a sphere, of shape (*shape, n_dimensions).

    >>> x = mc.sample.on_sphere(jax.random.key(0), 2, 10**5)
    >>> round(float(x[0] @ x[0]), 5)
    1.0
    """
    law = Law(_on_sphere, {"radius": NON_NEGATIVE}, checks.count("n_dimensions", n_dimensions))
    return draw(key, law, (radius,), shape, float_dtype(dtype))


def in_sphere(
    key: Any, n_dimensions: int, shape: Shape = None, *, radius: ArrayLike = 1.0, dtype: DTypeLike | None = None
) -> jax.Array:
    """Points uniform through the inside of a sphere, of shape (*shape, n_dimensions).

    >>> x = mc.sample.in_sphere(jax.random.key(0), 2, 10**5)
    >>> bool(x[0] @ x[0] < 1)
    True
    """
    law = Law(_in_sphere, {"radius": NON_NEGATIVE}, checks.count("n_dimensions", n_dimensions) + 1)
    return draw(key, law, (radius,), shape, float_dtype(dtype))


def _inverse(draws: Draws, loc: jax.Array, scale: jax.Array) -> jax.Array:
    return loc + scale * draws.normal()


def _box_muller(draws: Draws) -> jax.Array:
    radius = jnp.sqrt(-2 * jnp.log(draws.uniform(0)))
    angle = 2 * math.pi * draws.uniform(1)
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], -1)


def _polar_trial(draws: Draws) -> tuple[jax.Array, jax.Array]:
    x = draws.signed(0)
    y = draws.signed(1)
    s = x * x + y * y  # Never 0, as neither x nor y is.
    stretch = jnp.sqrt(-2 * jnp.log(jnp.minimum(s, 1)) / s)
    return jnp.stack([stretch * x, stretch * y], -1), s < 1


@functools.partial(jax.jit, static_argnums=3)
def _place_pairs(pairs: jax.Array, loc: jax.Array, scale: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    loc = jnp.broadcast_to(loc, shape)
    scale = jnp.broadcast_to(scale, shape)
    standard = pairs.ravel()[: math.prod(shape)].reshape(shape)
    return jnp.where(FINITE.holds(loc) & NON_NEGATIVE.holds(scale), loc + scale * standard, np.nan)


def _normal_vector(draws: Draws) -> jax.Array:
    return jnp.moveaxis(draws.normals(draws.n_draws), 0, -1)


@jax.jit
def _cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor; all NaN unless the matrix is finite, symmetric and positive definite."""
    factor = jnp.linalg.cholesky(matrix)
    scales = jnp.sqrt(jnp.diagonal(matrix, axis1=-2, axis2=-1))
    symmetric = abs(matrix - matrix.mT) <= 1e-4 * scales[..., None] * scales[..., None, :]
    return jnp.where((symmetric & jnp.isfinite(factor)).all((-2, -1), keepdims=True), factor, np.nan)


@jax.jit
def _correlate(standard: jax.Array, mean: jax.Array, factor: jax.Array) -> jax.Array:
    factor = factor.reshape((1,) * (standard.ndim + 1 - factor.ndim) + factor.shape)
    # Accelerators would otherwise multiply in less than float32.
    offset = jnp.einsum("...ij,...j->...i", factor, standard, precision="highest")
    return offset + jnp.broadcast_to(jnp.where(FINITE.holds(mean), mean, np.nan), offset.shape)


def _on_sphere(draws: Draws, radius: jax.Array, n_dimensions: int | None = None) -> jax.Array:
    x = draws.normals(n_dimensions or draws.n_draws)
    length = jnp.sqrt((x * x).sum(0))
    return jnp.moveaxis(x * (radius / length)[None], 0, -1)


def _in_sphere(draws: Draws, radius: jax.Array) -> jax.Array:
    d = draws.n_draws - 1
    # The margin keeps rounding from putting a point outside.
    margin = 4 * float(jnp.finfo(draws.dtype).eps)
    depth = jnp.minimum(draws.uniform(d) ** (1 / d), 1 - margin)
    return _on_sphere(draws, radius * depth, d)


_INVERSE = Law(_inverse, {"loc": FINITE, "scale": NON_NEGATIVE})
_PAIRS = {"box-muller": Law(_box_muller, n_draws=2), "polar": Law(jnp.asarray, n_draws=2, trial=_polar_trial)}

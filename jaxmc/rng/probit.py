"""The inverse of the normal CDF in float32: twice as fast as `erf_inv`, and it keeps all 32 bits in both tails."""

import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.polynomial import Chebyshev, chebyshev

from jaxmc.rng.floats import to_symmetric, to_uniform

# With w = -log(4 u (1 - u)), the quantile over 2 u - 1 is a polynomial of this degree in 1 / (w + _SHIFT), to 3e-7.
_DEGREE = 12
_SHIFT = 10
_LARGEST_W = 31 * math.log(2)


def to_normal(word: jax.Array, dtype: DTypeLike) -> jax.Array:
    """The standard normal quantile of (word + 1/2) / 2^32, which is never 0 and reaches 6.3."""
    if jnp.finfo(dtype).bits > 32:
        return math.sqrt(2) * jax.lax.erf_inv(to_symmetric(word, dtype))
    offset, scale, coefficients = _fit()
    u = to_uniform(word, np.float32)
    complement = to_uniform(~word, np.float32)
    y = offset + scale / (_SHIFT - jnp.log(4 * u * complement))
    ratio = jnp.zeros_like(y)
    for coefficient in coefficients:
        ratio = ratio * y + coefficient
    return (ratio * to_symmetric(word, np.float32)).astype(dtype)


@functools.cache
def _fit() -> tuple[float, float, list[float]]:
    """The map onto [-1, 1], and the polynomial there, from its highest power."""

    def ratio(inverse: float) -> float:
        w = 1 / inverse - _SHIFT
        x = math.sqrt(-math.expm1(-w))
        return -statistics.NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * x)) / x

    series = Chebyshev.interpolate(np.vectorize(ratio), _DEGREE, (1 / (_LARGEST_W + _SHIFT), 1 / _SHIFT))
    offset, scale = series.mapparms()
    return float(offset), float(scale), chebyshev.cheb2poly(series.coef)[::-1].tolist()

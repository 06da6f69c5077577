"""Quantiles of Student's t, which JAX lacks."""

from statistics import NormalDist

import jax
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxmc._core.tree import namespace

# Each is a polynomial in z², highest power first, and its divisor.
_FISHER_TERMS = (
    ((1, 1), 4),
    ((5, 16, 3), 96),
    ((3, 19, 17, -15), 384),
    ((79, 776, 1482, -1920, -945), 92160),
)


def student_quantile(tail: ArrayLike, dof: jax.Array) -> jax.Array:
    """The t that is exceeded with probability `tail`.

    Closed forms serve 1 and 2 degrees of freedom, and Fisher's series in 1/dof the rest. For the 95% interval the
    series is within 0.2% at 3 degrees and better above.
    """
    xp = namespace(tail, dof)
    p = xp.asarray(tail, dof.dtype)
    z = -(NormalDist().inv_cdf(float(p)) if xp is np else ndtri(p))
    series = z
    for order, (coefficients, divisor) in enumerate(_FISHER_TERMS, 1):
        polynomial = sum(each * (z * z) ** power for power, each in enumerate(reversed(coefficients)))
        series = series + z * polynomial / (divisor * dof**order)
    one = 1 / xp.tan(xp.pi * p)
    two = (1 - 2 * p) / xp.sqrt(2 * p * (1 - p))
    return xp.where(dof < 2, one, xp.where(dof < 3, two, series))

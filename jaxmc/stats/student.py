"""Quantiles of Student's t, which JAX lacks."""

from statistics import NormalDist

import jax
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxmc._core.tree import namespace


def student_quantile(tail: ArrayLike, dof: jax.Array) -> jax.Array:
    """The t that is exceeded with probability `tail`.

    Closed forms serve 1 and 2 degrees of freedom, and Fisher's series in 1/dof the rest. For the 95% interval the
    series is within 0.2% at 3 degrees and better above.
    """
    xp = namespace(tail, dof)
    p = xp.asarray(tail, dof.dtype)
    z = -(NormalDist().inv_cdf(float(p)) if xp is np else ndtri(p))
    square = z * z
    terms = (
        (square + 1) / 4,
        ((5 * square + 16) * square + 3) / 96,
        (((3 * square + 19) * square + 17) * square - 15) / 384,
        ((((79 * square + 776) * square + 1482) * square - 1920) * square - 945) / 92160,
    )
    series = z * (1 + sum(term / dof**order for order, term in enumerate(terms, 1)))
    two = (1 - 2 * p) / xp.sqrt(2 * p * (1 - p))
    return xp.where(dof < 2, 1 / xp.tan(xp.pi * p), xp.where(dof < 3, two, series))

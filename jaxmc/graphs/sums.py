"""Sums over the sites of each cluster, which do not depend on the order of their terms."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import as_inexact
from jaxmc.graphs.geometry import look_up


def sum_by_label(values: jax.Array, labels: Any, n_labels: int, *, most_terms: int) -> jax.Array:
    """The sum of the `values` with each label, which at most `most_terms` of them share.

    A GPU adds scattered terms in any order, and floats would round differently each time. So each term is written as
    a few whole digits, in units of the largest term of its sum, and the digits are added exactly.
    """
    values = as_inexact(values)
    largest = jnp.zeros(n_labels, values.dtype).at[labels].max(abs(values), mode="promise_in_bounds")
    units = jnp.where(largest > 0, largest, 1)
    digit_bits = max(31 - most_terms.bit_length(), 1)
    # Together, the parts that are cut off come to less than the rounding of the largest term.
    n_bits = jnp.finfo(values.dtype).nmant + most_terms.bit_length()

    rest = values / look_up(units, labels)
    total = jnp.zeros_like(units)
    for place in range(1, math.ceil(n_bits / digit_bits) + 1):
        shifted = rest * 2.0**digit_bits
        digits = jnp.round(shifted)
        rest = shifted - digits
        sums = jax.ops.segment_sum(digits.astype(np.int32), labels, n_labels, mode="promise_in_bounds")
        total += sums.astype(values.dtype) * 2.0 ** (-digit_bits * place)
    return total * units

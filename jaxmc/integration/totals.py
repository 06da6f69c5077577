"""What a stream remembers of one leaf of the integrand, lane by lane."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import struct
from jaxmc.stats.moments import Sum


@struct
class Totals:
    """Sums of deviations from a typical value, which stay accurate under a large offset.

    Every array has a first axis of streams, except inside `add`, and a last axis of lanes or of length 1.

    Attributes:
        count: The number of values.
        reference: The typical value.
        first: The sum of deviations.
        peak: The largest size of a deviation. Together, the peaks of all lanes show the distribution's tail.
        second: The sum of squared deviations in units of `peak`, so that it neither overflows nor underflows.
        n_bad: The values that were NaN or infinite.
    """

    count: Sum
    reference: Any
    first: Sum
    peak: Any
    second: Sum
    n_bad: Any

    @staticmethod
    def empty(leaf: jax.ShapeDtypeStruct, n_streams: int, n_lanes: int) -> "Totals":
        def zeros(width: int, dtype: Any = leaf.dtype) -> Any:
            return np.zeros((n_streams, *leaf.shape, width), dtype)

        count, first, second = (Sum(zeros(width), zeros(width)) for width in (1, n_lanes, n_lanes))
        return Totals(count, zeros(1), first, zeros(n_lanes), second, zeros(n_lanes, np.uint32))

    def add(self, values: jax.Array, live: jax.Array, n_live: jax.Array) -> "Totals":
        """Add a batch of shape (..., rows, lanes)."""
        rows = [values[..., row, :] for row in range(values.shape[-2])]
        reference = jnp.where(self.count.high == 0, _typical(rows), self.reference)
        masks = [jnp.broadcast_to(mask, rows[0].shape) for mask in live]
        deviations = [jnp.where(mask, row - reference, 0) for mask, row in zip(masks, rows, strict=True)]
        sizes = [jnp.abs(deviation) for deviation in lax.stop_gradient(deviations)]
        peak = _fold(_larger, [self.peak, *sizes])
        limits = jnp.finfo(values.dtype)
        inverse = 1 / jnp.clip(peak, limits.tiny, 1 / limits.tiny)
        shrink = jnp.where(peak == self.peak, 1, (self.peak * inverse) ** 2)
        second = Sum(self.second.high * shrink, self.second.low * shrink)
        return Totals(
            self.count.add(n_live.astype(values.dtype)),
            reference,
            _add(self.first, _fold(jnp.add, deviations)),
            peak,
            second.add(_fold(jnp.add, [(size * inverse) ** 2 for size in sizes])),
            _fold(jnp.add, [self.n_bad, *((~jnp.isfinite(size)).astype(np.uint32) for size in sizes)]),
        )


def is_totals(node: object) -> bool:
    return isinstance(node, Totals)


@jax.custom_jvp
def _add(total: Sum, term: jax.Array) -> Sum:
    return total.add(term)


@_add.defjvp
def _add_slope(primals: tuple[Sum, jax.Array], tangents: tuple[Sum, jax.Array]) -> tuple[Sum, Sum]:
    # Differentiating the compensation would keep every step's sums for the backward pass.
    total, term = tangents
    return _add(*primals), Sum(total.high + term, total.low)


def _fold(operation: Callable[[jax.Array, jax.Array], jax.Array], terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(operation, terms)


def _larger(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(b > a, b, a)  # Quicker than `maximum`, and the sum already carries any NaN.


def _typical(rows: list[jax.Array]) -> jax.Array:
    """A median of three, which is seldom an outlier."""
    a, b, c = (lax.stop_gradient(rows[row][..., :1]) for row in (0, 3, 6))
    median = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))
    return jnp.where(jnp.isfinite(median), median, 0)

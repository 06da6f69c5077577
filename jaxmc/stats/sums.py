"""The one accumulator of independent draws: sums of powers that stay accurate in float32."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxmc._core.tree import constant, namespace, struct

# Without these bits, any 32-bit integer is a float32.
_LOW_BITS = 255


@struct
class Sum:
    """A running sum that keeps what rounding drops in a second float."""

    high: jax.Array
    low: jax.Array

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> "Sum":
        return Sum(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    @staticmethod
    def of(term: Any) -> "Sum":
        return Sum(term, namespace(term).zeros_like(term))

    def add(self, term: jax.Array) -> "Sum":
        xp = namespace(self, term)
        term = term + self.low
        high = self.high + term
        kept = high - self.high
        dropped = (self.high - (high - kept)) + (term - kept)
        return Sum(high, xp.where(xp.isfinite(high), dropped, 0))

    def times(self, factor: Any) -> "Sum":
        return Sum(self.high * factor, self.low * factor)

    def minus(self, other: "Sum") -> jax.Array:
        """The difference, in which the digits that both have cost nothing."""
        return (self.high - other.high) + (self.low - other.low)

    @property
    def total(self) -> jax.Array:
        return self.high + self.low


@struct
class PowerSums:
    """Sums of powers of deviations from a reference, so that a large offset costs no accuracy.

    Powers above the first are in units of `peak`, so they neither overflow nor underflow. Every array has a last axis
    of columns, or of length 1. Only `first` and `second` carry derivatives.

    Attributes:
        count: The number of values, in all columns together.
        reference: A typical value.
        first: The sum of deviations.
        peak: About the largest size of a deviation.
        second: The sum of their squares.
        n_bad: The values that were NaN or infinite, if they are counted.
        third: The sum of cubes, if the variance needs an error bar.
        fourth: The same for fourth powers.
    """

    count: Sum
    reference: Sum
    first: Sum
    peak: Any
    second: Sum
    n_bad: Any = None
    third: Any = None
    fourth: Any = None

    @staticmethod
    def empty(shape: tuple[int, ...], dtype: DTypeLike, n_columns: int = 1) -> "PowerSums":
        def zeros(width: int) -> Any:
            return np.zeros((*shape, width), dtype)

        return PowerSums(
            count=Sum.of(zeros(1)),
            reference=Sum.of(zeros(1)),
            first=Sum.of(zeros(n_columns)),
            peak=zeros(n_columns),
            second=Sum.of(zeros(n_columns)),
        )

    @staticmethod
    def of(batch: "Centred", *, fourth: bool = False) -> "PowerSums":
        """One column, for `merge`."""
        peak = jnp.abs(constant(batch.deviations)).max(-1, keepdims=True)
        scaled = batch.deviations * inverse(peak)
        return PowerSums(
            count=Sum.of(jnp.broadcast_to(batch.count, peak.shape)),
            reference=batch.mean,
            first=Sum.of(batch.deviations.sum(-1, keepdims=True)),
            peak=peak,
            second=Sum.of((scaled**2).sum(-1, keepdims=True)),
            third=(constant(scaled) ** 3).sum(-1, keepdims=True) if fourth else None,
            fourth=(constant(scaled) ** 4).sum(-1, keepdims=True) if fourth else None,
        )

    def add(self, values: jax.Array, live: jax.Array, n_live: jax.Array) -> "PowerSums":
        """Add a batch of shape (..., rows, columns), column by column, about the reference that the first one set.

        This is the fast way for values of one law: nothing is summed across columns, and `second` has no derivative.
        """
        rows = [values[..., row, :] for row in range(values.shape[-2])]
        reference = jnp.where(self.count.high == 0, _typical(rows), self.reference.high)
        masks = [jnp.broadcast_to(mask, rows[0].shape) for mask in live]
        deviations = [jnp.where(mask, row - reference, 0) for mask, row in zip(masks, rows, strict=True)]
        sizes = [jnp.abs(deviation) for deviation in lax.stop_gradient(deviations)]
        peak = _fold(_larger, [self.peak, *sizes])
        per_peak = inverse(peak)
        shrink = jnp.where(peak == self.peak, 1, (self.peak * per_peak) ** 2)
        squares = [(size * per_peak) ** 2 for size in sizes]
        are_bad = [(~jnp.isfinite(size)).astype(np.uint32) for size in sizes]
        return PowerSums(
            count=self.count.add(n_live.astype(values.dtype)),
            reference=Sum(reference, self.reference.low),
            first=_add_linearly(self.first, _fold(jnp.add, deviations)),
            peak=peak,
            second=self.second.times(shrink).add(_fold(jnp.add, squares)),
            n_bad=None if self.n_bad is None else _fold(jnp.add, [self.n_bad, *are_bad]),
        )

    def merge(self, other: "PowerSums") -> "PowerSums":
        """Two single columns together, about their common mean. The two sets may lie far apart."""
        count = self.count.add(other.count.high).add(other.count.low)
        their_part = other.count.total / jnp.maximum(count.total, 1)
        start = jax.tree.map(functools.partial(jnp.where, self.count.high == 0), other.reference, self.reference)
        reference = start.add(their_part * other.reference.minus(start))
        peak = jnp.maximum(self.reach(reference), other.reach(reference))
        ours = self.about(reference, peak)
        theirs = other.about(reference, peak)
        return PowerSums(
            count=count,
            reference=reference,
            first=ours.first.add(theirs.first.total),
            peak=peak,
            second=ours.second.add(theirs.second.total),
            third=jax.tree.map(jnp.add, ours.third, theirs.third),
            fourth=jax.tree.map(jnp.add, ours.fourth, theirs.fourth),
        )

    def gap(self, reference: Sum) -> Any:
        """What a move to another reference adds to each deviation."""
        return namespace(self, reference).where(self.count.high > 0, self.reference.minus(reference), 0)

    def reach(self, reference: Sum) -> Any:
        """The `peak` that suits another reference."""
        return namespace(self, reference).maximum(self.peak, abs(self.gap(reference)))

    def about(self, reference: Sum, peak: Any) -> "PowerSums":
        """The same single column about another reference and in other units, by the binomial theorem."""
        n = self.count.total
        gap = self.gap(reference)
        per_peak = inverse(peak)
        shrink = namespace(self, peak).where(peak == self.peak, 1, self.peak * per_peak)
        g = gap * per_peak
        s1 = self.first.total * per_peak
        squares = self.second.times(shrink**2)
        moved = PowerSums(self.count, reference, self.first.add(n * gap), peak, squares.add(g * (2 * s1 + g * n)))
        if self.fourth is None:
            return moved
        s2 = squares.total
        s3 = self.third * shrink**3
        s4 = self.fourth * shrink**4
        third = s3 + g * (3 * s2 + g * (3 * s1 + g * n))
        fourth = s4 + g * (4 * s3 + g * (6 * s2 + g * (4 * s1 + g * n)))
        return dataclasses.replace(moved, third=constant(third), fourth=constant(fourth))


@struct
class Centred:
    """A batch along a last axis, as `deviations` from a `mean` that has no derivative. Values left out have 0."""

    count: jax.Array
    mean: Sum
    deviations: jax.Array

    @staticmethod
    def of(values: Sum, live: jax.Array) -> "Centred":
        """Takes what `as_two_floats` returns, and a mask of the last axis."""
        count = live.sum().astype(values.high.dtype)
        mask = jnp.broadcast_to(live, values.high.shape)
        origin = constant(Sum(values.high[..., :1], values.low[..., :1]))
        shifted = jnp.where(mask, values.minus(origin), 0)
        offset = constant(shifted).sum(-1, keepdims=True) / jnp.maximum(count, 1)
        return Centred(count, origin.add(offset), jnp.where(mask, shifted - offset, 0))


def as_two_floats(values: jax.Array, dtype: DTypeLike) -> Sum:
    """The values with every digit of an integer kept, as one float32 cannot tell 10^9 from 10^9 + 10."""
    if not jnp.issubdtype(values.dtype, jnp.integer) or values.dtype.itemsize < 4:
        return Sum.of(values.astype(dtype))
    low = values & _LOW_BITS
    return Sum((values - low).astype(dtype), low.astype(dtype))


def is_power_sums(node: object) -> bool:
    return isinstance(node, PowerSums)


def inverse(size: Any) -> Any:
    """1 / size, kept in range, or 0 for a size of 0."""
    xp = namespace(size)
    tiny = jnp.finfo(size.dtype).tiny
    return xp.where(size == 0, 0, 1 / xp.clip(size, tiny, 1 / tiny))


@jax.custom_jvp
def _add_linearly(total: Sum, term: jax.Array) -> Sum:
    return total.add(term)


@_add_linearly.defjvp
def _add_slope(primals: tuple[Sum, jax.Array], tangents: tuple[Sum, jax.Array]) -> tuple[Sum, Sum]:
    # Differentiating the compensation would keep every step's sums for the backward pass.
    total, term = tangents
    return _add_linearly(*primals), Sum(total.high + term, total.low)


def _fold(operation: Callable[[jax.Array, jax.Array], jax.Array], terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(operation, terms)


def _larger(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(b > a, b, a)  # Quicker than `maximum`, and the sum already carries any NaN.


def _typical(rows: list[jax.Array]) -> jax.Array:
    return median_of_three(*(lax.stop_gradient(rows[row][..., :1]) for row in (0, 3, 6)))


def median_of_three(a: jax.Array, b: jax.Array, c: jax.Array) -> jax.Array:
    """A typical value that one sample on a singularity cannot spoil; 0 if it is not finite."""
    median = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))
    return jnp.where(jnp.isfinite(median), median, 0)

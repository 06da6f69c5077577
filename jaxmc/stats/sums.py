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
from jaxmc.stats.centring import Centred, larger, stack_fused, sum_columns
from jaxmc.stats.compensated import Sum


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
    def of(batch: Centred, *, fourth: bool = False) -> "PowerSums":
        """One column, for `merge`."""
        peak = batch.peaks.max(-1, keepdims=True)
        scaled = batch.deviations * inverse(peak)
        higher = [constant(scaled) ** 3, constant(scaled) ** 4] if fourth else []
        # One reduction compiles much faster than four.
        first, second, *others = sum_columns(stack_fused([batch.deviations, scaled**2, *higher]))[..., None]
        count = jnp.broadcast_to(batch.count, peak.shape)
        return PowerSums(Sum.of(count), batch.mean, Sum.of(first), peak, Sum.of(second), None, *others)

    def add(self, values: jax.Array, live: jax.Array, n_live: jax.Array) -> "PowerSums":
        """Add a batch of shape (..., rows, columns), column by column, about the reference that the first one set.

        This is the fast way for values of one law: nothing is summed across columns, and `second` has no derivative.
        """
        rows = [values[..., row, :] for row in range(values.shape[-2])]
        reference = jnp.where(self.count.high == 0, _typical(rows), self.reference.high)
        masks = [jnp.broadcast_to(mask, rows[0].shape) for mask in live]
        deviations = [jnp.where(mask, row - reference, 0) for mask, row in zip(masks, rows, strict=True)]
        sizes = [jnp.abs(deviation) for deviation in lax.stop_gradient(deviations)]
        peak = _fold(larger, [self.peak, *sizes])
        per_peak = inverse(peak)
        squares = [(size * per_peak) ** 2 for size in sizes]
        are_bad = [(~jnp.isfinite(size)).astype(np.uint32) for size in sizes]
        n_bad = None if self.n_bad is None else _fold(jnp.add, [self.n_bad, *are_bad])
        return self._grown(n_live, reference, _fold(jnp.add, deviations), peak, _fold(jnp.add, squares), n_bad)

    def add_batches(self, values: jax.Array, live: jax.Array, n_live: jax.Array) -> "PowerSums":
        """`add` for each batch along a new first axis, to rounding, in a few large sums that suit an accelerator."""
        within_columns = 0, values.ndim - 2

        def at_each_point(by_column: jax.Array) -> jax.Array:
            return jnp.expand_dims(by_column, within_columns)

        reference = self.add(values[0], live[0], n_live[0]).reference.high
        live = jnp.expand_dims(live, range(1, values.ndim - 2))
        deviations = jnp.where(live, values - at_each_point(reference), 0)
        sizes = jnp.abs(lax.stop_gradient(deviations))
        peak = jnp.maximum(self.peak, jnp.where(jnp.isnan(sizes), 0, sizes).max(within_columns))
        squares = ((sizes * at_each_point(inverse(peak))) ** 2).sum(within_columns)
        n_bad = self.n_bad + (~jnp.isfinite(sizes)).sum(within_columns, np.uint32)
        return self._grown(n_live.sum(), reference, deviations.sum(within_columns), peak, squares, n_bad)

    def _grown(self, n_new: Any, reference: Any, deviations: Any, peak: Any, squares: Any, n_bad: Any) -> "PowerSums":
        """With the summed deviations of new values, and their summed squares in units of a new `peak`."""
        shrink = jnp.where(peak == self.peak, 1, (self.peak * inverse(peak)) ** 2)
        return PowerSums(
            count=self.count.add(n_new.astype(peak.dtype)),
            reference=Sum(reference, self.reference.low),
            first=_add_linearly(self.first, deviations),
            peak=peak,
            second=self.second.times(shrink).add(squares),
            n_bad=n_bad,
        )

    def merge(self, other: "PowerSums") -> "PowerSums":
        """Two single columns together, about their common mean. The two sets may lie far apart."""
        count = Sum(self.count.high, self.count.low + other.count.low).add(other.count.high)
        their_part = other.count.total / jnp.maximum(count.total, 1)
        start = jax.tree.map(functools.partial(jnp.where, self.count.high == 0), other.reference, self.reference)
        reference = start.add(their_part * other.reference.minus(start))
        peak = jnp.maximum(self.reach(reference), other.reach(reference))
        ours = self.about(reference, peak)
        theirs = other.about(reference, peak)
        return PowerSums(
            count=count,
            reference=reference,
            first=Sum.of(ours.first.high + theirs.first.high),  # About the mean, it stays near 0.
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
        first = Sum.of(self.first.total + n * gap)
        second = Sum(squares.high, squares.low + g * (2 * s1 + g * n))
        moved = PowerSums(self.count, reference, first, peak, second)
        if self.fourth is None:
            return moved
        s2 = squares.total
        s3 = self.third * shrink**3
        s4 = self.fourth * shrink**4
        third = s3 + g * (3 * s2 + g * (3 * s1 + g * n))
        fourth = s4 + g * (4 * s3 + g * (6 * s2 + g * (4 * s1 + g * n)))
        return dataclasses.replace(moved, third=constant(third), fourth=constant(fourth))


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


def _typical(rows: list[jax.Array]) -> jax.Array:
    return median_of_three(*(lax.stop_gradient(rows[row][..., :1]) for row in (0, 3, 6)))


def median_of_three(a: jax.Array, b: jax.Array, c: jax.Array) -> jax.Array:
    """A typical value that one sample on a singularity cannot spoil; 0 if it is not finite."""
    median = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))
    return jnp.where(jnp.isfinite(median), median, 0)

"""A number kept in two floats."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxmc._core.tree import namespace, struct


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

"""Unsigned integers of any width as tuples of uint32 arrays, lowest first, so that every device gives the same bits."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import namespace, struct

Limbs: TypeAlias = tuple[Any, ...]
_ZERO = np.uint32(0)


@struct
class Wide:
    """Unsigned 64-bit integers as two arrays of uint32, which needs no x64. `numpy.asarray` joins them.

    >>> states = mc.rng.lcg("java", seed=42).states(2)
    >>> states.tolist() == [high * 2**32 + low for high, low in zip(states.high.tolist(), states.low.tolist())]
    True
    """

    high: jax.Array
    low: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def tolist(self) -> Any:
        """Python integers."""
        return np.asarray(self).tolist()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.asarray(self.high).astype(np.uint64) << np.uint64(32) | np.asarray(self.low), dtype)

    def __getitem__(self, index: Any) -> "Wide":
        return Wide(self.high[index], self.low[index])

    def __len__(self) -> int:
        return len(self.low)

    def __int__(self) -> int:
        return int(np.asarray(self))


def present(x: Limbs) -> Any:
    """What a user sees: one limb as it is, and two as a `Wide`."""
    return x[0] if len(x) == 1 else Wide(x[1], x[0])


def split(value: int, n: int) -> Limbs:
    """A Python integer modulo 2^(32 n)."""
    return tuple(np.uint32(value >> 32 * i & 0xFFFFFFFF) for i in range(n))


def from_array(value: jax.Array) -> Limbs:
    """An array of any integer type, modulo 2^64."""
    if value.dtype.itemsize == 8:
        return value.astype(np.uint32), (value >> 32).astype(np.uint32)
    return value.astype(np.uint32), jnp.where(value < 0, ~_ZERO, _ZERO)


def select(condition: Any, if_true: Limbs, if_false: Limbs) -> Limbs:
    where = namespace(condition, if_true, if_false).where
    return tuple(where(condition, a, b) for a, b in zip(if_true, if_false, strict=True))


def add(x: Limbs, y: Limbs) -> Limbs:
    """The sum, which wraps."""
    total = []
    carry = _ZERO
    for a, b in zip(x, y, strict=True):
        limb, carry = _add_three(a, b, carry)
        total.append(limb)
    return tuple(total)


def subtract(x: Limbs, y: Limbs) -> Limbs:
    """The difference, which wraps."""
    return tuple(~limb for limb in add(tuple(~limb for limb in x), y))


def less(x: Limbs, y: Limbs) -> Any:
    below = x[0] < y[0]
    for a, b in zip(x[1:], y[1:], strict=True):
        below = (a < b) | ((a == b) & below)
    return below


def multiply_add(x: Limbs, y: Limbs, z: Limbs, n: int) -> Limbs:
    """The lowest `n` limbs of x y + z, where z is no longer than y, or y has at least `n` limbs."""
    total = [*z, *[_ZERO] * n][:n]
    for i, a in enumerate(x[:n]):
        carry = _ZERO
        for j, b in enumerate(y[: n - i]):
            total[i + j], overflow = _add_three(a * b, total[i + j], carry)
            carry = _high_product(a, b) + overflow
        if i + len(y) < n:
            total[i + len(y)] = carry
    return tuple(total)


def shift_left(x: Limbs, n_bits: int) -> Limbs:
    """Two limbs, shifted by 0 to 63 bits."""
    low, high = x
    if n_bits >= 32:
        return low & _ZERO, low << (n_bits - 32)
    return (low << n_bits, high << n_bits | low >> (32 - n_bits)) if n_bits else x


def running_sum(x: Limbs) -> Limbs:
    """The exact cumulative sum of two limbs."""
    low = jnp.cumsum(x[0], dtype=np.uint32)
    return low, jnp.cumsum(x[1] + (low < x[0]).astype(np.uint32), dtype=np.uint32)


def _add_three(a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    partial = a + b
    total = partial + c
    return total, (partial < a).astype(np.uint32) + (total < partial).astype(np.uint32)


def _high_product(a: Any, b: Any) -> Any:
    a_low = a & 0xFFFF
    a_high = a >> 16
    b_low = b & 0xFFFF
    b_high = b >> 16
    first = a_high * b_low + (a_low * b_low >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    return a_high * b_high + (first >> 16) + (second >> 16)

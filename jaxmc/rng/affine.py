"""The map x -> (a x + c) mod m in 32-bit arithmetic. Its powers are maps of the same kind, which is how it jumps."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc.rng import limbs
from jaxmc.rng.limbs import Limbs

_DIGIT_BITS = 8
_RADIX = 2**_DIGIT_BITS
_ROW = 1024
_ROWS_AT_ONCE = 16


class Rule(NamedTuple):
    """One map, in Python's integers."""

    multiplier: int
    increment: int
    modulus: int

    @property
    def n_limbs(self) -> int:
        return 1 if self.modulus <= 2**32 else 2

    def __call__(self, x: int) -> int:
        return (self.multiplier * x + self.increment) % self.modulus

    def then(self, other: "Rule") -> "Rule":
        return Rule(self.multiplier * other.multiplier % self.modulus, other(self.increment), self.modulus)

    def power(self, n: int) -> "Rule":
        """The map applied `n` times, by repeated squaring."""
        result = Rule(1, 0, self.modulus)
        for bit in f"{n:b}":
            result = result.then(result).then(self) if bit == "1" else result.then(result)
        return result


def read_rule(multiplier: int, increment: int, modulus: int) -> Rule:
    m = checks.count("modulus", modulus, minimum=2, maximum=2**64)
    a = checks.count("multiplier", multiplier, minimum=0)
    c = checks.count("increment", increment, minimum=0)
    return Rule(a % m, c % m, m)


def apply(rule: Rule, x: Limbs) -> Limbs:
    """The image of `x`, which may exceed the modulus, in as many limbs."""
    return _apply_coded(rule.modulus, _encode(rule, len(x)), x)


def jump(rule: Rule, x: Limbs, count: Limbs, n_bits: int | None = None) -> Limbs:
    """`rule` applied `count` times, one byte of the count at a time. The count is below 2^n_bits."""
    n_bits = 32 * len(count) if n_bits is None else n_bits
    n_digits = math.ceil(n_bits / _DIGIT_BITS)
    shape = jnp.broadcast_shapes(jnp.shape(x[0]), jnp.shape(count[0]))

    def one_digit(carry: tuple[Limbs, Limbs], table: tuple[Limbs, ...]) -> tuple[tuple[Limbs, Limbs], None]:
        x, count = carry
        digit = (count[0] & (_RADIX - 1)).astype(np.int32)
        coded = jax.tree.map(lambda column: jnp.broadcast_to(column[digit], shape), table)
        above = [*count[1:], np.uint32(0)]
        rest = tuple(a >> _DIGIT_BITS | b << (32 - _DIGIT_BITS) for a, b in zip(count, above, strict=True))
        return (_apply_coded(rule.modulus, coded, x), rest), None

    x = tuple(jnp.broadcast_to(limb, shape) for limb in x)
    if n_digits == 0:
        return x
    (x, _), _ = jax.lax.scan(one_digit, (x, tuple(map(jnp.asarray, count))), _digit_tables(rule, n_digits))
    return x


def orbit(rule: Rule, x: Limbs, n: int, output: Callable[[Limbs], Any] = tuple) -> Any:
    """`output` of the `n` states after the scalar `x`. A row starts with a jump, and then a state costs one step."""
    width = min(n, _ROW)
    n_rows = max(math.ceil(n / _ROW), 1)
    coded = jax.tree.map(lambda column: column[:width], _powers(rule, rule, max(width, 1)))

    def row(start: Limbs) -> Any:
        return output(_apply_coded(rule.modulus, coded, start))

    if n_rows == 1:
        return row(x)
    batch = min(n_rows, _ROWS_AT_ONCE)
    numbers = jnp.arange(n_rows + -n_rows % batch, dtype=np.uint32)
    starts = jump(rule.power(_ROW), x, (numbers,), (n_rows - 1).bit_length())
    # The loop keeps XLA from fusing the rows with their flattening, which would not vectorise.
    return jax.tree.map(lambda rows: rows.ravel()[:n], jax.lax.map(row, starts, batch_size=batch))


def midpoint(modulus: int, x: Limbs) -> Limbs:
    """(x + 1/2) / modulus as a 64-bit binary fraction, short by at most 2^-63."""
    if _is_power_of_two(modulus):
        shift = 65 - modulus.bit_length()
        shifted = limbs.shift_left((*x, jnp.zeros_like(x[0]))[:2], shift)
        return tuple(limb | half for limb, half in zip(shifted, limbs.split(2**shift // 2, 2), strict=True))
    reciprocal = 2**128 // modulus
    return limbs.multiply_add(x, limbs.split(reciprocal, 4), limbs.split(reciprocal // 2, 4), 4)[2:]


def _is_power_of_two(modulus: int) -> bool:
    return modulus & (modulus - 1) == 0


def _encode(rule: Rule, n: int) -> tuple[Limbs, ...]:
    """a and c; for a general modulus also a / m and c / m as fixed-point numbers."""
    a, c, m = rule
    one = 2 ** (32 * n)
    ratios = () if _is_power_of_two(m) else (a * one // m, c * one // m)
    return tuple(limbs.split(value, n) for value in (a, c, *ratios))


def _apply_coded(modulus: int, coded: tuple[Limbs, ...], x: Limbs) -> Limbs:
    n = len(x)
    a, c, *ratios = coded
    if not ratios:
        masks = limbs.split(modulus - 1, n)
        return tuple(limb & mask for limb, mask in zip(limbs.multiply_add(x, a, c, n), masks, strict=True))
    # Shoup's reduction: the ratios give the quotient or one less, without a division.
    a_over_m, c_over_m = ratios
    quotient = limbs.multiply_add(x, a_over_m, c_over_m, 2 * n)[n:]
    minus_m = limbs.split(-modulus, n + 1)
    unreduced = limbs.multiply_add(x, a, c, n + 1)
    remainder = limbs.multiply_add(quotient, minus_m, unreduced, n + 1)
    reduced = limbs.add(remainder, minus_m)
    return limbs.select(reduced[n] == 0, reduced[:n], remainder[:n])


@functools.lru_cache(maxsize=256)
def _powers(first: Rule, rule: Rule, n: int) -> tuple[Limbs, ...]:
    """`first` followed by 0 to n - 1 steps of `rule`, coded, with each limb an array."""
    rules = itertools.accumulate(itertools.repeat(rule, n - 1), Rule.then, initial=first)
    coded = np.array([_encode(each, rule.n_limbs) for each in rules])
    return tuple(map(tuple, np.moveaxis(coded, 0, -1)))


def _digit_tables(rule: Rule, n_digits: int) -> tuple[Limbs, ...]:
    tables = [_powers(rule.power(0), rule.power(_RADIX**place), _RADIX) for place in range(n_digits)]
    return jax.tree.map(lambda *columns: np.stack(columns), *tables)

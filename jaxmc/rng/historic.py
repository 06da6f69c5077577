"""Other generators of the textbooks, and Schrage's way to multiply without overflow."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.tree import is_traced
from jaxmc.rng.affine import Rule, orbit
from jaxmc.rng.congruential import PeriodWarning

_FIRST = Rule(40014, 0, 2147483563)
_SECOND = Rule(40692, 0, 2147483399)
RAN2_MODULUS = _FIRST.modulus
_TABLE = 32
_DISCARDED = 8


def schrage(multiplier: int, state: ArrayLike, modulus: int) -> jax.Array:
    """``multiplier * state % modulus`` in int32, with no step that overflows. A traced state out of range gives -1.

    With m = a q + r, it is a (x mod q) - r (x div q), plus m if that is negative. The method needs r < q.

    >>> int(mc.rng.schrage(16807, 2**31 - 2, 2**31 - 1))
    2147466840
    """
    m = checks.count("modulus", modulus, minimum=2, maximum=2**31 - 1)
    a = checks.count("multiplier", multiplier, maximum=m - 1)
    q, r = divmod(m, a)
    if r >= q:
        raise ValueError(
            f"multiplier is {a}, so q = {q} and r = {r}; use one with r < q, such as any below sqrt(modulus)"
        )
    fix = f"a whole number from 0 to {m - 1}"
    checks.require("state", state, lambda x: (x >= 0) & (x < m) & (x % 1 == 0), fix)
    return _schrage(a, jnp.asarray(state, np.int32), m)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _schrage(a: int, x: jax.Array, m: int) -> jax.Array:
    q, r = divmod(m, a)
    difference = a * (x % q) - r * (x // q)
    product = jnp.where(difference < 0, difference + m, difference)
    return jnp.where((x >= 0) & (x < m), product, -1)


def ran2(seed: int | jax.Array, *, n: int) -> jax.Array:
    """The first `n` outputs of L'Ecuyer's two combined generators with a Bays-Durham shuffle, as GSL gives them.

    They run from 1 to 2147483562; divide by 2147483563 for uniforms. The shuffle cannot jump ahead.

    >>> mc.rng.ran2(12345, n=3).tolist()
    [58410101, 126600118, 513609066]
    """
    word = seed if is_traced(seed) else np.uint32(checks.count("seed", seed, minimum=0, maximum=2**32 - 1))
    return _ran2(word, checks.count("n", n, minimum=0, maximum=2**31))


@functools.partial(jax.jit, static_argnums=1)
def _ran2(seed: jax.Array, n: int) -> jax.Array:
    start = (jnp.maximum(seed.astype(np.uint32), 1),)
    (first_states,) = orbit(_FIRST, start, _DISCARDED + _TABLE + n)
    (second_states,) = orbit(_SECOND, start, n)
    xs = first_states[_DISCARDED:].astype(np.int32)
    ys = second_states.astype(np.int32)
    largest = RAN2_MODULUS - 1

    def shuffle(carry: tuple[jax.Array, jax.Array], pair: tuple[jax.Array, jax.Array]) -> tuple[tuple, jax.Array]:
        table, last = carry
        x, y = pair
        slot = last // (1 + largest // _TABLE)
        difference = table[slot] - y
        output = jnp.where(difference < 1, difference + largest, difference)
        return (table.at[slot].set(x), output), output

    table = xs[:_TABLE][::-1]
    _, outputs = lax.scan(shuffle, (table, table[0]), (xs[_TABLE:], ys))
    return outputs


def middle_square(seed: int, *, n: int, n_digits: int = 4) -> list[int]:
    """Von Neumann's generator: each number is the middle of the last one's square, padded to twice `n_digits`.

    It soon falls into a short cycle, and then warns with a `PeriodWarning`.

    >>> mc.rng.middle_square(3333, n=3)
    [1088, 1837, 3745]
    """
    n_digits = checks.count("n_digits", n_digits, minimum=2, maximum=1000)
    if n_digits % 2:
        raise ValueError(f"n_digits is {n_digits}; use an even number, so that the square has a middle")
    x = checks.count("seed", seed, minimum=0, maximum=10**n_digits - 1)
    numbers = []
    for _ in range(checks.count("n", n, minimum=0)):
        x = x * x // 10 ** (n_digits // 2) % 10**n_digits
        numbers.append(x)
    if (n_new := len(set(numbers))) < len(numbers):
        warnings.warn(
            f"n is {len(numbers):,}, but only the first {n_new:,} numbers are new", PeriodWarning, stacklevel=2
        )
    return numbers

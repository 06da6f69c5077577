"""Distributions of whole numbers.

Small binomial and Poisson means invert the CDF; large ones use Hörmann's transformed rejection (1993). There a count
is an integer near the mean plus a small float, so float32 stays exact far beyond 2^24.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.tree import default_float
from jaxmc.sample.arguments import PROBABILITY, Domain, Shape, count_dtype, default_int
from jaxmc.sample.draws import Draws
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.series import poisson_log_mass

_LARGE_MEAN = 10
_FAR_OUT = 1e-3

# What a trial leaves: the count if the mean is large, and the uniform to invert if it is small.
Tried = tuple[jax.Array, jax.Array]


def bernoulli(key: Any, p: ArrayLike, shape: Shape = None, *, dtype: DTypeLike | None = None) -> jax.Array:
    """1 with probability `p`, which is resolved down to 2^-64, else 0.

    The result is a float, so that a bad `p` under `jit` shows as NaN; ``dtype=bool`` gives a mask.

    >>> round(float(mc.sample.bernoulli(jax.random.key(0), 0.3, 10**5).mean()), 1)
    0.3
    """
    is_mask = dtype is not None and np.dtype(dtype) == bool
    result = np.dtype(bool) if is_mask else count_dtype(float if dtype is None else dtype)
    return draw(key, _BERNOULLI, (p,), shape, default_float(), result)


def geometric(key: Any, p: ArrayLike, shape: Shape = None, *, dtype: DTypeLike | None = None) -> jax.Array:
    """The number of trials up to and including the first success: 1, 2, ... Subtract 1 for the failures.

    >>> round(float(mc.sample.geometric(jax.random.key(0), 0.25, 10**5).mean()))
    4
    """
    return draw(key, _GEOMETRIC, (p,), shape, default_float(), count_dtype(dtype))


def binomial(
    key: Any, n_trials: ArrayLike, p: ArrayLike, shape: Shape = None, *, dtype: DTypeLike | None = None
) -> jax.Array:
    """The number of successes in `n_trials` trials. Unlike other counts, `n_trials` may be an array, and traced.

    >>> round(float(mc.sample.binomial(jax.random.key(0), 10, 0.3, 10**5).mean()))
    3
    """
    return draw(key, _BINOMIAL, (n_trials, p), shape, default_float(), count_dtype(dtype))


def poisson(key: Any, rate: ArrayLike, shape: Shape = None, *, dtype: DTypeLike | None = None) -> jax.Array:
    """Poisson with mean and variance `rate`.

    >>> round(float(mc.sample.poisson(jax.random.key(0), 3.0, 10**5).mean()))
    3
    """
    return draw(key, _POISSON, (rate,), shape, default_float(), count_dtype(dtype))


def _bernoulli(draws: Draws, p: jax.Array) -> jax.Array:
    return draws.fine() < p


def _geometric(draws: Draws, p: jax.Array) -> jax.Array:
    return jnp.floor(jnp.log(draws.fine()) / jnp.log1p(-p)).astype(default_int()) + 1


def _invert(u: jax.Array, wanted: jax.Array, log_none: jax.Array, ratio: Callable[[Any], jax.Array]) -> jax.Array:
    """The number of k >= 1 with u < P(X >= k), from log P(0) and ``ratio(k) = P(k) / P(k - 1)``.

    Counting by upper tails sets small probabilities against small u, where floats are dense.
    """
    first_tail = jnp.where(wanted, -jnp.expm1(log_none), 0)

    def next_k(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, mass, tail, count = carry
        following = mass * ratio(k + 1)
        # Far out, subtraction would leave only rounding error, but there the sum converges fast.
        summed = following * (1 + ratio(k + 2) * (1 + ratio(k + 3) * (1 + ratio(k + 4) / (1 - ratio(k + 5)))))
        rest = jnp.where(tail - mass > _FAR_OUT * first_tail, tail - mass, jnp.where(wanted, summed, 0))
        return k + 1, following, rest, count + (u < tail).astype(count.dtype)

    one = jnp.ones((), u.dtype)
    start = one, jnp.exp(log_none) * ratio(one), first_tail, jnp.zeros(u.shape, default_int())
    return jax.lax.while_loop(lambda carry: (u < carry[2]).any(), next_k, start)[3]


def _hat(draws: Draws, a: jax.Array, b: jax.Array, centre: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A whole offset from Hörmann's hat, and a height under the hat there."""
    u = draws.signed(0) / 2
    gap = 0.5 - abs(u)
    return jnp.floor((2 * a / gap + b) * u + centre), draws.uniform(1) / (a / gap**2 + b)


def _outcome(draws: Draws, mean: jax.Array, offset: jax.Array, under: jax.Array) -> tuple[Tried, jax.Array]:
    """A small mean accepts at once, and keeps only the first number."""
    base = jnp.floor(mean)
    accepted = (offset >= -base) & under
    count = base.astype(default_int()) + jnp.where(accepted, offset, 0).astype(default_int())
    return (count, draws.fine(0)), accepted | (mean < _LARGE_MEAN)


def _poisson_trial(draws: Draws, rate: jax.Array) -> tuple[Tried, jax.Array]:
    base = jnp.floor(rate)
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    offset, height = _hat(draws, -0.059 + 0.02483 * b, b, rate - base + 0.43)
    under = jnp.log(height * (1.1239 + 1.1328 / (b - 3.4))) <= poisson_log_mass(offset - (rate - base), rate)
    return _outcome(draws, rate, offset, under)


def _poisson(tried: Tried, rate: jax.Array) -> jax.Array:
    small = (rate > 0) & (rate < _LARGE_MEAN)
    return jnp.where(rate < _LARGE_MEAN, _invert(tried[1], small, -rate, lambda k: rate / k), tried[0])


def _binomial_trial(draws: Draws, n_trials: jax.Array, p: jax.Array) -> tuple[Tried, jax.Array]:
    n, rarer = n_trials.astype(draws.dtype), jnp.minimum(p, 1 - p)
    mean = n * rarer
    base, spread = jnp.floor(mean), jnp.sqrt(mean * (1 - rarer))
    b = 1.15 + 2.53 * spread
    offset, height = _hat(draws, -0.0873 + 0.0248 * b + 0.01 * rarer, b, mean - base + 0.5)

    def log_mass(offset: jax.Array) -> jax.Array:
        # Two Poisson counts with a fixed sum are binomial.
        excess = offset - (mean - base)
        return poisson_log_mass(excess, mean) + poisson_log_mass(-excess, n - mean)

    mode = jnp.floor(mean - base + rarer)
    under = jnp.log(height * (2.83 + 5.1 / b) * spread) <= log_mass(offset) - log_mass(mode)
    return _outcome(draws, mean, offset, under & (offset <= n - base))


def _binomial(tried: Tried, n_trials: jax.Array, p: jax.Array) -> jax.Array:
    n, rarer = n_trials.astype(p.dtype), jnp.minimum(p, 1 - p)
    small = (n * rarer < _LARGE_MEAN) & (n >= 0) & (rarer >= 0)
    odds = rarer / (1 - rarer)
    inverted = _invert(tried[1], small, n * jnp.log1p(-rarer), lambda k: jnp.maximum(n - k + 1, 0) * odds / k)
    count = jnp.where(small, inverted, tried[0])
    return jnp.where(p > 0.5, n_trials.astype(count.dtype) - count, count)


def _largest() -> int:
    """A mean whose counts fit the default integer."""
    return 2 * 10**9 if default_int() == np.int32 else 10**15


_WITH_X64 = "with jax_enable_x64"
_RATE = Domain(lambda x: (x >= 0) & (x <= float(_largest())), f"a number from 0 to 2e9, or to 1e15 {_WITH_X64}")
_TRIALS = Domain(
    lambda x: (x >= 0) & (x <= (_largest() if x.dtype.kind in "iu" else float(_largest()))) & (x == x.round()),
    f"a whole number from 0 to 2e9, or to 1e15 {_WITH_X64}",
    is_count=True,
)
_SUCCESS = Domain(
    lambda x: (x >= 65 * math.log(2) / _largest()) & (x <= 1), f"a probability from 2.3e-8, or 5e-14 {_WITH_X64}, to 1"
)
_BERNOULLI = Law(_bernoulli, {"p": PROBABILITY})
_GEOMETRIC = Law(_geometric, {"p": _SUCCESS})
_BINOMIAL = Law(_binomial, {"n_trials": _TRIALS, "p": PROBABILITY}, 2, _binomial_trial)
_POISSON = Law(_poisson, {"rate": _RATE}, 2, _poisson_trial)

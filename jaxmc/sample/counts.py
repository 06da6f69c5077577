"""Distributions of whole numbers.

Small binomial and Poisson means invert the CDF; large ones use Hörmann's transformed rejection (1993). There a count
is an integer near the mean plus a small float, so float32 stays exact far beyond 2^24.
"""

import itertools
import math
from collections.abc import Callable
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxmc._core.checks import PROBABILITY, Domain
from jaxmc._core.tree import default_float, is_traced
from jaxmc.sample.arguments import Counts, Shape, count_dtype, default_int
from jaxmc.sample.draws import Draws
from jaxmc.sample.laws import Law, draw
from jaxmc.sample.resolution import check_mean
from jaxmc.sample.series import one_less_exp, poisson_log_mass

_LARGE_MEAN = 10
_FAR_OUT = 1e-3
_TERMS_AT_ONCE = 6


class _Search(NamedTuple):
    """At `k`: P(X = k), P(X >= k), and how many earlier tails were above the uniform."""

    k: jax.Array
    mass: jax.Array
    tail: jax.Array
    n_above: jax.Array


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
    counts = draw(key, _BINOMIAL, (n_trials, p), shape, default_float(), count_dtype(dtype))
    if not is_traced(n_trials, p):
        check_mean("p", p, default_float(), lambda p: np.sqrt(p * (1 - p) / np.asarray(n_trials)), counts.size)
    return counts


def poisson(key: Any, rate: ArrayLike, shape: Shape = None, *, dtype: DTypeLike | None = None) -> jax.Array:
    """Poisson with mean and variance `rate`.

    >>> round(float(mc.sample.poisson(jax.random.key(0), 3.0, 10**5).mean()))
    3
    """
    counts = draw(key, _POISSON, (rate,), shape, default_float(), count_dtype(dtype))
    if not is_traced(rate):
        check_mean("rate", rate, default_float(), np.sqrt, counts.size)
    return counts


def _bernoulli(draws: Draws, p: jax.Array) -> jax.Array:
    return draws.fine() < p


def _geometric(draws: Draws, p: jax.Array) -> jax.Array:
    return jnp.floor(jnp.log(draws.fine()) / jnp.log1p(-p)).astype(default_int()) + 1


def _invert(u: jax.Array, wanted: jax.Array, log_none: jax.Array, ratio: Callable[[Any], jax.Array]) -> jax.Array:
    """The number of k >= 1 with u < P(X >= k), from log P(0) and ``ratio(k) = P(k) / P(k - 1)``.

    Counting by upper tails sets small probabilities against small u, where floats are dense.
    """
    u = jnp.where(wanted, u, np.inf)
    first_tail = jnp.where(wanted, one_less_exp(log_none), 0)

    def next_few(search: _Search) -> _Search:
        k, mass, tail, n_above = search
        masses = list(itertools.accumulate((ratio(k + 1 + i) for i in range(_TERMS_AT_ONCE)), mul, initial=mass))
        last = k + _TERMS_AT_ONCE
        # Far out, subtraction would leave only rounding error, but there the sum converges fast.
        series = 1 + ratio(last + 3) / (1 - ratio(last + 4))
        for ahead in (2, 1):
            series = 1 + ratio(last + ahead) * series
        sums = list(itertools.accumulate(masses[-2:0:-1], initial=masses[-1] * series))
        for mass, summed in zip(masses[:-1], reversed(sums), strict=True):
            n_above += (u < tail).astype(n_above.dtype)
            tail = jnp.where(tail - mass > _FAR_OUT * first_tail, tail - mass, summed)
        return _Search(last, masses[-1], tail, n_above)

    one = jnp.ones((), u.dtype)
    start = _Search(one, jnp.exp(log_none) * ratio(one), first_tail, jnp.zeros(u.shape, default_int()))
    return jax.lax.while_loop(lambda search: (u < search.tail).any(), next_few, start).n_above


def _hat(draws: Draws, a: jax.Array, b: jax.Array, centre: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A whole offset from Hörmann's hat, and a height under the hat there."""
    u = draws.signed(0) / 2
    gap = 0.5 - abs(u)
    offset = jnp.floor((2 * a / gap + b) * u + centre)
    height = draws.uniform(1) * gap**2 / (a + b * gap**2)
    return offset, height


def _trial(draws: Draws, mean: jax.Array, try_offset: Callable[[], jax.Array]) -> tuple[jax.Array, jax.Array]:
    """A small mean accepts at once the uniform to invert. A large one tries an offset, which is -inf if rejected.

    XLA makes one kernel of a branch with one result, where it would otherwise repeat the hash in half a dozen.
    """

    def either() -> jax.Array:
        return jnp.where(mean < _LARGE_MEAN, draws.fine(0), try_offset())

    tried = jax.lax.cond(jnp.any(mean >= _LARGE_MEAN), either, lambda: draws.fine(0))
    accepted = tried >= -jnp.floor(mean)
    return jnp.where(accepted, tried, 0), accepted


def _shortcut(draws: Draws, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
    return draws.fine(0), ~jnp.any(mean >= _LARGE_MEAN)


def _from_offset(offset: jax.Array, mean: jax.Array) -> jax.Array:
    return jnp.floor(mean).astype(default_int()) + offset.astype(default_int())


def _poisson_trial(draws: Draws, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
    def try_offset() -> jax.Array:
        fraction = rate - jnp.floor(rate)
        b = 0.931 + 2.53 * jnp.sqrt(rate)
        a = -0.059 + 0.02483 * b
        offset, height = _hat(draws, a, b, fraction + 0.43)
        hat_area = 1.1239 + 1.1328 / (b - 3.4)
        under = jnp.log(height * hat_area) <= poisson_log_mass(offset - fraction, rate)
        return jnp.where(under, offset, -jnp.inf)

    return _trial(draws, rate, try_offset)


def _poisson(tried: jax.Array, rate: jax.Array) -> jax.Array:
    small = (rate > 0) & (rate < _LARGE_MEAN)
    inverted = _invert(tried, small, -rate, lambda k: rate * (1 / k))  # XLA would store each array of quotients.
    return jnp.where(rate < _LARGE_MEAN, inverted, _from_offset(tried, rate))


def _binomial_trial(draws: Draws, n_trials: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    n = n_trials.astype(draws.dtype)
    rarer = jnp.minimum(p, 1 - p)
    mean = n * rarer
    base = jnp.floor(mean)

    def log_mass(offset: jax.Array) -> jax.Array:
        # Two Poisson counts with a fixed sum are binomial.
        excess = offset - (mean - base)
        return poisson_log_mass(excess, mean) + poisson_log_mass(-excess, n - mean)

    def try_offset() -> jax.Array:
        deviation = jnp.sqrt(mean * (1 - rarer))
        b = 1.15 + 2.53 * deviation
        a = -0.0873 + 0.0248 * b + 0.01 * rarer
        offset, height = _hat(draws, a, b, mean - base + 0.5)
        mode = jnp.floor(mean - base + rarer)
        log_height = jnp.log(height * (2.83 + 5.1 / b) * deviation)
        under = log_height <= log_mass(offset) - log_mass(mode)
        return jnp.where(under & (offset <= n - base), offset, -jnp.inf)

    return _trial(draws, mean, try_offset)


def _binomial_shortcut(draws: Draws, n_trials: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _shortcut(draws, n_trials.astype(draws.dtype) * jnp.minimum(p, 1 - p))


def _binomial(tried: jax.Array, n_trials: jax.Array, p: jax.Array) -> jax.Array:
    n = n_trials.astype(p.dtype)
    rarer = jnp.minimum(p, 1 - p)
    small = (n * rarer < _LARGE_MEAN) & (n >= 0) & (rarer >= 0)
    odds = rarer / (1 - rarer)

    def ratio(k: jax.Array) -> jax.Array:
        return jnp.maximum(n - k + 1, 0) * odds * (1 / k)

    inverted = _invert(tried, small, n * jnp.log1p(-rarer), ratio)
    count = jnp.where(small, inverted, _from_offset(tried, n * rarer))
    return jnp.where(p > 0.5, n_trials.astype(count.dtype) - count, count)


def _largest() -> int:
    """A mean whose counts fit the default integer."""
    return 2 * 10**9 if default_int() == np.int32 else 10**15


def _is_count(x: Any) -> Any:
    largest = _largest() if x.dtype.kind in "iu" else float(_largest())
    return (x >= 0) & (x <= largest) & (x == x.round())


_WITH_X64 = "with jax_enable_x64"
_RATE = Domain(lambda x: (x >= 0) & (x <= float(_largest())), f"a number from 0 to 2e9, or to 1e15 {_WITH_X64}")
_TRIALS = Counts(_is_count, f"a whole number from 0 to 2e9, or to 1e15 {_WITH_X64}")
_SUCCESS = Domain(
    lambda x: (x >= 65 * math.log(2) / _largest()) & (x <= 1), f"a probability from 2.3e-8, or 5e-14 {_WITH_X64}, to 1"
)
_BERNOULLI = Law(_bernoulli, {"p": PROBABILITY})
_GEOMETRIC = Law(_geometric, {"p": _SUCCESS})
_BINOMIAL = Law(_binomial, {"n_trials": _TRIALS, "p": PROBABILITY}, 2, _binomial_trial, _binomial_shortcut)
_POISSON = Law(_poisson, {"rate": _RATE}, 2, _poisson_trial, _shortcut)

"""Differences that cancel badly in float32, written so that they do not."""

import math

import jax
import jax.numpy as jnp

_SMALL = 0.125


def log1p_tail(t: jax.Array, order: int) -> jax.Array:
    """log(1 + t) less the terms of its series up to t^order."""

    def terms(first: int, last: int) -> jax.Array:
        total = jnp.zeros_like(t)
        for power in range(last, first - 1, -1):
            total = total * t + (-1) ** (power + 1) / power
        return total * t**first

    n_terms = math.ceil(math.log(jnp.finfo(t.dtype).eps) / math.log(_SMALL))
    series = terms(order + 1, order + n_terms)
    difference = jnp.log1p(t) - terms(1, order)
    return jnp.where(abs(t) < _SMALL, series, difference)


def one_less_exp(x: jax.Array) -> jax.Array:
    """1 - exp(x) for x <= 0. A CPU takes `expm1` of one number at a time."""
    n_terms = 9 if jnp.finfo(x.dtype).bits <= 32 else 16
    series = jnp.zeros_like(x)
    for power in range(n_terms, 0, -1):
        series = (series - 1 / math.factorial(power)) * x
    return jnp.where(x > -0.5, series, 1 - jnp.exp(x))


def poisson_log_mass(excess: jax.Array, mean: jax.Array) -> jax.Array:
    """The log of the Poisson probability of ``mean + excess``, in Stirling's form, at any size of the mean."""
    k = mean + excess
    t = excess / mean
    deviance = mean * ((1 + t) * log1p_tail(t, 1) + t * t)
    log_mass = -deviance - jnp.log(2 * math.pi * k) / 2 - _stirling_remainder(k)
    return jnp.where(k < 0.5, -mean, log_mass)


def _stirling_remainder(k: jax.Array) -> jax.Array:
    """log k! less Stirling's formula, by Stieltjes's continued fraction; from k = 3 its error is below 1e-8."""
    inverse = 1 / k
    # Each level is kept as a ratio, which saves its division.
    above = jnp.zeros_like(k)
    below = jnp.ones_like(k)
    for numerator in (22999 / 22737, 195 / 371, 53 / 210, 1 / 30):
        above, below = numerator * inverse**2 * below, below + above
    fraction = inverse / 12 * below / (below + above)
    return jnp.where(k < 1.5, _exact_remainder(1), jnp.where(k < 2.5, _exact_remainder(2), fraction))


def _exact_remainder(k: int) -> float:
    stirling = (k + 0.5) * math.log(k) - k + math.log(2 * math.pi) / 2
    return math.lgamma(k + 1) - stirling

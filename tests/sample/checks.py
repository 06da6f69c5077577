"""What the samplers' tests share. One size serves them all, so that each sampler compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxmc._core.tree import struct
from jaxmc.rng.source import Source

N = 10**5
KEY = jax.random.key(0)
LEVEL = 6e-5  # Four standard errors.


def assert_follows(samples, law, wrong=None):
    """The samples pass a test of fit to `law` at four standard errors, and fail the same test of `wrong`."""
    assert p_value(samples, law) > LEVEL
    if wrong is not None:
        assert p_value(samples, wrong) < LEVEL


def p_value(samples, law):
    """Chi-squared over about 50 equal quantiles, with further bins for the tails."""
    samples = np.asarray(samples, float).ravel()
    edges = np.unique(law.ppf([3e-4, 3e-3, *np.linspace(0.02, 0.98, 49), 1 - 3e-3, 1 - 3e-4]))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(samples)
    observed = np.bincount(np.searchsorted(edges, samples), minlength=len(expected))
    assert np.isfinite(samples).all()
    if observed[expected == 0].any():
        return 0.0
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


def finite_law(weights):
    return stats.rv_discrete(values=(np.arange(len(weights)), np.divide(weights, np.sum(weights))))


@struct
class Given(Source):
    """Every draw of point i has the words ``high[i]`` and ``low[i]``."""

    high: jax.Array
    low: jax.Array
    _can_retry = True

    def _bits(self, point, draw, n_draws):
        point = point + jnp.zeros_like(draw, np.uint32)
        return self.high[point], self.low[point]


def given(fractions):
    """A source of these 64-bit integers."""
    fractions = np.array(fractions, np.uint64)
    return Given(jnp.asarray((fractions >> 32).astype(np.uint32)), jnp.asarray(fractions.astype(np.uint32)))


def c_uniforms(seed):
    """A student's minstd0: the state is stepped, and u = (state + 0.5) / m."""
    while True:
        seed = seed * 16807 % (2**31 - 1)
        yield (seed + 0.5) / (2**31 - 1)

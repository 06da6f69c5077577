import jax
import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import strategies as st
from scipy import stats

from jaxmc import sample
from jaxmc.sample.series import one_less_exp, poisson_log_mass
from tests.helpers import keys
from tests.sample.checks import KEY, N, assert_follows, given


@pytest.mark.parametrize("rate", [0.05, 1, 9.9, 10, 33.3, 1e4, 1e6, 1e8, 2e9])
def test_poisson(rate):
    x = np.asarray(sample.poisson(KEY, rate, N))
    assert x.dtype == np.int32
    assert_follows(x, stats.poisson(rate), stats.poisson(rate + 0.05 * rate**0.5))
    assert abs(x.var() / rate - 1) < 4 * ((2 + 1 / rate) / N) ** 0.5


def test_large_counts_keep_their_last_digits():
    for x in sample.poisson(KEY, 1e8, N), sample.binomial(KEY, 10**9 + 1, 0.75, N):
        assert_follows(np.asarray(x) % 16, stats.randint(0, 16))


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (19, 0.5), (20, 0.5), (50, 0.9), (100, 0.7), (10**9, 3e-9), (10**9, 3e-8), (10**9, 0.25)]
)
def test_binomial(n, p):
    wrong = stats.binom(n, p + 0.05 * (p * (1 - p) / n) ** 0.5)
    assert_follows(sample.binomial(KEY, n, p, N), stats.binom(n, p), wrong)


@pytest.mark.parametrize("p", [0.9, 0.25, 1e-6])
def test_geometric_and_bernoulli(p):
    assert_follows(sample.geometric(KEY, p, N), stats.geom(p), stats.geom(p * 1.04))
    assert abs(np.asarray(sample.bernoulli(KEY, p, N)).mean() - p) <= 4 * (p * (1 - p) / N) ** 0.5


def test_certain_outcomes():
    for x, value in [
        (sample.poisson(KEY, 0, N), 0),
        (sample.binomial(KEY, 0, 0.5, N), 0),
        (sample.binomial(KEY, 7, 0, N), 0),
        (sample.binomial(KEY, 2**30 + 1, 1, N), 2**30 + 1),
        (sample.geometric(KEY, 1, N), 1),
        (sample.bernoulli(KEY, 1, N), 1),
        (sample.bernoulli(KEY, 0, N), 0),
    ]:
        assert np.unique(x).tolist() == [value]


def test_rare_events_fire_below_their_probability_and_nowhere_else():
    u = np.geomspace(1e-18, 0.9, 500)
    source = given(u * 2.0**64)
    np.testing.assert_array_equal(sample.bernoulli(source, 1e-10, 500), u < 1e-10)
    for rate in 1e-10, 0.5, 9.9:
        exact = (u[:, None] < stats.poisson.sf(np.arange(60), rate)).sum(1)
        np.testing.assert_array_equal(sample.poisson(source, rate, 500), exact)


def test_a_key_resolves_rare_events_too():
    # The rarest of N numbers lies far below 2^-24 only by chance, so look at its digits.
    with jax.enable_x64():
        least = float(sample.uniform(KEY, N).min())
    fired = [int(np.asarray(sample.bernoulli(KEY, least * factor, N)).sum()) for factor in (1 - 1e-6, 1 + 1e-6)]
    assert fired == [0, 1]


def test_log_mass_is_right_in_float32():
    mean = np.repeat([10.5, 100, 1e4, 1e6], 25)
    k = np.maximum(np.round(mean + np.tile(np.linspace(-4, 6, 25), 4) * mean**0.5), 0)
    found = jax.jit(poisson_log_mass)(np.float32(k - mean), np.float32(mean))
    np.testing.assert_allclose(found, stats.poisson.logpmf(k, mean), atol=3e-5)


def test_one_less_exp_keeps_its_digits():
    x = -np.geomspace(1e-30, 50, 2000, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(one_less_exp)(x), -np.expm1(x.astype(float)), rtol=3e-7)


@pytest.mark.release
def test_counts_that_wait_in_queues_are_those_of_a_short_array():
    rates = np.random.default_rng(0).uniform(0, 40, (2, 170, 101)).astype(np.float32)
    rates[:, 0, 0] = np.nan
    counts = jax.jit(jax.vmap(lambda key, rates: sample.poisson(key, rates, dtype=float)))
    many, few = (np.asarray(counts(keys(2), each)) for each in (rates, rates[:, :80]))
    np.testing.assert_array_equal(many[:, :80], few)
    assert np.isnan(many).sum() == 2
    assert abs(np.nansum(many - rates)) < 4 * np.nansum(rates) ** 0.5


@for_any(st.integers(0, 2 * 10**9), st.floats(0, 1, width=32, allow_subnormal=False))
def test_binomial_has_its_mean_and_support(n, p):
    x = np.asarray(sample.binomial(KEY, n, p, N))
    assert 0 <= x.min() <= x.max() <= n
    rounding = 2e-7 * n * min(p, 1 - p)
    assert abs(x.mean() - n * p) <= 4.5 * (n * p * (1 - p) / N) ** 0.5 + rounding + 2 / N

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import jaxmc as mc
from tests.helpers import assert_covers

# 500 independent runs of 4,000 samples, side by side.
X, Z = np.random.default_rng(0).beta(2, 5, (2, 4000, 500)).astype(np.float32)
Y = 0.6 * X + 0.8 * Z
MEAN, VARIANCE, SKEWNESS, KURTOSIS = scipy.stats.beta(2, 5).stats("mvsk")


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_cumulants_are_scipys_k_statistics_with_true_errors(order):
    result = mc.stats.cumulant(X, order)
    np.testing.assert_allclose(result.value, scipy.stats.kstat(X.astype(float), order, axis=0), rtol=1e-4, atol=1e-8)
    assert_covers(result, [MEAN, VARIANCE, SKEWNESS * VARIANCE**1.5, KURTOSIS * VARIANCE**2][order - 1])


def test_skewness_covariance_and_correlation_have_true_errors():
    assert_covers(mc.stats.skewness(X), SKEWNESS)
    assert_covers(mc.stats.covariance(X, Y), 0.6 * VARIANCE)
    assert_covers(mc.stats.correlation(X, Y), 0.6)


@hypothesis.given(st.integers(0, 499), st.sampled_from([0, 1e4]), st.sampled_from([1e-12, 1, 1e12]))
def test_values_agree_with_numpy_at_any_offset_and_scale(column, offset, scale):
    samples = np.float32(scale * (offset + np.stack([X[:50, column], Y[:50, column]], 1)))
    exact = samples.astype(float)
    np.testing.assert_allclose(mc.stats.covariance(samples).value, np.cov(exact.T), rtol=1e-4)
    np.testing.assert_allclose(mc.stats.correlation(samples).value, np.corrcoef(exact.T), atol=1e-5)
    np.testing.assert_allclose(mc.stats.skewness(samples).value, scipy.stats.skew(exact), atol=1e-4)


def test_running_means_are_those_of_every_prefix():
    samples = 100 + X[:, 0]
    running = mc.stats.running_mean(samples)
    for n in 2, 50, 4000:
        assert running[n - 1].value == pytest.approx(samples[:n].astype(float).mean(), rel=2e-7)
        assert running[n - 1].error == pytest.approx(scipy.stats.sem(samples[:n].astype(float)), rel=1e-3)
    assert (running[5].flags, running[50].flags) == (("few_samples",), ())


def autoregressive(memory):
    return scipy.signal.lfilter([1], [1, -memory], X - MEAN, axis=0)[101:].astype(np.float32)


def test_batches_give_true_errors_for_correlated_samples():
    series = autoregressive(0.8)
    result = mc.stats.batch_means(series)
    assert_covers(result, 0)
    np.testing.assert_allclose(result.value, series.astype(float).mean(0), atol=1e-6)
    assert np.median(result.ess) == pytest.approx(len(series) / 9, rel=0.1)
    assert_covers(mc.stats.cumulant(series, 2, n_batches=32), VARIANCE / (1 - 0.8**2))


def test_batches_shorter_than_the_memory_are_flagged():
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="few_samples"):
        assert not mc.stats.batch_means(autoregressive(0.995)).ok.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.stats.covariance(X[:, 0]), "x has shape"),
        (lambda: mc.stats.correlation(X, Y[1:]), "y has shape"),
        (lambda: mc.stats.cumulant(X, 5), "order is 5"),
        (lambda: mc.stats.running_mean([]), "samples has shape"),
        (lambda: mc.stats.batch_means(X[:10]), "n_batches is 32"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


COUNTS = np.random.default_rng(1).poisson(9, (4000, 500)).astype(np.int32)
MEANS = mc.stats.batch_means, lambda x: mc.stats.running_mean(x[:, 0])[-1]


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_change_no_relative_error(unit):
    for mean in MEANS:
        np.testing.assert_allclose(mean(X * unit).value / np.float64(unit), mean(X).value, rtol=1e-5)
        np.testing.assert_allclose(mean(X * unit).error / np.float64(unit), mean(X).error, rtol=1e-3)
    np.testing.assert_allclose(mc.stats.covariance(X * unit, Y / unit).error, mc.stats.covariance(X, Y).error, 1e-3)
    with pytest.warns(mc.stats.DoubtfulResultWarning) as caught:
        assert not mc.stats.cumulant(X * unit, 2).ok.any()
    assert any("low_precision" in str(each.message) for each in caught)


@pytest.mark.parametrize("offset", [np.int32(2 * 10**9), np.int64(10**15), np.float64(1e12)])
def test_large_counts_keep_their_variance(offset):
    np.testing.assert_allclose(mc.stats.cumulant(COUNTS + offset, 2).value, COUNTS.var(0, ddof=1), rtol=1e-5)


def test_samples_that_rounding_has_widened_are_flagged():
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="low_precision"):
        assert not mc.stats.cumulant(np.float32(COUNTS + 5e7), 2).ok.any()


@pytest.mark.parametrize(("n_hits", "flag"), [(0, "few_samples"), (4000, "few_samples"), (2, "heavy_tail")])
def test_rare_events_are_flagged(n_hits, flag):
    with pytest.warns(mc.stats.DoubtfulResultWarning, match=flag):
        result = mc.stats.running_mean(np.float32(np.arange(4000) < n_hits))[-1]
    assert result.error > 1 / 4000

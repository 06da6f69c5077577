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

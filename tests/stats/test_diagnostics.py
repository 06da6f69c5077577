import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxmc as mc
from tests.helpers import assert_covers


def ar1(shape, rho=0.9, start=None):
    generator = np.random.default_rng(0)
    start = generator.normal(size=shape[0]) if start is None else start
    noise = generator.normal(size=shape) * np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], noise, zi=rho * start[:, None])[0].astype(np.float32)


def test_autocorrelation_time_of_one_long_chain():
    # Its standard error is about tau * sqrt(2 * window / n) = 0.4.
    assert float(mc.stats.autocorrelation_time(1e3 + ar1((1, 400_000))[0])) == pytest.approx(19, abs=4 * 0.4)


def test_ess_of_many_short_chains_gives_the_true_variance_of_the_mean():
    lags = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    exact = 20_000 / (0.9**lags).mean()
    assert float(mc.stats.ess(ar1((20_000, 8)))) == pytest.approx(exact, rel=4 * 0.003)


def test_nested_rhat_passes_short_chains_that_split_rhat_condemns():
    chains = ar1((4096, 208), start=np.repeat(np.linspace(-3, 3, 16), 256))
    warm, cold = chains[:, -8:], chains[:, :8]
    assert mc.stats.rhat(warm, n_superchains=16) < 1.01
    assert mc.stats.rhat(cold, n_superchains=16) > 1.5
    assert mc.stats.rhat(warm) > 1.5


def test_split_rhat_sees_one_chain_in_another_mode():
    chains = ar1((4, 20_000))
    assert mc.stats.rhat(chains) < 1.01
    chains[0] += 2
    assert mc.stats.rhat(chains) > 1.2


def test_jackknife_equals_leaving_out_each_sample():
    x = np.random.default_rng(0).gamma(5, size=(40, 2))
    ratio = mc.stats.jackknife(lambda mean: mean[0] / mean[1], x.astype(np.float32))
    left_out = np.array([np.divide(*np.delete(x, i, 0).mean(0)) for i in range(40)])
    assert float(ratio.value) == pytest.approx(40 * np.divide(*x.mean(0)) - 39 * left_out.mean(), rel=1e-4)
    assert float(ratio.error) == pytest.approx(np.sqrt(39 * left_out.var()), rel=1e-3)


def test_jackknife_keeps_its_error_when_changes_are_below_rounding():
    x = (1000 + np.random.default_rng(0).normal(size=1_000_001)).astype(np.float32)
    # 256 batches leave the error uncertain by 4.4%.
    assert float(mc.stats.jackknife(jnp.square, x).error) == pytest.approx(2000 / 1000, rel=4 * 0.044)


def test_jackknife_of_a_correlated_chain_covers():
    def variance(x):
        return mc.stats.jackknife(lambda mean: mean[1] - mean[0] ** 2, (x, x * x), n_batches=30)

    assert_covers(jax.jit(jax.vmap(variance))(ar1((400, 15_000))), 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.stats.ess(np.ones(2)), "samples has shape"),
        (lambda: mc.stats.rhat(np.ones((10, 5)), n_superchains=3), "n_superchains is 3"),
        (lambda: mc.stats.jackknife(jnp.sum, np.ones(5), n_batches=6), "n_batches is 6"),
        (lambda: mc.stats.jackknife(jnp.sum, (np.ones(5), np.ones(6))), "one length"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_diagnostics_do_not_depend_on_units(unit):
    chains = ar1((20_000, 8))
    assert float(mc.stats.ess(chains * unit)) == pytest.approx(float(mc.stats.ess(chains)), rel=1e-4)
    assert float(mc.stats.rhat(chains * unit)) == pytest.approx(float(mc.stats.rhat(chains)), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-25, 1, 1e20, 1e25])
def test_jackknife_of_a_ratio_in_any_units(unit):
    a, b = np.random.default_rng(0).gamma(9, size=(2, 256))
    left_out = (a.sum() - a) / (b.sum() - b)
    result = mc.stats.jackknife(lambda mean: mean[0] / mean[1], (unit * a, unit * b))
    assert float(result.error) == pytest.approx(255**0.5 * left_out.std(), rel=1e-3)
    assert float(result.value) == pytest.approx(256 * a.sum() / b.sum() - 255 * left_out.mean(), abs=1e-4)


def test_jackknife_of_a_function_that_cancels_is_right_or_flagged():
    def variance(x):
        return mc.stats.jackknife(lambda mean: mean[1] - mean[0] ** 2, (x, x * x))

    x = np.random.default_rng(0).normal(size=256)
    assert float(variance(x + 200).value) == pytest.approx(x.var(ddof=1), abs=0.01)  # A tenth of its error.
    for lost in x + 1e4, x * 1e-25:
        with pytest.warns(mc.stats.DoubtfulResultWarning, match="low_precision"):
            variance(lost)

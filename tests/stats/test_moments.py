import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc


def in_batches(samples):
    empty = mc.stats.Moments.empty((3,))
    return empty.update(samples[2]).update(samples[0]).merge(empty.update(samples[3]).update(samples[1]))


@given(st.integers(0, 2**32), st.sampled_from([0.0, 1e3, -1e6]))
def test_batches_in_any_order_give_numpys_moments_under_an_offset(seed, offset):
    samples = (offset + np.random.default_rng(seed).normal(size=(4, 50, 3))).astype(np.float32)
    moments = in_batches(samples)
    exact = samples.reshape(-1, 3).astype(float)
    np.testing.assert_allclose(moments.mean, exact.mean(0), rtol=2e-7, atol=1e-7)
    np.testing.assert_allclose(moments.variance, exact.var(0, ddof=1), rtol=1e-5)
    np.testing.assert_allclose(
        moments.estimate().error, np.maximum(exact.std(0, ddof=1) / 200**0.5, 6e-8 * abs(offset)), rtol=0.01
    )


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_the_error_bar_is_as_accurate_in_any_units(scale):
    samples = np.float32(scale * np.random.default_rng(0).exponential(size=(4, 50, 3)))
    exact = samples.reshape(-1, 3).astype(float)
    estimate = in_batches(samples).estimate()
    np.testing.assert_allclose(estimate.value, exact.mean(0), rtol=1e-6)
    np.testing.assert_allclose(estimate.error, exact.std(0, ddof=1) / 200**0.5, rtol=1e-6)
    assert estimate.ok.all()


def test_large_integers_keep_their_variance():
    samples = np.random.default_rng(0).integers(0, 2, (4, 50, 3)) + np.array([10**9, -(10**9), 255])
    exact = samples.reshape(-1, 3).var(0, ddof=1)
    np.testing.assert_allclose(in_batches(samples.astype(np.int32)).variance, exact, rtol=1e-4)


def test_the_mean_and_the_variance_are_differentiable():
    def mean_and_variance(samples):
        moments, _ = jax.lax.scan(lambda so_far, x: (so_far.update(x), None), mc.stats.Moments.empty((3,)), samples)
        return (moments.mean + moments.variance).sum()

    samples = np.float32(np.random.default_rng(0).normal(size=(4, 50, 3)) + np.arange(4)[:, None, None])
    exact = 1 / 200 + 2 * (samples - samples.mean((0, 1))) / 199
    np.testing.assert_allclose(jax.jit(jax.grad(mean_and_variance))(samples), exact, atol=1e-7)


def test_ten_billion_samples_in_float32_do_not_stall():
    """Half of them lie one unit above the rest, which a mean that had stopped moving would miss."""
    batch = (1e4 + np.random.default_rng(0).normal(size=1000)).astype(np.float32)

    @jax.jit
    def accumulate(low, high):
        half = jax.lax.fori_loop(0, 5_000_000, lambda _, total: total.merge(low), mc.stats.Moments.empty())
        return jax.lax.fori_loop(0, 5_000_000, lambda _, total: total.merge(high), half)

    moments = accumulate(*(mc.stats.Moments.empty().update(each) for each in (batch, batch + 1)))
    assert moments.mean.dtype == np.float32
    assert float(moments.count) == 1e10
    assert float(moments.mean) == pytest.approx(batch.astype(float).mean() + 0.5, abs=1e-3)
    assert float(moments.variance) == pytest.approx(batch.astype(float).var() + 0.25, rel=1e-5)


def test_samples_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"samples has shape \(5, 2\)"):
        mc.stats.Moments.empty().update(jnp.ones((5, 2)))

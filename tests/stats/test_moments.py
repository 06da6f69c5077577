import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc


@given(st.integers(0, 2**32), st.sampled_from([0.0, 1e3, -1e6]))
def test_batches_in_any_order_give_numpys_moments_under_an_offset(seed, offset):
    samples = (offset + np.random.default_rng(seed).normal(size=(4, 50, 3))).astype(np.float32)
    moments = _merge_halves(samples)
    exact = samples.reshape(-1, 3).astype(float)
    np.testing.assert_allclose(moments.mean, exact.mean(0), rtol=2e-7, atol=1e-7)
    np.testing.assert_allclose(moments.variance, exact.var(0, ddof=1), rtol=1e-5)
    np.testing.assert_allclose(
        moments.estimate().error, np.maximum(exact.std(0, ddof=1) / 200**0.5, 6e-8 * abs(offset)), rtol=0.01
    )


@jax.jit
def _merge_halves(samples):
    empty = mc.stats.Moments.empty((3,))
    return empty.update(samples[2]).update(samples[0]).merge(empty.update(samples[3]).update(samples[1]))


def test_ten_billion_samples_in_float32_do_not_stall():
    """Half of them lie one unit above the rest, which a mean that had stopped moving would miss."""
    batch = (1e4 + np.random.default_rng(0).normal(size=1000)).astype(np.float32)

    @jax.jit
    def accumulate(low, high):
        low, high = (mc.stats.Moments.empty().update(each) for each in (low, high))
        half = jax.lax.fori_loop(0, 5_000_000, lambda _, total: total.merge(low), mc.stats.Moments.empty())
        return jax.lax.fori_loop(0, 5_000_000, lambda _, total: total.merge(high), half)

    moments = accumulate(batch, batch + 1)
    assert moments.mean.dtype == np.float32
    assert float(moments.count) == 1e10
    assert float(moments.mean) == pytest.approx(batch.astype(float).mean() + 0.5, abs=1e-3)
    assert float(moments.variance) == pytest.approx(batch.astype(float).var() + 0.25, rel=1e-5)


def test_samples_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"samples has shape \(5, 2\)"):
        mc.stats.Moments.empty().update(jnp.ones((5, 2)))

"""What float32 or a few scramblings cannot resolve shows in the error or in a flag."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_within, keys

KEY = jax.random.key(0)
N = 4096


def flagged():
    return pytest.warns(DoubtfulResultWarning, match="low_precision.*nearer origin")


def square_from(low, width, **options):
    return mc.integrate(KEY, lambda x: (x[0] - low) ** 2, [(low, low + width)], n=N, **options)


@pytest.mark.parametrize("low", [2459000.0, 1e9])
def test_an_interval_of_a_few_floats_or_none_is_flagged(low):
    with flagged():
        square_from(low, 1.0)


def test_traced_bounds_carry_the_flag():
    assert list(jax.vmap(lambda low: square_from(low, 1.0).ok)(jnp.array([3.0, 2459000.0]))) == [True, False]


def test_the_error_covers_the_rounding_of_the_ends():
    result = mc.integrate(KEY, lambda x: x[0], [(10.1, 10.2)], n=N, method="sobol")
    assert_within(result, 1.015, 2, most_error=1e-5)
    assert abs(result.value - 1.015) > 5e-6  # Thirty times what the scramblings show.


def test_a_result_that_underflows_is_flagged():
    with flagged():
        mc.integrate(KEY, lambda x: 1e-30 * (x[0] > 5e-21), [(0, 1e-20)], n=N)


def far_normal(centre):
    return mc.expect(KEY, lambda x: jnp.exp(x - centre), lambda key: centre + mc.sample.normal(key) / 4, n=N)


def test_a_sampler_is_flagged_if_its_spread_is_rounded_but_not_if_it_is_rare():
    assert_within(far_normal(100.0), np.exp(1 / 32), most_error=0.005)
    for centre in 1e6, 1e9:
        with flagged():
            far_normal(centre)
    lottery = mc.expect(KEY, lambda x: x, lambda key: jnp.where(mc.sample.uniform(key) < 0.002, 100.0, -1.0), n=2**16)
    assert_within(lottery, -0.798, most_error=0.02)


def narrowed(constant):
    """The variance of a standard normal under a weight that halves it, and the ratio of the two integrals."""
    wide, narrow = (lambda x, rate=rate: constant - rate * x**2 for rate in (0.5, 1.0))
    variance = mc.integration.self_normalized(KEY, jnp.square, mc.sample.normal, wide, n=N)
    return variance, mc.integration.ratio_chain(KEY, [wide, narrow], [mc.sample.normal], n=N)


def test_a_log_density_too_large_to_resolve_is_flagged():
    variance, ratio = narrowed(-1e3)
    assert_within(variance, 0.5, most_error=0.015)
    assert_within(ratio, 0.5**0.5, most_error=0.006)
    with flagged():
        assert not any(result.ok for result in narrowed(-1e8))


@pytest.mark.parametrize("method", ["sobol", "halton"])
def test_a_jump_on_which_all_scramblings_agree_is_in_the_error(method):
    def sloped_step(height):
        return mc.integrate(KEY, lambda x: x[0] + height * (x[0] > edge), [(0, 1)], n=N, method=method)

    edge = 0.25 + 0.02 * 32 / N  # Just inside one interval of a scrambling.
    assert_within(sloped_step(100.0), 0.5 + 100 * (1 - edge), 2, most_error=0.04)
    assert_within(sloped_step(0.0), 0.5, most_error=5e-5)


def test_scramblings_that_all_miss_a_singularity_do_not_shrink_the_error():
    def integral(key):
        return mc.integrate(key, lambda x: x[0] ** -0.45, [(0, 1)], n=N, method="sobol")

    results = jax.lax.map(integral, keys(1000))
    distances = abs(results.value - 1 / 0.55) / results.error
    # The scatter alone puts 20 of 1,000 beyond 5 errors, with a standard error of 4.5.
    assert np.sum(distances > 5) <= 4
    assert 0.02 < np.mean(distances > 2) < 0.09

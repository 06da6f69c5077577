"""Units cost nothing, and floats that are too coarse are reported."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import sample
from tests.sample.checks import KEY, N, assert_follows
from tests.sample.test_inversion import U, family, student


@pytest.mark.parametrize(
    ("call", "coarse", "fine"),
    [
        (lambda a: sample.uniform(KEY, N, low=a, high=a + 1), 1e9, 1e3),
        (lambda a: sample.normal(KEY, N, loc=a), -1e5, 1e3),
        (lambda a: sample.normal(KEY, N, scale=a), 1e-50, 0.0),
        (lambda a: sample.exponential(KEY, N, rate=a), 1e37, 1e25),
        (lambda a: sample.gamma(KEY, a, N), 0.01, 0.2),
        (lambda a: sample.gamma(KEY, a, N), 1e12, 1e6),
        (lambda a: sample.power_law(KEY, a, N), -0.99, -0.8),
        (lambda a: sample.binomial(KEY, 10**9, a, N), 1 - 1e-8, 1e-8),
        (lambda a: sample.quantile_from_density(family(curvature=0.5, centre=a), (a - 9, a + 9)), 1e5, 1e3),
        (lambda a: sample.quantile_from_cdf(student(), (a, 1e4)), 120, 10),
    ],
)
def test_coarse_floats_warn_and_fine_ones_do_not(call, coarse, fine):
    with pytest.warns(UserWarning, match="float32.*jax_enable_x64"):
        call(coarse)
    with warnings.catch_warnings(action="error"):
        call(fine)


def test_an_unresolved_tail_is_refused_and_the_cure_works():
    def from_cdf(sign):
        return sample.quantile_from_cdf(lambda x: sign * jax.scipy.stats.norm.cdf(sign * x), (5, 10))

    with pytest.raises(ValueError, match="survival function"):
        from_cdf(1.0)
    np.testing.assert_allclose(stats.truncnorm(5, 10).cdf(from_cdf(-1.0)(U)), U, atol=1e-5)


@pytest.mark.release
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_density_in_any_units(unit):
    x = sample.quantile_from_density(jnp.abs, (0, unit))(U)
    np.testing.assert_allclose((np.asarray(x, float) / unit) ** 2, U, atol=2e-5)


def test_a_narrow_peak_on_a_floor_is_found():
    width = 4e-6
    density = family(curvature=0.5 / width**2, centre=0.01, offset=width * np.sqrt(2 * np.pi))
    x = np.asarray(sample.quantile_from_density(density, (0, 1))(U), float)
    np.testing.assert_allclose((x + stats.norm.cdf(x, 0.01, width)) / 2, U, atol=2e-4)


def test_a_power_law_over_fifty_decades_or_a_thousandth_of_one():
    wide = sample.power_law(KEY, -1.0, N, low=1e-25, high=1e25)
    assert_follows(np.log10(np.asarray(wide, float)), stats.uniform(-25, 50), stats.uniform(-24, 49))
    narrow = np.asarray(sample.power_law(KEY, 0.0, N, low=1e25, high=1.001e25), float)
    assert narrow.min() < 1.0000003e25  # The lowest 0.03% of the interval holds 30 samples.
    assert_follows(narrow, stats.uniform(1e25, 1e22))


@pytest.mark.release
def test_a_traced_box_of_few_floats_is_flagged():
    flags = jax.jit(lambda low: sample.rejection_in_box(KEY, lambda x: 1.0, (low, low + 1), 1.0, 64).efficiency)
    assert flags(1e7).flags == ("low_precision",)
    assert flags(1e2).flags == ()

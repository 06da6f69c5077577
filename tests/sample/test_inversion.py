import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc import sample
from tests.helpers import jit_once
from tests.sample.checks import KEY, N, assert_follows

U = np.float32([2**-33, *np.linspace(0.001, 0.999, 98), 1 - 2**-24])
LINE = (-np.inf, np.inf)


def family(power=0.0, rate=0.0, centre=0.0, curvature=0.0, lorentz=0.0, gap=(0.0, 0.0), offset=0.0):
    """Many densities with the same operations, so that they compile once."""
    p = np.float32([power, rate, centre, curvature, lorentz, *gap, offset])

    def density(x):
        p_ = jnp.asarray(p)
        smooth = abs(x) ** p_[0] * jnp.exp(-p_[1] * x - p_[3] * (x - p_[2]) ** 2) / (1 + p_[4] * x * x)
        return jnp.where((x > p_[5]) & (x < p_[6]), 0, smooth + p_[7])

    return density


def test_given_inverse():
    assert_follows(sample.inverse_transform(KEY, jnp.sqrt, N), stats.powerlaw(2), stats.powerlaw(2.08))


def test_sobol_points_stay_even():
    x = sample.inverse_transform(mc.rng.sobol(KEY, n_dimensions=1), jnp.sqrt, 1024)
    assert abs(np.asarray(x).mean() - 2 / 3) < 5e-4  # A fifteenth of the error of random points.


@pytest.mark.parametrize(
    ("density", "bounds", "law"),
    [
        (family(), (2, 5), stats.uniform(2, 3)),
        (family(curvature=0.5), LINE, stats.norm()),
        (family(curvature=0.5), (-np.inf, -1), stats.truncnorm(-np.inf, -1)),
        (family(curvature=0.5, centre=100), LINE, stats.norm(100)),
        (family(curvature=5e7, centre=0.3), (0, 1), stats.norm(0.3, 1e-4)),
        (family(lorentz=1), LINE, stats.cauchy()),
        (family(power=10, rate=1), (0, np.inf), stats.gamma(11)),
        (family(power=-0.8), (0, 1), stats.powerlaw(0.2)),
        (family(power=-2), (1, np.inf), stats.pareto(1)),
    ],
)
def test_quantiles_of_a_density(density, bounds, law):
    x = np.asarray(sample.quantile_from_density(density, bounds)(U), float)
    assert np.all((x >= bounds[0]) & (x <= bounds[1]) & np.isfinite(x))
    tolerance = 3e-4 if law.std() < 1e-3 or law.dist.name == "powerlaw" else 2e-5  # Float32, or a singularity.
    np.testing.assert_allclose(law.cdf(x), U, atol=tolerance)


def test_a_gap_in_the_density_is_not_sampled():
    x = np.asarray(sample.inverse_transform(KEY, sample.quantile_from_density(family(gap=(0.3, 0.7)), (0, 1)), N))
    assert not np.any((x > 0.3 + 1e-6) & (x < 0.7 - 1e-6))
    assert_follows(np.where(x > 0.5, x - 0.4, x), stats.uniform(0, 0.6))


@pytest.mark.parametrize(
    ("density", "bounds"),
    [
        (family(), LINE),
        (family(power=-1), (0, 1)),
        (family(power=-1), (1, np.inf)),
        (family(power=1, offset=-0.1), (0, 1)),
        (family(offset=np.nan), (0, 1)),
        (family(gap=(-1, 2)), (0, 1)),
    ],
)
def test_bad_densities(density, bounds):
    with pytest.raises(ValueError, match="density cannot be normalised"):
        sample.quantile_from_density(density, bounds)


def student(height=1.0, scale=1.0):
    """With two degrees of freedom. The formula overflows to 1/2 far out."""
    return lambda x: height * (0.5 + x * scale / jnp.sqrt(8 + 4 * (x * scale) ** 2))


@pytest.mark.parametrize(("bounds", "scale"), [(LINE, 1.0), (LINE, 1e10), ((1, np.inf), 1.0), ((-3, -1), 1.0)])
def test_quantiles_of_a_cdf(bounds, scale):
    x = np.asarray(sample.quantile_from_cdf(student(scale=scale), bounds)(U), float)
    assert np.all((x >= bounds[0]) & (x <= bounds[1]) & np.isfinite(x))
    low, high = stats.t(2).cdf(bounds)
    np.testing.assert_allclose(stats.t(2).cdf(x * scale), low + U * (high - low), atol=5e-7)


@pytest.mark.parametrize(
    ("cdf", "bounds"), [(student(0.9), LINE), (student(2.0), LINE), (student(-1.0), (0, 1)), (student(), (1, 0))]
)
def test_bad_cdfs(cdf, bounds):
    with pytest.raises(ValueError, match=r"cdf is no CDF|bounds is"):
        sample.quantile_from_cdf(cdf, bounds)


@pytest.mark.parametrize("from_cdf", [True, False])
def test_derivatives_in_a_parameter_and_a_bound(from_cdf):
    def median(p):
        if from_cdf:
            quantile = sample.quantile_from_cdf(lambda x: -jnp.expm1(-p[0] * x), (0, p[1]))
        else:
            quantile = sample.quantile_from_density(lambda x: jnp.exp(-p[0] * x), (0, p[1]))
        return quantile(0.5)

    compiled, rest = jit_once(jax.value_and_grad(median)), np.exp(-2)
    value, gradient = compiled(np.float32([2, 1]))
    exact = -np.log((1 + rest) / 2) / 2
    assert value == pytest.approx(exact, abs=1e-5)
    np.testing.assert_allclose(gradient, [rest / (1 + rest) / 2 - exact / 2, rest / (1 + rest)], rtol=2e-3)
    assert np.isnan(compiled(np.float32([2, -1]))[0])

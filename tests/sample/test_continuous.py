import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given as for_any
from hypothesis import strategies as st
from scipy import special, stats

from jaxmc import sample
from jaxmc.rng.filling import BLOCK
from jaxmc.rng.probit import to_normal
from tests.helpers import jit_once, keys
from tests.sample.checks import KEY, N, assert_follows

CASES = [
    (sample.uniform, {"low": -1, "high": 3}, stats.uniform(-1, 4), stats.uniform(-1, 4.02)),
    (sample.exponential, {"rate": 2.5}, stats.expon(scale=0.4), stats.expon(scale=0.415)),
    (sample.cauchy, {"loc": 1, "scale": 2}, stats.cauchy(1, 2), stats.cauchy(1, 2.12)),
    (sample.normal, {"loc": 1, "scale": 2}, stats.norm(1, 2), stats.norm(1, 2.05)),
    (sample.normal, {"loc": 1, "scale": 2, "method": "box-muller"}, stats.norm(1, 2), stats.norm(1, 2.05)),
    (sample.normal, {"loc": 1, "scale": 2, "method": "polar"}, stats.norm(1, 2), stats.norm(1, 2.05)),
    (sample.power_law, {"exponent": -0.8}, stats.powerlaw(0.2), stats.powerlaw(0.21)),
    (sample.power_law, {"exponent": -2.5, "low": 2, "high": np.inf}, stats.pareto(1.5, scale=2), None),
    (sample.power_law, {"exponent": -1.2, "low": 1, "high": 9}, stats.truncpareto(0.2, 9), stats.loguniform(1, 9)),
    (sample.power_law, {"exponent": -1, "low": 1e-3, "high": 1e3}, stats.loguniform(1e-3, 1e3), None),
    (sample.power_law, {"exponent": -1 + 1e-6, "low": 1, "high": 9}, stats.loguniform(1, 9), None),
    (sample.gamma, {"alpha": 0.2}, stats.gamma(0.2), stats.gamma(0.21)),
    (sample.gamma, {"alpha": 1}, stats.expon(), stats.gamma(1.03)),
    (sample.gamma, {"alpha": 7.5, "rate": 2}, stats.gamma(7.5, scale=0.5), stats.gamma(7.6, scale=0.5)),
    (sample.gamma, {"alpha": 1e7}, stats.norm(1e7 - 0.5, 1e7**0.5), stats.norm(1e7, 1.03 * 1e7**0.5)),
]


@pytest.mark.parametrize(("sampler", "parameters", "law", "wrong"), CASES)
def test_fit(sampler, parameters, law, wrong):
    x = np.asarray(sampler(KEY, shape=N, **parameters))
    assert x.dtype == np.float32
    assert_follows(x, law, wrong)
    ranks = law.cdf(x.astype(float))
    assert abs(np.corrcoef(ranks[:-1], ranks[1:])[0, 1]) < 4 / N**0.5


def test_normal_quantile_is_accurate_and_symmetric_out_to_the_last_word():
    words = np.geomspace(1, 2**31, 5000).astype(np.uint32) - 1
    lower, upper = np.asarray(jax.jit(to_normal, static_argnums=1)(np.stack([words, ~words]), np.float32))
    np.testing.assert_allclose(lower, special.ndtri((words + 0.5) / 2**32), rtol=1e-6, atol=3e-7)
    np.testing.assert_allclose(lower, -upper, rtol=1e-6)


def test_float64_has_more_than_32_random_bits():
    with jax.enable_x64():
        u, x = np.asarray(sample.uniform(KEY, N)), np.asarray(sample.normal(KEY, N))
    assert u.dtype == x.dtype == np.float64
    assert_follows(u * 2**32 % 1, stats.uniform())
    np.testing.assert_allclose(x, special.ndtri(u), atol=1e-10)


def test_multivariate_normal_whitens_to_independent_normals():
    mean, covariance = np.array([1.0, -2.0]), np.array([[4.0, 1.8], [1.8, 1.0]])
    x = np.asarray(sample.multivariate_normal(KEY, mean, covariance, N)) - mean
    assert_follows(np.sum(x @ np.linalg.inv(covariance) * x, 1), stats.chi2(2), stats.chi2(2.06))
    assert_follows(x @ [1, -1], stats.norm(0, 1.4**0.5))


@pytest.mark.parametrize("d", [2, 7])
def test_spheres(d):
    surface, inside = (np.asarray(f(KEY, d, N, radius=2), float) / 2 for f in (sample.on_sphere, sample.in_sphere))
    radii = np.linalg.norm(inside, axis=1)
    np.testing.assert_allclose(np.linalg.norm(surface, axis=1), 1, rtol=1e-6)
    assert radii.max() < 1
    assert_follows(radii, stats.powerlaw(d), stats.powerlaw(d * 1.04))
    for directions in surface, inside / radii[:, None]:
        assert_follows(directions.sum(1) / d**0.5, stats.beta((d - 1) / 2, (d - 1) / 2, -1, 2))


def test_one_value_a_key_under_vmap():
    many = keys(N)
    x = np.asarray(jax.jit(jax.vmap(sample.normal))(many))
    assert_follows(x, stats.norm())
    assert x[7] == pytest.approx(float(sample.normal(many[7])), rel=1e-6)


def test_consecutive_seeds_are_unrelated():
    u = np.asarray(jax.jit(jax.vmap(lambda seed: sample.uniform(jax.random.key(seed), 2)))(np.arange(N)))
    assert_follows((u[1:, 0] - u[:-1, 1]) % 1, stats.uniform())


def test_threads_and_jit_give_the_same_long_array():
    shape = (3, BLOCK - 5)
    draw = functools.partial(sample.exponential, shape=shape, rate=2.0)
    np.testing.assert_allclose(draw(KEY), jax.jit(draw)(KEY), rtol=1e-6)
    np.testing.assert_allclose(np.asarray(draw(KEY))[0, :N], sample.exponential(KEY, N, rate=2.0), rtol=1e-6)


def test_parameters_broadcast():
    with jax.numpy_rank_promotion("raise"):
        x = np.asarray(sample.normal(KEY, loc=[[0], [100]], scale=[0, 1, 1]))
    assert x.shape == (2, 3)
    assert x[:, 0].tolist() == [0, 100]
    assert sample.normal(KEY, (0, 2)).shape == (0, 2)


@pytest.mark.filterwarnings("ignore:float32 is too coarse")
@for_any(st.floats(-(2.0**127), 2.0**127, width=32), st.floats(1e-5, 1))
def test_uniform_stays_strictly_inside(low, relative_width):
    high = np.float32(low + max(abs(low), 1) * relative_width * 0.9)
    x = np.asarray(sample.uniform(KEY, N, low=low, high=high))
    assert low - 1e-37 < x.min() <= x.max() < high
    assert x.min() != low or abs(low) < 1e-37


def derivative_of_quantile(law, x, parameter):
    """How x moves if it keeps its place in ``law(parameter)``."""
    u, step = law(parameter).cdf(x), 1e-5 * max(abs(parameter), 1)
    return (law(parameter + step).ppf(u) - law(parameter - step).ppf(u)) / (2 * step)


@pytest.mark.parametrize(
    ("draw", "law", "values"),
    [
        (lambda a: sample.gamma(KEY, a, 50), stats.gamma, [0.3, 4.0, 250.0, 1e4]),
        (lambda a: sample.exponential(KEY, 50, rate=a), lambda a: stats.expon(scale=1 / a), [2.0]),
        (lambda a: sample.uniform(KEY, 50, high=a), lambda a: stats.uniform(0, a), [2.0]),
        (lambda a: sample.normal(KEY, 50, loc=a, scale=a, method="polar"), lambda a: stats.norm(a, a), [2.0]),
        (lambda a: sample.cauchy(KEY, 50, scale=a), lambda a: stats.cauchy(0, a), [2.0]),
        (lambda a: sample.power_law(KEY, a, 50), lambda a: stats.powerlaw(a + 1), [-0.5, 2.0]),
    ],
)
def test_reverse_derivatives_keep_the_quantile(draw, law, values):
    @jit_once
    def with_slopes(a):
        x, pull_back = jax.vjp(draw, jnp.full(50, a))
        return x, *pull_back(jnp.ones(50))

    for value in values:
        x, slopes = with_slopes(value)
        expected = derivative_of_quantile(law, np.asarray(x, float), value)
        np.testing.assert_allclose(slopes, expected, rtol=2e-3, atol=1e-5)


def test_derivatives_of_a_log_uniform_and_of_vectors():
    def means(p):
        vectors = sample.multivariate_normal(KEY, jnp.zeros(2), jnp.array([[1, p[1]], [p[1], 1]]), N)
        radii = jnp.square(sample.in_sphere(KEY, 2, N, radius=p[2])).sum(1)
        return (jnp.log(sample.power_law(KEY, p[0], N, low=1, high=np.e)) + vectors.prod(1) + radii).mean()

    # Var(log x), 1 and r; the tolerances are four standard errors.
    gradient = np.asarray(jit_once(jax.grad(means))(np.float32([-1, 0.5, 2])))
    assert np.all(abs(gradient - [1 / 12, 1, 2]) < 4 * np.array([0.04, 1.6, 1.2]) / N**0.5)

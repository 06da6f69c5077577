import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_beyond, assert_covers, assert_within, keys

KEY = jax.random.key(0)


def over_keys(run):
    return jax.jit(lambda many: jax.lax.map(run, many))(keys(500))


def test_any_sampler_of_a_pytree_with_jax_keys():
    def sampler(key):
        days, coin = jax.random.split(key)
        return {"days": jax.random.randint(days, (25,), 0, 365), "other": mc.sample.uniform(coin, high=6.0)}

    def f(x):
        return (x["days"][:, None] == x["days"][None]).sum() > 25, x["other"]

    shared_birthday, other = mc.expect(KEY, f, sampler, n=2**15)
    assert_within(shared_birthday, 0.568700)
    assert_beyond(shared_birthday, 0.538344)  # That of 24 people.
    assert_within(other, 3)


@pytest.mark.parametrize(("method", "most_error"), [("plain", 0.03), ("sobol", 0.005)])
def test_the_elements_of_one_draw_are_independent_axes(method, most_error):
    result = mc.expect(KEY, jnp.prod, lambda key: mc.sample.uniform(key, (3,), high=2.0), n=4096, method=method)
    assert_within(result, 1)
    assert result.error < most_error


def test_a_classic_generator_feeds_the_sampler_in_order():
    generator = mc.rng.lcg("minstd", seed=7)
    pairs = np.array([7 * pow(48271, i, 2**31 - 1) % (2**31 - 1) for i in range(1, 2001)]).reshape(-1, 2) / (2**31 - 1)
    result = mc.expect(generator, lambda u: u[0] * u[1] ** 2, lambda key: mc.sample.uniform(key, (2,)), n=1000)
    assert result.value == pytest.approx(np.mean(pairs[:, 0] * pairs[:, 1] ** 2), rel=1e-6)


@pytest.mark.parametrize("sampler", [jax.random.normal, lambda key: mc.sample.normal(key) + mc.sample.normal(key)])
def test_sobol_points_refuse_a_sampler_that_they_cannot_feed(sampler):
    with pytest.raises(ValueError, match="sampler needs a JAX key"):
        mc.expect(KEY, jnp.sin, sampler, method="sobol")


def test_the_mean_of_a_cauchy_variable_is_flagged():
    with pytest.warns(DoubtfulResultWarning, match="heavy_tail.*importance sampling"):
        mc.expect(KEY, lambda x: x, mc.sample.cauchy, n=10_000)


def test_variates_keep_the_error_bar_true():
    def controls(u):
        return {"square": u**2, "again": 2 * u**2, "constant": 1}

    def run(key):
        control = controls, {"square": 1 / 3, "again": 2 / 3, "constant": 1}
        return mc.expect(key, lambda u: u**5, mc.sample.uniform, n=4096, antithetic=lambda u: 1 - u, control=control)

    results = over_keys(run)
    assert_covers(results, 1 / 6)
    u = (np.arange(1000) + 0.5) / 1000
    covariance = np.cov(*((u**power + (1 - u) ** power) / 2 for power in (5, 2)))
    unexplained = covariance[0, 0] - covariance[0, 1] ** 2 / covariance[1, 1]
    assert np.mean(np.square(results.error)) * 4096 == pytest.approx(unexplained, rel=0.02)


def test_importance_sampling_tames_the_singular_power():
    def run(key):
        return mc.integration.importance(
            key, lambda x: x**-0.8, lambda k: mc.sample.uniform(k) ** 4, lambda x: jnp.log(0.25 * x**-0.75), n=4096
        )

    assert_covers(over_keys(run), 5)


def test_self_normalized_weights_on_the_anharmonic_oscillator():
    def run(key):
        return mc.integration.self_normalized(
            key, lambda x: 100 + x**2, mc.sample.normal, lambda x: 500 - x**4 / 4, n=4000
        )

    results = over_keys(run)
    assert_covers(results, 100.467920)
    x = np.linspace(-6, 6, 2001)
    mean_weight, mean_square = (np.average(np.exp(-k * x**4 / 4), weights=np.exp(-(x**2) / 2)) for k in (1, 2))
    assert np.mean(results.ess) / 4000 == pytest.approx(mean_weight**2 / mean_square, rel=0.002)


def test_weights_that_collapse_are_flagged():
    with pytest.warns(DoubtfulResultWarning):
        result = mc.integration.self_normalized(KEY, jnp.square, mc.sample.normal, lambda x: 6 * x, n=4096)
    assert result.ess < 30
    assert "few_samples" in result.flags


def test_gradients_through_the_sampler_and_the_weights():
    def means(parameters):
        scale, tilt = parameters
        options = {"n": 2**16, "method": "sobol"}
        direct = mc.expect(KEY, jnp.square, lambda key: mc.sample.normal(key, scale=scale), **options)
        tilted = mc.integration.self_normalized(KEY, lambda x: x, mc.sample.normal, lambda x: tilt * x, **options)
        return direct.value + tilted.value

    assert jax.jit(jax.grad(means))((1.5, 0.3)) == pytest.approx((3, 1), abs=0.01)


def power_chain(key, exponents, **options):
    log_densities = [lambda x, g=g: g * jnp.log(x) for g in exponents]
    samplers = [lambda k, g=g: jnp.exp(jnp.log(mc.sample.uniform(k)) / (g + 1)) for g in exponents[:-1]]
    return mc.integration.ratio_chain(key, log_densities, samplers, n=10_000, **options)


def test_a_chain_of_ratios_reaches_the_singular_power_with_a_true_error():
    exponents = np.array([0.0, -0.4, -0.6, -0.7, -0.8])
    results = over_keys(lambda key: power_chain(key, exponents.tolist()))
    # The first ratio is nearly heavy-tailed, and is now and then taken for that.
    assert_covers(results, 5, most_flagged=0.05)
    old, new = exponents[:-1], exponents[1:]
    relative_variance = np.sum((new + 1) ** 2 / ((old + 1) * (2 * new - old + 1)) - 1) / 10_000
    assert np.median(results.error) == pytest.approx(5 * np.sqrt(relative_variance), rel=0.15)


def test_a_chain_carries_the_error_of_its_start_and_the_flags_of_its_links():
    result = power_chain(KEY, [0.0, -0.2], start=mc.Estimate(2.0, 0.2))
    assert (result.value, result.error) == pytest.approx((2.5, 0.25), rel=0.02)
    with pytest.warns(DoubtfulResultWarning, match="heavy_tail.*closer together"):
        power_chain(KEY, [0.0, -0.8])
    with pytest.raises(ValueError, match="samplers has 0 entries"):
        power_chain(KEY, [0.0])


def test_a_log_density_must_be_one_number():
    with pytest.raises(ValueError, match="log_density returns"):
        mc.integration.importance(KEY, jnp.sum, lambda key: mc.sample.normal(key, (2,)), jnp.negative)

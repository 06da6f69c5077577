import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.helpers import assert_beyond, assert_column, assert_within, table_of

KEY = jax.random.key(0)
# The error of a probability of 1/2 from 20,000 paths, which no other probability exceeds.
BINOMIAL = 0.5 / np.sqrt(20_000)


def test_unit_steps_diffuse_with_one_half():
    constant = mc.processes.diffusion_constant(KEY)
    assert_within(constant, 0.5)
    assert_beyond(constant, 0.55)


def test_each_coordinate_has_its_own_constant_and_a_cauchy_flight_has_none():
    def step(key):
        u = jax.random.uniform(key, (3,))
        return jnp.array([u[0] - 0.5, u[1] + 3, jnp.tan(np.pi * (u[2] - 0.5))])

    with pytest.warns(mc.stats.DoubtfulResultWarning, match="heavy_tail"):
        constant = mc.processes.diffusion_constant(KEY, step=step, n_steps=20, n_paths=20_000)
    assert_within(constant[:2], 1 / 24)
    assert np.asarray(constant.ok).tolist() == [True, True, False]


def test_first_returns_of_unit_steps():
    times = np.array([1, 2, 4, 10, 1000])
    returns = mc.processes.first_return(KEY, times, n_paths=20_000)
    even = np.arange(1001) // 2 * 2
    away = stats.binom.pmf(even // 2, even, 0.5)
    assert_within(returns.unfinished, away[times], most_error=BINOMIAL)
    assert_within(returns.probability, -np.diff(away[[0, *times]]), most_error=BINOMIAL)
    assert_within(returns.mean_time, np.cumsum(away)[times - 1], most_error=0.04 * np.cumsum(away)[times - 1])
    assert returns.mean_time.flags == ("limit_reached",)
    assert table_of(returns).time.tolist() == times.tolist()
    assert_column(table_of(returns), "mean_time", returns.mean_time)


def test_a_return_that_cannot_happen_is_not_doubted_but_one_that_was_missed_is():
    returns = mc.processes.first_return(KEY, [1, 2, 3, 3, 5], n_paths=20_000)
    assert (returns.probability.value > 0).tolist() == [False, True, False, False, True]
    assert returns.probability.ok.all()
    # The chance of a first return at step 5,000 is 2e-6.
    missed = mc.processes.first_return(KEY, [1, 2, 3, 4998, 5000], n_paths=20_000).probability[-1]
    assert (missed.value, missed.flags) == (0, ("few_samples",))


def test_any_continuous_symmetric_step_crosses_back_by_sparre_andersens_law():
    # Staying on the side of the first step for n steps has twice the chance of staying positive.
    times = np.array([1, 2, 5, 30])
    returns = mc.processes.first_return(KEY, times, step=jax.random.laplace, n_paths=20_000)
    assert_within(returns.unfinished, 2 * stats.binom.pmf(times, 2 * times, 0.5))


def test_a_walk_in_the_plane_returns_only_by_landing():
    returns = mc.processes.first_return(KEY, [2, 4], step=lambda key: jax.random.rademacher(key, (2,)), n_paths=20_000)
    assert_within(returns.probability, [1 / 4, 5 / 64])


def test_a_portfolio_against_the_beta_law():
    # With exponential revenues and costs, k successes out of n make revenue / (revenue + cost) a beta variable.
    rates, sizes = np.array([-0.5, 0.0, 0.4, 2.0, 1e9]), np.arange(1, 21)

    def chances(probability, shift=0.0):
        return mc.processes.portfolio(
            KEY, lambda key: 3 * jax.random.exponential(key), lambda key: jax.random.exponential(key) + shift, rates,
            success_probability=probability, n_paths=20_000,
        )  # fmt: skip

    def exact(n, p):
        k = np.arange(1, n + 1)[:, None]
        return (stats.binom.pmf(k, n, p) * stats.beta.sf((1 + rates) / (4 + rates), k, n)).sum(0)

    found = chances(0.4)
    assert np.all(found.ok == (rates < 1e9))
    assert_within(found, [exact(n, 0.4) for n in sizes], most_error=BINOMIAL)
    assert_beyond(found[:, 1], [exact(n, 0.6)[1] for n in sizes])
    assert found[0, 4].value == 0
    assert found[0, 4].interval()[1] == pytest.approx(3 / 20_000, rel=0.02)  # The rule of three.
    with pytest.warns(mc.stats.DoubtfulResultWarning) as caught:
        assert np.isnan(chances(0.4, shift=-1.0)[0].value).all()
    assert any("cost was not above 0" in str(warning.message) for warning in caught)


def one(key):
    return 1.0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.processes.random_walk(KEY, [1.5]), "times is 1.5"),
        (lambda: mc.processes.random_walk(KEY, [[1, 2]]), "times has shape"),
        (lambda: mc.processes.random_walk(KEY, 3, step=1.0), "step is 1.0; pass a function"),
        (lambda: mc.processes.random_walk(KEY, 3, rtol=0.1), "unexpected keyword is 'rtol'"),
        (lambda: mc.processes.diffusion_constant(KEY, n_steps=0), "n_steps is 0"),
        (lambda: mc.processes.portfolio(KEY, one, one, 0, success_probability=50), "success_probability is 50"),
        (lambda: mc.processes.portfolio(KEY, one, one, 0, n_investments=[0, 1]), "n_investments has 0"),
        (lambda: mc.processes.portfolio(KEY, one, lambda key: jnp.ones(2), 0), "cost has shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.mcmc.swaps import apply_swaps, choose_swaps
from tests.helpers import assert_beyond, assert_column, assert_within, table_of

KEY = jax.random.key(0)
TEMPERATURES = np.array([1.0, 3.0, 9.0, 27.0])
GRID = np.linspace(-50, 50, 20_000)


def two_modes(x, xp=jnp):
    return xp.logaddexp(np.log(0.75) - (x - 6) ** 2 / 2, np.log(0.25) - (x + 6) ** 2 / 2)


def log_density(position):
    return two_modes(position["x"]) - jnp.sum(position["y"] ** 2) / 2


def observe(position):
    return {"right": position["x"] > 0, "y": position["y"][0]}


def temper(key, positions, **options):
    return mc.mcmc.temper(
        key, mc.mcmc.mala, log_density, TEMPERATURES, positions, observe=observe, n_steps=2000, **options
    )


@pytest.fixture(scope="module")
def run():
    start = {"x": np.full(1001, -6, np.float32), "y": np.zeros((1001, 2), np.float32)}
    return temper(KEY, start, n_warmup=1000)


@pytest.fixture(scope="module")
def weights():
    """The law of x on the grid, at each temperature."""
    unnormalised = np.exp(two_modes(GRID, np) / TEMPERATURES[:, None])
    return unnormalised / unnormalised.sum(1, keepdims=True)


def test_two_modes_that_a_plain_chain_never_leaves_are_weighed(run, weights):
    assert_within(run.estimates["right"], weights @ (GRID > 0), most_error=0.002)
    assert_beyond(run.estimates["right"][1], 0.75)


def test_swap_rates_are_those_of_independent_draws(run, weights):
    rng = np.random.default_rng(0)
    n = 10**6  # The truth then has a standard error below 0.0004.
    energies = np.array(
        [
            -two_modes(rng.choice(GRID, n, p=p), np) + rng.exponential(t, n)
            for p, t in zip(weights, TEMPERATURES, strict=True)
        ]
    )
    exact = np.exp(np.minimum(np.diff(1 / TEMPERATURES)[:, None] * np.diff(energies, axis=0), 0)).mean(1)
    assert np.all(run.swap_rates.error < 0.001)
    assert np.all(abs(run.swap_rates.value - exact) < 4 * np.hypot(run.swap_rates.error, 0.0004))


def test_derive_sees_every_temperature_at_once(run):
    variances, ratio = run.derive(lambda mean, variance: (variance["y"], variance["y"][3] / variance["y"][0]))
    assert_within(variances, TEMPERATURES)
    assert_within(ratio, 27)


def test_a_state_carries_every_rung_and_the_tuned_step_on(run, weights):
    assert run.positions["y"].shape == (1001, 4, 2)
    more = temper(jax.random.key(1), run.state, n_warmup=0)
    assert_within(more.estimates["right"], weights @ (GRID > 0), most_error=0.002)
    np.testing.assert_array_equal(more.state.step_size, run.state.step_size)
    assert float(more.acceptance) == pytest.approx(0.574, abs=0.02)
    with pytest.raises(ValueError, match="state of 4 temperatures; give it as many, not 2"):
        mc.mcmc.temper(KEY, mc.mcmc.mala, log_density, [1, 2], run.state)


def test_the_table_has_a_row_for_each_temperature(run):
    table = table_of(run)
    assert table.temperature.tolist() == TEMPERATURES.tolist()
    assert_column(table, "right", run.estimates["right"])
    assert_column(table[:-1], "swap_rate", run.swap_rates)
    assert np.isnan(table.swap_rate[3])


def test_it_prints_as_a_short_table(run):
    names = [line.split()[0] for line in repr(run).splitlines()]
    assert names == ["mcmc.TemperedRun:", "right", "y", "swap_rates", "acceptance"]


def test_a_discrete_kernel_with_keys_and_no_step_size_is_tempered():
    levels = np.array([0.0, 9.0, 1.0], np.float32)

    def hop(key, i):
        return (i + jax.random.choice(key, jnp.array([1, 2]))) % 3

    make_kernel = functools.partial(mc.mcmc.metropolis_hastings, propose=hop, log_proposal=None)
    energy = jnp.asarray(levels)
    run = mc.mcmc.temper(KEY, make_kernel, lambda i: -energy[i], [1, 5], np.zeros(256, int), observe=lambda i: i == 2)
    boltzmann = np.exp(-levels / np.array([[1], [5]]))
    assert_within(run.estimates, boltzmann[:, 2] / boltzmann.sum(1), most_error=0.002)


def test_swaps_follow_the_rule_pair_by_pair():
    rng = np.random.default_rng(0)
    betas = np.array([1.0, 0.7, 0.5, 0.2, 0.1], np.float32)
    energies = rng.normal(0, 3, (5, 200)).astype(np.float32)
    words = rng.integers(0, 2**32, (4, 200), np.uint32)
    expected = energies.copy()
    for rung in (0, 2, 1, 3):
        log_ratio = (betas[rung] - betas[rung + 1]) * (expected[rung] - expected[rung + 1])
        swapped = np.log(words[rung] / 2**32) < log_ratio
        expected[rung : rung + 2] = np.where(swapped, expected[[rung + 1, rung]], expected[rung : rung + 2])
    found = jax.jit(lambda: apply_swaps(choose_swaps(words, betas, energies), energies))()
    np.testing.assert_array_equal(found, expected)
    assert 0.3 < (expected != energies).mean() < 1


@pytest.mark.parametrize(
    ("make_kernel", "temperatures", "message"),
    [
        (mc.mcmc.random_walk, [1, -2], "temperatures has -2"),
        (mc.mcmc.random_walk, [1], "at least two"),
        (mc.mcmc.random_walk(jnp.sum), [1, 2], "finished kernel"),
    ],
)
def test_bad_input_is_refused(make_kernel, temperatures, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mc.mcmc.temper(KEY, make_kernel, jnp.sum, temperatures, np.ones(4))

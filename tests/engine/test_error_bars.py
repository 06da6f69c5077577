import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.engine.models import KEY, STARTS, ar1, run_well
from tests.helpers import assert_covers, assert_within, ignoring_flags, keys


@pytest.mark.parametrize(("n_chains", "n_steps"), [(1, 20_000), (5, 4000), (16, 1000), (300, 3)])
def test_intervals_cover_for_any_split_of_chains_and_steps(n_chains, n_steps):
    def run(key):
        result = mc.mcmc.run(key, ar1(0.9), jnp.zeros(n_chains), n_steps=n_steps, n_warmup=200)
        return result.estimates, result.derive(lambda mean, variance: variance)

    mean, variance = jax.jit(jax.vmap(run))(keys(400))
    assert_covers(mean, 0.0)
    assert_covers(variance, 1.0)
    lags = np.arange(1, n_steps)
    exact_ess = n_chains * n_steps / (1 + 2 * np.sum((1 - lags / n_steps) * 0.9**lags))
    assert np.mean(1 / mean.ess) == pytest.approx(1 / exact_ess, rel=0.08)


def flags_of(run, *arguments, **options):
    with pytest.warns(mc.stats.DoubtfulResultWarning):
        return run(*arguments, **options).estimates.flags


def test_a_million_chains_with_no_warmup_are_flagged():
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="not_equilibrated.*lengthen the warm-up"):
        run = run_well(positions=np.full(2**20, 1.5, np.float32), n_steps=100, n_warmup=0)
    assert abs(run.estimates.value - 2.5) > 10 * run.estimates.error


@pytest.mark.parametrize(("n_steps", "n_warmup"), [(1, 0), (1, 1), (4, 4)])
def test_runs_too_short_to_show_their_drift_are_flagged(n_steps, n_warmup):
    assert "not_equilibrated" in flags_of(run_well, positions=STARTS + 5, n_steps=n_steps, n_warmup=n_warmup)


@pytest.mark.parametrize("step_size", [1e12, 1e-12])
def test_chains_that_never_move_are_flagged(step_size):
    assert "stuck" in flags_of(run_well, tuning={"step_size": step_size, "target_acceptance": None})


def test_a_nan_from_the_density_is_flagged_and_not_a_silent_rejection():
    kernel = mc.mcmc.random_walk(lambda x: 2 * jnp.log(x) - x)
    assert "non_finite" in flags_of(mc.mcmc.run, KEY, kernel, STARTS)


def test_a_start_outside_the_support_recovers_or_is_flagged():
    assert_within(run_well(positions=np.where(np.arange(1001) < 9, -0.5, STARTS)).estimates, 2.5)
    assert "non_finite" in flags_of(run_well, positions=np.where(np.arange(1001) < 9, -1e4, STARTS))


@pytest.mark.parametrize("n_chains", [4, 1001])
def test_chains_in_different_modes_flag_only_what_tells_the_modes_apart(n_chains):
    kernel = mc.mcmc.random_walk(lambda x: -((jnp.abs(x) - 20) ** 2) / 2)
    start = np.where(np.arange(n_chains) < n_chains / 2, -20.0, 20.0)
    with pytest.warns(mc.stats.DoubtfulResultWarning):
        run = mc.mcmc.run(KEY, kernel, start, n_steps=2000, observe=lambda x: jnp.stack([x, jnp.abs(x)]))
    assert "chains_disagree" in run.estimates[0].flags
    assert run.estimates[1].ok


def test_an_event_that_never_happened_does_not_claim_an_error_of_zero():
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="few_samples"):
        estimate = run_well(observe=lambda x: x > 50).estimates
    assert estimate.value == 0
    assert estimate.error > 0


def test_a_rare_event_is_not_mistaken_for_chains_that_remember():
    estimates = [run_well(key, observe=lambda x: x > 6, n_steps=2000).estimates for key in keys(5)]
    for estimate in estimates:
        assert_within(estimate, 85 * np.exp(-12), most_error=6e-5)


def test_one_chain_not_much_longer_than_its_memory_is_flagged():
    assert "few_samples" in flags_of(mc.mcmc.run, KEY, ar1(0.99), np.zeros(1, np.float32), n_steps=2000)


def test_infinite_variance_is_usually_flagged_and_a_constant_never():
    def run(key):
        return mc.mcmc.run(key, ar1(0.0), STARTS, n_steps=100, n_warmup=100, observe=lambda x: (1 / x, 0 * x + 0.1))

    with ignoring_flags():
        runs = [run(key).estimates for key in keys(20)]
    assert sum("heavy_tail" in heavy.flags for heavy, _ in runs) >= 16
    assert all(constant.ok and constant.value == np.float32(0.1) for _, constant in runs)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc.sample.branching import equally_weighted
from jaxmc.vmc.dmc.extrapolation import extrapolate
from tests.helpers import assert_beyond, assert_column, assert_covers, assert_within, ignoring_flags, keys, table_of
from tests.vmc.problems import KEY, ONES, solve

WELL = mc.vmc.system("linear-well", "gaussian")
TIME_STEPS = np.float32([0.005, 0.01, 0.02])


@pytest.fixture(scope="module")
def diffused():
    return solve(mc.vmc.dmc, WELL, n_steps=8000)


def test_the_linear_well_reaches_its_ground_state(diffused):
    assert_within(diffused.energy, 2.338107, most_error=0.001)
    assert_beyond(diffused.energy, WELL.exact_energy(WELL.params))


def test_the_table_ends_with_the_limit_as_the_commands_does(diffused):
    table = table_of(diffused)
    assert table.time_step.tolist() == [0.005, 0.01, 0.02, 0]
    assert_column(table[:3], "energy", diffused.energies)
    assert_column(table[3:], "energy", diffused.energy)


def test_derive_gives_back_the_estimates(diffused):
    derived = diffused.derive(lambda mean, variance: mean)
    assert derived["energy"].value == diffused.estimates["energy"].value == diffused.energy.value
    np.testing.assert_allclose(derived["energies"].error, diffused.estimates["energies"].error, rtol=1e-3)
    # Both errors come from 16 populations, so each is known to 18%, and they share most of that noise.
    assert float(derived["energy"].error) == pytest.approx(float(diffused.energy.error), rel=0.4)
    assert str(diffused).splitlines()[0] == "vmc.Diffusion: 8,000 steps after 2,000 of warm-up"
    assert len(str(diffused)) < 400


def test_it_continues_from_its_walkers(diffused):
    def go_on(positions, **options):
        return mc.vmc.dmc(keys(1)[0], WELL.hamiltonian, WELL.log_psi, WELL.params, positions, **options)

    assert_within(go_on(diffused.positions, n_warmup=400).energy, 2.338107, most_error=0.0015)
    with ignoring_flags():
        # One step of at most 0.02 moves a walker by a normal number of deviation 0.2.
        moved = np.asarray(go_on(diffused.state, n_warmup=0, n_steps=1).state.positions - diffused.state.positions)
    assert np.all(np.median(np.abs(moved), axis=1) < 0.25)
    np.testing.assert_array_equal(diffused.positions, np.asarray(diffused.state.positions)[0])
    with pytest.raises(ValueError, match="state of 3 parameter sets or time steps, but this run has 1"):
        go_on(diffused.state, time_steps=0.01)


def test_walkers_that_cannot_move_are_flagged():
    with ignoring_flags():
        result = solve(mc.vmc.dmc, WELL, time_steps=1e-18 * TIME_STEPS, n_steps=64, n_warmup=64)
    assert "stuck" in result.energy.flags


@pytest.mark.release
def test_a_projection_of_a_few_correlation_times_is_flagged_for_every_key():
    """A ring, from the top of its barrier. Each run is too low."""
    ring = mc.vmc.Hamiltonian(lambda x: 1.175 * jnp.cos(2 * x))
    with ignoring_flags():
        for key in keys(12):
            lengths = {"time_steps": 0.113 * TIME_STEPS, "n_steps": 2000, "n_warmup": 1000}
            result = mc.vmc.dmc(key, ring, lambda a, x: -a * jnp.cos(2 * x), 0.7, 0 * ONES[:256], **lengths)
            assert "not_equilibrated" in result.energy.flags


def test_fermions_stay_above_the_bosonic_ground_state():
    fermions = mc.vmc.system("fermions")
    result = solve(mc.vmc.dmc, fermions, {"a": 0.42}, time_steps=0.02, n_steps=2000, n_warmup=1000)
    assert_within(result.energy, 4, most_error=0.005)
    assert_beyond(result.energy, fermions.exact_energy({"a": 0.42}))
    exact = solve(mc.vmc.dmc, fermions, {"a": 0.5}, time_steps=0.02, n_steps=200, n_warmup=200)
    assert float(exact.energy.value) == pytest.approx(4, abs=1e-4)
    assert exact.energy.ok


@pytest.fixture(scope="module")
def repeat():
    """Independent runs of tiny populations, as 400 time steps that hardly differ.

    They end seven steps after a branching, when the weights are furthest from equal.
    """
    trap = mc.vmc.system("harmonic")
    options = {"time_steps": np.linspace(0.04, 0.0401, 400), "n_steps": 407, "n_warmup": 400}
    with ignoring_flags():
        return mc.vmc.dmc(KEY, trap.hamiltonian, trap.log_psi, {"a": 0.35}, ONES[:256], **options)


def test_intervals_cover_despite_branching(repeat):
    assert_covers(repeat.energies, 0.5)


def test_derived_intervals_cover(repeat):
    with ignoring_flags():
        gaps = repeat.derive(lambda mean, variance: mean["energies"][::2] - mean["energies"][1::2])
    assert_covers(gaps, 0.0, most_flagged=0.04)  # Each inherits the flags of two runs.


def test_the_last_walkers_sample_the_trial_function_times_the_ground_state(repeat):
    squares = np.mean(np.asarray(repeat.state.positions, float) ** 2, axis=1)
    found = mc.Estimate(squares.mean(), squares.std() / 20)
    # The density is exp(-0.35 x^2) exp(-0.5 x^2). Dropping the last weights would add about 0.04.
    assert_within(found, 1 / 1.7, most_error=0.005)


def test_the_bias_of_a_small_population_is_mostly_removed(repeat):
    corrected, bias = np.asarray(repeat.energies.value, float), np.asarray(repeat.population_bias)
    error = corrected.std() / 20
    assert_beyond(mc.Estimate((corrected + bias).mean(), error), 0.5)
    assert abs(corrected.mean() - 0.5) < 4 * error + bias.mean() / 4


def test_a_finished_run_is_extended_from_its_checkpoint(tmp_path):
    path = tmp_path / "walkers"
    with ignoring_flags():
        solve(mc.vmc.dmc, WELL, n_steps=512, checkpoint=path)
    resumed, unbroken = (solve(mc.vmc.dmc, WELL, n_steps=1024, checkpoint=each) for each in (path, None))
    np.testing.assert_allclose(resumed.energies.value, unbroken.energies.value, rtol=1e-6)
    with pytest.raises(mc.engine.CheckpointError, match="time_step"):
        solve(mc.vmc.dmc, WELL, time_steps=2 * TIME_STEPS, checkpoint=path)


comb = jax.jit(lambda weights, word: equally_weighted(np.arange(32), weights, word))


@given(st.integers(0, 1000), st.integers(0, 2**32 - 1))
def test_branching_copies_each_walker_as_often_as_its_weight_rounded(seed, word):
    weights = np.random.default_rng(seed).dirichlet(np.full(32, 0.5)) * 32
    copies = np.bincount(comb(weights, np.uint32(word)), minlength=32)
    assert np.all(np.abs(copies - weights) < 1.001)


def test_extrapolation_matches_a_weighted_fit_and_flags_a_curve():
    fit = jax.jit(lambda values: extrapolate(TIME_STEPS, mc.Estimate(values, errors, errors, errors + 15, no_flags)))
    errors, no_flags = 1e-4 / np.sqrt(TIME_STEPS), np.zeros(3, np.uint32)
    values = 1 + 2 * TIME_STEPS + errors * np.float32([1, -1, 0.5])
    (slope, intercept), covariance = np.polyfit(TIME_STEPS, values, 1, w=1 / errors, cov="unscaled")
    energy, found_slope = fit(values)
    assert (energy.value, energy.error, found_slope) == pytest.approx((intercept, covariance[1, 1] ** 0.5, slope), 1e-4)
    assert energy.ok
    assert fit(1 + 300 * TIME_STEPS**2)[0].flags == ("tolerance_not_reached",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_steps": [0.01, 0.0]}, "time_steps has 0.0"),
        ({"time_steps": [0.01, 0.01]}, "each one once"),
        ({"time_steps": []}, "time_steps has shape"),
        ({"n_populations": 7}, "multiple of the 7 populations"),
        ({"n_warmup": "auto"}, "n_warmup is 'auto'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(mc.vmc.dmc, WELL, **options)

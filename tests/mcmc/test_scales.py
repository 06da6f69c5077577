"""Steps that fit the user's own units, periods and unlike widths, and flags where the floats cannot follow."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import iv

import jaxmc as mc
from tests.engine.models import KEY, run_well
from tests.helpers import assert_within, ignoring_flags


def on_circle(strength, period, make_kernel=mc.mcmc.random_walk, **options):
    def wave(x):
        return jnp.cos(2 * np.pi * (x / period % 1))

    kernel = make_kernel(lambda x: strength * wave(x))
    return mc.mcmc.run(KEY, kernel, np.zeros(1001, np.float32), observe=wave, **options)


@pytest.mark.parametrize(
    ("strength", "period", "n_warmup"),
    [(0.05, 1.0, 500), (0.05, 1.0, 20_000), (0.05, 1.0, 10), (0.0, 1e-7, "auto"), (0.05, 1e-9, 500), (3.0, 1e9, 500)],
)
def test_a_periodic_density_is_right_after_any_warmup(strength, period, n_warmup):
    run = on_circle(strength, period, n_warmup=n_warmup)
    assert_within(run.estimates, iv(1, strength) / iv(0, strength), most_error=0.001)
    assert abs(run.state.position).max() < 2**14 * period  # A period keeps at least 9 bits.


def test_a_runaway_step_of_a_kernel_with_no_known_density_is_flagged():
    def make_kernel(log_density):
        built_in = mc.mcmc.random_walk(log_density)
        return mc.mcmc.Kernel(built_in.init, built_in.step, target_acceptance=0.5)

    with ignoring_flags():
        assert "low_precision" in on_circle(0.05, 1.0, make_kernel).estimates.flags


def gaussian(means, widths, start, make_kernel=mc.mcmc.random_walk, offset=0.0, tuning=None, key=KEY, **options):
    """Each coordinate's squared distance from its mean, in widths, averages to 1."""
    means, widths = np.float32(means), np.float32(widths)

    def squares(x):
        return ((x - means) / widths) ** 2

    kernel = make_kernel(lambda x: offset - jnp.sum(squares(x)) / 2, **(tuning or {}))
    start = start if hasattr(start, "position") else np.tile(np.float32(start), (256, 1))
    return mc.mcmc.run(key, kernel, start, observe=squares, **options)


@pytest.mark.parametrize("make_kernel", [mc.mcmc.random_walk, mc.mcmc.mala])
@pytest.mark.parametrize(
    ("means", "widths", "start", "n_warmup"),
    [
        ([1, 5e6], [1e-2, 1e6], [1, 4e6], 500),
        ([0, 0], [1e-2, 1e2], [1, 1], "auto"),
        ([3e-15, -2e15], [1e-15, 1e15], [0, 0], "auto"),
        ([0, 0], [1, 1], [300, 1], 500),
    ],
)
def test_unlike_widths_are_found(make_kernel, means, widths, start, n_warmup):
    run = gaussian(means, widths, start, make_kernel, n_warmup=n_warmup)
    assert_within(run.estimates, np.ones(2), most_error=0.01)
    assert run.n_warmup <= 500


def test_like_coordinates_share_one_step():
    assert np.all(gaussian([0, 0], [1, 1], [1, 1]).state.scales == 1)


def test_a_state_carries_the_scales_on_and_still_unpacks_pickles_and_steps():
    first = gaussian([0, 0], [1e-2, 1e2], [0, 0])
    state = pickle.loads(pickle.dumps(first.state))
    more = gaussian([0, 0], [1e-2, 1e2], state, key=jax.random.key(1), n_warmup=0)
    assert_within(more.estimates, np.ones(2), most_error=0.01)
    np.testing.assert_array_equal(more.state.scales, first.state.scales)
    position, _, step_size = state
    assert (step_size.shape, isinstance(state, mc.mcmc.State)) == ((256,), True)
    flat = mc.mcmc.random_walk(lambda x: 1e3)
    moved, _ = jax.jit(jax.vmap(flat.step))(jax.random.split(KEY, 256), state)
    reach = np.abs(np.asarray(moved.position) - position).max(0)
    np.testing.assert_allclose(reach, step_size[0] * state.scales[0], rtol=0.03)


def test_a_pytree_of_step_sizes_is_used_as_given():
    def log_density(x):
        return -((x["a"] / 1e-3) ** 2 + jnp.sum((x["b"] / np.float32([1, 1e3])) ** 2)) / 2

    steps = {"a": 3e-3, "b": [3.0, 3e3]}
    kernel = mc.mcmc.random_walk(log_density, steps, one_at_a_time=True, target_acceptance=None)
    run = mc.mcmc.run(KEY, kernel, {"a": np.zeros(256, np.float32), "b": np.zeros((256, 2), np.float32)})
    variance = run.derive(lambda mean, variance: variance)
    assert_within(variance["a"], 1e-6)
    assert_within(variance["b"], [1, 1e6])
    np.testing.assert_allclose(run.state.step_size[0] * run.state.scales["b"][0], steps["b"], rtol=1e-5)
    with pytest.raises(ValueError, match=r"step_size has the shapes .*\(2,\).*\(3,\)"):
        kernel.init({"a": 0.0, "b": np.zeros(3)})


def test_a_logistic_regression_on_unscaled_columns_matches_quadrature():
    rng = np.random.default_rng(0)
    columns = np.stack([rng.normal(5e4, 3e4, 60), rng.normal(1e-3, 1e-3, 60)], 1)
    signed = columns * np.where(rng.random(60) < 1 / (1 + np.exp(-columns @ [2e-5, -900])), -1, 1)[:, None]
    grid = np.stack(np.meshgrid(np.linspace(-3e-5, 9e-5, 200), np.linspace(-4000, 1500, 200)), -1).reshape(-1, 2)
    weights = np.exp(-np.logaddexp(0, grid @ signed.T).sum(1))
    kernel = mc.mcmc.mala(lambda w: -jnp.sum(jax.nn.softplus(signed.astype(np.float32) @ w)))
    run = mc.mcmc.run(KEY, kernel, np.zeros((256, 2), np.float32), n_warmup="auto")
    exact = weights @ grid / weights.sum()
    assert_within(run.estimates, exact, most_error=0.005 * abs(exact))


@pytest.mark.parametrize(
    "problem",
    [
        {"means": [1, 5e6], "widths": [1e-2, 1e6], "tuning": {"step_size": 0.02, "target_acceptance": None}},
        {"means": [0, 1e7], "widths": [1, 0.3]},
        {"means": [0, 0], "widths": [1, 1], "offset": -2e7},
    ],
    ids=["frozen coordinate", "narrow and far", "large log-density"],
)
def test_what_float32_cannot_resolve_is_flagged(problem):
    with pytest.warns(mc.stats.DoubtfulResultWarning) as caught:
        run = gaussian(start=problem["means"], **problem)
    assert "low_precision" in run.estimates[1].flags
    assert any("jax_enable_x64" in str(warning.message) for warning in caught)


def test_a_moderately_large_log_density_is_neither_flagged_nor_biased():
    assert_within(gaussian([0, 0], [1, 1], [0, 0], offset=-1e5).estimates, np.ones(2), most_error=0.01)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_units_of_an_observable_change_neither_its_relative_error_nor_its_flags(unit):
    def in_units(unit):
        # The rare event is 0 in every chain when the run chooses its units.
        with ignoring_flags():
            return run_well(observe=lambda x: unit * jnp.stack([x, 1 / (x - 1), (x > 8) * 1.0]), n_steps=2000)

    plain, scaled = in_units(1.0), in_units(unit)
    np.testing.assert_allclose(scaled.estimates.value / unit, plain.estimates.value, rtol=1e-4)
    np.testing.assert_allclose(scaled.estimates.error / unit, plain.estimates.error, rtol=1e-3)
    np.testing.assert_array_equal(scaled.estimates.flag_bits[:2], plain.estimates.flag_bits[:2])
    assert "heavy_tail" in scaled.estimates[1].flags
    assert_within(scaled.derive(lambda mean, variance: 2 * mean[0]), 3 * unit)
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="other units"):
        scaled.derive(lambda mean, variance: variance[0])


def test_a_large_count_keeps_its_variance():
    run = run_well(observe=lambda x: 2**30 + (x > 1).astype(np.int32))
    chance = 5 * np.exp(-2)
    assert_within(run.derive(lambda mean, variance: variance), chance * (1 - chance))


def test_integer_positions_of_a_continuous_kernel_get_a_warning():
    with pytest.warns(UserWarning, match="turns them into floats.*metropolis_hastings") as caught:
        assert_within(run_well(positions=np.ones(1001, int)).estimates, 2.5)
    assert caught[0].filename.endswith("models.py")

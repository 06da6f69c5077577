import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_column, assert_within, ignoring_flags, jit_once, keys, table_of
from tests.vmc.problems import BEST_K, K_NOISE, KEY, ONES, WELL, well, well_energy


@pytest.mark.parametrize(("start", "optimizer"), [(0.1, None), (5.0, None), (1.3, optax.adam(0.02))])
def test_it_finds_the_best_k_and_stops(start, optimizer):
    best = well(mc.vmc.optimize, start, optimizer=optimizer)
    assert best.converged
    assert best.n_iterations < 200
    assert float(best.params["k"]) == pytest.approx(BEST_K, abs=4 * K_NOISE)
    assert_within(best.energy, well_energy(float(best.params["k"])), most_error=0.01)
    assert best.trace.params["k"][0] == pytest.approx(start)
    assert best.best_params == best.params


def test_an_optimum_is_a_run_at_the_best_parameters():
    best = well(mc.vmc.optimize, n_final_steps=300)
    assert (best.n_warmup, best.n_steps) == (200, 300)
    assert_within(best.derive(lambda mean, variance: mean["energy"] ** 2), well_energy(BEST_K) ** 2, most_error=0.03)
    again = well(mc.vmc.run, best.params["k"], best.state, n_warmup=0, step_size=best.step_size)
    assert_within(again.energy, well_energy(BEST_K), most_error=0.01)
    assert "params.k" in str(best)
    assert len(str(best)) < 400
    table, trace = table_of(best), table_of(best.trace)
    assert (table.k[0], table.iterations[0]) == (pytest.approx(float(best.params["k"])), len(trace))
    assert_column(table, "gradient", best.gradient["k"])
    assert_column(trace, "energy", best.trace.energy)


def test_a_step_into_negative_k_is_shortened():
    with ignoring_flags():
        best = well(mc.vmc.optimize, 2.0, optimizer=optax.sgd(1.0), n_iterations=5)
    assert np.all(best.trace.params["k"] > 0)


def test_a_climb_is_flagged_and_the_best_parameters_are_kept():
    with pytest.warns(DoubtfulResultWarning, match="worse_than_start.*lower the optimizer's learning rate"):
        climbed = well(mc.vmc.optimize, optimizer=optax.scale(0.2), n_iterations=5)
    assert climbed.energy.flags == ("worse_than_start",)
    assert float(climbed.params["k"]) > 2
    assert float(climbed.best_params["k"]) == 1


@pytest.mark.release
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(mc.vmc.stochastic_reconfiguration(), 2),
        optax.polyak_sgd(0.1),
        optax.chain(optax.sgd(0.1), optax.contrib.reduce_on_plateau()),
    ],
)
def test_optimisers_that_need_extra_arguments(optimizer):
    with ignoring_flags():
        best = well(mc.vmc.optimize, 1.3, optimizer=optimizer, n_iterations=30)
    assert float(best.params["k"]) == pytest.approx(BEST_K, abs=0.03)


@pytest.mark.release
def test_a_loop_of_steps_under_scan():
    def step(carry, key):
        *carry, energy = mc.vmc.optimize_step(key, WELL.hamiltonian, WELL.log_psi, *carry)
        return carry, (carry[0]["k"], energy)

    first, (_, energy) = step(({"k": 1.5}, ONES), KEY)
    assert_within(energy, well_energy(1.5))
    (_, state), (ks, _) = jax.lax.scan(step, first, keys(40))
    assert float(ks[20:].mean()) == pytest.approx(BEST_K, abs=4 * K_NOISE)
    assert state.positions.shape == ONES.shape


def test_variance_minimisation_finds_another_k():
    best = well(mc.vmc.optimize, objective="variance")
    assert float(best.params["k"]) == pytest.approx(brentq(lambda k: 16 * k**3 - 1.5 / k**3 - 2, 0.5, 1), abs=0.02)


def two_electrons(repulsion, z, positions, **options):
    """Helium if the repulsion is 1. Without any, z = 2 is exact."""

    def potential(x):
        return repulsion / jnp.linalg.norm(x[0] - x[1]) - jnp.sum(2 / jnp.linalg.norm(x, axis=-1))

    log_psi = mc.vmc.system("helium").log_psi
    return mc.vmc.optimize(KEY, mc.vmc.Hamiltonian(potential), log_psi, {"z": z}, positions, **options)


def test_helium_from_coincident_electrons_on_the_nucleus():
    best = two_electrons(np.float32(1), 2.0, np.zeros((1024, 2, 3)), n_steps=96)
    assert float(best.params["z"]) == pytest.approx(27 / 16, abs=0.015)
    assert_within(best.energy, -2.847656, most_error=0.01)


def test_it_stops_at_an_exact_trial_function():
    best = two_electrons(np.float32(0), 1.8, np.random.default_rng(0).normal(size=(1024, 2, 3)))
    assert best.converged
    assert float(best.params["z"]) == pytest.approx(2, abs=1e-4)


def quartic(spike=0.0, sliver=-1.0):
    """The ground state is at 0.80377, and the best Gaussian at 0.8125. The first full steps would make b negative."""
    hamiltonian = mc.vmc.Hamiltonian(lambda x: x**2 / 2 + x**4 + jnp.where(jnp.abs(x - 0.5) < 2e-5, spike, 0))
    start = np.random.default_rng(0).normal(size=4096).astype(np.float32)

    def log_psi(params, x):  # Its value is right everywhere, and its derivative is NaN in the sliver.
        a, b = params
        return -a * x**2 - b * x**4 + 0 * jnp.sqrt(jnp.maximum(jnp.abs(x - 1) - sliver, 0))

    return mc.vmc.optimize(jax.random.key(3), hamiltonian, log_psi, (0.5, 0.05), start)


@pytest.fixture(scope="module")
def stiff():
    with ignoring_flags():  # The gradient's terms grow as x^10, which the rule for heavy tails may doubt.
        return quartic()


def test_a_stiff_problem_neither_swings_nor_leaves_the_normalisable_functions(stiff):
    assert stiff.converged
    assert stiff.energy.ok
    assert 0.80377 - 4 * stiff.energy.error < stiff.energy.value < 0.805


def test_outliers_and_nan_spoil_the_reported_energy_but_not_the_steps(stiff):
    with pytest.warns(DoubtfulResultWarning) as caught:
        best = quartic(spike=1e9, sliver=2e-4)
    assert any("non_finite" in str(each.message) for each in caught)
    np.testing.assert_allclose(best.params, stiff.params, atol=0.02)
    assert np.isnan(best.energy.value)


@jit_once
def reconfigure(gradient, scores, max_change):
    optimizer = mc.vmc.stochastic_reconfiguration(0.1, damping=0.01, max_change=max_change)
    return optimizer.update(gradient, optimizer.init(gradient), log_derivatives=scores)[0]


@given(st.integers(0, 1000), st.sampled_from([2, 30]))
def test_reconfiguration_solves_its_equation_and_limits_the_change(seed, n_walkers):
    rng = np.random.default_rng(seed)
    gradient, scores = rng.normal(size=6), rng.normal(size=(n_walkers, 6)) + 1j * rng.normal(size=(n_walkers, 6))
    metric = np.cov(scores.T, bias=True).real + 0.01 * np.eye(6)
    exact = -0.1 * np.linalg.solve(metric, gradient)
    np.testing.assert_allclose(reconfigure(gradient, scores, 1e9), exact, atol=2e-3 * np.abs(exact).max())
    step = np.asarray(reconfigure(gradient, scores, 1e-3))
    assert np.sqrt(step @ metric @ step) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"optimizer": optax.adam}, TypeError, "optimizer is"),
        ({"optimizer": optax.lbfgs()}, TypeError, "optimizer needs 'value_fn'.*linesearch=None"),
        ({"objective": "varience"}, ValueError, "did you mean 'variance'"),
        ({"positions": ONES[:4]}, ValueError, "n_chains is 4"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        well(mc.vmc.optimize, **changes)


def test_progress_is_refused_under_jit():
    with pytest.raises(ValueError, match="cannot work under jit"):
        jax.eval_shape(lambda: mc.vmc.optimize(KEY, WELL.hamiltonian, WELL.log_psi, WELL.params, ONES, progress=True))

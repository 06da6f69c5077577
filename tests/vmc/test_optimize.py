import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxmc as mc
from jaxmc.engine import CheckpointError
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_within, ignoring_flags
from tests.vmc.problems import BEST_K, KEY, ONES, WELL, solve, well, well_energy

# 1,024 chains, 32 steps and 20 averaged iterations leave k with a standard deviation of 0.002.
K_NOISE = 0.002


@pytest.mark.parametrize(("start", "optimizer"), [(0.1, None), (5.0, None), (1.3, optax.adam(0.02))])
def test_it_finds_the_best_k_and_stops(start, optimizer):
    best = well(mc.vmc.optimize, start, optimizer=optimizer)
    assert best.converged
    assert best.n_iterations < 200
    assert float(best.params["k"]) == pytest.approx(BEST_K, abs=4 * K_NOISE)
    assert_within(best.energy, well_energy(float(best.params["k"])))
    assert best.trace.params["k"][0] == pytest.approx(start)


def test_a_step_into_negative_k_is_shortened():
    with ignoring_flags():
        best = well(mc.vmc.optimize, 2.0, optimizer=optax.sgd(1.0), n_iterations=5)
    assert np.all(best.trace.params["k"] > 0)


def test_variance_minimisation_finds_another_k():
    best = well(mc.vmc.optimize, objective="variance")
    assert float(best.params["k"]) == pytest.approx(brentq(lambda k: 16 * k**3 - 1.5 / k**3 - 2, 0.5, 1), abs=0.02)


def test_helium_from_coincident_electrons_on_the_nucleus():
    helium = mc.vmc.system("helium")
    best = mc.vmc.optimize(KEY, helium.hamiltonian, helium.log_psi, helium.params, np.zeros((1024, 2, 3)), n_steps=96)
    assert float(best.params["z"]) == pytest.approx(27 / 16, abs=0.015)
    assert_within(best.energy, -2.847656)


def test_it_stops_at_an_exact_trial_function():
    best = solve(mc.vmc.optimize, mc.vmc.system("hydrogen"))
    assert best.converged
    assert float(best.params["z"]) == pytest.approx(1, abs=1e-4)


def test_outliers_and_nan_spoil_the_reported_energy_but_not_the_steps():
    def potential(x):
        return jnp.where(x > 0, x, jnp.inf) + jnp.where(jnp.abs(x - 1) < 2e-5, 1e9, 0)

    def log_psi(k, x):  # Its value is right everywhere, and its derivative is NaN in a sliver.
        return jnp.log(x) - k * x + 0 * jnp.sqrt(jnp.maximum(jnp.abs(x - 2) - 1e-3, 0))

    with pytest.warns(DoubtfulResultWarning, match="non_finite"):
        best = mc.vmc.optimize(KEY, mc.vmc.Hamiltonian(potential, 0.5), log_psi, 1.3, ONES)
    assert float(best.params) == pytest.approx(BEST_K, abs=0.02)
    assert np.isnan(best.energy.value)


def test_under_jit_it_takes_the_same_steps():
    def search(key):
        return well(mc.vmc.optimize, key=key, n_warmup=0, n_final_steps=32)

    with ignoring_flags():
        eager, traced = jax.device_get((search(KEY), jax.jit(search)(KEY)))
    assert float(traced.params["k"]) == pytest.approx(float(eager.params["k"]), abs=2 * K_NOISE)
    assert traced.trace.params["k"][1] == pytest.approx(eager.trace.params["k"][1], rel=1e-4)
    assert np.isnan(traced.trace.variance[int(traced.n_iterations)])


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_finished_run_can_be_extended(tmp_path):
    path = tmp_path / "search"
    with pytest.warns(DoubtfulResultWarning, match="iterations ran out"):
        short = well(mc.vmc.optimize, n_iterations=5, checkpoint=path)
    assert not short.converged
    assert "tolerance_not_reached" in short.gradient["k"].flags
    assert_same(well(mc.vmc.optimize, checkpoint=path), well(mc.vmc.optimize))
    before = path.read_bytes()
    for changes in (
        {"n_steps": 16},
        {"k": 1.1},
        {"n_iterations": 5},
        {"optimizer": mc.vmc.stochastic_reconfiguration(0.2)},
    ):
        with pytest.raises(CheckpointError, match="other settings"):
            well(mc.vmc.optimize, checkpoint=path, **changes)
    assert path.read_bytes() == before


PROGRAM = """
import sys, jaxmc as mc
from tests.vmc.problems import well
well(mc.vmc.optimize, 5.0, n_steps=256, checkpoint=sys.argv[1], checkpoint_every=0)
"""


@pytest.mark.parametrize("n_devices", [1, 3])
def test_it_resumes_after_sigkill(tmp_path, n_devices):
    path = tmp_path / "search"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(n_devices)}
    with subprocess.Popen([sys.executable, "-c", PROGRAM, path], env=environment) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.005)
        child.kill()
    assert child.returncode == -9
    resumed, unbroken = (well(mc.vmc.optimize, 5.0, n_steps=256, checkpoint=each) for each in (path, None))
    resumed, unbroken = jax.device_get((resumed, unbroken))
    if n_devices == 1:
        assert_same(resumed, unbroken)
    assert resumed.trace.params["k"][1] == pytest.approx(unbroken.trace.params["k"][1], rel=1e-5)
    assert float(resumed.params["k"]) == pytest.approx(BEST_K, abs=2 * K_NOISE)


@jax.jit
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


def test_a_stiff_problem_neither_swings_nor_leaves_the_normalisable_functions():
    """The default learning rate is too high for this oscillator, and its first full steps would make b negative."""
    hamiltonian = mc.vmc.Hamiltonian(lambda x: x**2 / 2 + x**4)
    start = np.random.default_rng(0).normal(size=4096).astype(np.float32)
    best = mc.vmc.optimize(jax.random.key(3), hamiltonian, lambda p, x: -p[0] * x**2 - p[1] * x**4, (0.5, 0.05), start)
    assert best.converged
    # The ground state is at 0.80377, and the best Gaussian at 0.8125.
    assert 0.80377 - 4 * best.energy.error < best.energy.value < 0.805

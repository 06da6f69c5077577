"""Population annealing against exact partition functions, and how a run is spread and resumed."""

import functools
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy

import jaxmc as mc
from jaxmc.ising import Graph, Lattice, anneal, exact
from jaxmc.ising.annealing.rounds import Annealing
from tests.helpers import assert_beyond, assert_column, assert_covers, assert_within, ignoring_flags, keys, table_of
from tests.ising.test_annealing import GLASS, KEY, PAIRS, STATES, N, energies

pytestmark = pytest.mark.runs_long
COOLING = np.array([2.0, 1.0, 0.5, 0.3])


def test_exact_partition_functions_agree_with_each_other_and_with_a_plain_sum():
    weights = -energies(GLASS, STATES, 0.2) / 0.7
    found = exact.partition(GLASS, 0.7, field=0.2)
    assert found["log_z"] == pytest.approx(scipy.special.logsumexp(weights), rel=1e-12)
    assert found["entropy"] == pytest.approx(scipy.stats.entropy(scipy.special.softmax(weights)) / N, rel=1e-12)
    temperature = np.array([1e-3, 1.5, 2.269, 4.0, 1e8])
    by_kaufman = exact.partition((3, 7), temperature)
    enumerated = exact.partition(Graph(Lattice((3, 7)).bonds), temperature)
    np.testing.assert_allclose(by_kaufman["log_z"], enumerated["log_z"], rtol=1e-10)
    np.testing.assert_allclose(by_kaufman["entropy"], enumerated["entropy"], atol=1e-6)


def test_32x32_agrees_with_kaufman_through_the_transition():
    temperature = np.array([4.0, 3.0, exact.CRITICAL_TEMPERATURE, 2.0, 1.5])
    run = anneal(KEY, (32, 32), temperature, resample=True, n_chains=16 * 512, n_sweeps=2000)
    truth = exact.partition((32, 32), temperature) | exact.kaufman((32, 32), temperature)
    for name, most_error in {"log_z": 0.06, "entropy": 1e-3, "energy": 2e-3, "specific_heat": 0.05}.items():
        assert_within(run.estimates[name], truth[name], most_error=most_error)
        assert not run.estimates[name].flags
    assert_beyond(run.estimates["log_z"], truth["log_z"] - np.log(2))  # As if one sign of M were lost.


@pytest.mark.parametrize("field", [0.0, np.array([0.0, 0.4, 0.4, -0.2])])
def test_a_glass_agrees_with_its_enumeration_at_one_sweep_a_step(field):
    run = anneal(KEY, GLASS, COOLING, field=field, resample=True, n_sweeps=1)
    truth = exact.partition(GLASS, COOLING, field=field) | exact.enumeration(GLASS, COOLING, field=field)
    assert set(run.estimates) == set(truth)
    for name, estimate in run.estimates.items():
        assert_within(estimate, truth[name], most_error=0.04)
        assert not estimate.flags
    drop = run.derive(lambda mean, variance: mean["entropy"][0] - mean["entropy"][-1])
    assert_within(drop, truth["entropy"][0] - truth["entropy"][-1])
    table = table_of(run)
    assert_column(table, "mean_energy", run.estimates["energy"])
    assert set(table.energy) == {run.best_energy}


def test_the_default_schedule_counts_the_ground_states_of_a_qubo():
    # Choose three of ten, in any of 120 ways.
    graph = Graph.from_qubo(np.ones((N, N)) - 6 * np.eye(N), offset=9)
    run = anneal(KEY, graph, resample=True, n_sweeps=200)
    assert run.best_energy == 0
    assert_within(run.estimates["log_z"], exact.partition(graph, run.temperature)["log_z"], 4.5, most_error=0.02)
    assert_within(run.estimates["log_z"][-1], np.log(120))
    assert 16 * run.n_families[-1] < run.n_found < 16 * 1024


def test_too_few_surviving_families_are_flagged():
    temperature = [8.0, exact.CRITICAL_TEMPERATURE]
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="families survive"):
        run = anneal(KEY, (32, 32), temperature, resample=True, n_chains=16 * 512, n_sweeps=1)
    assert run.estimates["log_z"].ok.tolist() == run.estimates["energy"].ok.tolist() == [True, False]


def test_a_sign_that_resampling_cannot_bring_back_is_flagged():
    field = [0.02, -0.02]
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="sign of M"):
        run = anneal(KEY, (32, 32), 1.8, field=field, resample=True, n_chains=16 * 512, n_sweeps=1000)
    assert [each.flags for each in run.estimates["log_z"]] == [(), ("not_equilibrated",)]


@pytest.mark.release
@pytest.mark.parametrize("system", [GLASS, Graph(PAIRS, np.sign(GLASS.couplings) / 3)], ids=["bytes", "packed"])
def test_errors_are_true_though_copies_sit_in_one_word(system):
    with ignoring_flags():
        runs = [anneal(key, system, COOLING, resample=True, n_chains=16 * 64, n_sweeps=1) for key in keys(400)]
    truth = exact.partition(system, COOLING) | exact.enumeration(system, COOLING)
    for name in "log_z", "entropy", "energy":
        stacked = jax.tree.map(lambda *each: np.stack(each), *(run.estimates[name] for run in runs))
        assert_covers(stacked, truth[name])


def assert_same(one, other):
    np.testing.assert_array_equal(one.state, other.state)
    assert (one.best_energy, one.n_found) == (other.best_energy, other.n_found)
    jax.tree.map(np.testing.assert_allclose, one.estimates, other.estimates)


@pytest.mark.parametrize("resample", [False, True])
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch, resample):
    settings = {"system": GLASS, "n_points": 130, "n_sweeps": 130, "resample": resample}
    saving = {"checkpoint": tmp_path / "run.ckpt", "checkpoint_every": 0}
    whole = anneal(KEY, **settings)
    advance = Annealing.advance

    def first_round_only(self, carry):
        if carry.n_turns_done:
            raise KeyboardInterrupt
        return advance(self, carry)

    with monkeypatch.context() as patch:
        patch.setattr(Annealing, "advance", first_round_only)
        with pytest.raises(KeyboardInterrupt):
            anneal(KEY, **settings, **saving)
    monkeypatch.delattr(Annealing, "begin")
    assert_same(anneal(KEY, **settings, **saving), whole)
    with pytest.raises(mc.engine.CheckpointError, match="system was"):
        anneal(KEY, **settings, **saving, coupling=2)
    with pytest.raises(mc.engine.CheckpointError, match="key was"):
        anneal(jax.random.key(1), **settings, **saving)


@pytest.mark.release
@pytest.mark.parametrize(("system", "resample"), [(GLASS, False), ((4, 4), True)])
def test_cores_and_the_form_for_accelerators_change_nothing(monkeypatch, accelerator_layout, system, resample):
    def run():
        return anneal(KEY, system, 2 * COOLING, n_chains=2048 if resample else 100, n_sweeps=50, resample=resample)

    usual = run()
    monkeypatch.setattr("jaxmc.engine.runtime.workers.count_cores", lambda: 5)
    assert_same(run(), usual)
    accelerator_layout()
    assert_same(run(), usual)


ON_THREE_DEVICES = """
import sys, jax, numpy as np, jaxmc as mc
run = mc.ising.anneal(jax.random.key(0), (4, 4), [4.0, 2.0], n_chains=2048, resample=True, checkpoint=sys.argv[1])
np.save(sys.argv[2], run.state)
"""


@pytest.mark.release
def test_devices_change_nothing_and_their_checkpoint_opens_on_one(tmp_path):
    paths = tmp_path / "run.ckpt", tmp_path / "state.npy"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES, *paths], env=environment, check=True)
    run = functools.partial(anneal, KEY, (4, 4), [4.0, 2.0], n_chains=2048, resample=True)
    np.testing.assert_array_equal(run().state, np.load(paths[1]))
    assert_same(run(checkpoint=paths[0]), run())

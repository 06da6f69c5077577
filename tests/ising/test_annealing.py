"""Simulated annealing: the best state, the schedule and the averages along it."""

import itertools

import jax
import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc.ising import Graph, Lattice, anneal, exact
from jaxmc.ising.annealing.problem import read_problem
from jaxmc.ising.annealing.schedule import read_schedule
from jaxmc.ising.packed import bits
from jaxmc.ising.updates.selection import choose_updater
from jaxmc.ising.updates.whole import Whole, in_whole_numbers
from tests.helpers import assert_beyond, assert_within

pytestmark = pytest.mark.runs_long
KEY = jax.random.key(0)
N = 10
PAIRS = np.transpose(np.triu_indices(N, 1))
STATES = np.array(list(itertools.product([1, -1], repeat=N)))
RANDOM = np.random.default_rng(0)
GLASS = Graph(PAIRS, RANDOM.normal(size=len(PAIRS)) / 3, RANDOM.normal(size=N) / 5)


def energies(graph, spins, field=0.0):
    return -(spins[..., graph.bonds].prod(-1) * graph.couplings).sum(-1) - (spins * (graph.fields + field)).sum(-1)


@pytest.mark.parametrize(("temperature", "field"), [(None, 0.0), (1.0, np.linspace(-1, 0.7, 100))])
def test_the_ground_state_of_a_glass_in_the_last_field_is_found_with_its_exact_energy(temperature, field):
    run = anneal(KEY, GLASS, temperature, field=field)
    every = energies(GLASS, STATES, np.ravel(field)[-1])
    assert run.best_spins.tolist() == STATES[every.argmin()].tolist()
    assert run.best_energy == pytest.approx(every.min(), rel=1e-15)
    assert 100 < run.n_found <= 256
    assert f"found by {run.n_found} of 256 chains" in repr(run)


def test_chains_are_counted_by_exact_energies_which_float32_cannot_tell_apart():
    graph = Graph(PAIRS, np.r_[1.0, 0.5 + RANDOM.random(len(PAIRS) - 1)], np.r_[1e-9, np.zeros(N - 1)])
    start = np.repeat(np.where(np.arange(256) % 4 == 1, 1, -1)[:, None], N, 1)
    run = anneal(KEY, graph, temperature=0, start=start)
    assert (run.best_spins.tolist(), run.n_found) == ([1] * N, 64)
    np.testing.assert_array_equal(run.state, start)


def test_a_qubo_is_answered_in_its_own_labels_and_values():
    qubo = np.random.default_rng(1).normal(size=(N, N))
    run = anneal(KEY, Graph.from_qubo(qubo, offset=2.5, labels="abcdefghij"))
    x = (STATES + 1) // 2
    values = 2.5 + np.einsum("si,ij,sj->s", x, qubo, x)
    assert run.solution == dict(zip("abcdefghij", x[values.argmin()], strict=True))
    assert run.best_energy == pytest.approx(values.min(), abs=1e-13)
    assert N * run.estimates["energy"].value[-1] == pytest.approx(values.min(), abs=0.5)


def test_the_heaviest_cut_of_a_networkx_graph_is_found():
    petersen = networkx.relabel_nodes(networkx.petersen_graph(), str)
    run = anneal(KEY, petersen, max_cut=True)
    side = [node for node, spin in run.solution.items() if spin > 0]
    assert run.cut == networkx.cut_size(petersen, side) == 12
    assert run.best_energy == 15 - 2 * 12


@pytest.mark.parametrize("unit", [1e-60, 1.38e-23, 3e40])
def test_units_change_nothing_but_the_scale(unit):
    plain = anneal(KEY, GLASS, n_sweeps=50)
    scaled = anneal(KEY, Graph(PAIRS, unit * GLASS.couplings, unit * GLASS.fields), n_sweeps=50)
    np.testing.assert_array_equal(scaled.state, plain.state)
    np.testing.assert_allclose(scaled.temperature / unit, plain.temperature, rtol=1e-12)
    np.testing.assert_allclose(scaled.estimates["energy"].error / unit, plain.estimates["energy"].error, rtol=1e-6)
    assert scaled.best_energy / unit == pytest.approx(plain.best_energy, rel=1e-12)


def test_the_default_schedule_serves_parts_of_very_different_strengths():
    ring = [(i, (i + 1) % 8) for i in range(8)]
    graph = Graph([*((i, j, 1e4) for i, j in ring), *((i + 8, j + 8, 1.0) for i, j in ring)])
    temperature = read_schedule(read_problem(graph, 1.0, False), None, 0.0, 2000, None, False).temperature
    assert (np.diff(temperature) <= 0).all()
    assert ((temperature > 0.2) & (temperature < 1.5)).sum() > 20
    assert ((temperature > 2e3) & (temperature < 1.5e4)).sum() > 20


@given(st.integers(1, 5000), st.integers(1, 40), st.booleans())
def test_the_turns_take_every_sweep_of_every_step_once(n_sweeps, n_points, resample):
    schedule = read_schedule(read_problem(GLASS, 1.0, False), None, 0.0, n_sweeps, n_points, resample)
    turns = schedule.turns(0, schedule.n_turns)
    n_steps = len(schedule.temperature)
    assert n_sweeps <= turns.n_sweeps.sum() == schedule.n_sweeps < n_sweeps + n_steps
    assert turns.step[turns.is_first].tolist() == turns.step[turns.is_last].tolist() == list(range(n_steps))
    assert len(schedule.reported) == n_points


def test_slow_cooling_follows_equilibrium_and_a_quench_does_not():
    temperature = np.array([np.inf, 3.0, 2.0, 1.2])
    field = np.array([0, 0.5, 0, -0.3])
    run = anneal(KEY, GLASS, temperature, field=field, n_chains=4000, n_sweeps=300)
    truth = exact.enumeration(GLASS, np.minimum(temperature, 1e9), field=field)
    for name in "energy", "magnetization", "abs_magnetization":
        assert_within(run.estimates[name], truth[name], most_error=0.007)
    quench = anneal(KEY, GLASS, 0.3, n_chains=4000, n_sweeps=1)
    assert_beyond(quench.estimates["energy"], exact.enumeration(GLASS, 0.3)["energy"])


def test_a_hysteresis_loop_at_zero_temperature_turns_at_the_coercive_field():
    down = np.array([5.0, 1.0, -3.9, -4.1])
    field = np.r_[down, -down]
    run = anneal(KEY, (32, 32), 0.0, field=field, start=np.ones((32, 32)), n_chains=32, n_sweeps=160)
    magnetization = run.estimates["magnetization"]
    assert magnetization.value.tolist() == [1, 1, 1, -1, -1, -1, -1, 1]
    np.testing.assert_allclose(run.estimates["energy"].value, -2 - field * magnetization.value)
    assert magnetization.flags == ("few_samples",)
    assert (magnetization.error > 1e-5).all()
    assert run.best_energy == pytest.approx(-1024 * 6.1, rel=1e-15)
    assert run.solution[31, 31] == 1


def test_own_observables_and_derived_ones_have_the_errors_of_independent_chains():
    def observe(spins):
        return {"rows": spins.mean(1), "corner": spins[0, 0] > 0}

    run = anneal(KEY, (4, 4), [np.inf, np.inf], n_chains=4096, n_sweeps=2, observe=observe)
    assert_within(run.estimates["rows"], np.zeros((2, 4)), most_error=1.3 * 0.5 / 64)
    assert_within(run.estimates["corner"], 0.5)
    # A sweep at infinite temperature inverts 15 spins in 16, so the sum of two steps nearly cancels.
    total = run.derive(lambda mean, variance: mean["magnetization"].sum())
    assert total.error == pytest.approx(np.sqrt(2 * (1 - 7 / 8) / 16) / 64, rel=0.3)


@given(st.integers(0, 1000))
def test_packed_chains_are_copied_lane_by_lane(seed):
    random = np.random.default_rng(seed)
    words = random.integers(2**32, size=(3, 5), dtype=np.uint32)
    parents = random.integers(96, size=96)
    copied = np.asarray(jax.jit(bits.gather_lanes)(words, parents))

    def by_chain(words):
        return (words[:, None] >> bits.CHAIN_LANES[:, None] & 1).reshape(96, 5)

    np.testing.assert_array_equal(by_chain(copied), by_chain(words)[parents])


@pytest.mark.parametrize(
    ("largest", "dtype"), [(14, np.int8), pytest.param(15, np.int16, marks=pytest.mark.release), (4000, None)]
)
def test_whole_couplings_are_added_in_the_narrowest_type_that_holds_them(largest, dtype):
    graph = Graph(PAIRS, np.r_[-1, np.full(len(PAIRS) - 1, largest)] / largest, GLASS.fields)
    updater = in_whole_numbers(choose_updater(graph, "metropolis", None, 256), graph)
    assert (updater.multiples[0].dtype if isinstance(updater, Whole) else None) == dtype
    if dtype:
        run = anneal(KEY, graph, [9.0, 5.0], field=0.3, n_chains=4000, n_sweeps=200)
        assert_within(run.estimates["energy"], exact.enumeration(graph, [9.0, 5.0], field=0.3)["energy"])


@pytest.mark.release
@pytest.mark.parametrize("update", ["random-site", "swendsen-wang", "wolff"])
def test_the_other_kinds_of_update_anneal(update):
    lattice = Lattice((3, 3), "triangular", "open")
    run = anneal(KEY, lattice, [5.0, 3.0], field=0.2, n_chains=4096, n_sweeps=200, update=update)
    assert_within(run.estimates["energy"], exact.enumeration(lattice, [5.0, 3.0], field=0.2)["energy"])
    assert run.best_energy == pytest.approx(-16 - 9 * 0.2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"temperature": [1, -1]}, "temperature has -1"),
        ({"temperature": [1, np.nan]}, "temperature has nan"),
        ({"temperature": np.ones((2, 2))}, r"temperature has shape \(2, 2\)"),
        ({"temperature": [1, 2], "field": [1, 2, 3]}, "2 values and field 3"),
        ({"temperature": [1, 2], "n_points": 5}, "n_points is 5"),
        ({"temperature": 0, "resample": True}, "above 0"),
        ({"temperature": 1e-9, "field": [1, -1], "resample": True}, "would need"),
        ({"n_sweeps": 0}, "n_sweeps is 0"),
        ({"n_populations": 4}, "only resampling"),
        ({"n_populations": 1, "resample": True}, "at least 2"),
        ({"start": "cold"}, "'hot', or give spins"),
        ({"start": np.zeros(N)}, "start has 0"),
        ({"start": np.ones(3)}, r"start has shape \(3,\)"),
        ({"start": np.ones(N), "resample": True}, "infinite temperature"),
        ({"max_cut": True}, "there are fields"),
        ({"system": Graph.from_qubo(np.eye(2)), "max_cut": True}, "QUBO"),
        ({"observe": lambda spins: {"entropy": spins[0]}}, "built in"),
        ({"system": (4096, 2048)}, "8,388,608 spins, and annealing takes at most 4,194,304"),
        ({"system": (256, 256), "n_chains": 2**28}, "n_chains is 268,435,456.*GB"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        anneal(KEY, **{"system": GLASS} | arguments)


def test_tracing_is_refused_and_names_the_way_out():
    with pytest.raises(TypeError, match=r"ising\.sweep"):
        jax.jit(lambda key: mc.ising.anneal(key, GLASS).best_energy)(KEY)

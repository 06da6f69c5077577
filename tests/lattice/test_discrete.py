"""Models with a few states, against enumeration. Every bound is 4 standard errors."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.lattice import Graph, Lattice, Model, clock, potts, simulate
from tests.helpers import assert_beyond, assert_column, assert_within, ignoring_flags, table_of
from tests.lattice.truths import enumerate_clock, enumerate_potts, enumerate_states

KEY = jax.random.key(0)
SHORT = {"n_sweeps": 1000, "n_warmup": 200}


def assert_matches(run, exact, index=()):
    for name, value in exact.items():
        assert_within(run.estimates[name][index], value, most_error=0.03 * max(abs(value), 0.1))


def test_two_state_potts_is_ising_at_twice_the_temperature():
    run = simulate(KEY, potts(2), (4, 4), [1.0, 1.6, 1.6], [1.0, 1.0, -1.0], [0.0, 0.1, 0.0], correlations=True, thin=1)
    for point, (temperature, coupling, field) in enumerate([(2.0, 1, 0), (3.2, 1, 0.2), (3.2, -1, 0)]):
        ising = mc.ising.exact.enumeration((4, 4), temperature, coupling, field)
        exact = {name: float(ising[name]) for name in ("abs_magnetization", "specific_heat", "binder")}
        assert_matches(run, exact | {"energy": float(ising["energy"]) / 2 - coupling}, point)
    mirrored = mc.ising.exact.enumeration((4, 4), 3.2)
    assert_within(run.estimates["staggered_magnetization"][2], float(mirrored["abs_magnetization"]))
    assert_within(run.estimates["correlation"][2, 1], float(mirrored["energy"]) / 2)
    assert_beyond(run.estimates["energy"][0], float(mc.ising.exact.enumeration((4, 4), 2.05)["energy"]) / 2 - 1)


def test_potts_clusters_in_a_field_on_a_frustrated_graph_with_tempering():
    random = np.random.default_rng(0)
    bonds = np.array(list(itertools.combinations(range(6), 2)))[:-3]
    graph = Graph(bonds, random.normal(0.3, 1, len(bonds)), random.normal(0, 0.3, 6))
    temperatures = [0.5, 0.8, 1.3]
    run = simulate(KEY, potts(6), graph, temperatures, field=0.2, update="wolff", tempering=True, thin=1, **SHORT)
    for rung, temperature in enumerate(temperatures):
        assert_matches(run, enumerate_potts(6, bonds, graph.couplings, temperature, 0.2 + graph.fields), rung)
    assert np.all(run.swap_rates.value > 0.1)
    assert run.state.shape == (3, 256, 6)
    table = table_of(run)
    assert (table.temperature.tolist(), set(table.field)) == (temperatures, {0.2})
    assert_column(table[:2], "swap_rate", run.swap_rates)
    np.testing.assert_array_equal(run.to_arviz().posterior["energy"].sel(temperature=0.8), run.samples["energy"][1])

    reweighted = mc.lattice.reweight(run, 0.9)
    for name, value in enumerate_potts(6, bonds, graph.couplings, 0.9, 0.2 + graph.fields).items():
        assert_within(reweighted[name], value, most_error=0.01)


def test_a_users_lattice_gas_with_forbidden_pairs_on_a_graph_with_a_hub():
    bonds = np.array([(0, site) for site in range(1, 15)] + [(1, 2), (2, 3), (4, 5)])
    gas = Model(
        start=False,
        propose=lambda occupied, uniform: ~occupied,
        bond=lambda a, b: jnp.where(a & b, jnp.inf, 0),
        site=lambda occupied: 1.0 * occupied,
    )
    run = simulate(KEY, gas, Graph(bonds), 0.7, **SHORT)
    table = np.array([[0, 0], [0, np.inf]])
    assert_matches(run, enumerate_states(2, table, bonds, 1.0, 0.7, alone=[0, 1], orders=[0, 1]))
    # Nothing says that its density averages to 0.
    assert not run.estimates["magnetization"].flags

    # With no energy at all, its constant energy has missed nothing.
    free = simulate(KEY, dataclasses.replace(gas, site=lambda occupied: 0.0 * occupied), Graph(bonds), 0.7, **SHORT)
    exact = enumerate_states(2, table, bonds, 1.0, 0.7, orders=[0, 1])
    assert_within(free.estimates["magnetization"], exact["magnetization"])
    assert not any(estimate.flags for estimate in free.estimates.values())


@pytest.mark.release
@pytest.mark.parametrize(
    ("lattice", "update"),
    [
        (Lattice((2, 4)), "wolff"),
        (Lattice((2, 3), "triangular"), "metropolis"),
        (Lattice((2, 4), boundary="open", second_coupling=-0.4), "wolff"),
    ],
)
def test_the_clock_model_on_lattices(lattice, update):
    n_nearest = len(Lattice(lattice.shape, lattice.kind, lattice.boundary).bonds)
    couplings = np.where(np.arange(len(lattice.bonds)) < n_nearest, 0.8, lattice.second_coupling)
    run = simulate(KEY, clock(5), lattice, 1.1, 0.8, 0.15, update=update)
    assert_matches(run, enumerate_clock(5, lattice.bonds, couplings, 1.1, 0.15))


@pytest.mark.release
def test_a_model_that_looks_up_tables_on_a_graph_in_bands():
    """Three kinds of atom on a star of stars, which a transfer from leaf to root solves."""
    table = np.array([[-0.3, 0.2, 0.0], [0.2, -0.1, -0.4], [0.0, -0.4, 0.3]])
    alloy = Model(
        start=0,
        propose=lambda kind, uniform: (kind + 1 + (uniform() < 0.5)) % 3,
        bond=lambda a, b: jnp.asarray(table)[a, b],
        order=lambda kind: jax.nn.one_hot(kind, 3),
    )
    n_leaves = 60
    bonds = [(0, leaf) for leaf in range(1, n_leaves + 1)]
    run = simulate(KEY, alloy, Graph(bonds), 4.0, **SHORT)
    weights = np.exp(-table / 4.0)
    of_hub = weights.sum(1) ** n_leaves
    per_bond = (of_hub / of_hub.sum()) @ ((weights * table).sum(1) / weights.sum(1))
    assert_within(run.estimates["energy"], per_bond * n_leaves / (n_leaves + 1))


@pytest.mark.release
def test_ten_states_at_the_transition_are_flagged_and_on_either_side_are_not():
    with pytest.warns(mc.stats.DoubtfulResultWarning) as warned:
        run = simulate(KEY, potts(10), (32, 32), [0.6, 0.701232, 0.8], n_chains=32, n_sweeps=1500, n_warmup=1000)
    assert any("first-order" in str(each.message) for each in warned)
    energy = run.estimates["energy"]
    assert "chains_disagree" in energy[1].flags
    assert not energy[0].flags
    assert not energy[2].flags
    assert energy.value[0] < -1.664252 < energy.value[1] < -0.968203 < energy.value[2]


@pytest.mark.release
def test_ten_states_at_the_transition_are_right_on_a_lattice_that_can_be_summed():
    """By the transfer matrix of a row of three."""
    rows = np.array(list(itertools.product(range(10), repeat=3)))
    equal = (rows[:, None] == rows[None]).sum(2) + (rows == np.roll(rows, 1, 1)).sum(1)[None]
    transfer = np.exp(equal / 0.701232)
    square = transfer @ transfer
    exact = -np.sum(square * (transfer * equal).T) / np.sum(square * transfer.T) / 3
    with ignoring_flags():
        energy = simulate(KEY, potts(10), (3, 3), 0.701232, n_sweeps=8000).estimates["energy"]
    assert_within(energy, exact, most_error=0.003)
    assert not energy.flags


def test_an_event_that_no_trial_lattice_shows_is_not_expected_to_average_to_zero():
    """A ring of n sites has 2^n + 2 proper colourings, if n is even."""

    def is_proper(states):
        return (states != jnp.roll(states, 1)).all()

    found = simulate(KEY, potts(3), 16, 0.5, -1.0, observe=is_proper, n_chains=64, **SHORT).estimates["observed"]
    weight = np.exp(-2)
    assert_within(found, (2**16 + 2) / ((weight + 2) ** 16 + 2 * (weight - 1) ** 16))
    assert not found.flags

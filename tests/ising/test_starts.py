"""The cold start: proofs against enumeration, on the host, and one graph through `simulate`."""

import functools
import itertools

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.ising import Graph, Lattice, exact, simulate
from jaxmc.ising.phases import find_phases
from jaxmc.ising.updates.selection import plain_updater
from jaxmc.thermal.inputs import read_parameters, to_ladders
from tests.helpers import assert_within, ignoring_flags
from tests.ising.boltzmann import FRUSTRATED, energies

COMPLETE = np.array(list(itertools.combinations(range(10), 2)))
GAUGE = np.array([1, -1, -1, 1, 1, 1, -1, 1, 1, 1])
DISGUISE = GAUGE[COMPLETE].prod(1)


def phases_of(system, coupling, field, temperature=0.01):
    points = to_ladders(read_parameters(temperature, coupling, field), tempering=False)
    return find_phases(system, plain_updater(system, "metropolis"), points)


@pytest.mark.parametrize(
    ("system", "known"),
    [
        (Lattice((4, 2)), [1, 1, 1, 1, 0]),
        (Lattice((3, 3), "triangular"), [1, 1, 1, 0, 0]),
        (Lattice((2, 2), "honeycomb", "open", 0.3), [1, 1, 1, 1, 0]),
        (Lattice((3, 3), second_coupling=-0.52), [0, 0, 0, 0, 0]),
        (Graph(COMPLETE, DISGUISE), [1, 0, 0, 0, 0]),
        (Graph(COMPLETE, -DISGUISE, -GAUGE), [0, 0, 0, 1, 1]),
        (Graph(COMPLETE, 1.0, -0.2), [1, 1, 1, 0, 0]),
        (Graph(COMPLETE, 1.0, 0.2 * GAUGE), [0, 1, 1, 0, 0]),
        (Graph([(0, 1), (2, 3)]), [0, 1, 1, 0, 0]),
        (Graph([(0, 1), (2, 3)], [1, -1], [-1, 0, 0, 1], n_sites=4), [1, 0, 1, 1, 1]),
        (FRUSTRATED, [0, 0, 0, 0, 0]),
    ],
)
def test_a_state_that_is_called_known_is_the_ground_state(system, known):
    couplings = np.array([1, 1, 1, -1, -1])
    fields = np.array([0, 0.5, -0.5, 0, 0.5])
    phases = phases_of(system, couplings, fields)
    assert phases.is_known.tolist() == known
    tables = plain_updater(system, "metropolis").geometry
    down = np.broadcast_to(phases.down, (5, *tables.layout)).reshape(5, -1)[:, tables.places]
    states = np.array(list(itertools.product([1, -1], repeat=system.n_sites)))
    for point in np.flatnonzero(known):
        energy = functools.partial(energies, system, coupling=couplings[point], field=fields[point])
        assert energy(1 - 2 * down[point, None]) == pytest.approx(energy(states).min())


def test_two_loosely_joined_halves_are_a_rival_to_the_ground_state_and_a_grid_has_none():
    barbell = Graph(np.r_[COMPLETE, COMPLETE + 10, [(0, 10)]])
    assert phases_of(barbell, 1.0, [0, 0.1, 1], temperature=1.0).is_known.tolist() == [False, False, True]
    for grid in (Lattice((8, 8)), Lattice((20, 3), boundary="open"), Lattice(30)):
        assert phases_of(Graph(grid.bonds), 1.0, 0.0, temperature=[0.5, 1, 2, 3]).is_known.all()


def test_traced_couplings_are_known_only_where_the_guess_holds():
    is_known = jax.jit(lambda couplings: phases_of(Graph(COMPLETE, couplings, -0.2), 1.0, 0.0).is_known[0])
    assert is_known(np.ones(len(COMPLETE), np.float32))
    assert not is_known(np.float32(DISGUISE))


@pytest.mark.release
def test_a_graph_starts_in_its_ground_state_or_else_apart():
    run = functools.partial(simulate, jax.random.key(0), temperature=1.0, n_sweeps=8000)
    for graph in (Graph(COMPLETE, 0.4, -0.8), Graph(COMPLETE, 0.4 * DISGUISE, -0.8 * GAUGE)):
        estimates = run(graph, n_chains=64).estimates
        assert_within(estimates["magnetization"], exact.enumeration(graph, 1.0)["magnetization"])
    # The one strong field wins, against the majority.
    mixed = Graph(COMPLETE, 0.7, np.r_[-6.0, np.full(9, 0.1)])
    with pytest.warns(mc.stats.DoubtfulResultWarning):
        assert not any(each.ok for each in run(mixed, n_chains=64).estimates.values())
    with ignoring_flags():
        assert "few_samples" in run(mixed, n_chains=1, temperature=4.0).estimates["energy"].flags

"""Loose pieces of a graph: the search against counting, their balance against enumeration, and frozen hubs."""

import itertools

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.graphs.branches import find_branches
from jaxmc.graphs.tables import tables_of
from jaxmc.ising import Graph, Lattice, simulate
from jaxmc.ising.pieces import find_pieces
from jaxmc.ising.updates.selection import choose_updater
from jaxmc.thermal.inputs import read_parameters, to_ladders
from jaxmc.thermal.interactions import Point
from tests.helpers import assert_beyond, assert_within, jit_once
from tests.ising.boltzmann import energies

GRID = Lattice((30, 30)).bonds


def clique(n_sites):
    return np.array(list(itertools.combinations(range(n_sites), 2)))


def scale_free(n_sites, bonds_each=1):
    generator = np.random.default_rng(1)
    ends = [0, 1]
    for site in range(2, n_sites):
        for other in {ends[generator.integers(len(ends))] for _ in range(bonds_each)}:
            ends += [other, site]
    return Graph(np.reshape(ends, (-1, 2)), generator.normal(size=len(ends) // 2))


def pieces_of(graph, temperature, field=0.0, geometry=None):
    points = to_ladders(read_parameters(temperature, 1.0, field), tempering=False)
    return find_pieces(graph, geometry or tables_of(graph), points)


def test_each_branch_has_the_size_and_the_cut_that_counting_gives():
    generator = np.random.default_rng(0)
    bonds = generator.choice(clique(200), 230, replace=False)  # Several parts, with loops and lone sites.
    weights = generator.random(len(bonds)) * (generator.random(len(bonds)) > 0.1)
    branches = find_branches(bonds, weights, 200)
    sides = np.array([branches.smaller_side(site) for site in range(200)])
    np.testing.assert_array_equal(sides.sum(1), np.minimum(branches.sizes, 200 - branches.sizes))
    np.testing.assert_allclose((sides[:, bonds].sum(2) == 1) @ weights, branches.cuts, atol=1e-12)


@pytest.mark.parametrize(
    ("links", "coupling"),
    [([(0, 900)], 1.0), ([(0, 900), (200, 1300), (555, 1700)], 1.0), ([(i, i + 900) for i in range(30)], 0.05)],
)
def test_the_seam_between_two_large_grids_is_found(links, coupling):
    graph = Graph(np.r_[GRID, GRID + 900, links], np.r_[np.ones(2 * len(GRID)), np.full(len(links), coupling)])
    pieces = pieces_of(graph, 1.5)
    assert pieces.fractions[0] == 0.5
    assert pieces.couplings[:, 0].sum() == pytest.approx(len(links) * coupling)
    assert pieces_of(graph, 1.5, field=0.1) is None


def test_a_graph_with_no_bottleneck_is_not_watched():
    diluted = GRID[np.random.default_rng(0).random(len(GRID)) > 0.2]
    for bonds in (GRID, diluted, clique(50), Lattice(1000).bonds):
        assert pieces_of(Graph(bonds), [1.0, 2.0, 3.0]) is None


@pytest.mark.parametrize("is_packed", [False, True])
def test_a_piece_is_in_balance_under_the_boltzmann_weights_alone(is_packed):
    bonds = np.r_[clique(5), clique(5) + 5, [(0, 5)]]
    generator = np.random.default_rng(0)
    uneven = Graph(bonds, generator.uniform(0.9, 1.1, len(bonds)), generator.normal(size=10) / 10)
    graph = Graph(bonds) if is_packed else uneven
    updater = choose_updater(graph, "metropolis", None, 1024)
    pieces = pieces_of(graph, 1.0, 0.05, updater.geometry)
    states = np.array(list(itertools.product([1, -1], repeat=10)))

    @jit_once
    def imbalances(updater, point):
        spins = updater.encode((states < 0).reshape(-1, updater.lanes, 10))
        ready = updater.ready(point, None, len(spins))
        return pieces.imbalances(ready, point, ready.geometry.weave.weave(spins))

    (found,) = np.asarray(imbalances(updater, Point(*np.float32([1.0, 1.0, 0.05]))))
    energy = energies(graph, states, coupling=1.0, field=0.05)
    assert updater.lanes == (32 if is_packed else 1)
    assert abs(np.average(found, weights=np.exp(-energy))) < 1e-6
    assert np.average(found, weights=np.exp(-2 * energy)) > 0.05


@pytest.mark.release
def test_frozen_hubs_are_flagged_and_hubs_that_turn_are_not():
    tree = scale_free(3000)
    temperatures = np.array([1.5, 3.0])
    exact = -(tree.couplings * np.tanh(tree.couplings / temperatures[:, None])).sum(1) / tree.n_sites
    lengths = {"n_chains": 128, "n_warmup": 500, "n_sweeps": 500}
    for start in ("cold", "hot"):
        with pytest.warns(mc.stats.DoubtfulResultWarning, match="hub with its neighbours, is frozen"):
            energy = simulate(jax.random.key(0), tree, temperatures, start=start, **lengths).estimates["energy"]
        assert energy.ok.tolist() == [False, True]
        assert_beyond(energy[0], exact[0], 3)
        assert_within(energy[1], exact[1])


@pytest.mark.release
def test_hubs_that_many_frustrated_paths_join_are_flagged_while_they_are_frozen():
    """At the lower temperature the energy is ten errors above that after a warm-up ten times as long."""
    graph = scale_free(3000, bonds_each=2)
    assert pieces_of(graph, 1.5) is None
    with pytest.warns(mc.stats.DoubtfulResultWarning, match="hub with its neighbours, is frozen"):
        run = simulate(jax.random.key(0), graph, [1.5, 5.0], n_chains=128, n_warmup=500, n_sweeps=500)
    assert run.estimates["energy"].ok.tolist() == [False, True]

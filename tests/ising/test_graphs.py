import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmc.graphs.tables import tables_of
from jaxmc.ising import Graph, Lattice, exact

pairs = st.tuples(st.integers(0, 40), st.integers(0, 40)).filter(lambda pair: pair[0] != pair[1])


@pytest.mark.filterwarnings("ignore:bonds has")
@given(st.lists(pairs, min_size=1, max_size=120))
def test_tables_hold_every_site_and_bond_and_no_bond_within_a_colour(bonds):
    graph = Graph(bonds)
    tables = tables_of(graph)
    np.testing.assert_array_equal(tables.sites.ravel()[tables.places], np.arange(graph.n_sites))
    colours = tables.places // tables.n_slots
    assert (colours[graph.bonds[:, 0]] != colours[graph.bonds[:, 1]]).all()
    colour, _, slot = present = np.nonzero(tables.bonds >= 0)
    ends = np.stack([tables.sites[colour, slot], tables.sites.ravel()[tables.adjacent[present]]], 1)
    np.testing.assert_array_equal(np.sort(ends), np.sort(graph.bonds[tables.bonds[present]]))
    assert np.bincount(tables.bonds[present]).tolist() == [2] * len(bonds)


@pytest.mark.parametrize("repeat", [(1, 2), (2, 1)])
def test_a_repeated_bond_warns_but_a_side_of_two_does_not(repeat):
    with pytest.warns(UserWarning, match=r"\(1, 2\) more than once.*np.unique"):
        Graph([(0, 1), (1, 2), repeat])
    with warnings.catch_warnings(action="error"):
        assert exact.enumeration(Lattice(2), 0.01)["energy"] == -1


def positions(lattice):
    cells = np.indices(lattice.spin_shape).reshape(len(lattice.spin_shape), -1).T
    if lattice.kind == "hypercubic":
        return cells
    basis = np.array([[1, 0], [0.5, 0.75**0.5]])
    return cells @ basis if lattice.kind == "triangular" else (cells[:, :2] + cells[:, 2:] / 3) @ basis


@pytest.mark.parametrize(
    ("shape", "kind", "degrees"),
    [
        ((7,), "hypercubic", (2, 2)),
        ((5, 6), "hypercubic", (4, 4)),
        ((3, 4, 5), "hypercubic", (6, 12)),
        ((5, 6), "triangular", (6, 6)),
        ((5, 6), "honeycomb", (3, 6)),
    ],
)
def test_bonds_join_the_nearest_and_second_nearest_points_in_space(shape, kind, degrees):
    places = positions(Lattice(shape, kind))
    distances = np.linalg.norm(places[:, None] - places[None], axis=2).round(9)
    for shell in (0, 1):
        within = np.argwhere(np.triu(distances <= np.unique(distances)[shell + 1], 1))
        assert sorted(np.sort(Lattice(shape, kind, "open", shell).bonds).tolist()) == within.tolist()
        assert set(np.bincount(Lattice(shape, kind, "periodic", shell).bonds.ravel())) == {sum(degrees[: shell + 1])}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lattice((4, 1)), "shape is 4x1"),
        (lambda: Lattice((4, 2.5)), "shape is 2.5"),
        (lambda: Lattice(()), "shape is empty"),
        (lambda: Lattice((4, 4, 4), "honeycomb"), "two sides"),
        (lambda: Lattice((4, 4), "triangle"), "did you mean 'triangular'"),
        (lambda: Lattice(2, second_coupling=1), "at least 3"),
        (lambda: Lattice((10**6, 10**6)), "use at most"),
        (lambda: Graph([(0, 0)]), "two different sites"),
        (lambda: Graph([(0, -1)]), "bonds has -1"),
        (lambda: Graph([(0.0, 1.5)]), "whole site numbers"),
        (lambda: Graph([(0, 1)], couplings=[1, 2]), "couplings has shape"),
        (lambda: Graph([(0, 1)], fields=np.nan), "fields is nan"),
        (lambda: Graph([(0, 5)], n_sites=3), "n_sites is 3"),
    ],
)
def test_bad_systems_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()

"""Graphs from Python objects, matrices and files."""

import itertools

import jax
import networkx
import numpy as np
import pandas
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmc.graphs.systems import read_system
from jaxmc.ising import Graph

TRIPLES = [(0, 1, 1.0), (1, 2, -1.5), (2, 3, 2.0), (0, 3, 0.25)]
UPPER = scipy.sparse.coo_array(([1.0, -1.5, 2.0, 0.25], ([0, 1, 2, 0], [1, 2, 3, 3])), (4, 4))


def weighted(graph):
    """Each bond's coupling, by the labels of its ends."""
    couplings = np.broadcast_to(graph.couplings, len(graph.bonds))
    return {frozenset(graph.labels[site] for site in bond): j for bond, j in zip(graph.bonds, couplings, strict=True)}


def expected(labels=range(4), triples=TRIPLES):
    return {frozenset((labels[i], labels[j])): weight for i, j, weight in triples}


def as_networkx(labels):
    graph = networkx.Graph()
    graph.add_weighted_edges_from((labels[i], labels[j], weight) for i, j, weight in TRIPLES)
    return graph


@pytest.mark.parametrize(
    "make",
    [
        lambda: Graph(TRIPLES),
        lambda: Graph(np.array(TRIPLES)),
        lambda: Graph(iter(TRIPLES)),
        lambda: Graph(pandas.DataFrame(TRIPLES)),
        lambda: Graph({(i, j): weight for i, j, weight in TRIPLES}),
        lambda: Graph([(i, j, -weight / 2) for i, j, weight in TRIPLES], couplings=-2),
        lambda: Graph(as_networkx(range(4)).edges(data=True)),
        lambda: read_system(as_networkx(range(4))),
        lambda: read_system(UPPER),
        lambda: Graph.from_matrix(scipy.sparse.csr_matrix(UPPER + UPPER.T)),
        lambda: Graph.from_matrix(UPPER.toarray().T),
        lambda: Graph.from_matrix((UPPER + UPPER.T).toarray().tolist()),
    ],
)
def test_every_form_gives_the_same_graph(make):
    graph = make()
    assert (graph.n_sites, weighted(graph), graph.offset) == (4, expected(), None)


@pytest.mark.parametrize("labels", [["a", "b", "c", "d"], [(0, 0), (0, 1), (1, 1), (1, 0)], [7, "7", -1, (10**12,)]])
def test_any_labels_name_the_sites(labels):
    triples = [(labels[i], labels[j], weight) for i, j, weight in TRIPLES]
    assert weighted(Graph(triples)) == weighted(Graph(as_networkx(labels))) == expected(labels)
    assert weighted(Graph.from_matrix(UPPER, labels=labels)) == expected(labels)
    graph = Graph(triples, fields={labels[0]: 2, "alone": 3}, labels=["alone", *labels[::-1]])
    assert (weighted(graph), graph.fields.tolist()) == (expected(labels), [3, 0, 0, 0, 2])


def test_sites_with_no_bonds_are_kept_and_weights_may_be_traced():
    sparse = networkx.Graph([(10**9, 5)])
    sparse.add_node("alone")
    assert Graph(sparse).labels == (10**9, 5, "alone")
    assert Graph.from_matrix(np.pad(UPPER.toarray(), (0, 2))).n_sites == 6
    assert jax.grad(lambda j: Graph([("a", "b", j), ("b", "c", 3 * j)]).couplings.sum())(1.0) == 4


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(2, 5), st.integers(0, 1000), st.sampled_from([0.0, 0.5, 1.0]))
def test_a_qubo_has_the_value_of_its_spins_energy_with_the_offset(n, seed, density):
    random = np.random.default_rng(seed)
    qubo = random.normal(size=(n, n)) * ((random.random((n, n)) < density) | np.eye(n, dtype=bool))
    x = np.array(list(itertools.product([0, 1], repeat=n)))
    spins = 2 * x - 1
    by_name = {(f"x{i}", f"x{j}"): value for (i, j), value in np.ndenumerate(qubo)}
    for form in (qubo, scipy.sparse.csc_array(qubo), by_name):
        graph = Graph.from_qubo(form, offset=3)
        energy = -spins[:, graph.bonds].prod(2) @ graph.couplings - spins @ graph.fields
        np.testing.assert_allclose(energy + graph.offset, 3 + np.einsum("si,ij,sj->s", x, qubo, x), atol=1e-12)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Graph(np.ones((4, 4))), "from_matrix"),
        (lambda: Graph([[0, 1, 2], [1, 0, 1], [2, 1, 0]]), "looks like a matrix"),
        (lambda: Graph("G1.txt"), "from_file"),
        (lambda: Graph([]), "no rows"),
        (lambda: Graph([(0, 1), (1, 2, 3)]), r"length \[2, 3\]"),
        (lambda: Graph([("a", "b", "strong")]), "'strong' as a coupling"),
        (lambda: Graph([("a", "b", np.inf)]), "inf"),
        (lambda: Graph([("a", "a")]), r"\('a', 'a'\); join two"),
        (lambda: Graph([("a", None)]), "None as a site"),
        (lambda: Graph([("a", "b")], labels="ac"), "'b', which labels lacks"),
        (lambda: Graph([("a", "b")], labels="aba"), "'a' more than once"),
        (lambda: Graph([("a", "b")], fields={"c": 1}), "'c', which is no site"),
        (lambda: Graph.from_matrix([[0, 1], [2, 0]]), r"1 at \(0, 1\) but 2 at \(1, 0\)"),
        (lambda: Graph.from_matrix([[0, 1], [1, 5]]), r"5 at \(1, 1\)"),
        (lambda: Graph.from_matrix(np.ones((2, 3))), "square"),
        (lambda: Graph.from_matrix(UPPER, labels="ab"), "each of the 4 rows"),
        (lambda: Graph.from_qubo([[0, np.nan], [0, 0]]), "nan"),
    ],
)
def test_bad_forms_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def read(tmp_path, content, **options):
    path = tmp_path / "graph.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Graph.from_file(path, **options)


GSET = "4 4\n1 2 1\n2 3 -1.5\n3 4 2\n1 4 0.25\n"
LIST = GSET[4:]


@pytest.mark.parametrize(
    "content",
    [
        GSET,
        LIST,
        GSET.replace("\n", "\r"),
        GSET.replace("\n", " \r\n\r\n").encode("utf-16"),
        GSET.encode("utf-16-be"),
        f"# café\n{GSET}".encode("cp1252"),
        GSET.replace(" ", "\t").replace("-", "\N{MINUS SIGN}").encode("utf-8-sig"),
        GSET.replace(".", ","),
        "sep=;\nRing of four;;\n;;\nvon;nach;Gewicht\n" + LIST.replace(" ", ";").replace(".", ","),
        '"i","j","J_ij"\n' + LIST.replace(" ", ", ").replace("\n", " # a bond\n"),
        ",weight,source,target\n0,1,1,2\n1,-1.5,2,3\n2,2,3,4\n3,.25,1,4\n",
        "Source,Target,Type,Weight\n1,2,Undirected,1\n2,3,Undirected,-1.5\n3,4,Undirected,2\n1,4,Undirected,0.25",
        "1.0e+00 2.0e+00 1\n2.0 3.0 -15e-1\n3 4 +2\n1 4 2.5E-01\n",
        "1 2 {}\n2 3 {'weight': -1.5}\n3 4 {'colour': 1, 'weight': 2}\n1 4 {'weight': np.float64(0.25)}\n",
        "c DIMACS\np edge 4 4\n" + "".join(f"e {line}\n" for line in LIST.splitlines()),
        f"%%MatrixMarket matrix coordinate real symmetric\n4 4 4\n{LIST}",
    ],
)
def test_a_file_is_read_however_it_was_saved(tmp_path, content):
    graph = read(tmp_path, content)
    assert (list(graph.labels), weighted(graph)) == ([1, 2, 3, 4], expected([1, 2, 3, 4]))


@pytest.mark.parametrize(
    ("content", "labels", "n_bonds"),
    [
        ("0 1\n1 2\n", [0, 1, 2], 2),
        ("1 2\n2 3\n3 1\n", [1, 2, 3], 3),
        ("5 2\n0 1 1\n1 2 1\n", [0, 1, 2, 3, 4], 2),
        ("3 3\n1 2\n2 3\n3 1\n", [1, 2, 3], 3),
        ("source target\n3 2\n1 2\n1 3\n", [1, 2, 3], 3),
        ("900 17\n17 123456789012\n", [17, 900, 123456789012], 2),
        ("node1 node2\nnode2 node3\n", ["node1", "node2", "node3"], 2),
        ('from,to\nKöln,"Bonn, #1"\nKöln,New York\n'.encode("cp1252"), ["Köln", "Bonn, #1", "New York"], 2),
    ],
)
def test_a_file_keeps_its_own_names_for_the_sites(tmp_path, content, labels, n_bonds):
    graph = read(tmp_path, content)
    assert (list(graph.labels), len(graph.bonds)) == (labels, n_bonds)


def test_mirrored_bonds_and_skipped_numbers_are_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="both directions"):
        assert weighted(read(tmp_path, "0 1 2\n1 0 2\n2 1 3\n1 2 3")) == expected(triples=[(0, 1, 2), (1, 2, 3)])
    with pytest.warns(UserWarning, match="no line has 2"):
        assert read(tmp_path, "0 1\n1 3\n").n_sites == 4


def test_a_qubo_file_has_a_diagonal(tmp_path):
    graph = read(tmp_path, "a a -1\na b 3\nb a 1\n", qubo=True)
    assert (graph.couplings.tolist(), graph.fields.tolist(), graph.offset) == ([-1], [-0.5, -1], 0.5)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("# nothing\n", "has no bonds"),
        (b"\x1f\x8b\x08\0\0", "not text"),
        (GSET[:-9], "line 1 .*promises 4 bonds, but 3 follow"),
        ("4 9\n1 2\n2 3\n3 4\n", "line 1 .*promises 9 bonds, but 3 follow"),
        ("3 2\n1 2\n1 3\n", "line 1 .*may be a bond"),
        ("3 2\n0 1 1\n2 3 1\n", "line 3 .*3 sites from 0"),
        ("1 2 1\n2 3\n3 4 1\n", "line 2 .*has a weight"),
        ("1 2 1 7\n2 3 1 7\n", "line 1 .*4 values"),
        ("1,2,1\n2,,1\n3,4,1\n", "line 2 .*2 values in 3 columns"),
        ("1 2 1\n\n2 2 1\n", "line 3 .*itself"),
        ("1 2 1\n2 3 1\n2 1 5\n", "line 3 .*repeats the bond of line 1"),
        ("1 2 1\n2 3 nan\n3 4 1\n", "line 2 .*'nan' is not a finite"),
        ("1 2 x\n2 3 1\n3 4 1\n", "line 1 .*'x' is not a finite"),
        ("1 2 1\n2 1O 1\n3 4 1\n", "line 2 .*'1O' is no whole number"),
        ("1;2;1,250\n2;3;7\n", "line 1 .*decimals or thousands"),
        ("1;2;1.250\n2;3;0,5\n", "line 2 .*line 1 a point"),
        ("source,target,year,length\n1,2,3,4\n", "line 1 .*which column"),
        ("1e9 1\n1 2 1\n", "line 1 .*at most"),
        ("1 2,0.5\n2 3,1\n", "line 1 .*one kind"),
        ("a b n/a\nb c 1\nc a 2\n", "line 1 .*not a finite"),
        ("target,weight\na,1\nb,2\n", "line 1 .*one column of sites"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_line_and_the_cause(tmp_path, content, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content)


def test_numbered_nodes_are_their_own_sites_in_whatever_order_they_came():
    assert Graph(networkx.Graph([(0, 2), (2, 1)])).bonds.tolist() == [[0, 2], [2, 1]]


def test_a_dense_matrix_is_not_taken_for_a_shape():
    with pytest.raises(ValueError, match="from_matrix"):
        read_system(np.ones((3, 3)))

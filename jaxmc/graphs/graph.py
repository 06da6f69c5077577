"""Any graph, with a coupling on each bond and a field on each site."""

import dataclasses
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxmc._core import checks
from jaxmc._core.text import warn
from jaxmc._core.tree import is_traced
from jaxmc.graphs.reading import files, matrices
from jaxmc.graphs.reading.edges import Edges, read_edges

MOST_SITES = 2**30


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Graph:
    """Any spins and bonds. With `simulate`'s J and B, ``H = -J Σ couplings[b] s_i s_j - Σ (B + fields[i]) s_i``.

    Args:
        bonds: Pairs (i, j), triples (i, j, weight), a dict {(i, j): weight}, a networkx graph or a SciPy sparse
            matrix. Whole numbers are site numbers from 0, and anything else is a label. Give each bond once: a repeat,
            in either direction, adds its coupling and warns. Under `jit` the sites must be known; the rest may be
            traced.
        couplings: One number, or one a bond. It multiplies any weights.
        fields: One number, one a site, or a dict by label.
        n_sites: By default, one more than the highest site in `bonds`.
        labels: The name of each site, in order. By default they are in the order of their first bonds.

    Attributes:
        offset: What the value of a QUBO adds to H, or None if this is no QUBO.

    >>> triangle = mc.ising.Graph([(0, 1), (1, 2), (2, 0)], couplings=[1.0, 1.0, -1.0])
    >>> triangle.n_sites, round(float(mc.ising.exact.enumeration(triangle, 0.01)["energy"]), 3)
    (3, -0.333)
    >>> path = mc.ising.Graph([("a", "b", 2.0), ("b", "c", -1.0)], fields={"c": 0.5})
    >>> path.labels, path.fields.tolist()
    (('a', 'b', 'c'), [0.0, 0.0, 0.5])
    """

    bonds: np.ndarray
    couplings: Any
    fields: Any
    n_sites: int
    labels: Sequence[Hashable]
    offset: float | None

    def __init__(
        self,
        bonds: Any,
        couplings: Any = 1.0,
        fields: Any = 0.0,
        *,
        n_sites: int | None = None,
        labels: Iterable[Hashable] | None = None,
    ) -> None:
        pairs, weights, names = _read_bonds(bonds, labels)
        fewest = int(pairs.max()) + 1 if names is None else len(names)
        most = MOST_SITES if names is None else fewest
        size = checks.count("n_sites", fewest if n_sites is None else n_sites, minimum=fewest, maximum=most)
        in_order = range(size) if names is None else names
        couplings = _one_each("couplings", couplings, len(pairs))
        vars(self).update(
            bonds=pairs,
            couplings=couplings if weights is None else couplings * _one_each("bonds", weights, len(pairs)),
            fields=_one_each("fields", _by_site(fields, in_order), size),
            n_sites=size,
            labels=in_order,
            offset=None,
        )
        _check_pairs(pairs, in_order)

    @classmethod
    def from_matrix(cls, matrix: Any, fields: Any = 0.0, *, labels: Iterable[Hashable] | None = None) -> Self:
        """From a dense or sparse matrix, symmetric or triangular, in which entry (i, j) is the coupling of that bond.

        >>> mc.ising.Graph.from_matrix([[0, 2, 0], [2, 0, -1], [0, -1, 0]]).couplings.tolist()
        [2.0, -1.0]
        """
        return cls(matrices.read_square("matrix", matrix), fields=fields, labels=labels)

    @classmethod
    def from_qubo(cls, qubo: Any, offset: float = 0.0, *, labels: Iterable[Hashable] | None = None) -> Self:
        """The spins s = 2x - 1 whose energy, with `Graph.offset`, is ``offset + Σ qubo[i, j] x_i x_j``.

        `qubo` is a dense or sparse matrix, or a dict {(i, j): value}. Entries on both sides of the diagonal count.

        >>> graph = mc.ising.Graph.from_qubo({("a", "a"): -1, ("a", "b"): 4})
        >>> graph.couplings.tolist(), graph.fields.tolist(), graph.offset
        ([-1.0], [-0.5, -1.0], 0.5)
        """
        checks.finite("offset", offset)
        if isinstance(qubo, Mapping):
            entries = read_edges(qubo, labels)
            qubo, labels = matrices.to_square(entries), entries.labels
        square = matrices.read_square("qubo", qubo)
        edges, fields, constant = matrices.spin_form(square)
        graph = cls(edges._replace(labels=matrices.read_labels(labels, len(fields))), fields=fields)
        vars(graph).update(offset=float(offset) + constant)
        return graph

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, qubo: bool = False) -> Self:
        """From Gset text or an edge list, whose weights are the couplings or, with `qubo`, a QUBO's entries.

        The labels are the file's own numbers or names. See docs/annealing.md for the forms that it may take.
        """
        if not qubo:
            return cls(files.read_bonds(path))
        entries, _ = files.read_entries(path)
        return cls.from_qubo(matrices.to_square(entries), labels=entries.labels)

    @property
    def spin_shape(self) -> tuple[int, ...]:
        """The shape of one configuration."""
        return (self.n_sites,)


def has_fields(graph: Graph) -> bool:
    """Whether any site may have a field of its own."""
    return is_traced(graph.fields) or bool(graph.fields.any())


def bond_sizes(graph: Graph) -> np.ndarray:
    """The size of each coupling. Traced ones are guessed to be 1."""
    return np.broadcast_to(1.0 if is_traced(graph.couplings) else abs(graph.couplings), len(graph.bonds))


def _read_bonds(bonds: Any, labels: Iterable[Hashable] | None) -> Edges:
    if isinstance(bonds, Edges):
        return bonds
    if not matrices.is_sparse(bonds):
        return read_edges(bonds, labels)
    square = matrices.read_square("matrix", bonds)
    return matrices.matrix_edges(square)._replace(labels=matrices.read_labels(labels, square.shape[0]))


def _check_pairs(pairs: np.ndarray, labels: Sequence[Hashable]) -> None:
    loops = pairs[pairs[:, 0] == pairs[:, 1]]
    if loops.size:
        raise ValueError(f"bonds has {(labels[loops[0, 0]],) * 2}; join two different sites")
    names = np.sort(pairs.min(1) * len(labels) + pairs.max(1))
    repeats = names[1:][names[1:] == names[:-1]]
    if repeats.size:
        repeat = tuple(labels[site] for site in divmod(int(repeats[0]), len(labels)))
        warn(
            f"bonds has {repeat} more than once, in either direction, and the couplings of "
            f"repeats add up ({repeats.size:,} of the {len(pairs):,} bonds are repeats); list each bond once, as "
            "np.unique(np.sort(bonds, axis=1), axis=0) does, with the whole coupling that you mean"
        )


def _by_site(fields: Any, labels: Sequence[Hashable]) -> Any:
    if not isinstance(fields, Mapping):
        return fields
    known = set(labels)
    if unknown := [label for label in fields if label not in known]:
        raise ValueError(f"fields has {unknown[0]!r}, which is no site; if it has no bonds, list it in labels")
    return checks.as_array([fields.get(label, 0.0) for label in labels])


def _one_each(name: str, values: Any, length: int) -> Any:
    checks.finite(name, values)
    values = values if is_traced(values) else np.asarray(values, float)
    if np.shape(values) not in ((), (length,)):
        raise ValueError(f"{name} has shape {np.shape(values)}; give one number, or {length}")
    return values

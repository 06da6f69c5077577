"""Splits a graph into sets of sites that share no bond, so that a whole set can be updated at once."""

from typing import NamedTuple

import numpy as np
import scipy


class Rows(NamedTuple):
    """What the rows of a layout should be like.

    Attributes:
        pass_cost: What one more row costs, in updates of a site.
        multiple: That of their length, since a row that ends in part of a vector would finish one site at a time.
    """

    pass_cost: int = 16
    multiple: int = 16


PLAIN_ROWS = Rows()


def two_colour(bonds: np.ndarray, n_sites: int) -> np.ndarray | None:
    """The sublattice of each site, as booleans, or None if the graph has a loop of odd length."""
    first, second = _label_copies(bonds, np.ones(len(bonds), bool), n_sites)
    return None if (first == second).any() else first > second


def satisfy_bonds(bonds: np.ndarray, signs: np.ndarray, n_sites: int) -> tuple[np.ndarray, np.ndarray]:
    """Spins whose product along each bond has its sign, and the number of each site's connected part.

    A sign of 0 is no bond. In a part that no spins can satisfy, all are +1.
    """
    first, second = _label_copies(bonds[signs != 0], signs[signs != 0] < 0, n_sites)
    _, parts = np.unique(np.minimum(first, second), return_inverse=True)
    return np.where(first > second, -1, 1), parts


def _label_copies(bonds: np.ndarray, crosses: np.ndarray, n_sites: int) -> np.ndarray:
    """The components of two copies of each site, where some bonds cross between the copies.

    Only a loop with an odd number of crossings joins a site to its own copy.
    """
    from_first = bonds + crosses[:, None] * np.array([0, n_sites])
    from_second = (from_first + n_sites) % (2 * n_sites)
    doubled = _adjacency(np.concatenate([from_first, from_second]), 2 * n_sites)
    _, components = scipy.sparse.csgraph.connected_components(doubled, directed=False)
    return components.reshape(2, n_sites)


def colour_sets(bonds: np.ndarray, n_sites: int, rows: Rows = PLAIN_ROWS) -> np.ndarray:
    """Sites in rows of equal length, padded with -1. No bond joins two sites of a row."""
    sublattice = two_colour(bonds, n_sites)
    colours = _colour_greedily(bonds, n_sites) if sublattice is None else sublattice.astype(int)
    counts = np.bincount(colours)
    length = _best_row_length(counts, rows)

    def rows_of(colour: int) -> np.ndarray:
        sites = np.flatnonzero(colours == colour)
        return np.pad(sites, (0, -len(sites) % length), constant_values=-1).reshape(-1, length)

    return np.concatenate([rows_of(colour) for colour in range(len(counts))])


def _best_row_length(counts: np.ndarray, rows: Rows) -> int:
    """For colours of these sizes. Large ones are cut into up to three rows, so that small ones need little padding."""
    lengths = np.unique(_divide_up(counts[:, None], np.arange(1, 4)))
    in_whole_vectors = rows.multiple * _divide_up(lengths, rows.multiple)
    lengths = np.where(2 * lengths < rows.multiple, lengths, in_whole_vectors)

    def cost(length: int) -> int:
        n_rows = _divide_up(counts, length).sum()
        return n_rows * (length + rows.pass_cost)

    return min(lengths, key=cost)


def _divide_up(numbers: np.ndarray, divisor: np.ndarray | int) -> np.ndarray:
    return -(-numbers // divisor)


def _colour_greedily(bonds: np.ndarray, n_sites: int) -> np.ndarray:
    earlier = _adjacency(np.sort(bonds, axis=1)[:, ::-1], n_sites)
    starts = earlier.indptr.tolist()
    neighbours = earlier.indices.tolist()
    colours: list[int] = []
    for site in range(n_sites):
        taken = {colours[other] for other in neighbours[starts[site] : starts[site + 1]]}
        free = set(range(len(taken) + 1)) - taken
        colours.append(min(free))
    return np.array(colours)


def _adjacency(bonds: np.ndarray, n_sites: int) -> "scipy.sparse.csr_matrix":
    origins, targets = bonds.astype(np.int32).T
    return scipy.sparse.csr_matrix((np.ones(len(bonds), bool), (origins, targets)), (n_sites, n_sites))

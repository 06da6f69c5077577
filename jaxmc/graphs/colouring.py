"""Splits a graph into sets of sites that share no bond, so that a whole set can be updated at once."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# What one more pass over a set costs, in updates of a site.
_PASS_COST = 16
_VECTOR = 16


def two_colour(bonds: np.ndarray, n_sites: int) -> np.ndarray | None:
    """The sublattice of each site, as booleans, or None if the graph has a loop of odd length."""
    # Give each site two copies and let bonds cross between them: only an odd loop joins a site to its own copy.
    crossing = np.concatenate([bonds + np.array([0, n_sites]), bonds + np.array([n_sites, 0])])
    first, second = connected_components(_adjacency(crossing, 2 * n_sites), directed=False)[1].reshape(2, -1)
    return None if (first == second).any() else first > second


def colour_sets(bonds: np.ndarray, n_sites: int) -> np.ndarray:
    """Sites in rows of equal length, padded with -1. No bond joins two sites of a row."""
    sublattice = two_colour(bonds, n_sites)
    colours = _colour_greedily(bonds, n_sites) if sublattice is None else sublattice.astype(int)
    counts = np.bincount(colours)
    # Large colours are cut into several rows, so that small ones need little padding.
    lengths = np.unique(-(-counts[:, None] // np.arange(1, 4)))
    # A row that ends in part of a vector would finish one site at a time.
    lengths = np.where(2 * lengths < _VECTOR, lengths, lengths + -lengths % _VECTOR)
    length = min(lengths, key=lambda length: (-(-counts // length)).sum() * (length + _PASS_COST))
    sets = [np.flatnonzero(colours == colour) for colour in range(len(counts))]
    return np.concatenate([np.pad(s, (0, -len(s) % length), constant_values=-1) for s in sets]).reshape(-1, length)


def _colour_greedily(bonds: np.ndarray, n_sites: int) -> np.ndarray:
    earlier = _adjacency(np.sort(bonds, axis=1)[:, ::-1], n_sites)
    starts, neighbours = earlier.indptr.tolist(), earlier.indices.tolist()
    colours: list[int] = []
    for site in range(n_sites):
        taken = {colours[other] for other in neighbours[starts[site] : starts[site + 1]]}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    return np.array(colours)


def _adjacency(bonds: np.ndarray, n_sites: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(bonds), bool), tuple(bonds.astype(np.int32).T)), (n_sites, n_sites))

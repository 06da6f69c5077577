"""Finds the loosely joined pieces of a graph of any size, among the branches of one spanning tree."""

import functools
from typing import NamedTuple

import numpy as np
import scipy

_N_SCENTS = 8
_N_DIFFUSIONS = 32
_DIFFUSED_PART = 0.8


class Branches(NamedTuple):
    """For each site, the branch that hangs from it. In the order of `firsts`, every branch is one run of sites.

    Attributes:
        firsts: The place of the site in that order.
        sizes: The number of sites in the branch.
        cuts: The weight of all bonds of the graph that leave it.
        heights: A guess at the largest cut on the way, if it or else all the rest crosses over a site at a time.
    """

    firsts: np.ndarray
    sizes: np.ndarray
    cuts: np.ndarray
    heights: np.ndarray

    def smaller_side(self, site: int) -> np.ndarray:
        """The branch or all the rest, as a mask of sites."""
        is_inside = (self.firsts >= self.firsts[site]) & (self.firsts < self.firsts[site] + self.sizes[site])
        return is_inside ^ (2 * self.sizes[site] > len(self.sizes))


def find_branches(bonds: np.ndarray, weights: np.ndarray, n_sites: int) -> Branches:
    """The weights are at least 0. The last few results are remembered."""
    is_bond = weights > 0
    return _find_branches(bonds[is_bond].tobytes(), weights[is_bond].astype(float).tobytes(), n_sites)


@functools.lru_cache(maxsize=4)
def _find_branches(bond_bytes: bytes, weight_bytes: bytes, n_sites: int) -> Branches:
    bonds = np.frombuffer(bond_bytes, np.int64).reshape(-1, 2)
    weights = np.frombuffer(weight_bytes)
    tree = _Tree(_span(bonds, weights / weights.max(), n_sites))
    sizes = tree.fold(np.add, np.ones(n_sites + 1, int))
    firsts = tree.number(sizes)

    # A bond lies within every branch that holds the fork between its ends.
    strengths = np.bincount(bonds.ravel(), weights.repeat(2), n_sites + 1)
    closed = np.bincount(tree.forks(bonds, firsts), weights, n_sites + 1)
    cuts = tree.fold(np.add, strengths - 2 * closed)[:-1]

    # A hub crosses over when half of its neighbours have.
    own_heights = np.maximum(cuts, strengths[:-1] / 2)
    inside = tree.fold(np.maximum, np.append(own_heights, 0))[:-1]
    in_order = np.zeros(n_sites + 2)
    in_order[firsts[:-1]] = own_heights
    before = np.maximum.accumulate(in_order)[firsts[:-1] - 1]
    after = np.maximum.accumulate(in_order[::-1])[::-1][(firsts + sizes)[:-1]]
    return Branches(firsts[:-1], sizes[:-1], cuts, np.minimum(inside, np.maximum(before, after)))


def _span(bonds: np.ndarray, weights: np.ndarray, n_sites: int) -> np.ndarray:
    """Each site's parent in a tree that crosses a bottleneck only once. All parts hang from one more site, the last."""
    first, second = bonds.astype(np.int32).T
    shape = n_sites + 1, n_sites + 1
    one_way = scipy.sparse.csr_matrix((weights, (first, second)), shape)
    adjacency = one_way + one_way.T
    strengths = np.asarray(adjacency.sum(1)).ravel()
    diffusion = (scipy.sparse.diags(_DIFFUSED_PART / np.where(strengths > 0, strengths, 1)) @ adjacency).astype("f4")

    # Random numbers that diffuse along the bonds even out within a piece sooner than between two.
    scents = np.random.default_rng(0).random((n_sites + 1, _N_SCENTS), np.float32) - 0.5
    for _ in range(_N_DIFFUSIONS):
        scents = (1 - _DIFFUSED_PART) * scents + diffusion @ scents
    lengths = (((scents[first] - scents[second]) ** 2).sum(1, dtype=float) + 1e-20) / weights
    forest = scipy.sparse.csgraph.minimum_spanning_tree(scipy.sparse.csr_matrix((lengths, (first, second)), shape))

    _, parts = scipy.sparse.csgraph.connected_components(forest, directed=False)
    _, tops = np.unique(parts, return_index=True)
    stems = scipy.sparse.csr_matrix((np.ones(len(tops)), (np.full_like(tops, n_sites), tops)), shape)
    _, parents = scipy.sparse.csgraph.breadth_first_order(forest + stems, n_sites, directed=False)
    return np.append(parents[:-1], n_sites)


class _Tree:
    """It is climbed in jumps of 1, 2, 4, ... generations. The root is last, and is its own parent."""

    def __init__(self, parents: np.ndarray) -> None:
        self.jumps = [parents]
        while (self.jumps[-1] != parents[-1]).any():
            self.jumps.append(self.jumps[-1][self.jumps[-1]])

    def fold(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Over each branch. The root's result means nothing."""
        folded = values.copy()
        for jump in self.jumps:
            combine.at(folded, jump, folded.copy())
        return folded

    def number(self, sizes: np.ndarray) -> np.ndarray:
        """Depth first, from 0 at the root."""
        parents = self.jumps[0][:-1]
        by_parent = np.argsort(parents, kind="stable")
        n_before = np.cumsum(sizes[by_parent]) - sizes[by_parent]
        eldest = np.searchsorted(parents[by_parent], parents[by_parent])
        numbers = np.zeros_like(sizes)
        numbers[by_parent] = 1 + n_before - n_before[eldest]
        for jump in self.jumps:
            numbers = numbers + numbers[jump]
        return numbers

    def forks(self, pairs: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The lowest site whose branch holds both of a pair."""
        earlier = numbers[pairs].min(1)
        climber = np.where(numbers[pairs[:, 0]] == earlier, pairs[:, 1], pairs[:, 0])
        for jump in reversed(self.jumps):
            higher = jump[climber]
            climber = np.where(numbers[higher] > earlier, higher, climber)
        return self.jumps[0][climber]

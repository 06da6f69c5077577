"""Finds where a graph is loosely joined."""

import numpy as np


def spectral_cuts(bonds: np.ndarray, weights: np.ndarray, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `sites` of one connected part in an order that keeps strongly bound ones together, and its cuts.

    Cut k is the weight of the bonds that leave the first k sites, for k from 0 to all of them. The order is that of
    the slowest mode of diffusion along the bonds, the Fiedler vector. It costs the cube of the number of sites.
    """
    is_inside = np.isin(bonds, sites).all(1)
    first, second = np.searchsorted(sites, bonds[is_inside]).T
    adjacency = np.zeros((len(sites), len(sites)))
    np.add.at(adjacency, (first, second), weights[is_inside])
    adjacency += adjacency.T
    degrees = adjacency.sum(1)
    _, modes = np.linalg.eigh(np.diag(degrees) - adjacency)
    order = np.argsort(modes[:, 1])

    # A site that joins the first ones adds its bonds to the cut, and takes away those that lead back to them.
    leading_back = np.tril(adjacency[np.ix_(order, order)]).sum(1)
    cuts = np.cumsum(degrees[order] - 2 * leading_back)
    return sites[order], np.append(0, cuts)

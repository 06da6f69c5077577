"""Compares samples with the Boltzmann distribution over all the states of a small system."""

import numpy as np
from scipy import stats

from jaxmc.ising import Graph, Lattice

N_CHAINS = 2**13
FRUSTRATED = Graph(
    [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 1), (4, 0)],
    couplings=[1.0, 0.7, -1.2, 0.5, -0.8, 1.5, 0.3],
    fields=[0.4, 0.0, -0.6, 0.2, 0.0, 0.9],
    n_sites=6,
)


def energies(system, spins, coupling, field):
    spins = spins.astype(float)
    products = spins[:, system.bonds].prod(2)
    if isinstance(system, Graph):
        return -(coupling * system.couplings * products).sum(1) - ((field + system.fields) * spins).sum(1)
    n_nearest = len(Lattice(system.shape, system.kind, system.boundary).bonds)
    nearest, second = np.split(products, [n_nearest], axis=1)
    return -coupling * nearest.sum(1) - system.second_coupling * second.sum(1) - field * spins.sum(1)


def assert_boltzmann(spins, system, temperature, coupling, field):
    """A chi-squared test at the level of four standard errors, which a temperature 25% higher must fail."""
    down = np.asarray(spins) < 0
    sites = np.arange(system.n_sites)
    counts = np.bincount(down @ 2**sites, minlength=2**system.n_sites)
    energy = energies(system, 1 - 2 * (np.arange(len(counts))[:, None] >> sites & 1), coupling, field)

    def p_value(temperature):
        expected = np.exp(-energy / temperature) * N_CHAINS / np.exp(-energy / temperature).sum()
        cells = np.where(expected < 5, expected.argmin(), np.arange(len(counts)))
        seen, due = (np.bincount(cells, each)[np.unique(cells)] for each in (counts, expected))
        return stats.chisquare(seen, due).pvalue

    assert p_value(temperature) > 6e-5
    assert p_value(1.25 * temperature) < 1e-6

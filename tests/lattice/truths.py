"""Exact averages of lattice models, in NumPy, by no route that the package takes."""

import itertools

import numpy as np
import scipy


def enumerate_states(states, bond_table, bonds, couplings, temperature, *, alone=0.0, orders, fields=0.0):
    """`bond_table`, `alone` and `orders` are indexed by state; `fields` has one number for each site."""
    n_sites = bonds.max() + 1
    chosen = np.array(list(itertools.product(range(states), repeat=n_sites)))
    orders = np.reshape(orders, (states, -1))
    energy = (couplings * bond_table[chosen[:, bonds[:, 0]], chosen[:, bonds[:, 1]]]).sum(1)
    energy += (np.broadcast_to(alone, states)[chosen] - fields * orders[chosen, 0]).sum(1)
    allowed = np.isfinite(energy)
    energy, chosen = energy[allowed], chosen[allowed]
    weights = scipy.special.softmax(-energy / temperature)
    order = orders[chosen].mean(1)
    size = np.linalg.norm(order, axis=1)

    def variance(values):
        return weights @ values**2 - (weights @ values) ** 2

    return {
        "energy": weights @ energy / n_sites,
        "magnetization": weights @ order[:, 0],
        "abs_magnetization": weights @ size,
        "specific_heat": variance(energy) / n_sites / temperature**2,
        "susceptibility": n_sites * variance(order[:, 0]) / temperature,
        "binder": 1 - weights @ size**4 / (3 * (weights @ size**2) ** 2),
    }


def enumerate_potts(q, bonds, couplings, temperature, fields=0.0):
    # Any regular simplex with its first corner on the first axis gives the same averages.
    corners = np.linalg.cholesky((q * np.eye(q) - 1) / (q - 1) + 1e-13 * np.eye(q))
    return enumerate_states(q, -np.eye(q), bonds, couplings, temperature, orders=corners, fields=fields)


def enumerate_clock(q, bonds, couplings, temperature, fields=0.0):
    angles = 2 * np.pi * np.arange(q) / q
    arrows = np.stack([np.cos(angles), np.sin(angles)], 1)
    return enumerate_states(q, -arrows @ arrows.T, bonds, couplings, temperature, orders=arrows, fields=fields)


def slope(function, x, step=1e-4):
    return (function(x + step) - function(x - step)) / (2 * step)


def xy_ring(n_sites, temperature):
    """The energy per site, and the helicity modulus. A twist φ in each bond multiplies a term by cos(m N φ)."""
    m = np.arange(-30, 31)
    terms = scipy.special.iv(m, 1 / temperature) ** n_sites
    energy = -slope(lambda k: np.log((scipy.special.iv(m, k) ** n_sites).sum()), 1 / temperature) / n_sites
    return energy, temperature * n_sites * (m**2 * terms).sum() / terms.sum()


def heisenberg_ring_energy(n_sites, temperature):
    orders = np.arange(30)

    def log_z(k):
        return np.log(((2 * orders + 1) * scipy.special.spherical_in(orders, k) ** n_sites).sum())

    return -slope(log_z, 1 / temperature) / n_sites


def free_field_covariance(bonds, couplings, mass_squared, temperature):
    n_sites = bonds.max() + 1
    differences = np.eye(n_sites)[bonds[:, 0]] - np.eye(n_sites)[bonds[:, 1]]
    stiffness = differences.T @ (np.reshape(couplings, (-1, 1)) * differences) + mass_squared * np.eye(n_sites)
    return temperature * np.linalg.inv(stiffness)

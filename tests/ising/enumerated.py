"""Averages over all the states of a small system, in NumPy's float64, and their derivatives by differences."""

import numpy as np


def all_spins(n_sites):
    return 1.0 - 2 * (np.arange(2**n_sites)[:, None] >> np.arange(n_sites) & 1)


def thermodynamics(energies, magnetizations, temperature, n_sites, **observed):
    """From the totals of every state."""
    weights = np.exp(-(energies - energies.min()) / temperature)
    weights /= weights.sum()

    def variance(values):
        return weights @ (values - weights @ values) ** 2

    return {name: weights @ values for name, values in observed.items()} | {
        "energy": weights @ energies / n_sites,
        "magnetization": weights @ magnetizations / n_sites,
        "specific_heat": variance(energies) / n_sites / temperature**2,
        "susceptibility": variance(magnetizations) / n_sites / temperature,
        "binder": 1 - weights @ magnetizations**4 / (3 * (weights @ magnetizations**2) ** 2),
        "energy_variance": variance(energies / n_sites),
    }


def ising(system, temperature, coupling=1.0, field=0.0, couplings=1.0, fields=0.0, held=None):
    """`held` has +1 or -1 at clamped sites, and 0 elsewhere."""
    bonds = system.bonds
    n_sites = system.n_sites
    spins = all_spins(n_sites)
    if held is not None:
        spins = spins[(spins * held >= 0).all(1)]
    energies = -(coupling * couplings * spins[:, bonds].prod(2)).sum(1) - ((field + fields) * spins).sum(1)
    return thermodynamics(energies, spins.sum(1), temperature, n_sites, spins=spins)


def differences(function, numbers, step=1e-5):
    """The derivative of ``function(**numbers)`` by each, whose axes come last."""

    def by(name, value):
        def along(shift):
            up, down = (np.asarray(function(**numbers | {name: value + way * shift})) for way in (step, -step))
            return (up - down) / (2 * step)

        slopes = np.stack([along(shift.reshape(value.shape)) for shift in np.eye(value.size)], -1)
        return slopes.reshape(slopes.shape[:-1] + value.shape)

    return {name: by(name, np.asarray(value, float)) for name, value in numbers.items()}

"""Networks in one-dimensional wells, whose energies a grid gives exactly."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh_tridiagonal

import jaxmc as mc

GRID = np.linspace(-10, 10, 4001)
# Coefficients of the potential, from the fourth power down.
WELLS = {
    "double": (2, 0, -6, 0, 4.5),
    "tilted": (1, 0, -2, 0.5, 1),
    "stiff": (5, 0, 0, 0, 0),
    "soft": (0.01, 0, 0.02, 0, 0),
}


def potential(well, x):
    total = 0
    for coefficient in WELLS[well]:
        total = total * x + np.float32(coefficient)
    return total.sum(-1)


def ground_state(well):
    spacing = GRID[1] - GRID[0]
    diagonal = potential(well, GRID[:, None]) + 1 / spacing**2
    return eigh_tridiagonal(diagonal, np.full(len(GRID) - 1, -0.5 / spacing**2), select="i", select_range=(0, 0))[0][0]


def layers(widths, seed):
    rng = np.random.default_rng(seed)
    shapes = itertools.pairwise([1, *widths, 1])
    return [(np.float32(rng.normal(size=shape) / shape[0] ** 0.5), np.zeros(shape[1], np.float32)) for shape in shapes]


def network(params, x):
    hidden = x
    for weights, biases in params[:-1]:
        hidden = jnp.tanh(hidden @ weights + biases)
    return (hidden @ params[-1][0] + params[-1][1])[..., 0] - jnp.sum(x**2, -1)


@jax.jit
def _on_grid(params):
    return jax.jvp(lambda x: network(params, x), (GRID[:, None],), (np.ones((len(GRID), 1)),))


def excess_energy(well, params):
    values, slopes = np.float64(_on_grid(params))
    weights = np.exp(2 * (values - values.max()))
    return weights @ (slopes**2 / 2 + potential(well, GRID[:, None])) / weights.sum() - ground_state(well)


def train(well, widths, seed, n_walkers=256, **options):
    hamiltonian = mc.vmc.Hamiltonian(lambda x: potential(well, x))
    positions = np.random.default_rng(seed).normal(size=(n_walkers, 1))
    return mc.vmc.optimize(jax.random.key(seed), hamiltonian, network, layers(widths, seed), positions, **options)

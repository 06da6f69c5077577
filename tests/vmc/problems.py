"""Problems that the tests share, so that they share compiled programs too."""

import jax
import numpy as np

import jaxmc as mc

KEY = jax.random.key(0)
WELL = mc.vmc.system("linear-well")
ONES = np.ones(1024, np.float32)
BEST_K = 0.75 ** (1 / 3)
# 1,024 chains, 32 steps and 20 averaged iterations leave k with a standard deviation of 0.002.
K_NOISE = 0.002


def well(function, k=1.0, positions=ONES, *arguments, key=KEY, **options):
    return function(key, WELL.hamiltonian, WELL.log_psi, {"k": k}, positions, *arguments, **options)


def solve(function, system, params=None, **options):
    positions = np.random.default_rng(0).uniform(0.1, 1.5, (1024, *system.shape))
    return function(KEY, system.hamiltonian, system.log_psi, params or system.params, positions, **options)


def well_energy(k):
    return k**2 + 1.5 / k


def well_gradient(k):
    return 2 * k - 1.5 / k**2

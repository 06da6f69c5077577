"""Markov chains, variational and diffusion Monte Carlo, and the fluid."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from case import KEY, Case

import jaxmc as mc

MILLION = 2**20


def gaussian(x):
    return -x @ x / 2


def metropolis(**options):
    return mc.mcmc.run(KEY, mc.mcmc.random_walk(gaussian), jnp.zeros((MILLION, 8)), **options)


def regression(**options):
    rows = np.random.default_rng(0).normal(size=(50_000, 8)).astype(np.float32)
    kernel = mc.mcmc.mala(lambda weights: gaussian(weights) - jax.nn.softplus(rows @ weights).sum())
    return mc.mcmc.run(KEY, kernel, jnp.zeros((MILLION, 8)), **options)


def tempering(**options):
    temperatures = np.geomspace(1, 100, 16)
    return mc.mcmc.temper(KEY, mc.mcmc.random_walk, gaussian, temperatures, jnp.zeros((2**16, 2)), **options)


def walkers(method, name, n_walkers, **options):
    system = mc.vmc.system(name)
    return method(
        KEY, system.hamiltonian, system.log_psi, system.params, system.positions(KEY, n_chains=n_walkers), **options
    )


def fluid(**options):
    return mc.fluid.simulate(KEY, mc.fluid.lennard_jones(), [8, 8, 8], 1.0, n_particles=256, n_chains=1024, **options)


CASES = [
    Case("metropolis", "Metropolis, 2^20 chains in 8-D", metropolis, least_at_once=MILLION),
    # One step takes about as long as a round may, so the host waits for each.
    Case("regression", "MALA on 50,000 rows, 2^20 chains", regression, is_headline=True, most_waits=1, is_whole=True),
    Case("tempering", "tempering, 2^16 ladders of 16", tempering, most_kernels=50),
    Case(
        "vmc",
        "VMC, linear well, 2^20 walkers",
        functools.partial(walkers, mc.vmc.energy, "linear-well", MILLION),
        is_headline=True,
        most_kernels=2,
        most_measured_kernels=2,
        least_at_once=MILLION,
    ),
    Case(
        "helium", "VMC with its gradient, helium, 2^18 walkers", functools.partial(walkers, mc.vmc.run, "helium", 2**18)
    ),
    Case("dmc", "DMC, helium, 2^16 walkers", functools.partial(walkers, mc.vmc.dmc, "helium", 2**16)),
    Case("fluid", "Lennard-Jones, 1,024 boxes of 256", fluid),
]

"""Integrals and stochastic processes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from case import KEY, Case

import jaxmc as mc

MILLION = 2**20
N_PATHS = 2**24
MANY_TIMES = np.arange(1001)


def integral(method, **options):
    return mc.integrate(KEY, lambda x: jnp.exp(-x @ x), [(0, 1)] * 4, n=2**32, method=method, **options)


def evidence(**options):
    rows = np.random.default_rng(0).normal(size=(10**6, 8)).astype(np.float32)
    return mc.integrate(KEY, lambda x: jnp.exp(-jax.nn.softplus(rows @ x).mean()), [(-1, 1)] * 8, n=2**24, **options)


def sde(times, **options):
    return mc.processes.sde(KEY, lambda t, x: x - x**3, lambda t, x: 0.5, 0.0, times, n_paths=N_PATHS, **options)


def langevin(**options):
    return mc.processes.langevin(KEY, lambda x: (x @ x - 1) ** 2, jnp.ones(3), [1.0, 10.0], n_paths=N_PATHS, **options)


def prices(**options):
    return mc.processes.geometric_brownian(KEY, 1.0, 1.0, drift=0.05, volatility=0.2, n_paths=2**30, **options)


def walk(**options):
    return mc.processes.random_walk(KEY, MANY_TIMES, n_paths=N_PATHS, **options)


def gillespie(**options):
    reactions = {"S + I -> 2 I": 0.002, "I -> R": 0.5}
    return mc.processes.gillespie(KEY, reactions, {"S": 990, "I": 10}, [5.0, 10.0, 20.0], n_paths=N_PATHS, **options)


def filling(name, description, run, **budgets):
    return Case(name, description, run, least_at_once=MILLION, **budgets)


CASES = [
    filling("integral", "integral, 2^32 plain points in 4-D", functools.partial(integral, "plain"), is_headline=True),
    filling("sobol", "integral, 2^32 Sobol points", functools.partial(integral, "sobol")),
    filling("halton", "integral, 2^32 Halton points", functools.partial(integral, "halton")),
    filling("vegas", "integral, 2^32 points of VEGAS", functools.partial(integral, "vegas")),
    # A launch is so long that a round holds only 15 of them.
    Case("evidence", "integral of a sum over 10^6 rows, 2^24 points", evidence, most_waits=1 / 15),
    filling("sde", "SDE, 2^24 paths of 1,000 steps", functools.partial(sde, 10.0), is_headline=True),
    filling("sde-times", "SDE observed at every step, 2^24 paths", functools.partial(sde, MANY_TIMES / 100)),
    filling("langevin", "Langevin in 3-D, 2^24 paths", langevin),
    filling("prices", "geometric Brownian motion, 2^30 paths of one step", prices),
    filling("walk", "random walk observed at every step, 2^24 paths", walk),
    filling("gillespie", "Gillespie, an epidemic, 2^24 paths", gillespie, is_headline=True),
]

"""Ising lattices, glasses and graphs."""

import functools

import numpy as np
from case import KEY, Case

import jaxmc as mc


def ising(shape, temperature=2.3, **settings):
    return functools.partial(mc.ising.simulate, KEY, shape, temperature, **settings)


def random_graph(n_sites, n_bonds):
    generator = np.random.default_rng(0)
    pairs = np.transpose(np.triu_indices(n_sites, 1))
    return mc.ising.Graph(generator.choice(pairs, n_bonds, replace=False), generator.normal(size=n_bonds))


OPEN = mc.ising.Lattice((32, 32), boundary="open")
CASES = [
    Case("ising", "Ising, 2,048 lattices of 32x32", ising((32, 32), n_chains=2048), is_headline=True, most_kernels=6),
    Case(
        "scan",
        "Ising, 16 temperatures, 4,096 lattices of 256x256",
        ising((256, 256), np.linspace(2.2, 2.35, 16), n_chains=4096),
        is_headline=True,
        most_kernels=6,
        is_whole=True,
    ),
    Case(
        "glass",
        "glass of 8x8x8, 256 ladders of 24",
        ising((8, 8, 8), np.linspace(1, 2, 24), disorder="bimodal", tempering=True),
        is_headline=True,
        most_kernels=49,
        most_measured_kernels=49,
    ),
    Case("open", "Ising, 2,048 open lattices of 32x32", ising(OPEN, n_chains=2048), most_kernels=7),
    Case("graph", "Ising, 1,024 chains on a graph of 1,000 sites", ising(random_graph(1000, 3000), n_chains=1024)),
    Case(
        "random-site",
        "Ising, 2,048 lattices of 16x16, random sites",
        ising((16, 16), n_chains=2048, update="random-site"),
    ),
    # A cluster's search has no known length. These are the waits of a search that ends with its first chunk.
    Case(
        "swendsen-wang", "Swendsen-Wang, 256 lattices of 64x64", ising((64, 64), update="swendsen-wang"), most_waits=2.1
    ),
    Case("wolff", "Wolff, 2,048 lattices of 64x64", ising((64, 64), n_chains=2048, update="wolff"), most_waits=2.1),
    Case("slabs", "Ising, one lattice of 16,384x16,384", ising((16384, 16384), n_chains=1), most_kernels=15),
]

"""Ising lattices, glasses and graphs."""

import functools

import numpy as np
from case import KEY, Case

import jaxmc as mc


def ising(shape, temperature=2.3, **settings):
    return functools.partial(mc.ising.simulate, KEY, shape, temperature, **settings)


CASES = [
    Case("ising", "Ising, 2,048 lattices of 32x32", ising((32, 32), n_chains=2048), is_headline=True, most_kernels=6),
    Case(
        "scan",
        "Ising, 16 temperatures, 4,096 lattices of 256x256",
        ising((256, 256), np.linspace(2.2, 2.35, 16), n_chains=4096),
        is_headline=True,
        is_whole=True,
    ),
    Case(
        "glass",
        "glass of 8x8x8, 256 ladders of 24",
        ising((8, 8, 8), np.linspace(1, 2, 24), disorder="bimodal", tempering=True),
        is_headline=True,
        most_kernels=49,
    ),
]

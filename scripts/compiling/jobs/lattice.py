"""Lattice models other than Ising's."""

import functools

from case import KEY, Case

import jaxmc as mc


def lattice(model, **settings):
    return functools.partial(mc.lattice.simulate, KEY, model, (64, 64), 1.0, n_chains=2048, **settings)


CASES = [
    Case("potts", "Potts, 2,048 lattices of 64x64", lattice(mc.lattice.potts(3))),
    Case("heisenberg", "Heisenberg, 2,048 lattices of 64x64", lattice(mc.lattice.heisenberg())),
]

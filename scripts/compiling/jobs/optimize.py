"""The variational optimiser. Its first warm-up has the same programs as each of its iterations.

Only an iteration of 64 steps or more fills a chunk.
"""

from case import KEY, Case

import jaxmc as mc

N_WALKERS = 2**16


def optimize(**options):
    helium = mc.vmc.system("helium", "jastrow")
    positions = helium.positions(KEY, n_chains=N_WALKERS)
    return mc.vmc.optimize(KEY, helium.hamiltonian, helium.log_psi, helium.params, positions, n_steps=1024, **options)


CASES = [
    Case("optimize", "optimising helium, 2^16 walkers, 1,024 steps an iteration", optimize, least_at_once=N_WALKERS)
]

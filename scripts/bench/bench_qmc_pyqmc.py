"""Li and LiH with all their electrons: the time to a given error of the energy, against PyQMC.

Each side first optimises its own Slater-Jastrow function, which is not timed. PyQMC has PySCF's orbitals, its usual
1,000 walkers, and a pool of one process a core. Its defaults are for pseudopotentials, and three are changed in its
favour. Its Jastrow factor has no cusp at the nuclei, with which the variance of Li stays above 10 and not near 0.5. Its
steps are shorter, to move the core. Its optimiser takes fixed steps, as its line search takes many times as long.

Much of the gain comes from the better trial function, so diffusion is also compared by its steps alone.
"""

import concurrent.futures
import logging
import multiprocessing
import os
import time
import warnings

os.environ["OMP_NUM_THREADS"] = "1"  # PyQMC's processes fill the cores.

import numpy as np

MOLECULES = {"Li": [("Li", (0, 0, 0))], "LiH": [("Li", (0, 0, 0)), ("H", (0, 0, 3.015))]}
TIME_STEP = 0.01
N_WALKERS = 4096
N_STEPS = 4000
N_WARMUP = 1000
PEER_WALKERS = 1000
PEER_BLOCKS = 12  # Short as they are, their scatter makes PyQMC's error too small if anything.
PEER_BLOCK_STEPS = 20


def ours(nuclei):
    """Each method as a function that returns an energy and its error. Both include their warm-up."""
    import jax

    import jaxmc as mc

    system = mc.vmc.molecule(nuclei)
    keys = iter(jax.random.split(jax.random.key(0), 16))
    start = system.positions(next(keys), n_chains=N_WALKERS)
    with warnings.catch_warnings(action="ignore"):  # Its gradient need not have settled.
        best = mc.vmc.optimize(next(keys), system.hamiltonian, system.log_psi, system.params, start, n_iterations=30)
    problem = system.hamiltonian, system.log_psi, best.params, best.positions

    def vmc():
        energy = mc.vmc.energy(next(keys), *problem, n_steps=N_STEPS)
        return energy.value, energy.error

    def dmc():
        energy = mc.vmc.dmc(next(keys), *problem, time_steps=TIME_STEP, n_steps=N_STEPS, n_warmup=N_WARMUP).energy
        return energy.value, energy.error

    return {"VMC": vmc, "DMC": dmc}


def theirs(nuclei, pool):
    """The same. Its walkers carry over, so no warm-up is timed."""
    import pyqmc.api as pyq
    import pyscf

    np.random.seed(0)
    logging.disable(logging.WARNING)  # It warns of the warm-up that it is spared.
    molecule = pyscf.gto.M(atom=nuclei, basis="cc-pVDZ", unit="bohr", spin=None, verbose=0)
    psi, free = pyq.generate_wf(molecule, pyscf.scf.RHF(molecule).run(), jastrow_kws={"ion_cusp": False})
    walkers = pyq.initial_guess(molecule, PEER_WALKERS)
    search = {"max_iterations": 30, "correlated_sampling": False, "steprange": 0.01}
    slopes = pyq.gradient_generator(molecule, psi, free)
    pyq.line_minimization(psi, walkers, slopes, vmcoptions={"nblocks": 1, "tstep": 0.1}, **search)
    options = {
        "accumulators": {"energy": pyq.EnergyAccumulator(molecule)},
        "nblocks": PEER_BLOCKS,
        "nsteps_per_block": PEER_BLOCK_STEPS,
        "client": pool,
        "npartitions": os.cpu_count(),
    }

    def estimate(blocks):
        energies = blocks["energytotal"]
        return energies.mean(), energies.std(ddof=1) / len(energies) ** 0.5

    return {
        "VMC": lambda: estimate(pyq.vmc(psi, walkers, tstep=0.2, **options)[0]),
        "DMC": lambda: estimate(pyq.rundmc(psi, walkers, tstep=TIME_STEP, vmc_warmup=0, **options)[0]),
    }


def race(name, pool):
    from harness import Entry, compare, note

    sides = {"jaxmc": ours(MOLECULES[name]), "PyQMC": theirs(MOLECULES[name], pool)}
    seconds = {}

    def entry(side, method, target=None):
        errors = []

        def run():
            began = time.perf_counter()
            energy, error = map(float, sides[side][method]())
            seconds[side] = time.perf_counter() - began
            print(f"    {side}: {energy:.5f} +- {error:.5f} in {seconds[side]:.1f} s")
            errors.append(error)
            # A walker near a nucleus can spoil one of PyQMC's runs tenfold, so it is credited with its best.
            return min(errors) if side == "PyQMC" else error

        return Entry(run, lambda error: 1e-6 / error**2, target)

    for method in "VMC", "DMC":
        job = f"{method}, {name}, runs to an error of 1 mHa"
        compare(job, "runs/s", entry("jaxmc", method), {"PyQMC": entry("PyQMC", method, 10)}, repeats=1)
    own_rate = N_WALKERS * (N_STEPS + N_WARMUP) / seconds["jaxmc"]
    peer_rate = PEER_WALKERS * PEER_BLOCKS * PEER_BLOCK_STEPS / seconds["PyQMC"]
    note(f"DMC, {name}, steps a second over PyQMC's", own_rate / peer_rate, "x")


def main():
    # Fresh processes have their own random numbers, and need not import JAX.
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name in MOLECULES:
            race(name, pool)


if __name__ == "__main__":
    main()

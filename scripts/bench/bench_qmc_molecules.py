"""Atoms and molecules from their nuclei alone: how near each method comes, and its time with compilation."""

import time

import jax
from harness import note

import jaxmc as mc

# The Hartree-Fock limit, and the most of the correlation energy that may be missed.
VARIATIONAL = {
    "helium": (-2.861680, 20),
    "lithium": (-7.432727, 20),
    "beryllium": (-14.573023, 40),
    "lih": (-7.98737, 40),
}
# The energy with the nodes of one determinant, and how far from it the result may be, in millihartree.
DIFFUSION = {"lithium": (-7.47806, 1), "beryllium": (-14.6572, 3)}


def solve(name):
    began = time.perf_counter()
    system = mc.vmc.system(name, "slater-jastrow")
    problem = system.hamiltonian, system.log_psi
    start = system.positions(jax.random.key(0), n_chains=4096)
    best = mc.vmc.optimize(jax.random.key(1), *problem, system.params, start, n_iterations=60, n_final_steps=1000)
    hartree_fock, most_missed = VARIATIONAL[name]
    missed = 100 * (float(best.energy.value) - system.ground_state) / (hartree_fock - system.ground_state)
    print(f"{name}: {best.energy} after {best.n_iterations} iterations, with a variance of {best.variance:.3g}")
    note(f"VMC, {name}, correlation energy missed", missed, "%", at_most=most_missed)
    note(f"VMC, {name}, time", time.perf_counter() - began, "s", at_most=300)
    if name not in DIFFUSION:
        return

    result = mc.vmc.dmc(jax.random.key(2), *problem, best.params, best.positions)
    reference, tolerance = DIFFUSION[name]
    distance = 1000 * abs(float(result.energy.value) - reference)
    print(f"{name}: {result.energies} at {result.time_steps} extrapolate to {result.energy}")
    note(f"DMC, {name}, distance from {reference}", distance, "mHa", at_most=tolerance)
    note(f"DMC, {name}, error", 1000 * float(result.energy.error), "mHa", at_most=round(tolerance / 3, 2))
    note(f"DMC, {name}, flags", len(result.energy.flags), "", at_most=0)
    note(f"DMC, {name}, time with the optimisation", time.perf_counter() - began, "s", at_most=300)


def main():
    for name in VARIATIONAL:
        solve(name)


if __name__ == "__main__":
    main()

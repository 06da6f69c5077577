"""Exact ground states by diffusion Monte Carlo, and how long they take, compilation included."""

import time

import jax
from harness import note

import jaxmc as mc


def main():
    for name, trial in ("linear-well", "gaussian"), ("helium", "jastrow"):
        system = mc.vmc.system(name, trial)
        began = time.perf_counter()
        problem = system.hamiltonian, system.log_psi, system.params, system.positions(jax.random.key(1), n_chains=8192)
        result = mc.vmc.dmc(jax.random.key(0), *problem, n_populations=32, n_steps=8000)
        energy = float(result.energy.value)
        error = float(result.energy.error)
        print(f"{name}: {result.energies} extrapolate to {result.energy}; bias removed {result.population_bias}")
        note(f"DMC, {name}, time", time.perf_counter() - began, "s", at_most=180)
        note(f"DMC, {name}, error", error, "", at_most=0.001)
        note(
            f"DMC, {name}, distance from the ground state",
            abs(energy - system.ground_state) / error,
            "errors",
            at_most=3,
        )


if __name__ == "__main__":
    main()

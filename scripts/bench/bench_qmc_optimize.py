"""What the optimiser finds, and how long it takes, compilation included."""

import time

import jax
from harness import note

import jaxmc as mc


def optimize(name, trial, n_chains, **options):
    system = mc.vmc.system(name, trial)
    began = time.perf_counter()
    positions = system.positions(jax.random.key(1), n_chains=n_chains)
    best = mc.vmc.optimize(jax.random.key(0), system.hamiltonian, system.log_psi, system.params, positions, **options)
    print(f"{name}, {trial}: {best.energy} at", {name: round(float(value), 4) for name, value in best.params.items()})
    note(f"Optimising {name}, {trial}", time.perf_counter() - began, "s", at_most=180)
    return best


def main():
    best = optimize("helium", "exponential", 2**15, n_warmup=600, n_steps=96, n_final_steps=1500)
    note("Helium, distance of z from 27/16", abs(float(best.params["z"]) - 27 / 16), "", at_most=0.005)
    note(
        "Helium, distance from -2.847656",
        abs(float((best.energy.value + 2.847656) / best.energy.error)),
        "errors",
        at_most=3,
    )
    best = optimize("helium", "jastrow", 2**13, n_warmup=600, n_steps=96, n_final_steps=1500)
    note("Helium with a Jastrow factor, energy", float(best.energy.value), "hartree", at_most=-2.875)
    best = optimize("linear-well", "flexible", 2**13)
    note(
        "Linear well, flexible trial, distance from 2.338107",
        abs(float(best.energy.value) - 2.338107),
        "",
        at_most=0.001,
    )


if __name__ == "__main__":
    main()

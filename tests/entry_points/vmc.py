"""One small call of each entry point of jaxmc.vmc."""

import jax
import jax.numpy as jnp

import jaxmc as mc

WELL = mc.vmc.system("linear-well")
FERMIONS = mc.vmc.system("fermions")
SHORT = {"n_steps": 8, "n_warmup": 4}


def problem(system, n_chains=32):
    positions = jnp.linspace(0.5, 2, n_chains * int(jnp.zeros(system.shape).size)).reshape(n_chains, *system.shape)
    return system.hamiltonian, system.log_psi, system.params, positions


def gradient(key):
    def energy(k, mass):
        hamiltonian = mc.vmc.Hamiltonian(WELL.hamiltonian.potential, mass)
        return mc.vmc.energy(key, hamiltonian, WELL.log_psi, {"k": k}, jnp.ones(32), **SHORT).value

    return jax.value_and_grad(energy, (0, 1))(1.0, 0.5)


def network_step(key):
    def log_psi(params, x):
        return params[0] @ jnp.tanh(params[1] * jnp.cos(x))

    ring = mc.vmc.Hamiltonian(jnp.cos, box=2 * jnp.pi)
    return mc.vmc.optimize_step(key, ring, log_psi, jnp.ones((2, 300)), jnp.ones(32), **SHORT)


def molecule(key):
    lih = mc.vmc.system("lih")
    return mc.vmc.local_energy(lih.hamiltonian, lih.log_psi, lih.params, lih.positions(key, n_chains=1)[0])


CALLS = {
    "vmc.molecule": molecule,
    "vmc.energy": gradient,
    "vmc.scan": lambda key: mc.vmc.scan(
        key, *problem(FERMIONS)[:2], {"a": [0.4, 0.6]}, problem(FERMIONS)[3], proposal="langevin", **SHORT
    ),
    "vmc.run": lambda key: mc.vmc.run(key, *problem(FERMIONS), kinetic="gradient", step_size=jnp.ones(3), **SHORT),
    "vmc.reweight": lambda key: mc.vmc.reweight(key, *problem(WELL), {"k": [0.9, 1.1]}, **SHORT),
    "vmc.optimize": lambda key: mc.vmc.optimize(key, *problem(WELL), n_iterations=3, n_final_steps=8, **SHORT),
    "vmc.optimize_step": network_step,
    "vmc.dmc": lambda key: mc.vmc.dmc(key, *problem(FERMIONS), n_populations=2, **SHORT),
    "vmc.local_energy": lambda key: mc.vmc.local_energy(*problem(FERMIONS)[:3], FERMIONS.positions(key, n_chains=1)[0]),
}

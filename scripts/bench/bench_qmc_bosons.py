"""Ten interacting bosons in a trap: the time to a given error of the energy, against NetKet."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
from harness import Entry, compare, note

import jaxmc as mc

N_PARTICLES = 10
N_WARMUP = 200


def pair_distances(x):
    first, second = np.triu_indices(len(x), 1)
    return jnp.sqrt(jnp.sum((x[first] - x[second]) ** 2, axis=-1))


def potential(x):
    trap = jnp.sum(x**2) / 2
    repulsion = 2 * jnp.exp(-2 * pair_distances(x) ** 2)
    return trap + jnp.sum(repulsion)


def log_psi(params, x):
    orbitals = -params["a"] * jnp.sum(x**2)
    closeness = 1 / (1 + 2 * pair_distances(x) ** 2)
    return orbitals - params["b"] * jnp.sum(closeness)


PARAMS = {"a": 0.48, "b": 0.2}


def ours(n_particles=N_PARTICLES, n_chains=4096, n_steps=600, n_warmup=N_WARMUP):
    positions = 0.7 * jax.random.normal(jax.random.key(1), (n_chains, n_particles, 3))
    options = {"n_steps": n_steps, "n_warmup": n_warmup, "proposal": "langevin"}
    return lambda: mc.vmc.energy(
        jax.random.key(0), mc.vmc.Hamiltonian(potential), log_psi, PARAMS, positions, **options
    )


def netket_run(sampler_name, n_chains=256, n_each=64):
    """NetKet with its steps tuned to about the same acceptance, and sweeps long enough to decorrelate."""
    os.environ["NETKET_ENABLE_X64"] = "0"  # Single precision, like ours.
    import flax.linen as nn
    import netket as nk

    class Trial(nn.Module):
        @nn.compact
        def __call__(self, x):
            params = {
                name: self.param(name, lambda key, value=value: jnp.array(value)) for name, value in PARAMS.items()
            }
            return jnp.vectorize(lambda one: log_psi(params, one.reshape(-1, 3)), signature="(n)->()")(x)

    space = nk.experimental.hilbert.Particle(N=N_PARTICLES, geometry=nk.experimental.geometry.FreeSpace(d=3))
    trap = nk.operator.PotentialEnergy(space, lambda x: potential(x.reshape(-1, 3)))
    hamiltonian = nk.operator.KineticEnergy(space, mass=1.0) + trap
    if sampler_name == "Langevin":
        sampler = nk.sampler.MetropolisAdjustedLangevin(space, dt=0.2, n_chains=n_chains, sweep_size=8)
    else:
        sampler = nk.sampler.MetropolisGaussian(space, sigma=0.2, n_chains=n_chains, sweep_size=64)
    options = {"n_samples": n_chains * n_each, "n_discard_per_chain": 0, "chunk_size": 1024}
    state = nk.vqs.MCState(sampler, Trial(), seed=0, sampler_seed=0, **options)
    state.sample(chain_length=n_each)  # Its warm-up is not timed; ours is.

    def run():
        state.reset()
        found = state.expect(hamiltonian)
        return mc.Estimate(found.mean.real, found.error_of_mean)

    return run


def main():
    if jax.__version__.startswith("0.10."):
        # There one of XLA's library fusions miscompiles NetKet's kinetic energy. Both sides run without them.
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_experimental_ynn_fusion_type="
    found = {}

    def entry(name, run, target=None):
        def precision(energy):
            found[name] = energy
            return 1e-6 / float(energy.error) ** 2

        return Entry(run, precision, target)

    peers = {f"NetKet, {name}": entry(name, netket_run(name), 5) for name in ("Gaussian", "Langevin")}
    durations = []
    run = ours()

    def timed():
        began = time.perf_counter()
        energy = jax.block_until_ready(run())
        durations.append(time.perf_counter() - began)
        return energy

    job = "VMC, ten bosons, runs to an error of 0.001"
    compare(job, "runs/s", entry("jaxmc", timed), peers, repeats=2)
    note("VMC, ten bosons, tracing and compiling", durations[0] - min(durations), "s", at_most=10)
    print("    energies:", found)
    for name, energy in found.items():
        gap = abs(float(energy.value) - float(found["jaxmc"].value))
        assert gap < 5 * np.hypot(energy.error, found["jaxmc"].error), f"{name} disagrees"


if __name__ == "__main__":
    main()

"""One small job of every kind, in the API of release 1. Each takes run options and returns its main estimate.

The stored checkpoints belong to these very calls, so nothing here may change.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

KEY = jax.random.key(1)
CHAIN = {"n_steps": 256, "n_warmup": 64}
SWEEPS = {"n_sweeps": 256, "n_warmup": 64}
WALKERS = np.linspace(0.5, 3, 32, dtype=np.float32)
BOX = [(0, 1), (0, 1)]
N_POINTS = 2**19


def gaussian(x):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)) / 2


def bump(x):
    return jnp.exp(-jnp.sum(x**2))


def well():
    system = mc.vmc.system("linear-well")
    return system.hamiltonian, system.log_psi


def random_walk(**options):
    start = {"a": np.zeros(16, np.float32), "b": np.zeros((16, 2), np.float32)}
    return mc.mcmc.run(KEY, mc.mcmc.random_walk(gaussian), start, thin=64, **CHAIN, **options).estimates["b"]


def automatic_mala(**options):
    lengths = {"n_steps": 4096, "n_warmup": "auto", "atol": 0.01}
    return mc.mcmc.run(KEY, mc.mcmc.mala(gaussian), WALKERS, **lengths, **options).estimates


def hastings(**options):
    kernel = mc.mcmc.metropolis_hastings(gaussian, lambda key, x: x + jax.random.normal(key), None)
    return mc.mcmc.run(KEY, kernel, WALKERS, observe=lambda x: x > 1, **CHAIN, **options).estimates


def classic_generator(**options):
    generator = mc.rng.lcg("minstd", seed=12345)
    return mc.mcmc.run(generator, mc.mcmc.random_walk(gaussian), WALKERS, **CHAIN, **options).estimates


def temper(**options):
    return mc.mcmc.temper(KEY, mc.mcmc.random_walk, gaussian, [1, 3], WALKERS, **CHAIN, **options).estimates


def fluid(**options):
    sizes = {"n_particles": 4, "n_chains": 16, "n_bins": 2}
    return mc.fluid.simulate(KEY, mc.fluid.lennard_jones(), [4.0, 4.0], 1.0, **sizes, **SWEEPS, **options).energy


def ising(system, temperature, n_chains, **arguments):
    run = mc.ising.simulate(KEY, system, temperature, n_chains=n_chains, **SWEEPS, **arguments)
    return run.estimates["energy"]


def ising_packed(**options):
    return ising((4, 4), [2.5, 3.0], 32, observe=lambda spins: spins[0, 0] * spins[1, 1], thin=64, **options)


def ising_graph(**options):
    return ising(mc.ising.Graph([(0, 1), (1, 2), (2, 0), (2, 3)], [1, -1, 0.5, 2], 0.1), 2.0, 16, **options)


def ising_tempered_glass(**options):
    return ising((3, 3), [2.0, 3.0], 32, tempering=True, disorder="bimodal", **options)


def ising_slabs(**options):
    return ising((16, 16), 4.0, 1, **options)


def vmc_run(**options):
    return mc.vmc.run(KEY, *well(), {"k": 1.0}, WALKERS, **CHAIN, **options).gradient["k"]


def vmc_energy(**options):
    return mc.vmc.energy(KEY, *well(), {"k": 1.0}, WALKERS, proposal="langevin", **CHAIN, **options)


def vmc_scan(**options):
    return mc.vmc.scan(KEY, *well(), {"k": [0.8, 1.0]}, WALKERS, **CHAIN, **options).energy


def vmc_reweight(**options):
    return mc.vmc.reweight(KEY, *well(), {"k": 0.9}, WALKERS, {"k": [0.8, 1.0]}, **CHAIN, **options)


def vmc_optimize(**options):
    return mc.vmc.optimize(KEY, *well(), {"k": 1.2}, WALKERS, n_average=8, n_iterations=12, **options).energy


def dmc(**options):
    walkers = np.tile(WALKERS, 8)
    return mc.vmc.dmc(KEY, *well(), {"k": 1.0}, walkers, time_steps=[0.02, 0.04], **CHAIN, **options).energy


def plain(**options):
    return mc.integrate(KEY, bump, BOX, n=N_POINTS, **options)


def sobol(**options):
    return mc.integrate(KEY, bump, BOX, n=N_POINTS, method="sobol", **options)


def halton(**options):
    return mc.integrate(KEY, bump, BOX, n=N_POINTS, method="halton", **options)


def vegas(**options):
    return mc.integrate(KEY, bump, BOX, n=N_POINTS, method="vegas", **options)


def expect(**options):
    return mc.expect(KEY, lambda x: x > 1, mc.sample.normal, n=N_POINTS, **options)


def self_normalized(**options):
    return mc.integration.self_normalized(KEY, jnp.square, mc.sample.normal, gaussian, n=N_POINTS, **options)


def sde(**options):
    sizes = {"n_paths": 2**18, "n_substeps": 4, "n_kept": 2}
    return mc.processes.sde(KEY, lambda t, x: -x, lambda t, x: 1.0, 2.0, [0.5, 1.0], **sizes, **options).variance


def gillespie(**options):
    reactions = {"-> A": 2.0, "A -> ": 1.0}
    return mc.processes.gillespie(KEY, reactions, {"A": 0}, 1.0, n_paths=2**18, **options).mean["A"]


def langevin(**options):
    paths = mc.processes.langevin(KEY, lambda x: x**2 / 2, 1.0, 1.0, n_paths=2**18, n_substeps=8, **options)
    return paths.mean["position"]


def geometric_brownian(**options):
    return mc.processes.geometric_brownian(KEY, 1.0, 1.0, drift=0.05, volatility=0.2, n_paths=2**18, **options).mean


def walk(**options):
    return mc.processes.random_walk(KEY, [4], n_paths=2**18, **options).variance


def first_return(**options):
    return mc.processes.first_return(KEY, [2, 6], n_paths=2**18, **options).probability


def portfolio(**options):
    sizes = {"n_investments": [1, 3], "n_paths": 2**18}
    return mc.processes.portfolio(KEY, jax.random.exponential, lambda key: 0.5, [0.1], **sizes, **options)


JOBS = {
    job.__name__: job
    for job in (
        *(random_walk, automatic_mala, hastings, classic_generator, temper, fluid),
        *(ising_packed, ising_graph, ising_tempered_glass, ising_slabs),
        *(vmc_run, vmc_energy, vmc_scan, vmc_reweight, vmc_optimize, dmc),
        *(plain, sobol, halton, vegas, expect, self_normalized),
        *(sde, gillespie, langevin, geometric_brownian, walk, first_return, portfolio),
    )
}

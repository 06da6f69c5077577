"""A user's program, written against release 1. It must keep running as it is, so nothing here may change."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

key = jax.random.key(0)


def agrees(estimate, exact):
    return bool(np.all(estimate.ok) and np.all(abs(estimate.value - exact) < 4.5 * estimate.error))


kernel = mc.mcmc.random_walk(lambda x: -(x**2) / 2, step_size=2.0)
run = mc.mcmc.run(key, kernel, jnp.zeros(256), n_steps=400, n_warmup=200, thin=100)
assert agrees(run.derive(lambda mean, variance: variance), 1)
assert (run.n_warmup, run.n_steps, run.samples.shape) == (200, 400, (256, 4))
position, log_density, step_size = run.state
assert position.shape == log_density.shape == step_size.shape == (256,)
state, (accepted, invalid) = kernel.step(key, mc.mcmc.State(jnp.zeros(()), jnp.zeros(()), jnp.ones(())))
assert not invalid
assert bool(accepted) == bool(state.position != 0)

ladders = mc.mcmc.temper(key, mc.mcmc.random_walk, lambda x: -(x**2) / 2, [1, 4], jnp.zeros(256))
assert agrees(ladders.estimates, 0)
assert (ladders.positions.shape, ladders.swap_rates.value.shape) == ((256, 2), (1,))

spins = mc.ising.simulate(key, mc.ising.Lattice((4, 4)), 2.5, thin=1)
assert agrees(spins.estimates["energy"], mc.ising.exact.solve((4, 4), 2.5)["energy"])
assert agrees(mc.ising.reweight(spins, 2.4)["energy"], mc.ising.exact.enumeration((4, 4), 2.4)["energy"])
assert (spins.n_sweeps, spins.n_sites, spins.state.shape, spins.swap_rates) == (2000, 16, (256, 4, 4), None)
assert dataclasses.replace(spins, n_sweeps=7).n_sweeps == 7

well = mc.vmc.system("linear-well")
problem = well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024)
walkers = mc.vmc.run(key, *problem, observe=lambda x: x)
assert agrees(walkers.energy, 2.5)
assert agrees(walkers.gradient["k"], 0.5)
assert agrees(walkers.estimates, 1.5)
assert walkers.positions.shape == (1024,)
best = mc.vmc.optimize(key, *problem, optimizer=mc.vmc.stochastic_reconfiguration(0.1))
assert abs(best.params["k"] - 0.90856) < 0.01
assert len(best.trace.variance) == best.n_iterations
diffusion = mc.vmc.dmc(key, *problem)
assert agrees(diffusion.energy, 2.338107)
assert diffusion.energies.value.shape == diffusion.time_steps.shape == diffusion.population_bias.shape

rods = mc.fluid.simulate(key, mc.fluid.hard_spheres(), [10.0], 1.0, n_particles=5, n_bins=10)
assert (float(rods.energy.value), rods.positions.shape, rods.n_sweeps) == (0, (64, 5, 1), 1000)

area = mc.integrate(key, lambda x: x @ x < 1, [(-1, 1), (-1, 1)])
assert agrees(area, np.pi)
assert (int(area.n_points), int(area.n_non_finite)) == (2**20, 0)
low, high = area.interval(0.95)
assert low < area.value < high

paths = mc.processes.random_walk(key, [10, 100], n_paths=1000)
assert agrees(paths.variance, np.array([10, 100]))

moments = mc.stats.Moments.empty().update(mc.sample.exponential(key, 1000, rate=2.0))
assert agrees(moments.merge(mc.stats.Moments.empty()).estimate(), 0.5)
assert mc.rng.lcg("minstd", seed=12345).outputs(3).tolist() == [595905495, 1558181227, 1498755989]

import jax
import jax.numpy as jnp

import jaxmc as mc

SHORT = {"n_steps": 8, "n_warmup": 4}


def gaussian(x):
    return -jnp.sum(x**2) / 2


def chains(kernel, **options):
    return lambda key: mc.mcmc.run(key, kernel(), jnp.zeros((20, 2)), **SHORT, **options)


def diagnostics(key):
    x = jax.random.normal(key, (8, 16, 2))
    return (
        mc.stats.ess(x),
        mc.stats.rhat(x),
        mc.stats.rhat(x, n_superchains=2),
        mc.stats.jackknife(jnp.square, x[0], n_batches=5),
        mc.stats.Moments.empty((2,)).update(x[0]).estimate().interval(),
    )


CALLS = {
    "random_walk": lambda key: chains(lambda: mc.mcmc.random_walk(gaussian), thin=2)(key).derive(lambda m, v: v),
    "observed samples": chains(lambda: mc.mcmc.random_walk(gaussian), thin=2, observe=jnp.square),
    "propagate": lambda key: mc.stats.propagate(jnp.divide, *mc.Estimate(jax.random.uniform(key, (2, 3)), 0.01)),
    "one_at_a_time": chains(lambda: mc.mcmc.random_walk(gaussian, proposal="normal", one_at_a_time=True), atol=0.1),
    "mala": chains(lambda: mc.mcmc.mala(gaussian)),
    "metropolis_hastings": chains(
        lambda: mc.mcmc.metropolis_hastings(
            gaussian, lambda key, x: jax.random.normal(key, x.shape), lambda y, x: gaussian(y)
        )
    ),
    "temper": lambda key: mc.mcmc.temper(key, mc.mcmc.random_walk, gaussian, [1, 2, 4], jnp.zeros((3, 2)), **SHORT),
    "fluid": lambda key: mc.fluid.simulate(key, mc.fluid.lennard_jones(), [4, 4], 1.0, n_particles=4, n_sweeps=4),
    "fluid in cells": lambda key: mc.fluid.simulate(
        key, mc.fluid.lennard_jones(), [40, 40], 1.0, n_particles=900, n_sweeps=4, start="crystal", cutoff=2.5
    ),
    "diagnostics": diagnostics,
}

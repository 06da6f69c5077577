import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc


def seed(key):
    return jax.random.bits(key, dtype=np.uint32)


def own(key):
    return mc.rng.lcg(multiplier=2**63 + 5, increment=7, modulus=2**64 - 59, seed=seed(key))


def java(key):
    return mc.rng.lcg("java", seed=seed(key))


def metropolis(key):
    return mc.mcmc.run(java(key), mc.mcmc.random_walk(lambda x: -(x**2)), jnp.zeros(4), n_steps=8, n_warmup=4)


CALLS = {
    "outputs": lambda key: java(key).skip(10**12).outputs(2000),
    "states": lambda key: own(key).skip(jnp.asarray(3)).states(3),
    "split": lambda key: java(key).split(3, length=10).state,
    "ran2": lambda key: mc.rng.ran2(seed(key), n=3),
    "schrage": lambda key: mc.rng.schrage(16807, seed(key) >> 2, 2**31 - 1),
    "in_samplers": lambda key: mc.sample.in_sphere(own(key), 2, 3),
    "in_gamma": lambda key: mc.sample.gamma(java(key), 2.0, 3),
    "in_rejection": lambda key: mc.sample.rejection_in_box(java(key), jnp.sin, (0, 1), 1, 3),
    "in_superposition": lambda key: mc.sample.superposition(java(key), [1, 2], [mc.sample.uniform] * 2, 3),
    "in_metropolis": metropolis,
}

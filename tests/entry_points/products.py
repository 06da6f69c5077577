"""Entry points whose user functions hold matrix products, too long to be written out as sums."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

N = 20
MATRIX = (0.5 ** abs(np.subtract.outer(range(N), range(N)))).astype(np.float32)
SHORT = {"n_steps": 8, "n_warmup": 4}


def turn(x):
    return jnp.asarray(MATRIX, x.dtype) @ x


def gaussian(x):
    return -x @ turn(x) / 2


def bump(x):
    """A function of one number, between 0 and 1."""
    return jnp.exp(gaussian(jnp.full(N, x / N)))


def turned_normal(key):
    return turn(mc.sample.normal(key, N))


@jax.custom_vjp
def smoothed(x):
    return -jnp.sum(jnp.convolve(x, x[:3]) ** 2)


smoothed.defvjp(lambda x: (smoothed(x), x), lambda x, change: (-change * turn(x),))


def chains(key):
    run = mc.mcmc.run(key, mc.mcmc.mala(smoothed), jnp.zeros((20, N)), observe=turn, **SHORT)
    return run, run.derive(lambda mean, variance: mean @ variance)


def kernels_alone(key):
    kernels = [
        mc.mcmc.mala(gaussian),
        mc.mcmc.metropolis_hastings(gaussian, lambda key, x: x + turned_normal(key), None),
        mc.mcmc.from_blackjax(lambda size: blackjax.mala(gaussian, size)),
    ]
    keys = jax.random.split(key, len(kernels))
    return [kernel.step(key, kernel.init(jnp.ones(N))) for key, kernel in zip(keys, kernels, strict=True)]


def samplers(key):
    keys = jax.random.split(key, 4)
    return (
        mc.sample.inverse_transform(keys[0], bump, 3),
        mc.sample.inverse_transform(keys[1], mc.sample.quantile_from_density(bump, (0, 1)), 3),
        mc.sample.rejection_in_box(keys[2], bump, (0, 1), 1, 3),
        mc.sample.superposition(keys[3], [1, 2], [turned_normal, turned_normal], 3),
    )


def slater(a, x):
    """Three fermions in space, which have enough coordinates for the forward Laplacian."""
    orbitals = jnp.tanh(x @ jnp.asarray(MATRIX[:3], x.dtype)) @ jnp.asarray(MATRIX[:, :3], x.dtype)
    return jnp.linalg.slogdet(orbitals)[1] - a * jnp.vdot(x, x)


def variational(key):
    trap = mc.vmc.Hamiltonian(lambda x: jnp.vdot(x, x) / 2)
    positions = jnp.sin(jnp.arange(32 * 9.0) ** 2).reshape(32, 3, 3)
    return mc.vmc.run(key, trap, slater, 0.5, positions, **SHORT)


def natural_gradient(key):
    optimizer = mc.vmc.stochastic_reconfiguration()
    scores = jax.random.normal(key, (8, N))
    return optimizer.update(scores[0], optimizer.init(scores[1]), log_derivatives=scores)


CALLS = {
    "chains": chains,
    "kernels_alone": kernels_alone,
    "samplers": samplers,
    "jackknife": lambda key: mc.stats.jackknife(gaussian, jax.random.normal(key, (32, N)), n_batches=4),
    "integrate": lambda key: mc.integrate(key, gaussian, [(0, 1)] * N, n=512, control=(turn, 0.0)),
    "expect": lambda key: mc.expect(key, gaussian, turned_normal, n=512, antithetic=lambda x: -turn(x)),
    "milstein": lambda key: mc.processes.sde(
        key,
        lambda t, x: -turn(x),
        lambda t, x: jnp.outer(jnp.cos(x), turn(x)),
        jnp.ones(N),
        1.0,
        n_paths=64,
        n_substeps=1,
        method="milstein",
    ),
    "ising": lambda key: mc.ising.simulate(key, N, 2.5, n_chains=16, n_sweeps=4, n_warmup=2, observe=gaussian),
    "variational": variational,
    "natural_gradient": natural_gradient,
}

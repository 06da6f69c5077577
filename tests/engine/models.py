"""Small chains with known answers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

KEY = jax.random.key(0)
STARTS = np.full(1001, 1.5, np.float32)


def well(k=1.0, **tuning):
    """The density x^2 exp(-2kx), under which `local_energy` has the mean k^2 + 3 / (2k)."""
    return mc.mcmc.random_walk(lambda x: jnp.where(x > 0, 2 * (jnp.log(x) - k * x), -jnp.inf), **tuning)


def run_well(key=KEY, k=1.0, positions=STARTS, tuning=None, **options):
    def local_energy(x):
        return 2 * k / x + x - k * k

    options = {"n_steps": 200, "n_warmup": 200, "observe": local_energy, **options}
    return mc.mcmc.run(key, well(k, **(tuning or {})), positions, **options)


def ar1(rho):
    """A user's kernel with only `init` and `step`. Its stationary law is the standard normal."""
    spread = (1 - rho**2) ** 0.5
    return mc.mcmc.Kernel(lambda x: x, lambda key, x: (rho * x + spread * jax.random.normal(key), None))

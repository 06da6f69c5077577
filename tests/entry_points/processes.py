"""One small call of each process."""

import jax
import jax.numpy as jnp

import jaxmc as mc


def _drift(t, x):
    return -x


def _noise(t, x):
    return jnp.cos(x[::-1])


def _step(key):
    return jax.random.normal(key, (2,))


def _call_price(key, spot):
    paths = mc.processes.geometric_brownian(key, spot, 1.0, drift=0.05, volatility=0.2, n_paths=64)
    return paths.mean.value


_REACTIONS = {"-> P": 20.0, "2 P -> D": 0.1, "D -> ": lambda counts: counts["D"] / (1 + counts["D"])}

CALLS = {
    "gillespie": lambda key: mc.processes.gillespie(key, _REACTIONS, {"P": 30}, [1.0, 2.0], n_paths=64, n_kept=2),
    "euler": lambda key: mc.processes.sde(key, _drift, _noise, [1.0, 1.0], 1.0, n_paths=64, n_substeps=3),
    "milstein": lambda key: mc.processes.sde(
        key, _drift, _noise, [1.0, 1.0], 1.0, n_paths=64, n_substeps=1, method="milstein"
    ),
    "geometric_brownian": lambda key: jax.value_and_grad(_call_price, argnums=1)(key, 1.0),
    "black_scholes": lambda key: mc.processes.black_scholes([90.0, 100.0], 100.0, 1.0, rate=0.05, volatility=0.2),
    "langevin": lambda key: mc.processes.langevin(key, lambda x: x @ x, [0.0, 1.0], 1.0, n_paths=64, n_substeps=4),
    "random_walk": lambda key: mc.processes.random_walk(key, [1, 5], step=_step, n_paths=64),
    "diffusion_constant": lambda key: mc.processes.diffusion_constant(key, n_steps=5, n_paths=64),
    "first_return": lambda key: mc.processes.first_return(key, [2, 6], n_paths=64),
    "portfolio": lambda key: mc.processes.portfolio(
        key, jax.random.exponential, lambda key: 0.5, [0.0, 0.4], n_investments=[1, 3], n_paths=64
    ),
}

"""A small neural network learns the ground state of the double well V = (x^2 - 1)^2."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh_tridiagonal

import jaxmc as mc

N_HIDDEN = 8


def potential(x):
    return (x**2 - 1) ** 2


def log_psi(params, x):
    # Far out there are no walkers to learn from, so the decay that the potential dictates is built in.
    action = 2**0.5 * (x**2 - 4) * jnp.sqrt(x**2 + 2) / 3
    decay = action + jnp.log(x**2 + 2)
    return jnp.tanh(params["weights"] * x + params["biases"]) @ params["outputs"] - decay


def ground_state_on_a_grid():
    x, spacing = np.linspace(-4, 4, 4001, retstep=True)
    hopping = np.full(len(x) - 1, -0.5 / spacing**2)
    return eigh_tridiagonal(potential(x) + 1 / spacing**2, hopping, select="i", select_range=(0, 0))[0][0]


def main():
    network_key, start_key, run_key = jax.random.split(jax.random.key(0), 3)
    weights, biases = jax.random.normal(network_key, (2, N_HIDDEN))
    params = {"weights": weights, "biases": biases, "outputs": jnp.zeros(N_HIDDEN)}
    positions = jax.random.normal(start_key, (256,))
    best = mc.vmc.optimize(run_key, mc.vmc.Hamiltonian(potential), log_psi, params, positions, n_final_steps=4000)
    print(f"first iteration:  {best.trace.energy[0]}")
    print(f"after {best.n_iterations} of them: {best.energy}, with variance {best.variance:.2g}")
    print(f"exact:            {ground_state_on_a_grid():.6f}")


if __name__ == "__main__":
    main()

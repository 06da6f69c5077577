"""A small antisymmetric network learns the ground states of helium and lithium to chemical accuracy.

Each electron gathers messages from the others, and the result scales its row of the Slater matrices. Swapping two
electrons of one spin only swaps their rows, so the determinant still changes sign.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

WIDTH = 12
INVERSE_RANGES = np.float32([0.4, 1.5])
N_WALKERS = 1024
N_ITERATIONS = 300
CHEMICAL_ACCURACY = 1.6e-3


def features(vectors):
    """Of their lengths. None has a slope at 0, so the molecule's exact cusps stay as they are."""
    scaled = jnp.linalg.norm(vectors, axis=-1, keepdims=True) * INVERSE_RANGES
    return 1 - 2 * (scaled / (1 + scaled)) ** 2


def dense(layer, inputs):
    return inputs @ layer["weights"] + layer["biases"]


def make_network(atom):
    psi = atom.log_psi
    n_electrons = sum(psi.spins)
    own, other = np.nonzero(~np.eye(n_electrons, dtype=bool))
    is_up = np.arange(n_electrons) < psi.spins[0]
    spin_features = np.float32([is_up[own], is_up[other]]).T - 0.5

    def log_psi(params, x):
        to_nucleus = features(x)
        pairs = jnp.concatenate([to_nucleus[own], to_nucleus[other], features(x[own] - x[other]), spin_features], 1)
        messages = jnp.tanh(dense(params["message"], pairs)).reshape(n_electrons, -1, WIDTH).sum(1)
        factors = 1 + dense(params["output"], jnp.tanh(dense(params["hidden"], messages)))
        up, down = psi.orbitals(params, x)
        scaled = up * factors[: len(up), : len(up)], down * factors[len(up) :, : len(down)]
        return psi.determinant(scaled) + psi.jastrow(params, x)

    def layer(key, n_in, n_out, size):
        return {"weights": size * jax.random.normal(key, (n_in, n_out)) / n_in**0.5, "biases": jnp.zeros(n_out)}

    keys = jax.random.split(jax.random.key(0), 3)
    layers = {
        "message": layer(keys[0], 3 * len(INVERSE_RANGES) + 2, WIDTH, 1.0),
        "hidden": layer(keys[1], WIDTH, WIDTH, 0.7),
        "output": layer(keys[2], WIDTH, psi.spins[0], 0.0),
    }
    return log_psi, atom.params | layers


def train(name):
    began = time.perf_counter()
    atom = mc.vmc.system(name, "slater-jastrow")
    log_psi, params = make_network(atom)
    positions = atom.positions(jax.random.key(1), n_chains=N_WALKERS)
    lengths = {"n_iterations": N_ITERATIONS, "n_steps": 16, "n_final_steps": 6000}
    best = mc.vmc.optimize(jax.random.key(2), atom.hamiltonian, log_psi, params, positions, progress=True, **lengths)
    excess = best.energy - atom.ground_state
    print(f"{name}: {sum(map(np.size, jax.tree.leaves(params)))} parameters, {best.n_iterations} iterations")
    print(f"  {best.trace.energy[0]} at first, then {best.energy} with variance {best.variance:.2g}")
    print(f"  {1000 * excess} millihartree above the exact energy, in {time.perf_counter() - began:.0f} s")
    return float(excess.value) + 2 * float(excess.error) < CHEMICAL_ACCURACY


if __name__ == "__main__":
    reached = [train(name) for name in sys.argv[1:] or ["helium", "lithium"]]
    sys.exit(0 if all(reached) else "The energy is not surely within chemical accuracy.")

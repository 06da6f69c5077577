"""The linear well with a million walkers, against BlackJAX and a parallel Numba loop."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import Entry, compare, note, peak_gigabytes, seconds

import jaxmc as mc

N_CHAINS = 2**20
K = 1.0
STEP_SIZE = 2.2  # Acceptance 0.5. Nobody tunes here, so that all do the same work.
WELL = mc.vmc.system("linear-well")


def ours(function, positions, n_steps):
    """Every step is measured. The walkers start in equilibrium, so no step goes to warm-up."""
    options = {"n_steps": n_steps, "n_warmup": 0, "step_size": STEP_SIZE}

    def run():
        return function(jax.random.key(0), WELL.hamiltonian, WELL.log_psi, {"k": K}, positions, **options)

    return Entry(run, len(positions) * n_steps / 1e6)


def numba_loop(positions, n_steps):
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def energies(starts, k, step_size, n_steps):
        means = np.empty(len(starts))
        for chain in numba.prange(len(starts)):
            x = starts[chain]
            total = 0.0
            density = x * x * np.exp(-2 * k * x)
            for _ in range(n_steps):
                y = x + step_size * (2 * np.random.random() - 1)
                proposed = y * y * np.exp(-2 * k * y) if y > 0 else 0.0
                if np.random.random() * density < proposed:
                    x = y
                    density = proposed
                total += 2 * k / x - k * k + x
            means[chain] = total / n_steps
        return means.mean(), means.std() / np.sqrt(len(means))

    starts = positions.astype(np.float64)
    return Entry(lambda: energies(starts, K, STEP_SIZE, n_steps), len(starts) * n_steps / 1e6, target=10)


def blackjax_vmap(positions, n_steps):
    import blackjax

    def log_density(x):
        return jnp.where(x > 0, 2 * (jnp.log(x) - K * x), -jnp.inf)

    kernel = blackjax.additive_step_random_walk(
        log_density, lambda key, x: jax.random.uniform(key, minval=-STEP_SIZE, maxval=STEP_SIZE)
    )

    @jax.jit
    def energies(key, starts):
        def step(carry, key):
            states, _ = jax.vmap(kernel.step)(jax.random.split(key, len(starts)), carry[0])
            return (states, carry[1] + 2 * K / states.position - K * K + states.position), None

        first = jax.vmap(kernel.init)(starts), jnp.zeros_like(starts)
        means = jax.lax.scan(step, first, jax.random.split(key, n_steps))[0][1] / n_steps
        return means.mean(), means.std() / len(means) ** 0.5

    return Entry(lambda: energies(jax.random.key(0), positions), len(positions) * n_steps / 1e6, target=10)


def gradient(positions, n_steps, wrap):
    def energy(k, positions):
        options = {"n_steps": n_steps, "n_warmup": 0, "step_size": STEP_SIZE}
        return mc.vmc.energy(jax.random.key(0), WELL.hamiltonian, WELL.log_psi, {"k": k}, positions, **options).value

    slope = wrap(jax.grad(energy))
    return Entry(lambda: slope(K, positions), len(positions) * n_steps / 1e6, target=1 / 1.5)


def equilibrium(n_chains):
    return np.random.default_rng(0).gamma(3, 1 / (2 * K), n_chains).astype(np.float32)


def main():
    positions = equilibrium(N_CHAINS)
    unit = "M steps/s"
    peers = {"Numba, parallel": numba_loop(positions, 50), "BlackJAX, vmap": blackjax_vmap(positions, 10)}
    rate = compare("VMC, linear well, 2^20 chains", unit, ours(mc.vmc.energy, positions, 400), peers, repeats=3)
    compare("VMC with the gradient, 2^20 chains", unit, ours(mc.vmc.run, positions, 400), {}, repeats=1)
    direct = {"a direct call": gradient(positions, 200, lambda function: function)}
    compare("grad(vmc.energy) inside jit, 2^20 chains", unit, gradient(positions, 200, jax.jit), direct, repeats=3)
    large = ours(mc.vmc.energy, equilibrium(10**7), 200)
    note(
        "VMC, time per step at 10^7 chains over 2^20",
        rate * seconds(large.run, repeats=1) / large.work,
        "x",
        at_most=1.3,
    )
    program = (
        "import jax, jaxmc as mc; well = mc.vmc.system('linear-well'); "
        f"mc.vmc.run(jax.random.key(0), well.hamiltonian, well.log_psi, well.params, jax.numpy.ones({N_CHAINS}))"
    )
    note("VMC, peak memory at 2^20 chains", peak_gigabytes(program), "GB", at_most=1)


if __name__ == "__main__":
    main()

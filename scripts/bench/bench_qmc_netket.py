"""The time to bring one network within 0.005 of a double well's ground state, against NetKet's `VMC_SR`.

Each side first trains for longer, and a grid then tells the first iteration that was good enough. So many are timed,
with the warm-up, from each of five starts. NetKet has the best of several settings. jaxmc has its default optimiser,
in two ways: `optimize`, which also warms up again and checks its result, with one measured step; and `optimize_step`
in a compiled loop, which like NetKet's driver only trains.
"""

import itertools
import os
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from harness import Entry, compare
from wells import excess_energy, layers, network, potential, train

import jaxmc as mc

WIDTHS = 20, 20
SEEDS = range(5)
MOST_ITERATIONS = 150
# Samples, learning rate, and whether to do without the Jacobian.
NETKET_SETTINGS = [*itertools.product([256], (0.02, 0.05, 0.1), (True, False)), (1024, 0.05, False), (1024, 0.1, False)]
MOMENTUM = 0.8  # As its guide advises.


def count_needed(history):
    return next((n for n, params in enumerate(history) if excess_energy("double", params) < 0.005), None)


def by_optimize():
    def needed(seed):
        best = train("double", WIDTHS, seed, n_iterations=MOST_ITERATIONS, n_final_steps=1)
        history = jax.device_get(best.trace.params)
        return count_needed(jax.tree.map(lambda leaf, n=n: leaf[n], history) for n in range(best.n_iterations))

    counts = [needed(seed) for seed in SEEDS]
    print("    optimize needs", counts)
    pairs = list(zip(SEEDS, counts, strict=True))
    return lambda: [train("double", WIDTHS, seed, n_iterations=n, n_final_steps=1).params for seed, n in pairs]


def by_own_loop():
    hamiltonian = mc.vmc.Hamiltonian(lambda x: potential("double", x))

    @jax.jit
    def loop(key, params, positions, n_iterations):
        def step(count, carry):
            return mc.vmc.optimize_step(jax.random.fold_in(key, count), hamiltonian, network, *carry)[:2]

        return jax.lax.fori_loop(1, n_iterations, step, step(0, (params, positions)))[0]

    def trained(seed, n_iterations):
        positions = np.random.default_rng(seed).normal(size=(256, 1))
        return loop(jax.random.key(seed), layers(WIDTHS, seed), positions, n_iterations)

    counts = [1 + count_needed(trained(seed, n + 1) for n in range(MOST_ITERATIONS)) for seed in SEEDS]
    print("    optimize_step needs", counts)
    return lambda: list(map(trained, SEEDS, counts))


def netket_drivers():
    os.environ["NETKET_ENABLE_X64"] = "0"  # Single precision, like ours.
    import netket as nk
    import optax

    space = nk.experimental.hilbert.Particle(N=1, geometry=nk.experimental.geometry.FreeSpace(d=1))
    well = nk.operator.PotentialEnergy(space, lambda x: potential("double", x))
    hamiltonian = nk.operator.KineticEnergy(space, mass=1.0) + well
    sampler = nk.sampler.MetropolisGaussian(space, sigma=1.0, n_chains=256, sweep_size=8)
    optimizers = {rate: optax.sgd(rate) for _, rate, _ in NETKET_SETTINGS}

    def apply(variables, x):
        return network(variables["params"]["layers"], x)

    def make_driver(seed, n_samples, rate, on_the_fly):
        variables = {"params": {"layers": jax.tree.map(jnp.asarray, layers(WIDTHS, seed))}}
        options = {"n_samples": n_samples, "n_discard_per_chain": 0, "sampler_seed": seed}
        state = nk.vqs.MCState(sampler, apply_fun=apply, variables=variables, **options)
        state.sample(chain_length=25)
        settings = {"diag_shift": 1e-3, "momentum": MOMENTUM, "mode": "real", "on_the_fly": on_the_fly}
        return nk.driver.VMC_SR(hamiltonian, optimizers[rate], variational_state=state, **settings)

    return make_driver


def advance(driver, n_iterations):
    driver.run(n_iterations, show_progress=False)
    return driver.state.parameters["layers"]


def netket():
    make_driver = netket_drivers()

    def needed(driver):
        n_before = count_needed(advance(driver, 1) for _ in range(MOST_ITERATIONS))
        return None if n_before is None else n_before + 1

    tried = []
    for settings in NETKET_SETTINGS:
        counts = [needed(make_driver(seed, *settings)) for seed in SEEDS]
        print("    NetKet with", settings, "needs", counts, flush=True)
        # A start that never gets there is charged only the iterations that were tried.
        pairs = [(seed, count or MOST_ITERATIONS) for seed, count in zip(SEEDS, counts, strict=True)]

        def run(pairs=pairs, settings=settings):
            return [advance(make_driver(seed, *settings), count) for seed, count in pairs]

        began = time.perf_counter()
        jax.block_until_ready(run())
        tried.append((None in counts, time.perf_counter() - began, run))
        print(f"        in {tried[-1][1]:.2f} s")
    return min(tried, key=lambda each: each[:2])[2]


def main():
    warnings.simplefilter("ignore")
    if jax.__version__.startswith("0.10."):
        # There one of XLA's library fusions miscompiles NetKet's kinetic energy. Both sides run without them.
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_experimental_ynn_fusion_type="
    peers = {"NetKet, VMC_SR": Entry(netket(), len(SEEDS), 3)}
    job = "A network of 481 parameters to 0.005 of the ground state"
    runs = {"optimize": by_optimize(), "a jitted loop of optimize_step": by_own_loop()}
    jax.clear_caches()  # Counting the iterations has compiled them, which would hide that time.
    for way, run in runs.items():
        compare(f"{job}, by {way}", "runs/s", Entry(run, len(SEEDS)), peers)


if __name__ == "__main__":
    main()

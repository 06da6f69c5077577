"""Reaction networks against rebop, Euler paths against plain JAX, and memory."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

# The two models of rebop's own benchmarks: reactions, starting counts, end time, and intervals between outputs.
MODELS = {
    "SIR": ({"S + I -> 2 I": 1e-4, "I -> R": 0.01}, {"S": 999, "I": 1}, 250.0, 250),
    "dimerisation": (
        {"G -> G + M": 25.0, "M -> M + P": 1000.0, "2 P -> D": 0.002, "M -> ": 0.1, "P -> ": 1.0},
        {"G": 1},
        1.0,
        1,
    ),
}
# rebop's propensity for 2 P is c P (P - 1), without the half.
REBOP = {
    "SIR": [(1e-4, ["S", "I"], ["I", "I"]), (0.01, ["I"], ["R"])],
    "dimerisation": [
        (25.0, ["G"], ["G", "M"]),
        (1000.0, ["M"], ["M", "P"]),
        (0.001, ["P", "P"], ["D"]),
        (0.1, ["M"], []),
        (1.0, ["P"], []),
    ],
}
WATCHED = {"SIR": "R", "dimerisation": "D"}


def rebop_paths(name, n_paths, bare, seed):
    """The last count of one species on each path. `bare` skips the xarray dataset that `run` builds for each."""
    import rebop

    _, initial, end, n_intervals = MODELS[name]
    system, rng = rebop.Gillespie(), np.random.default_rng(seed)
    for reaction in REBOP[name]:
        system.add_reaction(*reaction)
    if not bare:
        return [system.run(initial, end, n_intervals, rng=rng)[WATCHED[name]].data[-1] for _ in range(n_paths)]
    system.gillespie.set_init(initial)
    seeds = rng.integers(2**63, size=n_paths).tolist()
    return [system.gillespie.run(end, n_intervals, params={}, seed=seed)[1][WATCHED[name]][-1] for seed in seeds]


def compare_network(name, pool, n_cores):
    import jax
    from harness import Entry, compare

    import jaxmc as mc

    reactions, initial, end, n_intervals = MODELS[name]
    times, n_paths, n_each = np.linspace(0, end, n_intervals + 1), 2**14, {False: 400, True: 1000}

    def ours():
        return mc.processes.gillespie(jax.random.key(0), reactions, initial, times, n_paths=n_paths)

    def theirs(bare):
        return np.concatenate(list(pool.map(functools.partial(rebop_paths, name, n_each[bare], bare), range(n_cores))))

    peers = {
        "rebop, a process a core": Entry(lambda: theirs(False), n_cores * n_each[False], target=5),
        "rebop's Rust core without xarray, a process a core": Entry(lambda: theirs(True), n_cores * n_each[True]),
    }
    compare(f"Gillespie, {name}", "paths/s", Entry(ours, n_paths), peers, repeats=3)
    counts, mean = theirs(True), ours().mean[WATCHED[name]][-1]
    assert abs(counts.mean() - mean.value) < 5 * counts.std() / len(counts) ** 0.5, "the two simulate different models"


def compare_euler():
    import jax
    import jax.numpy as jnp
    from harness import Entry, compare, note, seconds

    import jaxmc as mc

    n_paths, n_steps, key = 2**16, 1000, jax.random.key(0)

    def drift(t, x):
        return 0.05 * x

    def noise(t, x):
        return 0.2 * x

    def ours(n_paths=n_paths):
        return mc.processes.sde(key, drift, noise, 1.0, 1.0, n_paths=n_paths, n_substeps=n_steps)

    def move(x, normal):
        return x + drift(0.0, x) / n_steps + noise(0.0, x) * n_steps**-0.5 * normal, None

    @jax.jit
    def plain(key):
        def path(key):
            return jax.lax.scan(move, 1.0, jax.random.normal(key, (n_steps,)))[0]

        return jax.vmap(path)(jax.random.split(key, n_paths // 4)).mean()

    @jax.jit
    def batched(key):
        def step(x, key):
            return move(x, jax.random.normal(key, x.shape))

        return jax.lax.scan(step, jnp.ones(n_paths), jax.random.split(key, n_steps))[0].mean()

    peers = {
        "vmap of scan over jax.random.normal": Entry(lambda: plain(key), n_paths // 4 * n_steps, target=2),
        "scan with one jax.random.normal for all paths": Entry(lambda: batched(key), n_paths * n_steps),
    }
    compare("Euler-Maruyama, 1,000 steps", "steps/s", Entry(ours, n_paths * n_steps), peers, repeats=3)
    growth = seconds(lambda: ours(10 * n_paths), repeats=1) / seconds(ours)
    note("Euler-Maruyama, time for ten times the paths", growth, "x", at_most=12)


def note_statistics():
    """With one exact step to each of many times, the sums over paths are most of the work."""
    import jax
    from harness import note, seconds

    import jaxmc as mc

    times = np.linspace(0.01, 1, 100)

    def prices():
        return mc.processes.geometric_brownian(jax.random.key(0), 1.0, times, drift=0.05, volatility=0.2, n_paths=2**17)

    note("Geometric Brownian motion, 100 times, 131,072 paths", seconds(prices), "s")


def note_memory():
    from harness import note, peak_gigabytes

    def peak(n_paths, n_steps):
        call = f"sde(jax.random.key(0), f, f, 1.0, 0.1, n_paths={n_paths}, n_substeps={n_steps})"
        return peak_gigabytes(f"import jax, jaxmc\nf = lambda t, x: x\njax.block_until_ready(jaxmc.processes.{call})")

    small = peak(10**4, 10)
    note("Euler-Maruyama, peak memory for 1,000 times the paths", peak(10**7, 10) / small, "x", at_most=1.2)
    note("Euler-Maruyama, peak memory for 1,000 times the steps", peak(10**4, 10**4) / small, "x", at_most=1.2)


def main():
    from jaxmc._core.threads import count_cores

    # Spawned workers import this file, which is why JAX is imported inside the functions.
    with ProcessPoolExecutor(count_cores(), multiprocessing.get_context("spawn")) as pool:
        for name in MODELS:
            compare_network(name, pool, count_cores())
    compare_euler()
    note_statistics()
    note_memory()


if __name__ == "__main__":
    main()

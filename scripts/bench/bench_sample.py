"""Direct samplers against NumPy, SciPy and `jax.random`, and classic generators against a compiled loop.

Every entry allocates and fills a new array, in float32 where the peer offers it.
"""

import functools

import jax
import numpy as np
from harness import Entry, compare, note, seconds

import jaxmc as mc

N = 2**25
N_CATEGORIES = 10**5
N_OUTPUTS = 10**8
N_UNDER_JIT = 2**18
KEY = jax.random.key(0)


def entry(run, n, target=None):
    return Entry(run, n / 1e6, target)


def numpy_on_all_cores(method):
    """As NumPy's guide to multithreaded generation advises: a spawned generator for each slice."""
    from jaxmc._core.threads import count_cores, in_threads

    generators = np.random.default_rng(0).spawn(count_cores())

    def run():
        out = np.empty(N, np.float32)
        jobs = list(zip(generators, np.array_split(out, len(generators)), strict=True))
        in_threads(lambda job: getattr(job[0], method)(out=job[1], dtype=np.float32), jobs)
        return out

    return run


def continuous(name):
    method = f"standard_{name}"
    from_numpy = functools.partial(getattr(np.random.default_rng(0), method), N, dtype=np.float32)
    peers = {
        "NumPy": entry(from_numpy, N, 2.5),
        "jax.random": entry(lambda: getattr(jax.random, name)(KEY, (N,)), N, 2.5),
        "NumPy, a thread a core": entry(numpy_on_all_cores(method), N),
    }
    compare(f"{name} values", "M/s", entry(lambda: getattr(mc.sample, name)(KEY, N), N), peers)


def inside_jit():
    n = 2**20
    keys = jax.random.split(KEY, n)
    ours, theirs = (jax.jit(jax.vmap(sampler)) for sampler in (mc.sample.normal, jax.random.normal))
    peers = {"jax.random": entry(lambda: theirs(keys), n)}
    compare("one normal a key, under vmap", "M/s", entry(lambda: ours(keys), n), peers)
    race_under_jit("gamma values, under jit", "gamma", 2.5, peers=("jax.random", "NumPy"), target=None)
    race_under_jit("poisson values, under jit", "poisson", 100.0, peers=("jax.random", "NumPy"))
    fractions = np.random.default_rng(0).random(N_UNDER_JIT)
    rates = {
        "of 0.1": 0.1,
        "of 3": 3.0,
        "of 12": 12.0,
        "each, to 10": 10 * fractions,
        "each, to 1,000": 1000 * fractions,
    }
    for which, rate in rates.items():
        race_under_jit(f"poisson values, a rate {which}", "poisson", rate)
    race_under_jit("binomial values, 10 trials", "binomial", 10, 0.3, target=None)
    race_under_jit("binomial values, 1,000 trials", "binomial", 1000, 0.3, target=None)


@functools.cache
def under_jit(module, name):
    return jax.jit(functools.partial(getattr(module, name), shape=(N_UNDER_JIT,)))


def race_under_jit(job, name, *parameters, peers=("NumPy",), target=1):
    n = N_UNDER_JIT
    placed = jax.device_put(parameters)
    entries = {
        "jax.random": entry(lambda: under_jit(jax.random, name)(KEY, *placed), n),
        "NumPy": entry(functools.partial(getattr(np.random.default_rng(0), name), *parameters, size=n), n, target),
    }
    ours = entry(lambda: under_jit(mc.sample, name)(KEY, *placed), n)
    compare(job, "M/s", ours, {peer: entries[peer] for peer in peers})


def alias():
    from scipy.stats.sampling import DiscreteAliasUrn

    n, weights = N // 2, np.random.default_rng(0).random(10 * N_CATEGORIES)
    table = mc.sample.alias_table(weights[:N_CATEGORIES])
    urn = DiscreteAliasUrn(weights[:N_CATEGORIES], random_state=np.random.default_rng(0))
    peers = {"SciPy DiscreteAliasUrn": entry(lambda: urn.rvs(n), n, 4)}
    compare("alias draws, 1e5 categories", "M/s", entry(lambda: mc.sample.categorical(KEY, table, n), n), peers)
    small, large = (seconds(functools.partial(mc.sample.alias_table, w)) for w in (weights[:N_CATEGORIES], weights))
    note("building an alias table of 1e6 categories", large, "s")
    note("building an alias table: cost at ten times the size", large / small, "x")


def classic():
    import numba

    @numba.njit
    def glibc(out, state):
        for i in range(len(out)):
            state = (state * 1103515245 + 12345) & 0x7FFFFFFF
            out[i] = state
        return out

    @numba.njit
    def java(out, state):
        for i in range(len(out)):
            state = (state * 0x5DEECE66D + 11) & 0xFFFFFFFFFFFF
            out[i] = state >> 16
        return out

    def race(name, loop):
        generator = mc.rng.lcg(name, seed=12345)

        def sequential():
            return loop(np.empty(N_OUTPUTS, np.int32), int(generator.state))

        ours = entry(lambda: generator.outputs(N_OUTPUTS), N_OUTPUTS)
        compare(f"1e8 {name} outputs", "M/s", ours, {"Numba loop": entry(sequential, N_OUTPUTS, 1)})
        assert np.array_equal(generator.outputs(N_OUTPUTS), sequential())

    race("glibc", glibc)
    race("java", java)


def main():
    continuous("normal")
    continuous("exponential")
    alias()
    classic()
    inside_jit()


if __name__ == "__main__":
    main()

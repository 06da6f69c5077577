"""How the cost of many particles grows, and the ways to a Laplacian against one another."""

import itertools

import jax
import jax.numpy as jnp
from bench_qmc_bosons import PARAMS, log_psi, ours
from harness import Entry, compare, note, seconds

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc.vmc import laplacian
from jaxmc.vmc.few_body import few_body

N_WALKERS = 1024


def laplacians(way, n_particles):
    walkers = jax.random.normal(jax.random.key(0), (n_particles, 3, N_WALKERS))
    program = jax.jit(each_walker(lambda x: way(lambda x: log_psi(PARAMS, x), x, jnp.ones_like(x))))
    return Entry(lambda: [program(walkers) for _ in range(4)], 4 * N_WALKERS / 1e6)


def main():
    ways = {"few-body Laplacian": few_body, "folx": laplacian.forward, "plain Laplacian": laplacian.plain}
    for n, used in (2, "plain Laplacian"), (10, "few-body Laplacian"):
        entries = {name: laplacians(way, n) for name, way in ways.items()}
        compare(f"Laplacian of {n} bosons", "M/s", entries.pop(used), entries)
    costs = []
    for n in 2, 3, 4, 5, 7, 10, 20:
        n_steps = 8000 // n
        costs.append(seconds(ours(n, N_WALKERS, n_steps, 200), repeats=3) / N_WALKERS / (n_steps + 200) * 1e9)
        note(f"VMC, {n} bosons, one Langevin step of one chain", costs[-1], "ns")
    steepest = max(fewer / more for fewer, more in itertools.pairwise(costs))
    note("VMC, the cost of some bosons over that of the next number, at worst", steepest, "x", at_most=1)


if __name__ == "__main__":
    main()

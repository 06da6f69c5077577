"""How the cost of many particles grows, and the forward Laplacian against the plain one."""

import jax
import jax.numpy as jnp
from bench_qmc_bosons import PARAMS, log_psi, ours
from harness import Entry, compare, note, seconds

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc.vmc import laplacian

N_WALKERS = 1024


def laplacians(way, n_particles):
    walkers = jax.random.normal(jax.random.key(0), (n_particles, 3, N_WALKERS))
    program = jax.jit(each_walker(lambda x: way(lambda x: log_psi(PARAMS, x), x, jnp.ones_like(x))))
    return Entry(lambda: [program(walkers) for _ in range(4)], 4 * N_WALKERS / 1e6)


def main():
    for n in 2, 10:
        forward, plain = (laplacians(way, n) for way in (laplacian.forward, laplacian.plain))
        used, peers = (forward, {"plain Laplacian": plain}) if n > 2 else (plain, {"folx": forward})
        compare(f"Laplacian of {n} bosons", "M/s", used, peers)
    for n in 2, 5, 10, 20:
        n_steps = 8000 // n
        time = seconds(ours(n, N_WALKERS, n_steps, 200), repeats=1)
        note(f"VMC, {n} bosons, one Langevin step of one chain", time / N_WALKERS / (n_steps + 200) * 1e9, "ns")


if __name__ == "__main__":
    main()

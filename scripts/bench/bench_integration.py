"""Integration in six dimensions against blocked NumPy, SciPy's qmc_quad, vegas and torchquad."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from harness import Entry, compare, note, peak_gigabytes, seconds

import jaxmc as mc

D = 6
BOUNDS = [(0, 1)] * D
KEY = jax.random.key(0)
SLOPES = np.linspace(0.5, 2.5, D, dtype=np.float32)


# Each takes NumPy or JAX, and points whose first axis runs over the coordinates.
def gaussian(xp, x):
    return xp.exp(-9 * xp.sum((x - 0.5) ** 2, axis=0))


def oscillatory(xp, x):
    return xp.cos(1 + SLOPES @ x)


def product_peak(xp, x):
    return 1 / xp.prod(0.04 + (x - 0.4) ** 2, axis=0)


INTEGRANDS = {"6-D Gaussian": gaussian, "Genz oscillatory": oscillatory, "Genz product peak": product_peak}


def ours(f, n, method):
    return lambda: mc.integrate(KEY, lambda x: f(jnp, x), BOUNDS, n=n, method=method)


def blocked_numpy(f, n, n_threads, dtype, block=16_384):
    """Cache-sized blocks, with the sums that an error bar needs."""

    def work(generator):
        points, sums = np.empty((D, block), dtype), np.zeros(2)
        for _ in range(n // n_threads // block):
            values = f(np, generator.random(dtype=dtype, out=points))
            sums += values.sum(), np.square(values).sum()
        return sums

    def run():
        with ThreadPoolExecutor(n_threads) as pool:
            return sum(pool.map(work, np.random.default_rng(0).spawn(n_threads))) / n

    return Entry(run, n / 1e6, target=5)


def torchquad_on_jax(f, n):
    """Its compiled plain Monte Carlo, which gives no error bar. Its VEGAS does not run on JAX."""
    import torchquad

    integrate = torchquad.MonteCarlo().get_jit_compiled_integrate(D, N=n, backend="jax", seed=0)
    integrand, domain = jax.jit(lambda x: f(jnp, x.T)), jnp.array(BOUNDS, np.float32)
    return Entry(lambda: integrate(integrand, domain), n / 1e6)


def qmc_quad(f, n):
    import scipy.integrate
    import scipy.stats

    def run():
        sequence = scipy.stats.qmc.Sobol(D, rng=0)
        ends = np.zeros(D), np.ones(D)
        return scipy.integrate.qmc_quad(lambda x: f(np, x), *ends, n_estimates=32, n_points=n // 32, qrng=sequence)

    return Entry(run, n / 1e6, target=10)


def run_vegas(f, n):
    """As its tutorial advises: a batch integrand, and training iterations whose results are dropped.

    It runs in one process, because `nproc=2` is slower on integrands as cheap as these.
    """
    import vegas

    integrand, integrator = vegas.rbatchintegrand(lambda x: f(np, x)), vegas.Integrator(BOUNDS)
    integrator(integrand, nitn=10, neval=n // 40)
    return integrator(integrand, nitn=5, neval=3 * n // 20)


def race_vegas(name, f, n=2**21):
    """Give the package `n` points, and jaxmc a number, found by trial, with which its error is no larger."""
    error, enough, start = run_vegas(f, n).sdev, n // 4, time.perf_counter()
    excess = float(ours(f, enough, "vegas")().error) / error
    note(f"VEGAS, first call with compilation, {name}", time.perf_counter() - start, "s")
    while excess > 1:
        enough = int(enough * max(excess**1.6, 1.2))
        excess = float(ours(f, enough, "vegas")().error) / error
    peer = Entry(lambda: run_vegas(f, n), 1, target=5)
    job = f"VEGAS to an error of {error:.1g}, {name}"
    compare(job, "runs/s", Entry(ours(f, enough, "vegas"), 1), {"vegas": peer}, repeats=3)


def main():
    n_cores = len(os.sched_getaffinity(0))
    for name, f in INTEGRANDS.items():
        peers = {
            "blocked NumPy": blocked_numpy(f, 2**22, 1, np.float64),
            "blocked NumPy, float32 on all cores": blocked_numpy(f, 2**23, n_cores, np.float32),
            "torchquad on JAX": torchquad_on_jax(f, 2**21),
        }
        compare(
            f"Plain integration, {name}", "M points/s", Entry(ours(f, 2**26, "plain"), 2**26 / 1e6), peers, repeats=3
        )
        peers = {"scipy.integrate.qmc_quad": qmc_quad(f, 2**21)}
        compare(
            f"Sobol integration, {name}", "M points/s", Entry(ours(f, 2**26, "sobol"), 2**26 / 1e6), peers, repeats=3
        )
        race_vegas(name, f)
    small, large = (seconds(ours(gaussian, n, "plain"), repeats=1) for n in (2**24, 10 * 2**24))
    note("Plain integration, time at ten times the points", large / small, "x")
    program = "import jax, jaxmc as mc; mc.integrate(jax.random.key(0), lambda x: 100 + x[0], [(0, 1)], n=10**10)"
    note("Integration of 10^10 points, peak memory", peak_gigabytes(program), "GB", at_most=1)


if __name__ == "__main__":
    main()

"""Cluster updates at T_c: independent samples of |M| a second, warm-up left out; and Swendsen-Wang's plain rate."""

import functools
import time

import bench_ising
import jax
import numpy as np
from bench_ising import T_C, UNIT, run_mcising
from harness import Entry, compare, seconds

import jaxmc as mc
from jaxmc.engine.runtime.workers import count_cores

SIDE = 128


def ours() -> Entry:
    simulate = functools.partial(mc.ising.simulate, shape=(SIDE, SIDE), temperature=T_C, update="wolff", n_chains=128)
    settled = simulate(jax.random.key(0), n_warmup=100, n_sweeps=60).state
    run = functools.partial(simulate, jax.random.key(1), start=settled, n_warmup=0, n_sweeps=200, thin=1)
    return Entry(run, lambda result: mc.stats.ess(abs(result.samples["magnetization"])))


def mcising_entry(algorithm: str, n_warmup: int, n_sweeps: int) -> Entry:
    """It starts every run from random spins, so the time of its warm-up is measured apart and given back."""
    simulate = functools.partial(run_mcising, SIDE, T_C, algorithm=algorithm, n_warmup=n_warmup, every=1)
    warming = seconds(lambda: simulate(n_sweeps=1), repeats=1)

    def run():
        began = time.perf_counter()
        series = list(simulate(n_sweeps=n_sweeps).magnetization.values())
        return np.abs(series), time.perf_counter() - began

    return Entry(run, lambda result: mc.stats.ess(result[0]) * result[1] / (result[1] - warming), 1)


def peapods_entry(mode: str, n_sweeps: int) -> Entry:
    """It keeps no series, so this uses its own autocorrelation time, which is that of M² and 1/2 for white noise."""
    import peapods

    lattices = peapods.Ising((SIDE, SIDE), temperatures=np.array([T_C]), n_replicas=count_cores())
    lattices.sample(100, cluster_update_interval=1, cluster_mode="sw")
    options = {"cluster_update_interval": 1, "cluster_mode": mode, "autocorrelation_max_lag": 50, "warmup_ratio": 0.0}
    run = functools.partial(lattices.sample, n_sweeps, **options)
    return Entry(run, lambda result: count_cores() * n_sweeps / (2 * result["mags2_tau"][0]), 1)


def main() -> None:
    peers = {
        "mcising, Wolff": mcising_entry("wolff", 10_000, 4000),
        "mcising, Swendsen-Wang": mcising_entry("swendsen_wang", 100, 1500),
        "peapods, Wolff": peapods_entry("wolff", 1500),
        "peapods, Swendsen-Wang": peapods_entry("sw", 1000),
    }
    compare("Ising, Wolff on 128x128 at T_c", "independent samples of |M|/s", ours(), peers, repeats=3)
    for side, n_chains, n_sweeps in [(64, 64, 160), (512, 16, 32)]:
        shape = (side, side)
        peer = bench_ising.mcising_entry(shape, T_C, 1, n_updates=2e7, algorithm="swendsen_wang", every=1)
        clusters = bench_ising.ours(shape, T_C, n_chains, n_sweeps, update="swendsen-wang", measure_every=1)
        compare(f"Ising, Swendsen-Wang on {side}x{side} at T_c", UNIT, clusters, {"mcising": peer}, repeats=3)


if __name__ == "__main__":
    main()

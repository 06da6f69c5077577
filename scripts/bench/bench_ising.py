"""Ensembles of square Ising lattices at T_c, against mcising, peapods and textbook JAX."""

import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from harness import Entry, compare

import jaxmc as mc
from jaxmc.engine.runtime.workers import count_cores

T_C = mc.ising.exact.CRITICAL_TEMPERATURE
EVERY = 10
UNIT = "updates/ns"


def simulate(key, system, temperature, n_chains, n_sweeps, **options):
    # A run this short is flagged, and rightly; only its speed matters here.
    with warnings.catch_warnings(action="ignore", category=mc.stats.DoubtfulResultWarning):
        lengths = {"n_chains": n_chains, "n_sweeps": n_sweeps, "n_warmup": 0, "measure_every": EVERY}
        return mc.ising.simulate(key, system, temperature, **lengths | options)


def ours(system, temperature, n_chains, n_sweeps, *, per_update=1, target=None, **options) -> Entry:
    """`per_update` is the work that one update counts for."""
    run = functools.partial(simulate, jax.random.key(0), system, temperature, n_chains, n_sweeps, **options)
    return Entry(run, lambda result: per_update * result.state.size * n_sweeps / 1e9, target)


def run_mcising(side, temperature, *, kind="square", algorithm="metropolis", n_sweeps, n_warmup=0, every=EVERY):
    """One lattice a core: its independent mode is parallel over temperatures, which must differ."""
    import mcising

    config = mcising.SimulationConfig(
        lattice=mcising.LatticeConfig(lattice_type=mcising.LatticeType(kind), size=side),
        algorithm=mcising.Algorithm(algorithm),
        temperatures=tuple(temperature + 1e-9 * core for core in range(count_cores())),
        n_sweeps=n_sweeps,
        n_thermalization=n_warmup,
        measurement_interval=every,
        store_configs=False,
        mode=mcising.ExecutionMode.INDEPENDENT,
    )
    return mcising.Simulation(config).run(show_progress=False)


def mcising_entry(shape, temperature, target, kind="square", *, n_updates=5e7, **options) -> Entry:
    n_sweeps = _sweeps_for(n_updates, shape)
    run = functools.partial(run_mcising, shape[0], temperature, kind=kind, n_sweeps=n_sweeps, **options)
    return Entry(run, count_cores() * math.prod(shape) * n_sweeps / 1e9, target)


def peapods_entry(shape, temperature, target=None, *, n_disorder=1, **model) -> Entry:
    """It always measures after every sweep. Its cores share the replicas, or else the disorder samples."""
    import peapods

    n_replicas = 2 if n_disorder > 1 else 4 * count_cores()
    ladder = np.atleast_1d(temperature)
    lattices = peapods.Ising(shape, temperatures=ladder, n_replicas=n_replicas, n_disorder=n_disorder, **model)
    all_spins = n_replicas, n_disorder, len(ladder), *shape
    n_sweeps = _sweeps_for(4e7, all_spins)
    swapping = {"pt_interval": 1} if len(ladder) > 1 else {}
    run = functools.partial(lattices.sample, n_sweeps, warmup_ratio=0.0, sequential=n_disorder > 1, **swapping)
    return Entry(run, math.prod(all_spins) * n_sweeps / 1e9, target)


def textbook_entry(side, n_chains) -> Entry:
    """A checkerboard of masks and rolls, one spin an element."""
    black = np.indices((side, side)).sum(0) % 2 == 0

    def half_sweep(spins, item):
        key, colour = item
        pull = sum(jnp.roll(spins, way, axis) for way in (1, -1) for axis in (1, 2))
        flips = (jax.random.uniform(key, spins.shape) < jnp.exp(-2 * spins * pull / T_C)) & (black ^ colour)
        return jnp.where(flips, -spins, spins), None

    @jax.jit
    def run(spins):
        halves = jax.random.split(jax.random.key(0), 2 * EVERY), jnp.arange(2 * EVERY) % 2 == 0
        return jax.lax.scan(half_sweep, spins, halves)[0].mean()

    spins = jnp.ones((n_chains, side, side))
    return Entry(lambda: run(spins), spins.size * EVERY / 1e9)


def _sweeps_for(n_updates, shape) -> int:
    return EVERY * math.ceil(n_updates / math.prod(shape) / EVERY)


def main() -> None:
    for side, n_chains, n_sweeps in [(32, 2048, 8000), (48, 1024, 6000), (256, 256, 1200)]:
        shape = (side, side)
        for every, how_often in (EVERY, f"every {EVERY} sweeps"), (1, "every sweep"):
            peers = {"mcising": mcising_entry(shape, T_C, 80, every=every)}
            if (side, every) == (32, EVERY):
                peers |= {"peapods": peapods_entry(shape, T_C), "textbook JAX": textbook_entry(side, 2**21 // side**2)}
            job = f"Ising, {n_chains:,} lattices of {side}x{side}, measured {how_often}"
            compare(job, UNIT, ours(shape, T_C, n_chains, n_sweeps, measure_every=every), peers, repeats=3)


if __name__ == "__main__":
    main()

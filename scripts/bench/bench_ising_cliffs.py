"""What it costs to leave the periodic 32x32 lattice: other lattices, very many small ones, and the caller's `jit`."""

import functools
import warnings

import jax
import numpy as np
from bench_ising import T_C, ours, simulate
from harness import Entry, note, seconds, slowdowns

import jaxmc as mc
from jaxmc.ising import Graph, Lattice

SHAPE = (32, 32)


def other_lattices() -> None:
    """Each is measured after every sweep, and its work is counted in bonds."""
    square = Lattice(SHAPE)
    is_kept = np.random.default_rng(0).random(len(square.bonds)) < 0.8
    systems = {
        "open boundaries": Lattice(SHAPE, boundary="open"),
        "odd sides, 33x33": Lattice((33, 33)),
        "second neighbours": Lattice(SHAPE, second_coupling=-0.3),
        "a fifth of the bonds removed": Graph(square.bonds[is_kept], n_sites=square.n_sites),
    }

    def per_bond(system) -> Entry:
        return ours(system, T_C, 2048, 2000, measure_every=1, per_update=len(system.bonds) / system.n_sites, target=3)

    others = {f"Ising, {name}: time for a bond over that on 32x32": per_bond(each) for name, each in systems.items()}
    slowdowns(per_bond(square), others)


def many_small_lattices() -> None:
    """At the default lengths, which makes one run long enough to time."""

    def seconds_an_update(shape, n_chains, repeats):
        run = functools.partial(mc.ising.simulate, jax.random.key(0), shape, T_C, n_chains=n_chains)
        with warnings.catch_warnings(action="ignore", category=mc.stats.DoubtfulResultWarning):
            return seconds(run, repeats=repeats, first=lambda: run(n_warmup=2, n_sweeps=2)) / n_chains / np.prod(shape)

    ratio = seconds_an_update((8, 8), 2**20, 1) / seconds_an_update(SHAPE, 2048, 3)
    note("Ising, 2^20 lattices of 8x8 at default settings: time of an update over that on 32x32", ratio, "x", at_most=2)


def inside_jit() -> None:
    def energy(key):
        return simulate(key, SHAPE, T_C, 2048, 4000).estimates["energy"]

    def entry(function, target=None) -> Entry:
        return Entry(functools.partial(function, jax.random.key(0)), 1, target)

    others = {"Ising inside the caller's jit: time over that of a direct call": entry(jax.jit(energy), 1.5)}
    if jax.default_backend() == "cpu":
        wide = jax.jit(energy, compiler_options={"xla_cpu_prefer_vector_width": 512})
        others["the same, if that jit asks for 512-bit vectors"] = entry(wide)
    slowdowns(entry(energy), others)


def main() -> None:
    other_lattices()
    many_small_lattices()
    inside_jit()


if __name__ == "__main__":
    main()

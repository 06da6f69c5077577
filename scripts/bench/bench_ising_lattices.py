"""Metropolis on the cubic and triangular lattices at their T_c, and on three-dimensional spin glasses."""

import math

import numpy as np
from bench_ising import UNIT, mcising_entry, ours, peapods_entry
from harness import compare

import jaxmc as mc


def main() -> None:
    for name, lattice, temperature in [
        ("cubic", mc.ising.Lattice((16, 16, 16)), 4.5115),
        ("triangular", mc.ising.Lattice((32, 32), "triangular"), 4 / math.log(3)),
    ]:
        peers = {"mcising": mcising_entry(lattice.shape, temperature, 10, name)}
        job = f"Ising, 1,024 {name} lattices of {'x'.join(map(str, lattice.shape))}"
        compare(job, UNIT, ours(lattice, temperature, 1024, 4_000_000 // lattice.n_sites), peers, repeats=3)
    shape = (8, 8, 8)
    for name, disorder, temperature, n_chains, n_sweeps, target in [
        ("bimodal glasses of 8x8x8", "bimodal", 1.1, 1024, 3000, 10),
        ("Gaussian glasses of 8x8x8", "gaussian", 1.1, 256, 2000, 15),
        ("bimodal glasses of 8x8x8, tempered over 16 rungs", "bimodal", np.linspace(1, 2, 16), 256, 1000, 15),
    ]:
        peers = {"peapods": peapods_entry(shape, temperature, target, n_disorder=16, couplings=disorder)}
        options = {"disorder": disorder, "tempering": np.ndim(temperature) > 0, "start": "hot", "measure_every": 1}
        glass = ours(shape, temperature, n_chains, n_sweeps, **options)
        compare(f"Ising, {n_chains:,} {name}, two replicas, measured every sweep", UNIT, glass, peers, repeats=3)


if __name__ == "__main__":
    main()

"""Metropolis on the cubic and triangular lattices at their T_c, and on a three-dimensional spin glass."""

import math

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
    shape, temperature = (8, 8, 8), 1.1
    peers = {"peapods": peapods_entry(shape, temperature, 10, n_disorder=16, couplings="bimodal")}
    glass = ours(shape, temperature, 1024, 3000, disorder="bimodal", start="hot")
    compare("Ising, 1,024 bimodal glasses of 8x8x8 with two replicas", UNIT, glass, peers, repeats=3)


if __name__ == "__main__":
    main()

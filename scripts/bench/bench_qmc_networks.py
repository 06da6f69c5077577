"""How dependably the default optimiser trains networks, and the memory that a large one takes."""

import warnings
from pathlib import Path

import jax
import numpy as np
from harness import note, peak_gigabytes
from wells import WELLS, excess_energy, layers, train

N_STARTS = 20
LARGE = f"""
import sys, time, warnings
sys.path.insert(0, {str(Path(__file__).parent)!r})
from wells import excess_energy, train
warnings.simplefilter("ignore")
began = time.perf_counter()
best = train("double", (315, 315), 0, n_walkers=4096, n_iterations=20)
print(f"    {{best.trace.energy[0]}} to {{best.energy}} in {{time.perf_counter() - began:.0f}} s", file=sys.stderr)
"""


def main():
    warnings.simplefilter("ignore")  # The energy is judged on the grid, so the last run is kept short.
    for widths in (16,), (20, 20), (68, 68):
        wells = np.resize(list(WELLS), N_STARTS)
        runs = (train(well, widths, seed, n_iterations=200, n_final_steps=16) for seed, well in enumerate(wells))
        excess = np.array([excess_energy(well, run.params) for well, run in zip(wells, runs, strict=True)])
        print("    above the ground state:", *(f"{each:.0e}" for each in excess))
        n_params = sum(map(np.size, jax.tree.leaves(layers(widths, 0))))
        what = f"Networks of {n_params:,} parameters in four wells, starts of {N_STARTS} that end over 0.005 too high"
        note(what, int(np.sum(~(excess <= 0.005))), "", at_most=1)
    note("Optimising 100,486 parameters with 4,096 walkers, peak memory", peak_gigabytes(LARGE), "GB", at_most=2)


if __name__ == "__main__":
    main()

"""Local updates of Potts, XY and Heisenberg lattices of 64x64, against ALPS's `spinmc`, and a user's own model.

`spinmc` is serial, so one runs on each core. Both sides measure after every sweep. What a `spinmc` of a hundred sweeps
takes, to start and to write its files, is taken off its time.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
from harness import Entry, compare, slowdowns

import jaxmc as mc

SIDE = 64
N_CHAINS = 64
N_SWEEPS = 1000
ALPS_SWEEPS = 4000
N_CORES = len(os.sched_getaffinity(0))
MODELS = {"Potts": (mc.lattice.potts(3), 1.2), "XY": (mc.lattice.xy(), 1.2), "Heisenberg": (mc.lattice.heisenberg(), 1)}
ANGLES = mc.lattice.Model(
    start=0.0,
    propose=lambda angle, uniform, step: (angle + step * (2 * uniform() - 1)) % (2 * jnp.pi),
    bond=lambda a, b: -jnp.cos(a - b),
    order=lambda angle: jnp.stack([jnp.cos(angle), jnp.sin(angle)]),
    step=jnp.pi,
)
OWN_POTTS = mc.lattice.Model(
    start=0,
    propose=lambda state, uniform: (state + 1 + (uniform() < 0.5)) % 3,
    bond=lambda a, b: -1.0 * (a == b),
    order=lambda state: jnp.stack([jnp.cos(2 * jnp.pi / 3 * state), jnp.sin(2 * jnp.pi / 3 * state)]),
)


def ours(model, temperature, target=None):
    def run():
        lengths = {"n_chains": N_CHAINS, "n_sweeps": N_SWEEPS, "n_warmup": N_SWEEPS // 10}
        return mc.lattice.simulate(jax.random.key(0), model, (SIDE, SIDE), temperature, **lengths).estimates["energy"]

    return Entry(run, 1.1 * N_SWEEPS * N_CHAINS * SIDE**2 / 1e6, target)


def run_spinmc(name, temperature, n_sweeps):
    """The seconds that one on each core takes, and the energy that the first finds."""
    import pyalps

    settings = {"LATTICE": "square lattice", "L": SIDE, "MODEL": name, "q": 3, "J": 1, "T": temperature}
    settings |= {"UPDATE": "local", "SWEEPS": n_sweeps, "THERMALIZATION": n_sweeps // 10}
    with tempfile.TemporaryDirectory() as folder:
        prefixes = [f"{folder}/core{core}" for core in range(N_CORES)]
        inputs = [pyalps.writeInputFiles(prefix, [settings], baseseed=seed) for seed, prefix in enumerate(prefixes, 1)]
        # Left to itself it would look whether it is done only once a minute, and sweep on until then.
        command = [Path(sys.executable).with_name("spinmc"), "--Tmin", "0.02", "--Tmax", "0.02"]
        start = time.perf_counter()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes = [subprocess.Popen([*command, path], cwd=folder, **quiet) for path in inputs]
        assert not any(process.wait() for process in processes)
        seconds = time.perf_counter() - start
        files = [f"{prefix}.task1.out.h5" for prefix in prefixes]
        energies = [found[0].y[0] for found in pyalps.loadMeasurements(files, "Energy Density")]
    return seconds, sum(each.count for each in energies) + N_CORES * settings["THERMALIZATION"], energies[0]


def alps(name, temperature):
    overhead, n_in_overhead, _ = run_spinmc(name, temperature, 100)

    def updates(result):
        seconds, n_sweeps, energy = result
        print(f"    spinmc: {n_sweeps:,} sweeps in {seconds:.1f} s; energy {energy}")
        return (n_sweeps - n_in_overhead) * SIDE**2 / 1e6 / (seconds - overhead) * seconds

    return Entry(lambda: run_spinmc(name, temperature, ALPS_SWEEPS), updates, target=10)


def main():
    warnings.simplefilter("ignore", mc.stats.DoubtfulResultWarning)
    for name, (model, temperature) in MODELS.items():
        entry = ours(model, temperature)
        peers = {"pyalps": alps(name, temperature)}
        compare(f"{name}, 64 lattices of 64x64, measured every sweep", "M updates/s", entry, peers, repeats=3)
        print(f"    jaxmc: energy {entry.run()}")
    slowdowns(
        ours(*MODELS["Potts"]), {"a user's own Potts model: slower than the built-in one by": ours(OWN_POTTS, 1.2)}
    )
    slowdowns(
        ours(*MODELS["XY"]), {"a user's own XY model, in angles: slower than the built-in one by": ours(ANGLES, 1.2)}
    )


if __name__ == "__main__":
    main()

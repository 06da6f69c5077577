"""Checks the headline Ising job bit for bit: against a replay, and across a checkpoint."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxmc import ising, rng
from jaxmc.selfcheck import replay
from jaxmc.selfcheck.finding import Finding

N_LATTICES = 2048
SIDE = 32
MEASURE_EVERY = 10
_SEED = 2**32 + 7
_TEMPERATURE = ising.exact.CRITICAL_TEMPERATURE
_N_SWEEPS = 80
# Just too few for rounds that an accelerator takes in chunks, so a resume compares its two kinds of loop as well.
_SAVED_SWEEPS = 640
# Only a few more, because lattices that share their random numbers soon forget a difference.
_RESUMED_SWEEPS = 650
_REPLAYED_UNITS = 0, 63


def simulate(n_sweeps: int, **options: Any) -> ising.Run:
    """One compiled program serves both checks and the timing."""
    lengths: dict[str, Any] = {"n_sweeps": n_sweeps, "n_warmup": 0, "measure_every": MEASURE_EVERY}
    return ising.simulate(rng.key(_SEED), (SIDE, SIDE), _TEMPERATURE, n_chains=N_LATTICES, **lengths, **options)


def check_state() -> Finding:
    """A lattice is left out if one of its random numbers fell so near a probability that rounding could decide."""
    by_unit = np.asarray(simulate(_N_SWEEPS).state).reshape(-1, 32, SIDE, SIDE)
    are_equal = []
    for unit in _REPLAYED_UNITS:
        replayed = replay.sweep_from_cold(_SEED, SIDE, _TEMPERATURE, _N_SWEEPS, unit)
        are_equal += (by_unit[unit] == replayed.spins).all((1, 2))[replayed.is_certain].tolist()
    lattices = f"{len(are_equal)} lattices"
    if n_wrong := are_equal.count(False):
        return Finding(False, f"{n_wrong} of {lattices} differ from a replay in NumPy")
    return Finding(bool(are_equal), f"{lattices} equal a replay in NumPy after {_N_SWEEPS} sweeps")


def check_resume() -> Finding:
    unbroken = simulate(_RESUMED_SWEEPS)
    with tempfile.TemporaryDirectory(prefix="jaxmc-check-") as folder:
        path = Path(folder, "run.ckpt")
        simulate(_SAVED_SWEEPS, checkpoint=path)
        if not path.exists():
            return Finding(False, "no checkpoint was written")
        resumed = simulate(_RESUMED_SWEEPS, checkpoint=path)
    if n_wrong := np.count_nonzero(np.asarray(resumed.state) != np.asarray(unbroken.state)):
        return Finding(False, f"{n_wrong:,} spins differ from those of an unbroken run")
    found, wanted = (float(run.estimates["energy"].value) for run in (resumed, unbroken))
    if not np.isclose(found, wanted, rtol=1e-5, atol=0):
        return Finding(False, f"the energy is {found:.6f}, and that of an unbroken run {wanted:.6f}")
    return Finding(True, "the spins and the energy equal those of an unbroken run")

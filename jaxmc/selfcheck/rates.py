"""Times the two headline jobs as whole calls, statistics included and compilation left out."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import rng, vmc
from jaxmc.selfcheck import lattices
from jaxmc.selfcheck.finding import Finding

_N_WALKERS = 2**20
_SECONDS = 1.0
_MOST_GROWTH = 16


def time_ising() -> Finding:
    n_spins = lattices.N_LATTICES * lattices.SIDE**2
    rate = n_spins * steps_per_second(lattices.simulate, 10 * lattices.MEASURE_EVERY) / 1e9
    job = f"{lattices.N_LATTICES:,} lattices of {lattices.SIDE}x{lattices.SIDE}"
    return Finding(True, f"{rate:,.1f} updates/ns, {job}", rate)


def time_variational() -> Finding:
    well = vmc.system("linear-well")
    positions = jnp.asarray(np.random.default_rng(0).gamma(3, 0.5, _N_WALKERS))

    def walk(n_steps: int) -> Any:
        options: dict[str, Any] = {"n_steps": n_steps, "n_warmup": 0, "step_size": 2.2}
        return vmc.energy(rng.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, positions, **options)

    rate = _N_WALKERS * steps_per_second(walk, 16)
    return Finding(True, f"{rate / 1e6:,.0f} million steps/s, linear well, 2^20 walkers", rate)


def steps_per_second(run: Callable[[int], Any], n_steps: int) -> float:
    """Lengthens the run until it takes a second on this device."""

    def seconds(n_steps: int) -> float:
        began = time.perf_counter()
        jax.block_until_ready(run(n_steps))
        return time.perf_counter() - began

    seconds(n_steps)
    # A run that seems long enough is repeated, in case it only had something to compile.
    while (taken := seconds(n_steps)) < _SECONDS or (taken := min(taken, seconds(n_steps))) < _SECONDS / 2:
        n_steps *= min(math.ceil(1.2 * _SECONDS / taken), _MOST_GROWTH)
    return n_steps / taken

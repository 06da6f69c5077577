"""Whole calls with their default lengths, whose waits are counted from the first line to the result."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from case import KEY, MOST_WAITS
from waiting import counting_waits

import jaxmc as mc

COLUMNS = "call", "steps", "waits in loops", "in conditionals", "in Python", "waits a step"
# The rounds depend on the number of chains only below 256, or where 128 steps take about a second.
N_CHAINS = 256


class Call(NamedTuple):
    """`n_steps` includes the warm-up."""

    name: str
    n_steps: int
    run: Callable[[], Any]
    is_headline: bool = True
    most_waits: float = MOST_WAITS


def energy():
    well = mc.vmc.system("linear-well")
    return mc.vmc.energy(KEY, well.hamiltonian, well.log_psi, well.params, np.ones(N_CHAINS, np.float32))


def metropolis():
    return mc.mcmc.run(KEY, mc.mcmc.random_walk(lambda x: -x @ x / 2), np.zeros((N_CHAINS, 2), np.float32))


def ising():
    return mc.ising.simulate(KEY, (4, 4), 3.0)


CALLS = [
    Call("`vmc.energy`", 400, energy),
    Call("`mcmc.run`", 1500, metropolis),
    Call("`ising.simulate`", 4000, ising),
    # Under `jit` no host knows how long a round is, so these miss the budget. Their own keeps them from getting worse.
    Call("`vmc.energy` under `jit`", 400, jax.jit(energy), is_headline=False, most_waits=1 / 5),
    Call("`mcmc.run` under `jit`", 1500, jax.jit(metropolis), is_headline=False, most_waits=1 / 11),
    Call("`ising.simulate` under `jit`", 4000, jax.jit(ising), is_headline=False, most_waits=1 / 16),
]


def check_calls(*, only_headline: bool) -> Iterator[str]:
    """Prints their table, and yields the budgets that they break."""
    print(f"| {' | '.join(COLUMNS)} |", "|---" * len(COLUMNS) + "|", sep="\n")
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", True)  # Nothing is compiled for a GPU after this.
    for call in [each for each in CALLS if each.is_headline or not only_headline]:
        with counting_waits() as counts:
            call.run()
        n_waits = counts.total()
        cells = call.name, f"{call.n_steps:,}", counts["loops"], counts["conditionals"], counts["reads"]
        print(f"| {' | '.join(map(str, cells))} | 1 in {call.n_steps / n_waits:.0f} |", flush=True)
        if n_waits > call.most_waits * call.n_steps:
            yield f"{call.name}: the host waits {n_waits} times in {call.n_steps:,} steps"

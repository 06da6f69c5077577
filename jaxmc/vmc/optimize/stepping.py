"""One step of an optimisation, as a pure function."""

from typing import Any, Literal, Unpack

import jax
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.plan import Warmup
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import Estimate, warn_if_flagged
from jaxmc.vmc.advice import ADVICE
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.optimize.iteration import State, plan_iteration
from jaxmc.vmc.optimize.search import Search, check_goal, cold_state, default_optimizer
from jaxmc.vmc.parameters import split_params
from jaxmc.vmc.problem import LogPsi
from jaxmc.vmc.settings import WalkOptions, read_settings
from jaxmc.vmc.walkers import read_walkers

_FOR_WHOLE_RUNS = "progress", "checkpoint", "rtol", "atol"


def optimize_step(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    state: Any,
    *,
    optimizer: Any = None,
    objective: Literal["energy", "variance"] = "energy",
    n_steps: int = 32,
    n_warmup: Warmup = 200,
    **options: Unpack[WalkOptions],
) -> tuple[PyTree, Any, Estimate]:
    """One iteration of `optimize`, for a training loop of your own. It works under `jit`, `scan` and `vmap`.

    Args:
        key: A new one for each step.
        state: What the last step returned. For the first, the walkers' positions, which are then warmed up.

    The other arguments are those of `optimize`.

    Returns:
        The new parameters; the new state, a pytree whose ``positions`` are the walkers; and the energy of the old
        parameters. That is a guide, as in a `Trace`: measure the result with `run` or `energy`.

    >>> well = mc.vmc.system("linear-well")
    >>> params, state = {"k": 1.5}, jnp.ones(1024)
    >>> for key in jax.random.split(jax.random.key(0), 10):
    ...     params, state, energy = mc.vmc.optimize_step(key, well.hamiltonian, well.log_psi, params, state)
    >>> round(float(params["k"]), 1)
    0.9
    """
    for name in _FOR_WHOLE_RUNS:
        if options.get(name):
            raise ValueError(f"{name} is {options.get(name)!r}, which one step cannot use; leave it out")
    is_warm = isinstance(state, State)
    walkers = read_walkers(state.positions if is_warm else state)
    settings = read_settings(options, walkers, n_steps, n_warmup)
    problem = read_problem(hamiltonian, log_psi, params, walkers.configuration, settings.kinetic)
    check_goal(problem, objective, walkers.n_walkers)
    optimizer = default_optimizer(problem) if optimizer is None else optimizer
    state = state if is_warm else cold_state(problem, walkers.positions, settings, optimizer)

    search = Search(open_stream(key), plan_iteration(problem, settings, state, optimizer, objective, adds_up=False))
    state = state if is_warm else search.warmed(problem.params, state, np.int32(0))
    varied, state, found = search.step(problem.params, state, np.int32(0))
    warn_if_flagged(found.energy, "energy", ADVICE)
    return split_params(params)[1].fill(varied), state, found.energy

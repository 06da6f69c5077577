"""Minimises the energy, or its variance, over the parameters of a trial function."""

import dataclasses
import math
from typing import Any, Literal, Unpack

import jax

from jaxmc._core import checks
from jaxmc._core.once import call_once, is_staged
from jaxmc._core.tree import PyTree, is_traced, struct
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.runtime.loop import run_resumably
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.gradients import params_only
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.optimize import descent as descents
from jaxmc.vmc.optimize.descent import Descent, Trace, used_trace
from jaxmc.vmc.optimize.reconfiguration import stochastic_reconfiguration
from jaxmc.vmc.optimize.resume import ResumableSearch
from jaxmc.vmc.optimize.search import OBJECTIVES, Search
from jaxmc.vmc.problem import LogPsi, Problem
from jaxmc.vmc.result import Run
from jaxmc.vmc.settings import WalkOptions, read_settings
from jaxmc.vmc.walkers import Ensembles, read_walkers

# The noise of the gradient form is large even in directions that hardly change psi.
_KINK_DAMPING = 0.1
_UNCONVERGED = "the iterations ran out before it was within its noise; allow more, or change the learning rate"


@struct
class Optimum(Run):
    """The result of `optimize`: a fresh, unclipped `Run` at the parameters it found, whose lengths it gives.

    Attributes:
        params: The parameters.
        converged: Whether the gradient came within its noise. If not, `gradient` carries a flag.
        n_iterations: The iterations taken.
        trace: Their history.

    >>> well = mc.vmc.system("linear-well")
    >>> best = mc.vmc.optimize(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> bool(best.converged), len(best.trace.variance) == best.n_iterations
    (True, True)
    """

    params: PyTree
    converged: jax.Array
    n_iterations: Any
    trace: Trace

    def _rows(self) -> PyTree:
        rows = super()._rows()
        gradient = rows.pop("gradient")
        search = {"converged": self.converged, "n_iterations": self.n_iterations, "params": self.params}
        return {**rows, **search, "gradient": gradient}


def optimize(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    optimizer: Any = None,
    objective: Literal["energy", "variance"] = "energy",
    n_iterations: int = 500,
    n_average: int = 20,
    n_steps: int = 32,
    n_warmup: Warmup = 200,
    n_final_steps: int = 200,
    **options: Unpack[WalkOptions],
) -> Optimum:
    """Improve `params` until the gradient is within its noise, then measure the energy afresh.

    The walkers carry over from one iteration to the next. The steps ignore local energies that are not finite, and
    clip those so large that one alone would move the gradient by more than its error.

    Args:
        optimizer: Any optax optimiser; by default `stochastic_reconfiguration`.
        objective: What to minimise: the energy, or the variance of the local energy.
        n_iterations: The most iterations to take. Raise it to extend a run from its checkpoint.
        n_average: The gradient is judged, and the parameters are averaged, over this many last iterations.
        n_steps: Steps of each chain in one iteration.
        n_warmup: Unmeasured steps before the first iteration, and again before the final measurement.
        n_final_steps: Steps of the final measurement, to which `rtol` and `atol` apply.

    The other arguments are those of `energy`.

    >>> well = mc.vmc.system("linear-well")
    >>> best = mc.vmc.optimize(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> round(float(best.params["k"]), 2)
    0.91
    """
    walkers = read_walkers(positions)
    settings = read_settings(options, walkers, n_steps, n_warmup)
    problem = read_problem(hamiltonian, log_psi, params, walkers.configuration, settings.kinetic)
    n_final_steps = checks.count("n_final_steps", n_final_steps, minimum=settings.measure_every)
    goal = OBJECTIVES[checks.choice("objective", objective, OBJECTIVES)]
    if objective == "variance" and problem.kinetic == "gradient":
        raise ValueError("objective is 'variance', which needs kinetic='laplacian'; minimise the energy instead")
    if optimizer is None:
        damping = {"damping": _KINK_DAMPING} if problem.kinetic == "gradient" else {}
        optimizer = stochastic_reconfiguration(goal.learning_rate, **damping)
    _check_problem(optimizer, problem, walkers)
    n_iterations = checks.count("n_iterations", n_iterations)
    n_average = checks.count("n_average", n_average, minimum=2)

    stream = open_stream(key)
    walkers, placement = walkers.spread(settings.driver.devices, 1, stream, problem, settings.steps)
    problem = placement.release(problem)
    optimizer_state = optimizer.init(problem.params)
    first = descents.begin(problem.params, optimizer_state, walkers.positions, settings.steps, n_iterations, n_average)
    # Clipping at the square root of the sample count bounds any one sample's pull, with a bias far below the noise.
    n_samples = walkers.n_walkers * settings.n_steps / settings.measure_every
    terms = goal.terms(math.sqrt(n_samples), params_only(problem))
    search = Search(stream, problem, descents.stage_update(optimizer, problem, first), terms, settings)

    if is_staged(search.stream, problem, search.update, first, settings.target_acceptance):
        last = search.run_traced(first)
    else:
        last = run_resumably(ResumableSearch(search, first, objective), settings.driver)
        last = placement.release(last, but=last.positions)
    return _conclude(search, last, n_final_steps)


def _check_problem(optimizer: Any, problem: Problem, walkers: Ensembles) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}; pass an optax optimiser, such as optax.adam(0.01)")
    if not sum(leaf.size for leaf in jax.tree.leaves(problem.params)):
        raise ValueError(f"params is {problem.params!r}; give at least one number to optimise")
    checks.count("n_chains", walkers.n_walkers, minimum=ENOUGH_CHAINS)


def _conclude(search: Search, descent: Descent, n_steps: int) -> Optimum:
    params = call_once(descents.best_params, descent)
    final = search.measure_afresh(params, descent, n_steps)
    unconverged = flag_if(~descent.converged, Flag.TOLERANCE_NOT_REACHED)
    only_that_flag = dataclasses.replace(final.energy, flag_bits=unconverged)
    warn_if_flagged(only_that_flag, "gradient", {Flag.TOLERANCE_NOT_REACHED: _UNCONVERGED})

    trace = descent.trace
    n_done: Any = descent.n_done
    if not is_traced(n_done):
        trace = jax.device_put(used_trace(descent))
        n_done = int(n_done)
    fields = {**vars(final), "gradient": with_flags(final.gradient, unconverged)}
    return Optimum(**fields, params=params, converged=descent.converged, n_iterations=n_done, trace=trace)

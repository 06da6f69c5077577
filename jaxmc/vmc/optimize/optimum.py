"""Minimises the energy, or its variance, over the parameters of a trial function."""

import dataclasses
from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.once import is_staged
from jaxmc._core.points import Points, side_by_side
from jaxmc._core.tree import PyTree, is_traced, struct
from jaxmc.engine.chains.plan import Warmup
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.optimize import descent as descents
from jaxmc.vmc.optimize import verdict
from jaxmc.vmc.optimize.descent import Descent, Trace, used_trace
from jaxmc.vmc.optimize.iteration import plan_iteration
from jaxmc.vmc.optimize.reconfiguration import stochastic_reconfiguration
from jaxmc.vmc.optimize.resume import ResumableSearch, began_in_version_1
from jaxmc.vmc.optimize.search import KINK_DAMPING, Search, check_goal, cold_state, default_optimizer
from jaxmc.vmc.parameters import Frame, split_params
from jaxmc.vmc.problem import LogPsi, Problem
from jaxmc.vmc.result import Run
from jaxmc.vmc.settings import WalkOptions, read_settings
from jaxmc.vmc.walkers import read_walkers


@struct
class Optimum(Run):
    """The result of `optimize`: a fresh, unclipped `Run` at the parameters it found, whose lengths it gives.

    Attributes:
        params: The parameters.
        converged: Whether the gradient came within its noise. If not, `gradient` carries a flag.
        n_iterations: The iterations taken.
        trace: Their history.
        best_params: `params`, unless an iteration was clearly better; then those of the best one.

    >>> well = mc.vmc.system("linear-well")
    >>> best = mc.vmc.optimize(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> bool(best.converged), len(best.trace.variance) == best.n_iterations
    (True, True)
    """

    params: PyTree
    converged: jax.Array
    n_iterations: Any
    trace: Trace
    best_params: PyTree = dataclasses.field(default=None, kw_only=True)

    def _rows(self) -> PyTree:
        rows = super()._rows()
        gradient = rows.pop("gradient")
        search = {
            "converged": self.converged,
            "n_iterations": self.n_iterations,
            "params": split_params(self.params)[0],
        }
        return {**rows, **search, "gradient": gradient}

    def _points(self) -> Points:
        shape, fields = super()._points()
        return Points(shape, side_by_side(fields, {"iterations": self.n_iterations, "converged": self.converged}))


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
    clip outliers. A result that is clearly above the start is flagged `worse_than_start`.

    Args:
        optimizer: An optax optimiser; by default `natural_gradient`.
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
    check_goal(problem, objective, walkers.n_walkers)
    n_iterations = checks.count("n_iterations", n_iterations)
    n_average = checks.count("n_average", n_average, minimum=2)
    driver = settings.driver
    is_old = began_in_version_1(driver.checkpoint)
    is_default = optimizer is None
    if is_default:
        optimizer = _old_default(problem, objective) if is_old else default_optimizer(problem)

    stream = open_stream(key)
    walkers, placement = walkers.spread(driver.devices, 1, stream, problem, settings.steps)
    problem = placement.release(problem)
    state = cold_state(problem, walkers.positions, settings, optimizer)
    search = Search(stream, plan_iteration(problem, settings, state, optimizer, objective, adds_up=is_old))
    first = descents.begin(problem.params, state, n_iterations, n_average)

    if is_staged(stream, problem, search.iteration.rules, state):
        last = search.run_traced(first, driver)
    else:
        resumable = ResumableSearch(search, first, objective, driver, is_old=is_old)
        last = resumable.run()
        last = placement.release(last, but=last.positions)
        driver = resumable.last_driver(last, n_final_steps)
    with np.errstate(all="ignore"):
        found = jax.tree.map(jnp.asarray, descents.found_params(last))
    final = search.measure_afresh(found, last.state, n_final_steps, driver)
    return _conclude(final, found, last, objective, split_params(params)[1], is_default)


def _old_default(problem: Problem, objective: str) -> Any:
    damping = {"damping": KINK_DAMPING} if problem.kinetic == "gradient" else {}
    return stochastic_reconfiguration(0.1 if objective == "energy" else 0.02, **damping)


def _conclude(final: Run, params: PyTree, descent: Descent, objective: str, frame: Frame, is_default: bool) -> Optimum:
    is_known = not is_traced(descent.n_done)
    trace = used_trace(descent) if is_known else descent.trace
    energy, variance = jax.device_get((final.energy, final.variance)) if is_known else (final.energy, final.variance)
    with np.errstate(all="ignore"):
        is_worse = verdict.is_worse_than(trace, energy, variance, objective)
        best_params = verdict.best_seen(trace, params, is_worse, objective)
    worse = flag_if(is_worse[0], Flag.WORSE_THAN_START)
    unconverged = flag_if(~descent.converged, Flag.TOLERANCE_NOT_REACHED)
    if is_known:
        # More iterations are no cure for an optimiser that climbs.
        only_that_flag = dataclasses.replace(final.energy, flag_bits=worse or unconverged)
        advice = verdict.advice_for(final.energy, is_default=is_default)
        warn_if_flagged(only_that_flag, "energy" if worse else "gradient", advice)

    energy = with_flags(final.energy, worse)
    gradient = with_flags(final.gradient, unconverged)
    run = dataclasses.replace(final, energy=energy, gradient=gradient, estimates={"energy": energy})
    trace, best_params, converged = jax.tree.map(jnp.asarray, (trace, best_params, descent.converged))
    return Optimum(
        **vars(run),
        params=frame.fill(params),
        converged=converged,
        n_iterations=int(descent.n_done) if is_known else descent.n_done,
        trace=trace,
        best_params=frame.fill(best_params),
    )

"""The runs of walkers that an optimisation takes: a warm-up, one for each iteration, and a last one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, count_elements, default_float
from jaxmc.engine.runtime.options import Options, refuse_host_options
from jaxmc.rng.stream import Stream
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.vmc.gradients import EnergyGradient, params_only
from jaxmc.vmc.optimize import descent as descents
from jaxmc.vmc.optimize.descent import Descent, goes_on, must_refit
from jaxmc.vmc.optimize.iteration import OBJECTIVES, Iteration, State
from jaxmc.vmc.optimize.natural import natural_gradient
from jaxmc.vmc.optimize.sampled_gradient import sample_gradient
from jaxmc.vmc.optimize.updating import first_state
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.result import Run
from jaxmc.vmc.running import measure
from jaxmc.vmc.settings import Settings
from jaxmc.vmc.walk import walk
from jaxmc.vmc.walkers import one_ensemble

# Beyond so many parameters, the last run's gradient would take far more time and memory than its energy.
_MOST_ADDED_UP = 256
# The noise of the gradient form is large even in directions that hardly change psi.
KINK_DAMPING = 0.1
_WARMUP, _ITERATION, _FINAL, _GRADIENT = range(4)
_branch: Callable[..., Stream] = jax.jit(Stream.branch)


def check_goal(problem: Problem, objective: str, n_walkers: int) -> None:
    if checks.choice("objective", objective, OBJECTIVES) == "variance" and problem.kinetic == "gradient":
        raise ValueError("objective is 'variance', which needs kinetic='laplacian'; minimise the energy instead")
    if not count_elements(problem.params):
        raise ValueError(f"params is {problem.params!r}; give at least one number to optimise")
    checks.count("n_chains", n_walkers, minimum=ENOUGH_CHAINS)


def default_optimizer(problem: Problem) -> Any:
    return natural_gradient(damping=KINK_DAMPING) if problem.kinetic == "gradient" else natural_gradient()


def cold_state(problem: Problem, positions: jax.Array, settings: Settings, optimizer: Any) -> State:
    steps = jax.tree.map(lambda leaf: jnp.asarray(leaf, default_float()), settings.steps)
    return State(positions, steps, first_state(optimizer, problem.params))


@dataclasses.dataclass(frozen=True)
class Search:
    stream: Stream
    iteration: Iteration

    def run_traced(self, descent: Descent, driver: Options) -> Descent:
        refuse_host_options(driver)

        def until_refit(descent: Descent) -> Descent:
            def keeps_its_steps(later: Descent) -> jax.Array:
                return goes_on(later) & ((later.n_done == descent.n_done) | ~must_refit(later.n_done, later.steps))

            return jax.lax.while_loop(keeps_its_steps, self.iterate, self.warm_up(descent))

        return jax.lax.while_loop(goes_on, until_refit, descent)

    def warm_up(self, descent: Descent, driver: Options | None = None) -> Descent:
        return descent.with_state(self.warmed(descent.params, descent.state, descent.n_done, driver))

    def warmed(self, params: PyTree, state: State, n_done: Any, driver: Options | None = None) -> State:
        """The iterations go on tuning the step, and only a warm-up finds its bound."""
        iteration = self.iteration
        settings = _from(state, iteration.settings)
        lengths: dict[str, Any] = {"n_steps": settings.measure_every, "n_warmup": settings.n_warmup or 1}
        settings = dataclasses.replace(settings, driver=driver or settings.driver, **lengths)
        # It shares its programs with the iterations, or else with the last run.
        terms = self._last_terms() if iteration.n_kept else iteration.terms(len(state.positions))
        stream = _branch(self.stream, n_done, _WARMUP)
        walked = walk(stream, iteration.problem.at(params), one_ensemble(state.positions), settings, terms)
        return State(walked.positions, walked.steps, state.optimizer_state)

    def step(self, params: PyTree, state: State, n_done: Any) -> tuple[PyTree, State, Any]:
        return self.iteration(_branch(self.stream, n_done, _ITERATION), params, state)

    def iterate(self, descent: Descent) -> Descent:
        params, state, found = self.step(descent.params, descent.state, descent.n_done)
        with np.errstate(all="ignore"):
            descent = descents.record(descent, found, must_level_off=self.iteration.n_kept > 0)
        return descent.with_state(state)._replace(params=params)

    def measure_afresh(self, params: PyTree, state: State, n_steps: int, driver: Options) -> Run:
        problem = self.iteration.problem.at(params)
        settings = dataclasses.replace(_from(state, self.iteration.settings), n_steps=n_steps, driver=driver)

        def gradient_after(walked: Any) -> Any:
            return sample_gradient(_branch(self.stream, np.int32(0), _GRADIENT), problem, walked, settings.quiet())

        stream = _branch(self.stream, np.int32(0), _FINAL)
        own_gradient = gradient_after if self._last_terms() is None else None
        return measure(stream, problem, one_ensemble(state.positions), settings, gradient_after=own_gradient)

    def _last_terms(self) -> EnergyGradient | None:
        problem = self.iteration.problem
        is_few = count_elements(problem.params) <= _MOST_ADDED_UP
        return EnergyGradient(jnp.inf, params_only(problem)) if is_few else None


def _from(state: State, settings: Settings) -> Settings:
    return dataclasses.replace(settings, steps=state.steps._replace(largest=np.inf))

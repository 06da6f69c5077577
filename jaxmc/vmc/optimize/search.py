"""The runs of walkers that an optimisation takes: a warm-up, one for each iteration, and a last one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.options import refuse_host_options
from jaxmc.rng.stream import Stream
from jaxmc.vmc.gradients import EnergyGradient, VarianceGradient
from jaxmc.vmc.optimize import descent as descents
from jaxmc.vmc.optimize.descent import Descent, goes_on, must_refit
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.result import Run
from jaxmc.vmc.running import measure
from jaxmc.vmc.settings import Settings
from jaxmc.vmc.walk import walk
from jaxmc.vmc.walkers import one_ensemble


class Objective(NamedTuple):
    """The terms of its gradient, and its default learning rate."""

    terms: type[EnergyGradient]
    learning_rate: float


# The variance curves far more steeply than the energy.
OBJECTIVES = {"energy": Objective(EnergyGradient, 0.1), "variance": Objective(VarianceGradient, 0.02)}
_WARMUP, _ITERATION, _FINAL = range(3)
_branch: Callable[..., Stream] = jax.jit(Stream.branch)


@dataclasses.dataclass(frozen=True)
class Search:
    stream: Stream
    problem: Problem
    update: Staged
    terms: EnergyGradient
    settings: Settings

    def run_traced(self, descent: Descent) -> Descent:
        refuse_host_options(self.settings.driver)

        def until_refit(descent: Descent) -> Descent:
            def keeps_its_steps(later: Descent) -> jax.Array:
                return goes_on(later) & ((later.n_done == descent.n_done) | ~must_refit(later.n_done, later.steps))

            return jax.lax.while_loop(keeps_its_steps, self.iterate, self.warm_up(descent))

        return jax.lax.while_loop(goes_on, until_refit, descent)

    def warm_up(self, descent: Descent) -> Descent:
        stream = _branch(self.stream, descent.n_done, _WARMUP)
        # The iterations go on tuning the step, and only a warm-up finds its bound.
        n_warmup = self.settings.n_warmup or 1
        settings = self._quiet(n_steps=self.settings.measure_every, n_warmup=n_warmup, steps=_unbounded(descent))
        walked = walk(stream, self.problem.at(descent.params), one_ensemble(descent.positions), settings, self.terms)
        return descent.after(walked)

    def iterate(self, descent: Descent) -> Descent:
        stream = _branch(self.stream, descent.n_done, _ITERATION)
        settings = self._quiet(n_warmup=0, steps=descent.steps)
        problem = self.problem.at(descent.params)
        walkers = one_ensemble(descent.positions)
        # No iteration reports a drift, and the rounds that would show one cost more than its steps.
        walked = walk(stream, problem, walkers, settings, self.terms, watches_drift=False)
        return descents.advance(descent, walked, self.problem, self.update, self.settings.target_acceptance)

    def measure_afresh(self, params: PyTree, descent: Descent, n_steps: int) -> Run:
        stream = _branch(self.stream, np.int32(0), _FINAL)
        driver = dataclasses.replace(self.settings.driver, checkpoint=None)
        settings = dataclasses.replace(self.settings, n_steps=n_steps, steps=_unbounded(descent), driver=driver)
        return measure(stream, self.problem.at(params), one_ensemble(descent.positions), settings)

    def _quiet(self, **changes: Any) -> Settings:
        """Settings for a run inside the search, which has its own bar and checkpoint."""
        driver = dataclasses.replace(self.settings.driver, progress=False, checkpoint=None, rtol=None, atol=None)
        return dataclasses.replace(self.settings, driver=driver, **changes)


def _unbounded(descent: Descent) -> Steps:
    return descent.steps._replace(largest=np.inf)

"""A search on the host, and its checkpoint."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.tree import PyTree
from jaxmc.engine.runtime.checkpoint import Saved, Snapshot, digest
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.placement import Placement
from jaxmc.vmc.optimize.descent import Descent, goes_on, must_refit, used_trace
from jaxmc.vmc.optimize.search import Search
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.start import survey


class ResumableSearch:
    """A `Resumable` whose rounds are iterations."""

    label = "vmc.optimize"
    unit = "iterations"

    def __init__(self, search: Search, first: Descent, objective: str) -> None:
        self._search = search
        self._first = first
        self._objective = objective
        self.identity = Identity((search.problem, search.update), lambda: _probe(search.problem, first.positions))

    def settings(self) -> dict[str, Any]:
        """The iterations and the final steps are not among them: they may change."""
        settings = self._search.settings
        first = self._first
        are_alike = first.scales is None or (np.asarray(first.scales) == 1).all()
        return {
            **{name: str(getattr(settings, name)) for name in ("n_steps", "n_warmup", "proposal", "measure_every")},
            "objective": self._objective,
            "n_chains": len(first.positions),
            "n_average": len(first.recent),
            "step_size": float(first.step_size),
            "scales": None if are_alike else digest(first.scales),
            "target_acceptance": str(settings.target_acceptance),
            "key": digest(self._search.stream),
            "params": digest(first.params),
            "start": digest(first.positions),
        }

    def begin(self) -> Descent:
        return self._search.warm_up(self._first)

    def is_finished(self, carry: Descent) -> Any:
        on_host = carry._replace(n_done=np.asarray(carry.n_done), converged=np.asarray(carry.converged))
        return not goes_on(on_host)

    def advance(self, carry: Descent) -> Descent:
        n_done = int(carry.n_done)
        if n_done and must_refit(n_done, jax.device_get(carry.steps)):
            carry = self._search.warm_up(carry)
        return self._search.iterate(carry)

    def progress(self, carry: Descent) -> tuple[int, int]:
        return int(carry.n_done), len(carry.trace.variance)

    def snapshot(self, carry: Descent) -> Snapshot:
        return Snapshot({"iteration": int(carry.n_done)}, carry._replace(trace=used_trace(carry)))

    def restore(self, saved: Saved) -> Descent:
        fresh = self._first
        n_done = saved.position["iteration"]
        n_iterations = len(fresh.trace.variance)
        if n_done > n_iterations:
            raise saved.mismatch(f"it has taken {n_done} iterations, more than the {n_iterations} asked for")
        # Version 1 has no scales and no largest step. Its searches carry on without them.
        defaults = jax.device_get({"scales": fresh.scales, "largest_step": fresh.largest_step})
        small: Any = fresh._asdict() | {"positions": None}
        descent = dataclasses.replace(saved, entries=defaults | saved.entries).arrays(Descent(**small))
        walkers = saved.sources({"positions": fresh.positions})["positions"]
        positions = Placement.of(fresh.positions, chain_axis=0).build(walkers)
        trace = jax.tree.map(lambda done, unused: np.concatenate([done, unused[n_done:]]), descent.trace, fresh.trace)
        return descent._replace(trace=trace, positions=positions)


@jax.jit
def _probe(problem: Problem, positions: jax.Array) -> PyTree:
    """Results that change when the user's functions do."""
    return each_walker(lambda x: (problem.log_density(x), problem.local(x).energy))(survey(positions))

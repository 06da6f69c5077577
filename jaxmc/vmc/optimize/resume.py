"""A search on the host, and its checkpoint."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.tree import PyTree
from jaxmc.engine.runtime.checkpoint import Saved, Snapshot, digest, read, saved_header
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.loop import run_resumably
from jaxmc.engine.runtime.options import Options
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.stages import Stage, stage_name
from jaxmc.vmc.optimize.descent import Descent, goes_on, must_refit, used_trace
from jaxmc.vmc.optimize.search import Search
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.start import survey

_WARMUP = "warm-up"
_METHOD = "natural gradient"


def began_in_version_1(path: Any) -> bool:
    """Whether there is such a checkpoint. Its search goes on with that version's samples and default optimiser."""
    header = None if path is None else saved_header(path)
    return header is not None and header["settings"].get("method") is None


class ResumableSearch:
    """A `Resumable` whose rounds are iterations. Its warm-up and its last run are stages of the same checkpoint."""

    label = "vmc.optimize"
    unit = "iterations"

    def __init__(self, search: Search, first: Descent, objective: str, driver: Options, *, is_old: bool) -> None:
        self._search = search
        self._first = first
        self._objective = objective
        self._driver = driver
        self._is_old = is_old
        self._warm: Descent | None = None
        iteration = search.iteration
        self.identity = Identity(
            (iteration.problem, iteration.update), lambda: _probe(iteration.problem, first.positions)
        )

    def run(self) -> Descent:
        path = self._driver.checkpoint
        header = None if path is None else saved_header(path)
        stage = None if header is None else stage_name(header)
        if header is None or stage == _WARMUP:
            warmup = self._driver_of(_WARMUP, self._first)
            self._warm = self._search.warm_up(self._first, dataclasses.replace(warmup, rtol=None, atol=None))
        elif stage is not None:
            # To save a search that has ended would drop what its last run has measured.
            saved = read(Path(path), {"job": self.label, **self.settings()})  # type: ignore[arg-type]
            self.identity.require_same(saved)
            if self.is_finished(descent := self.restore(saved)):
                return descent
            del saved
        return run_resumably(self, self._driver)

    def last_driver(self, descent: Descent, n_steps: int) -> Options:
        """The options of the last run."""
        tolerance = f"rtol {self._driver.rtol}, atol {self._driver.atol}"
        return self._driver_of(f"{n_steps} steps after iteration {int(descent.n_done)}, {tolerance}", descent)

    def _driver_of(self, name: str, descent: Descent) -> Options:
        return dataclasses.replace(self._driver, stage=Stage(name, self, descent))

    def settings(self) -> dict[str, Any]:
        """The iterations and the final steps are not among them: they may change."""
        settings = self._search.iteration.settings
        first = self._first
        are_alike = first.scales is None or (np.asarray(first.scales) == 1).all()
        return {
            **{name: str(getattr(settings, name)) for name in ("n_steps", "n_warmup", "proposal", "measure_every")},
            "objective": self._objective,
            "method": None if self._is_old else _METHOD,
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
        return self._warm or self._search.warm_up(self._first)

    def is_finished(self, carry: Descent) -> Any:
        return not goes_on(carry)

    def advance(self, carry: Descent) -> Descent:
        n_done = int(carry.n_done)
        if n_done and must_refit(n_done, jax.device_get(carry.steps)):
            carry = self._search.warm_up(carry)
        return self._search.iterate(carry)

    def progress(self, carry: Descent) -> tuple[int, int]:
        return int(carry.n_done), len(carry.trace.variance)

    def snapshot(self, carry: Descent) -> Snapshot:
        return Snapshot({"iteration": int(carry.n_done)}, carry._replace(trace=used_trace(carry))._asdict())

    def restore(self, saved: Saved) -> Descent:
        if stage_name(saved.header) == _WARMUP:
            return self.begin()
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
        return descent._replace(trace=trace, positions=positions, recent=np.array(descent.recent))


@jax.jit
def _probe(problem: Problem, positions: jax.Array) -> PyTree:
    """Results that change when the user's functions do."""
    return each_walker(lambda x: (problem.log_density(x), problem.local(x).energy))(survey(positions))

"""A chain run on the host, and its checkpoint, which knows nothing of blocks or devices."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.staging import staged_in
from jaxmc._core.tree import PyTree, path_name, take
from jaxmc.engine.chains import rounds
from jaxmc.engine.chains.carry import Carry, Cursor
from jaxmc.engine.chains.rounds import Block, Shared
from jaxmc.engine.chains.schedule import Schedule
from jaxmc.engine.chains.transfer import Transfer, first_rows
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.checkpoint import Roughly, Saved, Snapshot, digest
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.shards import Padded, Source

_NEW_ENTRIES = ("scales", "largest_step")
_SAVED = ("state", "anchor", "samples")
_PROBE_UNITS = 4
_PROBE_STEPS = 8
_MOST_WRITTEN_OUT = 32


class ResumableChains:
    """A `Resumable` that follows a schedule."""

    unit = "steps"

    def __init__(self, schedule: Schedule, start: PyTree, prepare: Callable[[PyTree], PyTree]) -> None:
        self._schedule = schedule
        self._shared = schedule.shared
        self._start = start
        self._prepare = prepare
        self.label = self._shared.job.label
        self.identity = Identity(self._shared.job, self._probe)

    def settings(self) -> dict[str, Any]:
        """The number of steps is not among them: it may grow."""
        shared = self._shared
        plan = self._schedule.plan
        target = self._schedule.target_acceptance
        leaves = jax.tree.leaves_with_path(shared.points)
        points = {path_name(path) or "parameters": _in_short(values) for path, values in leaves}
        estimated = [name for name in points if name.partition(".")[0] in shared.job.estimated_fields]
        given = self._schedule.given_steps
        are_alike = all((np.asarray(scale) == 1).all() for scale in jax.tree.leaves(given.scales))
        return {
            **shared.job.settings(),
            **points,
            **{name: Roughly(points[name]) for name in estimated},
            "n_chains": shared.layout.n_chains,
            "n_warmup": "auto" if plan.warmup_cap else plan.n_warmup,
            "measure_every": plan.measure_every,
            "thin": shared.thin,
            "key": digest(shared.streams),
            "start": digest(self._start),
            "step_size": _in_short(given.size),
            "scales": None if are_alike else digest(given.scales),
            "target_acceptance": None if target is None else float(target),
        }

    def begin(self) -> Carry:
        return self._schedule.begin(self._prepare(self._start))

    def is_finished(self, carry: Carry) -> Any:
        return self._schedule.is_finished(carry)

    def advance(self, carry: Carry) -> Carry:
        return self._schedule.advance(carry)

    def progress(self, carry: Carry) -> tuple[int, int]:
        cursor = carry.cursor
        n_measurements = self._schedule.plan.n_measurements + (cursor.goal if cursor.on_trial else 0)
        return int(cursor.step), int(cursor.start + n_measurements * self._schedule.plan.measure_every)

    def snapshot(self, carry: Carry) -> Snapshot:
        position = {name: int(value) for name, value in carry.cursor._asdict().items()}
        position["longest_round"] = self._schedule.plan.longest_tuned
        arrays = {
            **{name: self._transfer(name).view([getattr(part, name) for part in carry.parts]) for name in _SAVED},
            **_named(carry.steps),
            "record": carry.record,
        }
        return Snapshot(position, arrays)

    def restore(self, saved: Saved) -> Carry:
        cursor = self._read_cursor(saved)
        fresh = self._schedule.begin(self._start)  # It supplies the structure of the arrays, and their places.
        arrays = _fill_gaps(saved, fresh).arrays({**_named(fresh.steps), "record": fresh.record})
        like = {name: getattr(fresh.parts[0], name) for name in _SAVED}
        sources = saved.sources(like)
        sources["samples"] = jax.tree.map(self._resize_samples, sources["samples"])
        fields = [self._transfer(name).hand_out_like(sources[name], like[name]) for name in _SAVED]
        counts = [part.accepted for part in fresh.parts]
        # Tuning keeps its rounds, so that the chains are those of an unbroken run.
        plan = dataclasses.replace(self._schedule.plan, longest_tuned=saved.position["longest_round"])
        self._schedule = dataclasses.replace(self._schedule, plan=plan)
        steps = Steps(arrays["step_size"], arrays["scales"], arrays["largest_step"])
        carry = Carry(cursor, list(map(Block, *fields, counts)), steps, arrays["record"])
        return self._schedule.decide_if_due(carry)

    def _read_cursor(self, saved: Saved) -> Cursor:
        """The saved cursor, with the goal that is now asked for."""
        cursor = Cursor(*(np.int64(saved.position[name]) for name in Cursor._fields))
        if cursor.on_trial:
            return cursor
        cap = self._schedule.plan.n_measurements
        done = self._schedule.n_measured(cursor)
        if done > cap:
            every = self._schedule.plan.measure_every
            raise saved.mismatch(f"it has measured {done * every} steps, more than the {cap * every} asked for")
        goal = cap if self._schedule.tolerance is None else min(cursor.goal, cap)
        return cursor._replace(goal=np.int64(goal))

    def _transfer(self, field: str) -> Transfer:
        return Transfer(self._shared.layout, self._schedule.workers, per_chain=field != "state")

    def _resize_samples(self, saved: Source) -> Source:
        return Padded(saved, (*saved.shape[:2], self._shared.n_kept, *saved.shape[3:]))

    def _probe(self) -> PyTree:
        """The result of a few steps of a few chains, which changes when one of the user's functions does."""
        job = self._shared.job
        if not staged_in(job):
            return None
        n_units = min(self._shared.layout.n_units, _PROBE_UNITS)
        start = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[0], 0, job.unit_axis), first_rows(self._start, n_units))
        step_size = take(self._schedule.given_steps.each_coordinate(), 0)
        return _take_a_few_steps(self._shared, np.arange(n_units, dtype=np.uint32), start, step_size)


def _named(steps: Steps) -> dict[str, PyTree]:
    return {"step_size": steps.size, "scales": steps.scales, "largest_step": steps.largest}


def _fill_gaps(saved: Saved, fresh: Carry) -> Saved:
    """Version 1 has no scales, no largest step and no units. Its runs carry on without them."""
    if saved.header["version"] > 1:
        return saved
    gaps = {**_named(fresh.steps), "record": jax.tree.map(np.zeros_like, fresh.record)}
    named = {path_name(path, "/"): leaf for path, leaf in jax.tree.leaves_with_path(gaps)}
    defaults = {name: leaf for name, leaf in named.items() if name.startswith(_NEW_ENTRIES) or name.endswith("/unit")}
    return dataclasses.replace(saved, entries=defaults | saved.entries)


@jax.jit
def _take_a_few_steps(shared: Shared, units: jax.Array, start: PyTree, step_size: jax.Array) -> PyTree:
    point = take(shared.points, 0)
    stream = take(shared.streams, 0)
    job, first = shared.job.at_work(point, rounds.first_state(shared, 0, units, start))

    def step(count: jax.Array, state: PyTree) -> PyTree:
        noise = job.noise(point, stream.branch(count), units)
        return job.step(point, noise, units, state, step_size)[0]

    state = job.at_rest(jax.lax.fori_loop(0, _PROBE_STEPS, step, first))
    floats = [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return floats, rounds.observe(shared.job, point, state)


def _in_short(values: Any) -> str:
    array = np.asarray(values)
    return " ".join(map(str, array.ravel())) if array.size <= _MOST_WRITTEN_OUT else digest(array)

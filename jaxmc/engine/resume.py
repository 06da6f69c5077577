"""Turns a chain run into a checkpoint and back, in a form that knows nothing of blocks or devices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._staging import Staged
from jaxmc._tree import PyTree, shapes_of, take
from jaxmc.engine import rounds
from jaxmc.engine.checkpoint import Saved, Snapshot, digest
from jaxmc.engine.course import Carry, Course, Cursor
from jaxmc.engine.identity import fingerprint, require_same_functions
from jaxmc.engine.layout import from_blocks, to_blocks
from jaxmc.engine.rounds import Block, Shared

_PROBE_UNITS = 4
_PROBE_STEPS = 8


def describe(course: Course, start: PyTree, step_size: jax.Array) -> dict[str, Any]:
    """All that a checkpoint must share with this run. The number of steps may grow."""
    shared = course.shared
    points = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "parameters": _in_short(values)
        for path, values in jax.tree.leaves_with_path(shared.points)
    }
    return {
        **shared.job.settings(),
        **points,
        "n_chains": shared.layout.n_chains,
        "n_warmup": "auto" if course.plan.warmup_cap else course.plan.n_warmup,
        "measure_every": shared.measure_every,
        "thin": shared.thin,
        "key": digest(shared.streams),
        "start": digest(start),
        "step_size": _in_short(step_size),
        "target_acceptance": None if course.target_acceptance is None else float(course.target_acceptance),
    }


def snapshot(course: Course, carry: Carry, probe: PyTree) -> Snapshot:
    layout = course.shared.layout
    blocks = course.workers.join(carry.parts)
    arrays = {
        "state": from_blocks(layout, blocks.state),
        "anchor": from_blocks(layout, blocks.anchor, True),
        "samples": from_blocks(layout, blocks.samples, True),
        "step_size": carry.step_size,
        "record": carry.record,
    }
    position = {name: int(value) for name, value in carry.cursor._asdict().items()}
    extras = {"longest_round": course.plan.longest_round, **fingerprint(course.shared.job, probe)}
    return Snapshot({**position, **extras}, arrays)


def restore(course: Course, fresh: Carry, saved: Saved, probe: PyTree) -> tuple[Course, Carry]:
    """Carry on from `saved`. The `fresh` start of the same run supplies the structure of its arrays."""
    shared, layout = course.shared, course.shared.layout
    require_same_functions(saved, shared.job, probe)
    cursor = Cursor(*(np.int64(saved.position[name]) for name in Cursor._fields))
    if not cursor.on_trial:
        cap, done = course.plan.n_measurements, course.n_measured(cursor)
        if done > cap:
            steps = done * shared.measure_every
            raise saved.mismatch(f"it has measured {steps} steps, more than the {cap * shared.measure_every} asked for")
        cursor = cursor._replace(goal=np.int64(cap if course.tolerance is None else min(cursor.goal, cap)))
    template = {**shapes_of(fresh.parts[0])._asdict(), "step_size": fresh.step_size, "record": fresh.record}
    arrays = saved.arrays(template)

    def make_room(kept: np.ndarray) -> np.ndarray:
        kept = kept[:, :, : shared.n_kept]
        return np.pad(kept, [(0, 0), (0, 0), (0, shared.n_kept - kept.shape[2])] + [(0, 0)] * (kept.ndim - 3))

    blocks = Block(
        to_blocks(layout, arrays["state"]),
        to_blocks(layout, arrays["anchor"], True),
        to_blocks(layout, jax.tree.map(make_room, arrays["samples"]), True),
    )
    plan = dataclasses.replace(course.plan, longest_round=saved.position["longest_round"])
    carry = Carry(cursor, course.workers.split(blocks), arrays["step_size"], arrays["record"])
    return dataclasses.replace(course, plan=plan), carry


def probe_functions(shared: Shared, start: PyTree, step_size: jax.Array) -> PyTree:
    """The result of a few steps of a few chains, which changes when one of the user's functions does."""
    if not any(isinstance(node, Staged) for node in jax.tree.leaves(shared.job, lambda x: isinstance(x, Staged))):
        return None
    n_units = min(shared.layout.n_units, _PROBE_UNITS)
    first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[0, :n_units], 0, shared.job.unit_axis), start)
    return _probe(shared, jnp.arange(n_units, dtype=np.uint32), first, step_size[0])


@jax.jit
def _probe(shared: Shared, units: jax.Array, start: PyTree, step_size: jax.Array) -> PyTree:
    job, (point, stream) = shared.job, take((shared.points, shared.streams), 0)

    def step(count: jax.Array, state: PyTree) -> PyTree:
        return job.step(point, job.noise(point, stream.branch(count), units), units, state, step_size)[0]

    state = jax.lax.fori_loop(0, _PROBE_STEPS, step, rounds.first_state(shared, 0, units, start))
    return [leaf for leaf in jax.tree.leaves(state) if jnp.issubdtype(leaf.dtype, jnp.inexact)], rounds.observe(
        job, point, state
    )


def _in_short(values: Any) -> str:
    array = np.asarray(values)
    return " ".join(map(str, array.ravel())) if array.size <= 32 else digest(array)

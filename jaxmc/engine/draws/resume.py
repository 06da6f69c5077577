"""Independent draws on the host, and their checkpoint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.tree import PyTree, same_shapes, shapes_of, take
from jaxmc.engine.draws.shares import Round, Work, block_function, count_shares, resize
from jaxmc.engine.runtime.checkpoint import Saved, Snapshot
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.workers import concatenate


class Carry(NamedTuple):
    n_done: int
    parts: list[PyTree]


class Layout(NamedTuple):
    """Converts between totals as they are carried and as a checkpoint names them."""

    to_file: Callable[[PyTree], PyTree]
    from_file: Callable[[PyTree], PyTree]


AS_CARRIED = Layout(to_file=lambda totals: totals, from_file=lambda totals: totals)


class ResumableDraws:
    """A `Resumable` that advances every share. The arguments are those of `run_draws`."""

    unit = "batches"

    def __init__(
        self,
        work: Work,
        task: PyTree,
        totals: PyTree,
        label: str,
        step_nanoseconds: float,
        settings: Callable[[], dict[str, Any]],
        fingerprint: Callable[[PyTree], PyTree],
        layout: Layout,
    ) -> None:
        self._work = work
        self._task = task
        self._first_totals = totals
        self._own_settings = settings
        self._fingerprint = fingerprint
        self._layout = layout
        self._n_shares = count_shares(totals)
        self._n_blocks = work.workers.pad(self._n_shares)
        self._steps_in_round = max(1, int(work.workers.count_steps_in_round(step_nanoseconds * self._n_shares, 0)))
        # NumPy can then cut and join the totals, which saves compiling two programs.
        self._on_one_device = len(work.workers.devices) == 1
        self.label = label
        self.identity = Identity(task, self._probe)

    def settings(self) -> dict[str, Any]:
        return self._own_settings()

    def begin(self) -> Carry:
        return self._hand_out(0, self._first_totals)

    def is_finished(self, carry: Carry) -> bool:
        work = self._work
        if carry.n_done >= work.n_steps:
            return True
        is_due = carry.n_done == self._next_check(carry.n_done - 1)
        return work.finished is not None and is_due and bool(work.finished(self._task, self.collect(carry)))

    def advance(self, carry: Carry) -> Carry:
        work = self._work
        stop = min(carry.n_done + self._steps_in_round, self._next_check(carry.n_done), work.n_steps)
        this = Round(self._task, np.uint32(carry.n_done), np.uint32(stop), np.int32(self._n_shares - 1))
        parts, _ = work.workers.map(block_function(work.advance), this, carry.parts, self._n_blocks)
        return Carry(stop, parts)

    def progress(self, carry: Carry) -> tuple[int, int]:
        return carry.n_done * self._n_shares, self._work.n_steps * self._n_shares

    def snapshot(self, carry: Carry) -> Snapshot:
        return Snapshot({"step": carry.n_done}, {"totals": self._layout.to_file(self.collect(carry))})

    def restore(self, saved: Saved) -> Carry:
        n_done = saved.position["step"]
        if n_done > self._work.n_steps:
            raise saved.mismatch("it has already gone further than is now asked for")
        shapes = shapes_of(self._layout.to_file(self._first_totals))
        totals = saved.arrays({"totals": shapes})["totals"]
        if not same_shapes(totals, shapes):
            raise saved.mismatch("its sums have other shapes, so one of the job's functions has changed")
        return self._hand_out(n_done, self._layout.from_file(totals))

    def collect(self, carry: Carry) -> PyTree:
        """The totals of every share."""
        workers = self._work.workers
        blocks = concatenate(jax.device_get(carry.parts)) if self._on_one_device else workers.join(carry.parts)
        return resize(blocks, self._n_shares)

    def _hand_out(self, n_done: int, totals: PyTree) -> Carry:
        workers = self._work.workers
        blocks = resize(totals, self._n_blocks)
        if not self._on_one_device:
            return Carry(n_done, workers.split(blocks))
        n_each = self._n_blocks // workers.count
        parts = [take(blocks, slice(first, first + n_each)) for first in range(0, self._n_blocks, n_each)]
        return Carry(n_done, parts)

    def _next_check(self, n_done: int) -> int:
        """The first step after `n_done` at which the job may stop."""
        if self._work.finished is None:
            return self._work.n_steps
        check = self._work.first_check
        while check <= n_done:
            check *= 2
        return check

    def _probe(self) -> PyTree:
        first_share = take(self._first_totals, 0)
        totals = jax.jit(self._work.advance)(self._task, np.uint32(0), np.uint32(0), first_share)
        return self._fingerprint(totals)

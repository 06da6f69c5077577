"""Independent draws on the host, and their checkpoint."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.tree import PyTree, same_shapes, shapes_of, take
from jaxmc.engine.draws.fit import Fit
from jaxmc.engine.draws.job import Training
from jaxmc.engine.draws.shares import resize
from jaxmc.engine.runtime.checkpoint import Saved, Snapshot
from jaxmc.engine.runtime.identity import Identity
from jaxmc.engine.runtime.workers import concatenate

_TRAINED = "trained"


class Carry(NamedTuple):
    """`trained` is the identity of the task after its training, if it has any."""

    task: PyTree
    trained: Identity | None
    n_done: int
    parts: list[PyTree]


class _Untrained(Identity):
    """That of a task before its training, which a file of version 1 does not hold."""

    def require_same(self, saved: Saved) -> None:
        if _TRAINED in saved.position:
            super().require_same(saved)


class ResumableDraws:
    """A `Resumable` that advances every share."""

    unit = "batches"

    def __init__(self, fitted: Fit) -> None:
        self._fitted = fitted
        self._draws = fitted.draws
        self._work = fitted.work
        # NumPy can then cut and join the totals, which saves compiling two programs.
        self._on_one_device = len(fitted.work.workers.devices) == 1
        self.label = fitted.draws.label
        kind = Identity if fitted.draws.training is None else _Untrained
        self.identity = kind(fitted.task, functools.partial(self._probe, fitted.task))

    def settings(self) -> dict[str, Any]:
        return self._draws.settings()

    def begin(self) -> Carry:
        training = self._draws.training
        task = self._fitted.task if training is None else training.train(self._fitted.task)
        return self._hand_out(task, 0, self._draws.totals)

    def is_finished(self, carry: Carry) -> bool:
        if carry.n_done >= self._work.n_steps:
            return True
        finished = self._work.method.finished
        is_due = carry.n_done == self._next_check(carry.n_done - 1)
        return finished is not None and is_due and bool(finished(carry.task, self.collect(carry)))

    def advance(self, carry: Carry) -> Carry:
        fitted = self._fitted
        work = self._work
        stop = min(carry.n_done + fitted.steps_in_round, self._next_check(carry.n_done), work.n_steps)
        parts = carry.parts
        if work.cuts_rounds and not carry.n_done:  # Then no other length compiles anything.
            for span in fitted.spans:
                work.workers.prepare(work.block_function(span), fitted.round(carry.task, 0, 1), parts, fitted.n_blocks)
        for span, *ends in work.cut(carry.n_done, stop):
            this = fitted.round(carry.task, *ends)
            parts, _ = work.workers.map(work.block_function(span), this, parts, fitted.n_blocks)
        # An accelerator returns at once, and rounds would queue up ahead of a signal.
        return carry._replace(n_done=stop, parts=jax.block_until_ready(parts))

    def progress(self, carry: Carry) -> tuple[int, int]:
        n_shares = self._fitted.n_shares
        return carry.n_done * n_shares, self._work.n_steps * n_shares

    def snapshot(self, carry: Carry) -> Snapshot:
        position: dict[str, Any] = {"step": carry.n_done}
        arrays = {"totals": self._draws.layout.to_file(self.collect(carry))}
        if self._draws.training is not None and carry.trained is not None:
            position[_TRAINED] = carry.trained.fields()
            arrays[_TRAINED] = self._draws.training.to_file(carry.task)
        return Snapshot(position, arrays)

    def restore(self, saved: Saved) -> Carry:
        draws = self._draws
        n_done = saved.position["step"]
        if n_done > draws.n_steps:
            raise saved.mismatch("it has already gone further than is now asked for")
        totals = draws.layout.from_file(_read(saved, "totals", draws.layout.to_file(draws.totals)))
        if draws.training is None:
            return self._hand_out(self._fitted.task, n_done, totals)
        return self._restore_trained(draws.training, saved, n_done, totals)

    def collect(self, carry: Carry) -> PyTree:
        """The totals of every share."""
        workers = self._work.workers
        blocks = concatenate(jax.device_get(carry.parts)) if self._on_one_device else workers.join(carry.parts)
        return resize(blocks, self._fitted.n_shares)

    def _restore_trained(self, training: Training, saved: Saved, n_done: int, totals: PyTree) -> Carry:
        untrained = self._fitted.task
        if _TRAINED not in saved.position:
            task, goes_on = training.recover(untrained, saved, totals)
            return self._hand_out(task, n_done, totals) if goes_on else self._hand_out(task, 0, self._draws.totals)
        task = training.from_file(untrained, _read(saved, _TRAINED, training.to_file(untrained)))
        carry = self._hand_out(task, n_done, totals)
        # Untrained draws may miss a narrow peak, and so a change in it.
        if carry.trained is not None:
            header = saved.header | {"position": saved.position[_TRAINED]}
            carry.trained.require_same(dataclasses.replace(saved, header=header))
        return carry

    def _hand_out(self, task: PyTree, n_done: int, totals: PyTree) -> Carry:
        workers = self._work.workers
        n_blocks = self._fitted.n_blocks
        blocks = resize(totals, n_blocks)
        if self._on_one_device:
            n_each = n_blocks // workers.count
            parts = [take(blocks, slice(first, first + n_each)) for first in range(0, n_blocks, n_each)]
        else:
            parts = workers.split(blocks)
        trained = None if self._draws.training is None else Identity(task, functools.partial(self._probe, task))
        return Carry(task, trained, n_done, parts)

    def _next_check(self, n_done: int) -> int:
        """The first step after `n_done` at which the job may stop."""
        if self._work.method.finished is None:
            return self._work.n_steps
        check = self._work.first_check
        while check <= n_done:
            check *= 2
        return check

    def _probe(self, task: PyTree) -> PyTree:
        first_share = take(self._draws.totals, 0)
        totals = jax.jit(self._work.method.advance)(task, np.uint32(0), np.uint32(0), first_share)
        return self._draws.fingerprint(totals)


def _read(saved: Saved, name: str, like: PyTree) -> PyTree:
    shapes = shapes_of(like)
    arrays = saved.arrays({name: shapes})[name]
    if not same_shapes(arrays, shapes):
        raise saved.mismatch("its arrays have other shapes, so one of the job's functions has changed")
    return arrays

"""Chooses how many draws run at once: enough to fill an accelerator, and no more than fit in any device's memory."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxmc._core.loops import STEPS_IN_CHUNK
from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, count_bytes, shapes_of
from jaxmc.engine.draws.job import Draws
from jaxmc.engine.draws.shares import Round, Span, Work, count_shares
from jaxmc.engine.runtime.fitting import (
    Need,
    Wish,
    grant,
    power_of_two_within,
    read_need,
    require_room,
)
from jaxmc.engine.runtime.sizing import Size
from jaxmc.engine.runtime.workers import Workers

# The totals, the pieces they are joined from, and the result.
_COPIES = 3
# A signal waits for the end of a launch, so a launch may last only so many rounds.
_LONGEST_LAUNCH = 2
# The part of the memory that the caller's reverse-mode derivative may be expected to take.
_FOR_DERIVATIVES = 1 / 4


@dataclasses.dataclass(frozen=True)
class Fit:
    """A job with its layout chosen.

    Attributes:
        task: That of `draws`, narrowed if a whole batch does not fit.
        n_columns: Those of a batch that users' functions get at once.
        n_bytes: The memory that the job needs, on all its workers together.
    """

    draws: Draws
    work: Work
    task: PyTree
    n_columns: int
    n_bytes: float

    @property
    def n_shares(self) -> int:
        return count_shares(self.draws.totals)

    @property
    def n_blocks(self) -> int:
        return self.work.workers.pad(self.n_shares)

    @property
    def columns_at_once(self) -> int:
        """On one worker."""
        workers = self.work.workers
        shares_at_once = self.n_blocks // workers.count // workers.count_turns(self.n_shares)
        return shares_at_once * self.work.n_abreast * self.n_columns

    @property
    def steps_in_round(self) -> int:
        """Whole launches, so that a resumed run adds up its sums in the same order."""
        workers = self.work.workers
        cost = self.draws.cost
        n_turns = workers.count_turns(self.n_shares) * math.ceil(cost.n_columns / self.n_columns)
        nanoseconds = _step_nanoseconds(self.draws, workers) * self.work.n_abreast
        n_launches = max(int(workers.count_steps_in_round(nanoseconds, n_turns * cost.n_launches)), 1)
        if n_launches > STEPS_IN_CHUNK and not workers.on_cpu:
            n_launches -= n_launches % STEPS_IN_CHUNK
        return n_launches * self.work.n_abreast

    @property
    def size(self) -> Size:
        cost = self.draws.cost
        n_draws = self.n_shares * self.work.n_steps * cost.n_rows * cost.n_columns
        n_at_once = cost.n_rows * self.columns_at_once
        steps_in_round = int(self.steps_in_round // self.work.n_abreast * cost.n_steps)
        size = Size(self.n_bytes, int(n_draws * cost.n_steps), n_at_once, steps_in_round, self.compile_programs)
        if not self.work.cuts_rounds:
            return size
        compile_pieces = functools.partial(self.compile_programs, are_short=True)
        return dataclasses.replace(size, steps_in_piece=math.ceil(cost.n_steps), compile_pieces=compile_pieces)

    @property
    def spans(self) -> tuple[Span, Span]:
        """With which the longest round begins, and the shortest."""
        (longest, *_), (shortest, *_) = (next(self.work.cut(0, n_steps)) for n_steps in (self.steps_in_round, 1))
        return longest, shortest

    def round(self, task: PyTree, start: int, stop: int) -> Round:
        return Round(task, np.uint32(start), np.uint32(stop), np.int32(self.n_shares - 1))

    def compile_programs(self, *, are_short: bool = False) -> dict[str, Any]:
        """That of the longest rounds, or of rounds that `are_short`."""
        work = self.work
        function = work.block_function(self.spans[are_short])
        block = shapes_of(self.draws.totals, skip_axes=1)
        this = self.round(self.task, 0, 1)
        return {"measuring": work.workers.compile(function, this, block, self.n_blocks)}


def fit(draws: Draws, workers: Workers) -> Fit:
    """Choose the launches, and refuse a job that is too large for the memory."""
    cost = draws.cost
    n_shares = count_shares(draws.totals)
    workers = workers.at_most(n_shares)
    total_bytes = count_bytes(draws.totals)
    held_bytes = _COPIES * total_bytes
    require_memory(f"the result of {draws.label}", f"{total_bytes:,} bytes", held_bytes, workers.devices)
    shares_each = 1 if workers.on_cpu else math.ceil(n_shares / workers.count)

    def running_at_once(n_columns: int) -> Fit:
        n_batches = max(n_columns // cost.n_columns, 1)
        team = workers if workers.on_cpu else dataclasses.replace(workers, most_abreast=min(n_batches, shares_each))
        n_abreast = power_of_two_within(n_batches / shares_each)
        work = Work(draws.method, team, n_abreast, draws.n_steps, min(draws.first_check, max(draws.n_steps, 1)))
        if n_columns >= cost.n_columns:
            return Fit(draws, work, draws.task, cost.n_columns, held_bytes)
        return Fit(draws, work, draws.narrow(draws.task, n_columns), n_columns, held_bytes)

    n_batches = 1 if workers.on_cpu else shares_each * _count_abreast(draws, workers, shares_each)
    wanted = n_batches * cost.n_columns
    rough_bytes = n_batches * (cost.n_bytes + held_bytes / n_shares) + held_bytes / workers.count

    def need_of(n_columns: int) -> Need:
        need = read_need(lambda: running_at_once(n_columns).compile_programs().values())
        # Threads share their inputs.
        return need._replace(resident=max(need.resident, held_bytes / len(workers.devices)) / workers.n_threads)

    n_columns, need = grant(Wish(wanted, rough_bytes, draws.task, cost.n_rows), need_of, workers)
    if need is None:
        return running_at_once(n_columns)
    if need.total > workers.limit_bytes and workers.n_threads > 1:
        return fit(draws, dataclasses.replace(workers, n_threads=workers.n_threads // 2))
    n_bytes = require_room(f"one draw of {draws.label}, with the data that it uses,", "too large", need, workers)
    return dataclasses.replace(running_at_once(n_columns), n_bytes=n_bytes)


def _count_abreast(draws: Draws, workers: Workers, shares_each: int) -> int:
    """The steps of a share that an accelerator should run side by side, if they fit."""
    cost = draws.cost
    to_fill = draws.wanted_at_once / (shares_each * cost.n_rows * cost.n_columns)
    limits = [
        math.sqrt(2) * to_fill,  # Gives the nearest power of two.
        2 * draws.n_steps - 1,  # Gives the first one that holds the whole job.
        _LONGEST_LAUNCH * workers.count_steps_in_round(_step_nanoseconds(draws, workers), 0),
    ]
    if workers.traced and cost.backward_bytes:
        limits.append(_FOR_DERIVATIVES * workers.limit_bytes / (shares_each * cost.backward_bytes))
    return power_of_two_within(min(limits))


def _step_nanoseconds(draws: Draws, workers: Workers) -> float:
    """The work of one device in a step of all its shares."""
    return draws.cost.nanoseconds * math.ceil(count_shares(draws.totals) / len(workers.devices))

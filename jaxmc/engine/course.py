"""The course of a chain run: warm-up, trial runs, measurement, and when to stop.

It is written once. On the host its loops are Python's and its counters are 64-bit NumPy integers, so that it can be
watched and saved between rounds; under `jit` they are `lax` loops over 32-bit integers.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._tree import PyTree, namespace, static, struct
from jaxmc.engine import record as records
from jaxmc.engine import rounds
from jaxmc.engine.record import Record, Summary
from jaxmc.engine.rounds import Shared, Span
from jaxmc.engine.tuning import retune
from jaxmc.engine.workers import Workers
from jaxmc.stats.estimate import is_estimate
from jaxmc.stats.flags import Flag
from jaxmc.stats.tally import count_bins

_UNSETTLED = Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE | Flag.FEW_SAMPLES
_FIRST_PRECISION_CHECK = 64


@dataclasses.dataclass(frozen=True)
class Plan:
    """The lengths of a run, in steps unless they say otherwise.

    Attributes:
        n_warmup: The tuned warm-up.
        n_measurements: Measurements to take, or their cap when there is a tolerance.
        warmup_cap: If not 0, trial runs extend the warm-up until the chains settle, up to this step.
        longest_round: A power of two, so that a float32 sum stays short and signals are seen in time.
    """

    n_warmup: int
    n_measurements: int
    warmup_cap: int
    longest_round: int


class Cursor(NamedTuple):
    """Where a run is. `start` is the step at which measuring began; `goal` and `bin_width` count measurements."""

    step: Any
    start: Any
    goal: Any
    bin_width: Any
    on_trial: Any
    unsettled: Any


class Carry(NamedTuple):
    cursor: Cursor
    parts: list[PyTree]
    step_size: jax.Array
    record: Record


@struct
class Course:
    """One run's inputs, and the methods that take it from its start to its end."""

    shared: Shared
    target_acceptance: Any
    tolerance: tuple[Any, Any] | None
    plan: Plan = static()
    workers: Workers = static()

    def begin(self, start_blocks: PyTree, step_size: jax.Array) -> Carry:
        plan, layout, every = self.plan, self.shared.layout, self.shared.measure_every
        starts = self.workers.split(start_blocks)
        parts, _ = self.workers.map(rounds.begin, self.shared, starts, layout.n_blocks, in_place=False)
        goal = max(plan.n_warmup // every, 16) if plan.warmup_cap else self._first_goal
        cursor = Cursor(*map(self._integer, (0, plan.n_warmup, goal, 1, plan.warmup_cap > 0, 0)))
        zeros = jax.tree.map(lambda x: self._arrays.zeros((layout.n_blocks, *x.shape[1:-1]), x.dtype), parts[0].anchor)
        return self._restart(Carry(cursor, parts, step_size, records.open_record(layout, zeros)), True)

    def finish(self, carry: Carry, tick: Callable[[Carry], None]) -> tuple[Carry, Summary]:
        """Run from any cursor to the end, calling `tick` after every round."""

        def watched(body: Callable[[Carry], Carry]) -> Callable[[Carry], Carry]:
            def run_round(carry: Carry) -> Carry:
                carry = body(carry)
                tick(carry)
                return carry

            return run_round

        def reach_goal(carry: Carry) -> Carry:
            n_bins = count_bins(self.shared.layout.n_chains)
            carry = self._while(lambda c: c.cursor.goal > n_bins * c.cursor.bin_width, self._widen_bins, carry)
            return self._while(self._short_of_goal, watched(self._measure), carry)

        if self.plan.n_warmup:
            carry = self._while(lambda c: c.cursor.step < self.plan.n_warmup, watched(self._warm), carry)
        if self.plan.warmup_cap or self.tolerance is not None:
            # The decision comes first, because a resumed run may have stopped just before it.
            carry = self._when(~self._short_of_goal(carry), self._decide, carry)
            carry = self._while(self._short_of_goal, lambda carry: self._decide(reach_goal(carry)), carry)
        else:
            carry = reach_goal(carry)
        return self._summarise(carry)

    def n_measured(self, cursor: Cursor) -> Any:
        return (cursor.step - cursor.start) // self.shared.measure_every

    def is_precise(self, estimates: PyTree) -> PyTree:
        """For each element of each estimate, whether its error is within the tolerance."""
        assert self.tolerance is not None
        rtol, atol = self.tolerance
        return jax.tree.map(lambda e: e.error <= atol + rtol * abs(e.value), estimates, is_leaf=is_estimate)

    def _warm(self, carry: Carry) -> Carry:
        plan, step = self.plan, carry.cursor.step
        middle = plan.n_warmup // 2
        n_rounds = 16 if self.shared.layout.n_chains >= 256 else 32
        longest = min(-(-plan.n_warmup // n_rounds), plan.longest_round)
        length = self._arrays.minimum(longest, self._arrays.where(step < middle, middle, plan.n_warmup) - step)
        parts, scores = self._map(rounds.warm, (self.shared, self._span(carry, length)), carry.parts)
        step, step_size = step + length, carry.step_size
        if self.target_acceptance is not None:
            done = step.astype(np.float32) / np.float32(plan.n_warmup)
            step_size = retune(self.shared.layout, step_size, scores, self.target_acceptance, length, done)
        carry = Carry(carry.cursor._replace(step=step), parts, step_size, carry.record)
        return self._when((step == middle) | (step == plan.n_warmup), lambda c: self._restart(c, step == middle), carry)

    def _measure(self, carry: Carry) -> Carry:
        cursor, every, arrays = carry.cursor, self.shared.measure_every, self._arrays
        done = self.n_measured(cursor)
        grid = arrays.minimum(cursor.bin_width, 2 ** int(np.log2(max(self.plan.longest_round // every, 1))))
        length = arrays.minimum(grid - done % grid, cursor.goal - done)
        arguments = self.shared, self._span(carry, length), carry.record.references, done.astype(np.uint32)
        parts, outputs = self._map(rounds.measure, arguments, carry.parts)
        record = records.add_round(self.shared.layout, carry.record, outputs, done // cursor.bin_width, length)
        return Carry(cursor._replace(step=cursor.step + length * every), parts, carry.step_size, record)

    def _decide(self, carry: Carry) -> Carry:
        """At a goal: end the trial or repeat it for longer, or else go on if the error is still too large."""
        carry, summary = self._summarise(carry)
        job, cursor, arrays = self.shared.job, carry.cursor, self._arrays

        def after_trial(carry: Carry) -> Carry:
            unsettled = _any_flag(job.must_settle(summary.estimates), _UNSETTLED)
            again = unsettled & (2 * cursor.step <= self.plan.warmup_cap)
            goal = arrays.where(again, cursor.step // self.shared.measure_every, self._first_goal)
            # A passed trial is thrown away too: data that were selected for looking calm would be biased.
            moved = Cursor(*map(self._integer, (cursor.step, cursor.step, goal, 1, again, unsettled & ~again)))
            return self._restart(carry._replace(cursor=moved), again)

        def after_check(carry: Carry) -> Carry:
            estimates = job.must_be_precise(summary.estimates)
            precise = arrays.array([each.all() for each in jax.tree.leaves(self.is_precise(estimates))]).all()
            enough = (precise & ~_any_flag(estimates, _UNSETTLED)) | _any_flag(estimates, Flag.NON_FINITE)
            goal = arrays.where(enough, cursor.goal, arrays.minimum(2 * cursor.goal, self.plan.n_measurements))
            return carry._replace(cursor=cursor._replace(goal=self._integer(goal)))

        if self.tolerance is not None:
            carry = self._when(cursor.on_trial == 0, after_check, carry)
        return self._when(cursor.on_trial != 0, after_trial, carry) if self.plan.warmup_cap else carry

    def _restart(self, carry: Carry, move_anchor: Any) -> Carry:
        """Empty the record, and centre it on where the chains are now."""
        parts, (typical, _) = self._look(carry, move_anchor, carry.record.references)
        record = records.open_record(self.shared.layout, typical)
        return carry._replace(parts=parts, record=record)

    def _summarise(self, carry: Carry) -> tuple[Carry, Summary]:
        layout, cursor = self.shared.layout, carry.cursor
        parts, (_, memories) = self._look(carry, False, records.means(layout, carry.record))
        summary = records.summarise(layout, carry.record, memories, 2 * cursor.start < cursor.step)
        return carry._replace(parts=parts), summary

    def _look(self, carry: Carry, move_anchor: Any, centres: PyTree) -> tuple[list[PyTree], PyTree]:
        # In place, XLA would copy every block for each one, as the old anchor is read beside its update.
        arguments = self.shared, self._arrays.asarray(move_anchor), centres
        return self.workers.map(rounds.look, arguments, carry.parts, self.shared.layout.n_blocks, in_place=False)

    def _widen_bins(self, carry: Carry) -> Carry:
        cursor = carry.cursor._replace(bin_width=2 * carry.cursor.bin_width)
        in_use = cursor.step > cursor.start
        return self._when(in_use, lambda c: c._replace(record=records.coarsen(c.record)), carry._replace(cursor=cursor))

    def _short_of_goal(self, carry: Carry) -> Any:
        return self.n_measured(carry.cursor) < carry.cursor.goal

    @property
    def _first_goal(self) -> int:
        cap = self.plan.n_measurements
        return cap if self.tolerance is None else min(cap, _FIRST_PRECISION_CHECK)

    def _span(self, carry: Carry, length: Any) -> Span:
        step = carry.cursor.step
        words = [step, 0 * step] if self.workers.traced else [step % 2**32, step // 2**32]
        return Span(self._arrays.stack(words).astype(np.uint32), length.astype(np.uint32), carry.step_size)

    def _map(self, function: Any, arguments: PyTree, parts: list[PyTree]) -> tuple[list[PyTree], PyTree]:
        return self.workers.map(function, arguments, parts, self.shared.layout.n_blocks)

    @property
    def _arrays(self) -> Any:
        return jnp if self.workers.traced else np

    def _integer(self, value: Any) -> Any:
        return jnp.asarray(value, np.int32) if self.workers.traced else np.int64(value)

    def _while(self, condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        if self.workers.traced:
            return lax.while_loop(condition, body, carry)
        while condition(carry):
            carry = body(carry)
        return carry

    def _when(self, condition: Any, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        if self.workers.traced:
            return lax.cond(condition, body, lambda carry: carry, carry)
        return body(carry) if condition else carry


def _any_flag(estimates: PyTree, flags: Flag) -> jax.Array:
    leaves = jax.tree.leaves(estimates, is_leaf=is_estimate)
    return namespace(leaves).array([(estimate.flag_bits & np.uint32(flags) != 0).any() for estimate in leaves]).any()

"""The order of a chain run's rounds: warm-up, trial runs, measurement, and when to stop.

Each round is written once. On the host its branches are Python's and its counters are 64-bit NumPy integers, so
that it can be watched and saved; under `jit` they are `lax` branches over 32-bit integers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import PyTree, T, count_bytes, static, struct
from jaxmc.engine.chains import record as records
from jaxmc.engine.chains import rounds, tuning, verdict, warmup
from jaxmc.engine.chains.carry import Carry, Cursor
from jaxmc.engine.chains.launches import Launcher
from jaxmc.engine.chains.plan import Plan
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.rounds import Round, Seen, Shared
from jaxmc.engine.chains.strides import Strides
from jaxmc.engine.chains.transfer import Transfer
from jaxmc.engine.chains.tuner import Tuner
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.fitting import power_of_two_within
from jaxmc.engine.runtime.workers import Workers
from jaxmc.stats.estimate import any_flag
from jaxmc.stats.flags import Flag
from jaxmc.stats.tolerance import Tolerance

_UNSETTLED = Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE | Flag.FEW_SAMPLES
_FIRST_PRECISION_CHECK = 64
_SHORTEST_TRIAL = 16
_QUEUE_BYTES = 2**26


@struct
class Schedule:
    """One run's inputs, and the methods that take it from its start to its end."""

    shared: Shared
    given_steps: Steps
    target_acceptance: Any
    tolerance: Tolerance | None
    plan: Plan = static()
    workers: Workers = static()

    def begin(self, start: PyTree) -> Carry:
        plan = self.plan
        layout = self.shared.layout
        starts = Transfer(layout, self.workers).hand_out(start)
        parts, _ = self.workers.map(rounds.begin, self.shared, starts, layout.n_blocks, in_place=False)

        on_trial = plan.warmup_cap > 0
        trial_goal = max(plan.n_warmup // self.plan.measure_every, _SHORTEST_TRIAL)
        goal = trial_goal if on_trial else self._first_goal
        cursor = self._cursor(step=0, start=plan.n_warmup, goal=goal, on_trial=on_trial, unsettled=0)

        def zeros(anchor: jax.Array) -> jax.Array:
            return self._xp.zeros((layout.n_points, *anchor.shape[1:-1]), anchor.dtype)

        unseen = jax.tree.map(zeros, parts[0].anchor)
        record = records.open_record(layout, unseen, unseen, plan.n_bins)
        return self._restart(Carry(cursor, parts, self.given_steps, record), move_anchor=True)

    def is_finished(self, carry: Carry) -> Any:
        return ~self._short_of_goal(carry)

    def advance(self, carry: Carry) -> Carry:
        """The next round, on the host. An accelerator gets as many as make one long round, and is waited for once."""
        carry = carry._replace(steps=self.workers.hold(carry.steps, carry.parts))
        last_step = carry.cursor.step + (self.plan.longest_round if self.workers.runs_ahead else 1)
        while carry.cursor.step < last_step and self._short_of_goal(carry) and count_bytes(carry.queue) < _QUEUE_BYTES:
            carry = self._warm(carry) if self._in_warmup(carry) else self._measure(self._make_room(carry))
        return self.decide_if_due(self._catch_up(carry))

    def finish_traced(self, carry: Carry) -> Carry:
        """All the rounds, in nested loops: under `vmap` a branch would run both its sides at every round."""

        def reach_goal(carry: Carry) -> Carry:
            if self.plan.n_warmup:
                carry = lax.while_loop(self._in_warmup, self._warm, carry)
            return lax.while_loop(self._short_of_goal, self._measure, self._make_room(carry))

        if not self._has_decisions:
            return reach_goal(carry)
        return lax.while_loop(self._short_of_goal, lambda carry: self._decide(reach_goal(carry)), carry)

    def decide_if_due(self, carry: Carry) -> Carry:
        is_due = self._has_decisions and not self._short_of_goal(carry)
        return self._decide(carry) if is_due else carry

    def summarise(self, carry: Carry) -> tuple[Carry, Summary]:
        layout = self.shared.layout
        parts, seen = self._look(carry, at_means=True, move_anchor=False)
        short_warmup = (2 * carry.cursor.start < carry.cursor.step) | (carry.cursor.start < _SHORTEST_TRIAL)
        summary = records.summarise(layout, carry.record, self._read(seen), short_warmup)
        return carry._replace(parts=parts), summary

    def n_measured(self, cursor: Cursor) -> Any:
        return (cursor.step - cursor.start) // self.plan.measure_every

    def _warm(self, carry: Carry) -> Carry:
        n_warmup = self.plan.n_warmup
        done = carry.cursor.step - (carry.cursor.start - n_warmup)
        longest = warmup.longest_round(self.plan, self.shared.layout.n_chains, is_tuned=self._is_tuned)
        length = warmup.round_length(self.plan, longest, done, is_tuned=self._is_tuned)
        if self._is_tuned and self.shared.job.density is not None and tuning.can_fit(carry.steps):
            carry = self._when(warmup.is_time_to_fit(n_warmup, done), self._fit_steps, carry)

        parts, sums = self._run_round(carry, self._strides.of_warmup(length), longest, is_first=done == 0)
        done = done + length
        steps = carry.steps
        if self._is_tuned:
            steps = self.tuner.retune(steps, sums, length, done.astype(np.float32) / np.float32(n_warmup))

        carry = Carry(carry.cursor._replace(step=carry.cursor.step + length), parts, steps, carry.record)
        at_middle = done == n_warmup // 2
        at_stop = at_middle | (done == n_warmup)
        return self._when(at_stop, lambda carry: self._restart(carry, move_anchor=at_middle), carry)

    def _fit_steps(self, carry: Carry) -> Carry:
        return carry._replace(steps=self.tuner.refit(carry.steps, carry.parts))

    def _measure(self, carry: Carry) -> Carry:
        xp = self._xp
        cursor = carry.cursor
        every = self.plan.measure_every
        done = self.n_measured(cursor)
        # Rounds end on a fixed grid, so that a resumed run adds up its sums in the same order.
        longest = power_of_two_within(self.plan.longest_round // every)
        grid = xp.minimum(cursor.bin_width, longest)
        length = self._launcher.count_in_launch(xp.minimum(grid - done % grid, cursor.goal - done), every)

        most = None if self._has_decisions else every * min(longest, self.plan.widest_bin)
        parts, sums = self._run_round(carry, self._strides.of_measuring(length, done), most, is_first=done == 0)
        queue = (*carry.queue, (sums, done // cursor.bin_width, length))
        carry = Carry(cursor._replace(step=cursor.step + length * every), parts, carry.steps, carry.record, queue)
        return carry if self.workers.runs_ahead else self._catch_up(carry)

    def _catch_up(self, carry: Carry) -> Carry:
        """Wait for the rounds that have been launched, and add their sums to the record."""
        if self.workers.runs_ahead:
            jax.block_until_ready((carry.parts, carry.steps))
        steps, queue = self.workers.fetch((carry.steps, carry.queue))
        record = carry.record
        for measured in queue:
            record = records.add_round(self.shared.layout, record, *measured)
        return Carry(carry.cursor, carry.parts, steps, record)

    def _decide(self, carry: Carry) -> Carry:
        """At a goal: end the trial or repeat it for longer, or else go on if the error is still too large."""
        carry, summary = self.summarise(carry)
        on_trial = carry.cursor.on_trial != 0
        if self.tolerance is not None:
            carry = self._when(~on_trial, lambda carry: self._check_precision(carry, summary), carry)
        if self.plan.warmup_cap:
            carry = self._when(on_trial, lambda carry: self._end_trial(carry, summary), carry)
        return carry

    def _end_trial(self, carry: Carry, summary: Summary) -> Carry:
        step = carry.cursor.step
        unsettled = any_flag(self.shared.job.must_settle(summary.estimates), _UNSETTLED)
        again = unsettled & (2 * step <= self.plan.warmup_cap)
        # Chains that have not settled may need other steps where they are now.
        start = self._xp.where(again & self._is_tuned, step + self.plan.n_warmup, step)
        goal = self._xp.where(again, start // self.plan.measure_every, self._first_goal)
        # A passed trial is thrown away too: data that were selected for looking calm would be biased.
        cursor = self._cursor(step=step, start=start, goal=goal, on_trial=again, unsettled=unsettled & ~again)
        return self._restart(carry._replace(cursor=cursor), move_anchor=again)

    def _check_precision(self, carry: Carry, summary: Summary) -> Carry:
        assert self.tolerance is not None
        xp = self._xp
        job = self.shared.job
        estimates = self.tolerance.flag(job.must_be_precise(verdict.doubt_constants(job, summary)))
        wants_more = any_flag(estimates, _UNSETTLED | Flag.TOLERANCE_NOT_REACHED)
        hopeless = any_flag(estimates, Flag.NON_FINITE)
        doubled = xp.minimum(2 * carry.cursor.goal, self.plan.n_measurements)
        goal = xp.where(wants_more & ~hopeless, doubled, carry.cursor.goal)
        return carry._replace(cursor=carry.cursor._replace(goal=self._integer(goal)))

    def _restart(self, carry: Carry, *, move_anchor: Any) -> Carry:
        """Empty the record, and centre it on where the chains are now."""
        parts, seen = self._look(carry, at_means=False, move_anchor=move_anchor)
        if self.workers.runs_ahead and self._in_warmup(carry):  # Its end will do that, so there is no need to wait.
            return carry._replace(parts=parts)
        record = records.reopen_record(self.shared.layout, carry.record, self._read(seen))
        return carry._replace(parts=parts, record=record)

    def _look(self, carry: Carry, *, at_means: bool, move_anchor: Any) -> tuple[list[PyTree], jax.Array]:
        layout = self.shared.layout
        gauge = records.gauge_of_rows(layout, carry.record, at_means=at_means)
        arguments = self.shared, self._xp.asarray(move_anchor), gauge
        # In place, XLA would copy every block for each one, as the old anchor is read beside its update.
        return self.workers.map(rounds.look, arguments, carry.parts, layout.n_blocks, in_place=False)

    def _read(self, seen: jax.Array) -> Seen:
        return Seen(*self._xp.moveaxis(self.workers.fetch(seen), 1, 0))

    def _make_room(self, carry: Carry) -> Carry:
        """Widen the time bins until the goal fits in them."""

        def is_too_narrow(carry: Carry) -> Any:
            return carry.cursor.goal > self.plan.n_bins * carry.cursor.bin_width

        def widen(carry: Carry) -> Carry:
            cursor = carry.cursor._replace(bin_width=2 * carry.cursor.bin_width)
            carry = carry._replace(cursor=cursor)
            in_use = cursor.step > cursor.start
            return self._when(in_use, lambda carry: carry._replace(record=records.coarsen(carry.record)), carry)

        return self._while(is_too_narrow, widen, carry)

    def _in_warmup(self, carry: Carry) -> Any:
        return carry.cursor.step < carry.cursor.start

    def _short_of_goal(self, carry: Carry) -> Any:
        return self.n_measured(carry.cursor) < carry.cursor.goal

    @property
    def _is_tuned(self) -> bool:
        return self.target_acceptance is not None

    @property
    def _has_decisions(self) -> bool:
        return self.plan.warmup_cap > 0 or self.tolerance is not None

    @property
    def _first_goal(self) -> int:
        cap = self.plan.n_measurements
        return cap if self.tolerance is None else min(cap, _FIRST_PRECISION_CHECK)

    def _cursor(self, **fields: Any) -> Cursor:
        return Cursor(*map(self._integer, Cursor(bin_width=1, **fields)))

    def _run_round(self, carry: Carry, this: Round, most: int | None, *, is_first: Any) -> tuple[list[PyTree], Any]:
        this = self._launcher.fill(this, carry.cursor.step, carry.steps, carry.record.gauges)
        if self.workers.runs_ahead and is_first:
            self._launcher.prepare(this, carry.parts)
        return self._launcher.run(this, carry.parts, most)

    @property
    def _launcher(self) -> Launcher:
        return Launcher(self.shared, self.plan, self.workers)

    @property
    def tuner(self) -> Tuner:
        return Tuner(self.shared, self.given_steps, self.target_acceptance, self.workers)

    @property
    def _strides(self) -> Strides:
        return Strides(self.shared.job, self.plan.measure_every, self.workers.on_cpu)

    @property
    def _xp(self) -> Any:
        return jnp if self.workers.traced else np

    def _integer(self, value: Any) -> Any:
        return jnp.asarray(value, np.int32) if self.workers.traced else np.int64(value)

    def _while(self, condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        if self.workers.traced:
            return lax.while_loop(condition, body, carry)
        while condition(carry):
            carry = body(carry)
        return carry

    def _when(self, condition: Any, body: Callable[[T], T], carry: T) -> T:
        if self.workers.traced:
            return lax.cond(condition, body, lambda carry: carry, carry)
        return body(carry) if condition else carry

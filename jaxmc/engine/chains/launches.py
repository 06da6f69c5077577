"""Hands a round to the workers, in a form that spares a GPU from waiting for its host.

The host knows how long a round is. It gives a GPU the whole chunks in one launch, and what is left in *pieces*:
launches of one fixed length, which hold no loop to wait in, and which it queues one behind another.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.loops import count_chunked
from jaxmc._core.tree import PyTree
from jaxmc.engine.chains import rounds
from jaxmc.engine.chains.plan import Plan
from jaxmc.engine.chains.rounds import Round, Shared
from jaxmc.engine.chains.strides import can_be_chunked, in_chunks, in_piece
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.workers import Workers


class Launcher(NamedTuple):
    shared: Shared
    plan: Plan
    workers: Workers

    def count_in_launch(self, n_strides: Any, stride: int) -> Any:
        """How many of the strides one launch takes."""
        if not self._cuts_rounds:
            return n_strides
        return np.int64(count_chunked(n_strides, stride) or min(n_strides, max(self.plan.piece // stride, 1)))

    def fill(self, this: Round, step: Any, steps: Steps, gauges: PyTree) -> Round:
        """The round, to begin at this step."""
        step_size = self.workers.follow(Steps.each_coordinate, steps)
        return dataclasses.replace(this, first_step=self._as_words(step), step_size=step_size, gauges=gauges)

    def run(self, this: Round, parts: list[PyTree], most_steps: int | None) -> tuple[list[PyTree], jax.Array]:
        """The parts and the sums. Of a round that takes several launches, only the `Moves` are those of them all.

        Under `jit` no host knows the length, so `most_steps` is a bound on it, if one is known.
        """
        if self._cuts_rounds:
            return self._run_in_launches(this, parts)
        are_cheap_to_undo = self.plan.piece > 1
        if are_cheap_to_undo and most_steps and not can_be_chunked(this, most_steps):
            this = in_piece(this, most_steps)
        return self._launch(this, parts)

    def prepare(self, this: Round, parts: list[PyTree]) -> None:
        """Compile each form that such a round can take, so that no other length compiles anything."""
        if not self._cuts_rounds:
            return
        forms = [in_piece(this, self.plan.piece)]
        if can_be_chunked(this, self.plan.longest_round):
            forms.append(in_chunks(this))
        for form in forms:
            self.workers.prepare(rounds.advance, (self.shared, form), parts, self.shared.layout.n_blocks)

    def _run_in_launches(self, this: Round, parts: list[PyTree]) -> tuple[list[PyTree], jax.Array]:
        stride = this.fixed_stride or 1
        first_step = int(this.first_step[0]) + 2**32 * int(this.first_step[1])
        n_all = int(this.n_strides)
        n_done = 0
        while n_done < n_all:
            n_strides = self.count_in_launch(n_all - n_done, stride)
            launch = dataclasses.replace(
                in_chunks(this) if count_chunked(n_strides, stride) else in_piece(this, self.plan.piece),
                first_step=self._as_words(first_step + n_done * stride),
                n_strides=np.uint32(n_strides),
                n_earlier=np.uint32(n_done * stride),
            )
            parts, sums = self._launch(launch, parts)
            n_done += n_strides
        return parts, sums

    def _launch(self, this: Round, parts: list[PyTree]) -> tuple[list[PyTree], jax.Array]:
        return self.workers.map(rounds.advance, (self.shared, this), parts, self.shared.layout.n_blocks)

    def _as_words(self, step: Any) -> Any:
        if self.workers.traced:
            return jnp.stack([step, 0 * step]).astype(np.uint32)
        return np.array([step % 2**32, step // 2**32], np.uint32)

    @property
    def _cuts_rounds(self) -> bool:
        return self.workers.runs_ahead and self.workers.waits_in_loops

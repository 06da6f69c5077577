"""The compiled work of one share of the draws.

A CPU takes a share's batches one by one. An accelerator takes several in each *launch*, side by side.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import STEPS_IN_CHUNK, count_chunked, for_accelerator, repeat
from jaxmc._core.tree import PyTree, take
from jaxmc.engine.draws.job import Batches, Method
from jaxmc.engine.runtime.programs import BlockFunction
from jaxmc.engine.runtime.workers import Workers

# How many launches a program takes: any number, whole chunks, or one. A GPU never waits for the last.
Span = Literal["any", "chunks", "one"]


@dataclasses.dataclass(frozen=True)
class Work:
    """What decides the program.

    Attributes:
        n_abreast: The steps of a share in one launch, a power of two.
    """

    method: Method
    workers: Workers
    n_abreast: int
    n_steps: int
    first_check: int

    def block_function(self, span: Span = "any", *, is_reversible: bool = False) -> BlockFunction:
        """Runs one `Round` of one share. One that `is_reversible` has a fixed length, and starts from step 0."""
        return _block_function(self.method, self.n_abreast, self.n_steps if is_reversible else None, span)

    @property
    def cuts_rounds(self) -> bool:
        """Whether the host hands over a round as whole chunks and single launches, as one launch is under a chunk."""
        is_short = (self.method.steps_in_batch or STEPS_IN_CHUNK) < STEPS_IN_CHUNK
        return is_short and self.workers.runs_ahead and self.workers.waits_in_loops

    def cut(self, start: int, stop: int) -> Iterator[tuple[Span, int, int]]:
        """The programs that take these steps, each with its own start and stop."""
        if not self.cuts_rounds:
            yield "any", start, stop
            return
        n_launches = -(-(stop - start) // self.n_abreast)
        middle = start + self.n_abreast * count_chunked(n_launches, self.method.steps_in_batch or 1)
        if middle > start:
            yield "chunks", start, min(middle, stop)
        for first in range(middle, stop, self.n_abreast):
            yield "one", first, min(first + self.n_abreast, stop)


class Round(NamedTuple):
    """The steps from `start` to `stop`. Blocks beyond `last_share` are padding, and repeat it."""

    task: PyTree
    start: Any
    stop: Any
    last_share: Any


def count_shares(totals: PyTree) -> int:
    return len(jax.tree.leaves(totals)[0])


def resize(totals: PyTree, n_rows: int) -> PyTree:
    """Drop the last rows, or repeat the very last."""
    n_present = count_shares(totals)
    return totals if n_rows == n_present else take(totals, np.minimum(np.arange(n_rows), n_present - 1))


@functools.cache
def _block_function(method: Method, n_abreast: int, n_steps: int | None, span: Span) -> BlockFunction:
    def run_block(this: Round, index: jax.Array, totals: PyTree) -> tuple[PyTree, None]:
        share = jnp.minimum(index, this.last_share).astype(np.uint32)
        if for_accelerator():
            return _run_launches(method, n_abreast, n_steps, span, this, share, totals), None
        return _run_steps(method, n_steps, this, share, totals), None

    return run_block


def _run_steps(method: Method, n_steps: int | None, this: Round, share: jax.Array, totals: PyTree) -> PyTree:
    def step(count: jax.Array, totals: PyTree) -> PyTree:
        return method.advance(this.task, share, count.astype(np.uint32), totals)

    def step_or_skip(count: jax.Array, totals: PyTree) -> PyTree:
        return lax.cond(count.astype(np.uint32) < this.stop, step, lambda _, totals: totals, count, totals)

    if n_steps is None:
        return lax.fori_loop(this.start, this.stop, step, totals)
    body = jax.checkpoint(step if this.stop is None else step_or_skip, prevent_cse=False)
    return lax.fori_loop(0, n_steps, body, totals)


def _run_launches(
    method: Method, n_abreast: int, n_steps: int | None, span: Span, this: Round, share: jax.Array, totals: PyTree
) -> PyTree:
    start = this.start if n_steps is None else np.uint32(0)
    stop = np.uint32(n_steps or 0) if this.stop is None else this.stop

    def launch(number: jax.Array, totals: PyTree) -> PyTree:
        steps = start + number * n_abreast + jnp.arange(n_abreast, dtype=np.uint32)
        return method.advance_abreast(this.task, share, Batches(jnp.minimum(steps, stop - 1), steps < stop), totals)

    if span == "one":
        return launch(jnp.uint32(0), totals)
    if n_steps is None:
        n_launches = (stop - start + (n_abreast - 1)) // n_abreast
        if method.steps_in_batch is None:
            return lax.fori_loop(np.uint32(0), n_launches, launch, totals)
        return repeat(n_launches, launch, totals, steps_each=method.steps_in_batch, has_rest=span == "any")

    n_launches = -(-n_steps // n_abreast)
    body = jax.checkpoint(launch, prevent_cse=False)
    if this.stop is None:
        return lax.fori_loop(np.uint32(0), np.uint32(n_launches), body, totals)
    # The host waits for a conditional, so launches are skipped a chunk at a time.
    chunk = min(-(-STEPS_IN_CHUNK // n_abreast), n_launches)

    def run_chunk(first: jax.Array, totals: PyTree) -> PyTree:
        return repeat(chunk, lambda number, totals: body(first + number, totals), totals)

    def run_or_skip(number: jax.Array, totals: PyTree) -> PyTree:
        first = number * chunk
        return lax.cond(first * n_abreast < stop, run_chunk, lambda _, totals: totals, first, totals)

    n_chunks = np.uint32(-(-n_launches // chunk))
    return lax.fori_loop(np.uint32(0), n_chunks, jax.checkpoint(run_or_skip, prevent_cse=False), totals)

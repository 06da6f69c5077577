"""The compiled work of one share of the draws."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import PyTree, take
from jaxmc.engine.runtime.programs import BlockFunction
from jaxmc.engine.runtime.workers import Workers

Advance = Callable[[PyTree, jax.Array, jax.Array, PyTree], PyTree]
Finished = Callable[[PyTree, PyTree], jax.Array]


@dataclasses.dataclass(frozen=True)
class Work:
    """What decides the program. The fields are the arguments of `run_draws`."""

    advance: Advance
    workers: Workers
    n_steps: int
    finished: Finished | None
    first_check: int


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
def block_function(advance: Advance, n_steps: int | None = None) -> BlockFunction:
    """Runs one `Round` of one share. Reverse-mode differentiation needs a static `n_steps`, counted from 0."""

    def run_block(this: Round, index: jax.Array, totals: PyTree) -> tuple[PyTree, None]:
        share = jnp.minimum(index, this.last_share).astype(np.uint32)

        def step(count: jax.Array, totals: PyTree) -> PyTree:
            return advance(this.task, share, count.astype(np.uint32), totals)

        def step_or_skip(count: jax.Array, totals: PyTree) -> PyTree:
            return lax.cond(count.astype(np.uint32) < this.stop, step, lambda _, totals: totals, count, totals)

        if n_steps is None:
            return lax.fori_loop(this.start, this.stop, step, totals), None
        body = jax.checkpoint(step if this.stop is None else step_or_skip, prevent_cse=False)
        return lax.fori_loop(0, n_steps, body, totals), None

    return run_block

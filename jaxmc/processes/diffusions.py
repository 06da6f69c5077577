"""What all processes driven by Brownian motion share: equal steps between requested times, and their normals."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, select, static, struct
from jaxmc.processes.process import Leg, Process, over_paths, repeat_for
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import Stream

_DEFAULT_STEPS = 1000


@struct
class Diffusion(Process):
    """A subclass defines `move`.

    Attributes:
        initial: One path's starting state.
        n_substeps: Steps from one requested time to the next.
        noise_shape: The shape of the standard normals that one step of one path takes.
    """

    initial: PyTree
    n_substeps: int = static()
    noise_shape: tuple[int, ...] = static()

    def move(self, state: PyTree, time: jax.Array, step: jax.Array, normals: jax.Array) -> PyTree:
        """One step of one path."""
        raise NotImplementedError

    def leg_nanoseconds(self, times: Any) -> float:
        return 3.0 * self.n_substeps * math.prod(self.noise_shape)

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        return repeat_for(paths, self.initial)

    def advance(self, stream: Stream, paths: jax.Array, state: PyTree, leg: Leg) -> PyTree:
        stream = stream.branch(leg.number)
        # An empty leg is skipped, but under vmap it still runs, and the square root of 0 has no derivative.
        step = jnp.where(leg.end > leg.begin, leg.end - leg.begin, 1) / self.n_substeps

        def move(state: PyTree, count: jax.Array, words: jax.Array) -> PyTree:
            time = leg.begin + count.astype(step.dtype) * step
            normals = to_normal(words, step.dtype)
            return over_paths(lambda one, own: self.move(one, time, step, own))(state, normals)

        def move_twice(state: PyTree, pair: jax.Array) -> PyTree:
            """One hash has words for two steps."""
            first, second = self._words(stream, paths, pair)
            state = move(state, 2 * pair, first)
            if self.n_substeps == 1:
                return state
            moved = move(state, 2 * pair + 1, second)
            return select(2 * pair + 1 < self.n_substeps, moved, state) if self.n_substeps % 2 else moved

        def cross(state: PyTree) -> PyTree:
            n_pairs = (self.n_substeps + 1) // 2
            return lax.fori_loop(0, n_pairs, lambda pair, state: move_twice(state, pair.astype(np.uint32)), state)

        return lax.cond(leg.end > leg.begin, cross, lambda state: state, state)

    def _words(self, stream: Stream, paths: jax.Array, pair: jax.Array) -> tuple[jax.Array, jax.Array]:
        size = math.prod(self.noise_shape)
        draws = pair * size + jnp.arange(size, dtype=np.uint32).reshape(*self.noise_shape, 1)
        return stream.pair(jnp.expand_dims(paths, range(len(self.noise_shape))), draws)


def read_substeps(n_substeps: int | None, times: Any, n_normals: int = 1) -> int:
    """By default, enough for a thousand steps in all. A leg must not run out of addresses for its normals."""
    if n_substeps is None:
        return math.ceil(_DEFAULT_STEPS / max(times.size - 1, 1))
    return checks.count("n_substeps", n_substeps, maximum=(2**32 - 2) // n_normals)

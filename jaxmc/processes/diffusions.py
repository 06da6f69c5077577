"""What all processes driven by Brownian motion share: equal steps between requested times, and their normals."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core import checks
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree, select, static, struct
from jaxmc.processes.legs import Leg, cross_on_accelerator
from jaxmc.processes.precision import settled
from jaxmc.processes.process import OPERATIONS_PER_NANOSECOND, Process, repeat_for
from jaxmc.rng.probit import to_normal
from jaxmc.rng.stream import Stream, as_word

_DEFAULT_STEPS = 1000
_NORMAL_NANOSECONDS = 3
_SHORTEST_ROUND = 10
_LONGEST_ROUND = 40


@struct
class Steps:
    """The steps from one requested time to the next: `base`, times a refinement.

    Attributes:
        fixed_refinement: A factor that is part of the program, as reverse-mode differentiation needs.
        refinement: If not None, a factor that is data, so that another value compiles nothing.
        is_fixed: Whether `fixed_refinement` counts even so.
    """

    base: int = static()
    fixed_refinement: int = static(default=1)
    refinement: Any = None
    is_fixed: bool = static(default=False)

    @property
    def count(self) -> Any:
        return self.base * (self.fixed_refinement if self.refinement is None or self.is_fixed else self.refinement)

    @property
    def is_refined(self) -> bool:
        return self.refinement is not None or self.fixed_refinement > 1

    @property
    def in_round(self) -> int:
        """An even number that divides `base` if any does. The state is settled before each round."""
        if self.base <= _LONGEST_ROUND:
            return self.base + self.base % 2
        return min(range(_LONGEST_ROUND, _SHORTEST_ROUND - 1, -2), key=lambda length: -self.base % length)

    @property
    def may_overrun(self) -> bool:
        """Whether the last round may have steps to skip."""
        return self.base % self.in_round > 0


@struct
class Diffusion(Process):
    """A subclass defines `move`.

    Attributes:
        initial: One path's starting state.
        noise_shape: The shape of the standard normals that one step of one path takes.
        weak_order: The power of the step to which the bias of a mean is proportional.
    """

    initial: PyTree
    steps: Steps
    noise_shape: tuple[int, ...] = static()
    weak_order: ClassVar[int] = 1

    def move(self, state: PyTree, time: jax.Array, step: jax.Array, normals: jax.Array) -> PyTree:
        """One step of one path. It may leave increments in the low part of a `Sum`."""
        raise NotImplementedError

    def fastest_rate(self) -> jax.Array:
        """The inverse of the shortest time in which the user's functions change a path near its start."""
        raise NotImplementedError

    def hidden_rate(self) -> Any:
        """A rate such that steps longer than its inverse may be wrong in a way that halving them does not show."""
        return np.zeros(())

    def reads_time(self) -> bool:
        """Whether `move` depends on its `time`."""
        return False

    def origins(self) -> list[Any]:
        return jax.tree.leaves(self.initial)

    @property
    def fixed_steps(self) -> int | None:
        count = self.steps.count
        return count if isinstance(count, int) else None

    @property
    def operations(self) -> int:
        return super().operations + math.prod(self.noise_shape)

    @property
    def step_nanoseconds(self) -> float:
        return _NORMAL_NANOSECONDS * math.prod(self.noise_shape) + self.operations / OPERATIONS_PER_NANOSECOND

    def guess_steps(self, times: Any) -> float:
        return int(self.steps.count) * times.size

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        return repeat_for(paths, self.initial)

    def advance(self, stream: Stream, paths: jax.Array, state: PyTree, leg: Leg) -> PyTree:
        stream = stream.branch(leg.number)
        steps = self.steps
        step = self.step_of(leg)
        last = as_word(steps.count - 1)

        def move(state: PyTree, count: jax.Array, words: jax.Array) -> PyTree:
            time = leg.begin + jnp.minimum(count, last).astype(step.dtype) * step
            moved = self.move_all(state, time, step, to_normal(words, step.dtype))
            return select(count <= last, moved, state) if steps.may_overrun else moved

        def move_twice(pair: jax.Array, state: PyTree) -> PyTree:
            """One hash has words for two steps."""
            first, second = self.words(stream, paths, pair)
            state = move(state, 2 * pair, first)
            return state if steps.base == 1 and not steps.is_refined else move(state, 2 * pair + 1, second)

        return _over_pairs(leg, steps, move_twice, state)

    def step_of(self, leg: Leg) -> jax.Array:
        # An empty leg is skipped, but under vmap it still runs, and the square root of 0 has no derivative.
        length = jnp.where(leg.end > leg.begin, leg.end - leg.begin, 1)
        return length / as_word(self.steps.count).astype(length.dtype)

    def move_all(self, state: PyTree, time: jax.Array, step: jax.Array, normals: jax.Array) -> PyTree:
        return self.over_paths(lambda one, own: self.move(one, time, step, own))(state, normals)

    def words(self, stream: Stream, paths: jax.Array, pair: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Two arrays of words, each enough for the normals of one step."""
        size = math.prod(self.noise_shape)
        draws = pair * size + jnp.arange(size, dtype=np.uint32).reshape(*self.noise_shape, 1)
        return stream.pair(jnp.expand_dims(paths, range(len(self.noise_shape))), draws)


def _over_pairs(leg: Leg, steps: Steps, move_twice: Callable[[jax.Array, PyTree], PyTree], state: PyTree) -> PyTree:
    """Go in rounds of a fixed length, within which only the low parts of the state change."""
    n_pairs = steps.in_round // 2

    def run_round(number: Any, state: PyTree) -> PyTree:
        first = as_word(number) * n_pairs
        return lax.fori_loop(0, n_pairs, lambda pair, state: move_twice(first + as_word(pair), state), settled(state))

    n_rounds = (steps.count - 1) // steps.in_round + 1
    recomputed = jax.checkpoint(run_round, prevent_cse=False)
    if for_accelerator():
        return cross_on_accelerator(leg, n_rounds, recomputed, state, steps_each=steps.in_round)

    def run_rounds(state: PyTree) -> PyTree:
        return lax.fori_loop(0 * n_rounds, n_rounds, recomputed if steps.is_refined else run_round, state)

    return lax.cond(leg.end > leg.begin, run_rounds, lambda state: state, state)


def read_substeps(n_substeps: int | None, times: Any, n_normals: int = 1) -> int:
    """By default, enough for a thousand steps in all. A leg must not run out of addresses for its normals."""
    if n_substeps is None:
        return math.ceil(_DEFAULT_STEPS / max(times.size - 1, 1))
    return checks.count("n_substeps", n_substeps, maximum=most_substeps(n_normals))


def most_substeps(n_normals: int) -> int:
    return (2**32 - 2) // n_normals

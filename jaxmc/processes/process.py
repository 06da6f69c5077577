"""What the ensemble needs to know of a process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.staging import staged_in
from jaxmc._core.tree import PyTree, static, struct
from jaxmc.engine.draws.abreast import over_columns
from jaxmc.processes.legs import Leg, over_legs
from jaxmc.rng.stream import Stream

_USUAL_STEPS = 2000
_USUAL_STEP_NANOSECONDS = 10
OPERATIONS_PER_NANOSECOND = 8


@struct
class Process:
    """Moves a batch of paths at once. A subclass is a `struct`; the path axis of a state comes last.

    `paths` holds each path's number in the whole ensemble. Every draw is addressed by it, so that a path is the
    same in whatever batch it runs.

    Attributes:
        most_paths: Those that a user's function gets at once, if a whole batch would not fit in memory.
    """

    most_paths: int | None = static(default=None, kw_only=True)

    @property
    def fixed_steps(self) -> int | None:
        """The steps of every leg, if their number is part of the program."""
        return None

    @property
    def operations(self) -> int:
        """A rough count of the arithmetic in one step of one path."""
        return sum(function.operations for function in staged_in(self))

    @property
    def step_nanoseconds(self) -> float:
        """A rough cost of one step of one path. With `guess_steps`, it sets how often progress is reported."""
        return _USUAL_STEP_NANOSECONDS + self.operations / OPERATIONS_PER_NANOSECOND

    def guess_steps(self, times: Any) -> float:
        """Those of a whole path."""
        return _USUAL_STEPS

    def over_paths(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return over_columns(function, self.most_paths)

    def follow(self, stream: Stream, paths: jax.Array, legs: Leg, look: Callable[[PyTree], PyTree]) -> PyTree:
        """What `look` makes of the state at the end of each leg, stacked."""

        def run_leg(state: PyTree, leg: Leg) -> tuple[PyTree, PyTree]:
            state = self.advance(stream, paths, state, leg)
            return state, look(state)

        return over_legs(jax.checkpoint(run_leg, prevent_cse=False), self.start(stream, paths), legs, self.fixed_steps)

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        """The state at time 0."""
        raise NotImplementedError

    def advance(self, stream: Stream, paths: jax.Array, state: PyTree, leg: Leg) -> PyTree:
        """The state at the end of a leg, from that at its beginning."""
        raise NotImplementedError

    def read(self, state: PyTree) -> PyTree:
        """The part of the state that users see. A `Sum` in it stands for one array, known to more digits."""
        return state

    def flags(self, state: PyTree) -> jax.Array:
        """Flag bits for each path, or for all. `NON_FINITE` turns the estimates into NaN."""
        return jnp.zeros((), np.uint32)

    def origins(self) -> list[Any] | None:
        """The start of each array that is read, if the increments added to it are themselves rounded."""
        return None

    def is_noisy(self) -> PyTree:
        """For each array that is read, which of its numbers have a variance after time 0; or None if unknown."""
        return None

    def can_vary(self, times: Any, leaf: int) -> Any:
        """At which of a vector of times paths can differ in an observed leaf. At the others, no event was missed."""
        return times > 0


def repeat_for(paths: jax.Array, tree: PyTree) -> PyTree:
    """A copy of every leaf for each path."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, len(paths))), tree)

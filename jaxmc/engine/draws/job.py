"""What the driver needs to know of a job of independent draws."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from jaxmc._core.tree import PyTree
from jaxmc.engine.runtime.checkpoint import Saved


class Batches(NamedTuple):
    """Some batches of one share that run side by side. Those that are not live are padding, and must add nothing."""

    numbers: jax.Array
    are_live: jax.Array


@dataclasses.dataclass(frozen=True)
class Method:
    """How a share goes on. The functions are defined at module level, because programs are cached under them.

    Attributes:
        advance: ``advance(task, share, step, totals) -> totals`` adds one batch. Both numbers are uint32.
        advance_abreast: The same to rounding, with `Batches` in place of the step.
        finished: ``finished(task, totals)`` says whether the job may stop early.
        steps_in_batch: The time steps within one batch, or None if their number is data.
    """

    advance: Callable[[PyTree, jax.Array, jax.Array, PyTree], PyTree]
    advance_abreast: Callable[[PyTree, jax.Array, Batches, PyTree], PyTree]
    finished: Callable[[PyTree, PyTree], Any] | None = None
    steps_in_batch: int | None = 1


class BatchCost(NamedTuple):
    """The shape of one batch, and guesses at what it takes.

    Attributes:
        nanoseconds: On a CPU core.
        n_launches: The kernels that an accelerator starts.
        n_bytes: A generous bound on its temporaries.
        backward_bytes: What reverse-mode differentiation stores of it.
        n_steps: The time steps or events of one path.
    """

    n_rows: int
    n_columns: int
    nanoseconds: float
    n_launches: float
    n_bytes: float
    backward_bytes: float = 0
    n_steps: float = 1


class Layout(NamedTuple):
    """Converts between totals as they are carried and as a checkpoint names them."""

    to_file: Callable[[PyTree], PyTree] = lambda totals: totals
    from_file: Callable[[PyTree], PyTree] = lambda totals: totals


class Training(Protocol):
    """Fits a part of the task before the first step. That depends on the hardware, so a checkpoint holds it."""

    def train(self, task: PyTree) -> PyTree:
        """The task with that part fitted."""

    def to_file(self, task: PyTree) -> PyTree:
        """That part."""

    def from_file(self, task: PyTree, part: PyTree) -> PyTree:
        """The task with that part replaced."""

    def recover(self, task: PyTree, saved: Saved, totals: PyTree) -> tuple[PyTree, bool]:
        """For a file of version 1, which lacks the part: a fitted task, and whether it can go on from `totals`.

        It refuses a file that belongs to another task.
        """


@dataclasses.dataclass(frozen=True)
class Draws:
    """A job. How it is dealt into shares and batches must not depend on the hardware, so that a checkpoint can move.

    Attributes:
        label: Its name, for progress and checkpoints.
        task: A pytree of all that the method needs, with users' functions staged.
        totals: The starting totals, all zero; their first axis runs over shares.
        n_steps: Steps of each share, or their cap if the method can finish early.
        narrow: ``narrow(task, n)`` is the same task, but calls users' functions on at most n columns at a time.
        first_check: The method is asked whether it has finished after so many steps, and whenever that number doubles.
        wanted_at_once: The draws that an accelerator should run side by side; by default, enough to fill it.
        settings: Returns, as JSON, all that a checkpoint must share with this job, apart from `task`.
        fingerprint: What a checkpoint compares of the totals of one step, to tell that `task` is the same.
    """

    label: str
    method: Method
    task: PyTree
    totals: PyTree
    n_steps: int
    cost: BatchCost
    narrow: Callable[[PyTree, int], PyTree]
    first_check: int = 1
    wanted_at_once: int = 2**20
    settings: Callable[[], dict[str, Any]] = dict
    fingerprint: Callable[[PyTree], PyTree] = lambda totals: totals
    layout: Layout = dataclasses.field(default_factory=Layout)
    training: Training | None = None

"""Puts a kernel for one chain on the driver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._staging import Staged, stage
from jaxmc._tree import PyTree, default_float, shapes_of, static, struct
from jaxmc.engine.job import Job, Move
from jaxmc.mcmc.kernel import Kernel, NoiseKernel, step_from_words, words_for
from jaxmc.rng.stream import Stream


@struct
class KernelJob(Job):
    """A kernel and its observables, staged for one chain. The first argument of each is the parameter point.

    The driver holds one step size for all chains, so the states that it carries have None in that field.
    """

    start: Staged
    transition: Staged
    observables: Staged
    word_shapes: tuple[Any, Any] = static()
    name: str = static(default="mcmc")
    watched: tuple[str, ...] | None = static(default=None)

    @property
    def label(self) -> str:
        return self.name

    def init(self, point: PyTree, stream: Stream, units: jax.Array, start: PyTree) -> PyTree:
        return jax.vmap(self.start, (None, -1), -1)(point, start)[0]

    def noise(self, point: PyTree, stream: Stream, units: jax.Array) -> PyTree:
        leaves, structure = self.word_shapes
        return stream.fill(units, structure.unflatten(leaves))

    def step(
        self, point: PyTree, noise: PyTree, units: jax.Array, state: PyTree, step_size: jax.Array
    ) -> tuple[PyTree, Move]:
        return jax.vmap(self.transition, (None, -1, -1, None), -1)(point, noise, state, step_size)

    def observe(self, point: PyTree, state: PyTree) -> PyTree:
        return jax.vmap(self.observables, (None, -1), -1)(point, state)

    def sample(self, point: PyTree, state: PyTree) -> PyTree:
        return position_of(state)

    def must_settle(self, estimates: PyTree) -> PyTree:
        return estimates if self.watched is None else [estimates[name] for name in self.watched]

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return self.must_settle(estimates)


def position_of(state: Any) -> PyTree:
    return getattr(state, "position", state)


def stage_kernel(
    make_kernel: Callable[[PyTree], Kernel],
    observe: Callable[[PyTree, Any], PyTree],
    point: PyTree,
    position: PyTree,
) -> tuple[Staged, Staged, Staged, tuple[Any, Any]]:
    """The first four fields of a `KernelJob`, from ``make_kernel(point)`` and ``observe(point, state)``.

    `point` and `position` are the shapes of one of each. The first function also returns the kernel's step size.
    """
    word_shapes: list[PyTree] = []

    def start(point: PyTree, position: PyTree) -> tuple[Any, Any]:
        kernel = make_kernel(point)
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), kernel.init(position))
        word_shapes.append(words_for(kernel, state))
        if has_step_size(kernel, state):
            return state._replace(step_size=None), state.step_size
        return state, None

    staged_start = stage(start, point, position)
    (state, own_step_size), (words,) = staged_start.output, word_shapes

    def transition(point: PyTree, noise: PyTree, state: Any, step_size: jax.Array) -> tuple[Any, Move]:
        kernel = make_kernel(point)
        full = state if own_step_size is None else state._replace(step_size=step_size.astype(own_step_size.dtype))
        moved, info = step_from_words(kernel, noise, full)
        moved = jax.tree.map(jnp.asarray, moved if own_step_size is None else moved._replace(step_size=None))
        if jax.tree.flatten(shapes_of(moved)) != jax.tree.flatten(shapes_of(state)):
            raise ValueError(f"kernel.step returned {shapes_of(moved)}; return what init did, {shapes_of(state)}")
        move = read_info(info)
        if move.accepted is None and getattr(kernel, "target_acceptance", None) is not None:
            raise ValueError("kernel has a target_acceptance, but its info has no field 'accepted'; add one")
        return moved, move

    leaves, structure = jax.tree.flatten(words)
    return (
        staged_start,
        stage(transition, point, words, state, jax.ShapeDtypeStruct((), default_float())),
        stage(lambda point, state: jax.tree.map(jnp.asarray, observe(point, state)), point, state),
        (tuple(leaves), structure),
    )


def has_step_size(kernel: Kernel, state: Any) -> bool:
    """Whether the driver holds the step size: that of our own kernels, and of a user's that asks to be tuned."""
    present = getattr(state, "step_size", None) is not None and hasattr(state, "_replace")
    tuned = getattr(kernel, "target_acceptance", None) is not None
    if tuned and not present:
        raise ValueError("kernel has a target_acceptance, but its state is no named tuple with a step_size; add one")
    return present and (tuned or isinstance(kernel, NoiseKernel))


def read_info(info: Any) -> Move:
    """One number and one truth value from any kernel's info, where it has them."""
    accepted, invalid = (
        info.get(name) if isinstance(info, dict) else getattr(info, name, None) for name in Move._fields
    )
    return Move(
        None if accepted is None else jnp.asarray(accepted).astype(np.float32).mean(),
        None if invalid is None else jnp.any(invalid),
    )

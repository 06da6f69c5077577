"""Puts a kernel for one chain on the driver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.jaxprs.kinds import kinds_like_output
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, same_shapes, shapes_of, static, struct
from jaxmc.engine.chains.job import Job, Move, position_of
from jaxmc.engine.chains.tuning import has_scales
from jaxmc.engine.chains.widths import log_size
from jaxmc.mcmc import scales
from jaxmc.mcmc.kernel import (
    Kernel,
    NoiseKernel,
    density_of,
    evaluate,
    init_from_words,
    starts_at_random,
    step_from_words,
    target_of,
    words_for,
)
from jaxmc.rng.stream import Stream, word_shape


@struct
class KernelJob(Job):
    """A kernel and its observables, staged for one chain. The first argument of each is the parameter point.

    The driver holds one step size for all chains, so the states that it carries have None in that field.

    Attributes:
        start: Returns the first state, and the kernel's own step size and scales or None.
        transition: One step, from its random words.
        observables: What is averaged.
        log_density: That to which the steps are fitted, or None.
        observed_size: Its `witness`, or None.
        word_shapes: The leaves and the structure of a step's random words.
        random_start: Takes the place of `start`, with the words of a key too, if a first state is partly random.
        name: The job's label.
        watched: The observables that hold up an automatic warm-up or a tolerance; all of them if None.
        zero_is_exact: Whether an observable that stays at 0 is known to be 0.
        described: What else a checkpoint must share with the job, as pairs of a name and a value.
        nanoseconds: Its `step_nanoseconds`.
        chains_last: Whether every array of a step must keep the chains last. `vmap` would move them at a gather.
    """

    start: Staged
    transition: Staged
    observables: Staged
    log_density: Staged | None
    observed_size: Staged | None
    word_shapes: tuple[Any, Any] = static()
    random_start: Staged | None = None
    name: str = static(default="mcmc")
    watched: tuple[str, ...] | None = static(default=None)
    zero_is_exact: bool = static(default=False)
    described: tuple[tuple[str, Any], ...] = static(default=())
    nanoseconds: float | None = static(default=None)
    chains_last: bool = static(default=False)

    @property
    def label(self) -> str:
        return self.name

    @property
    def step_nanoseconds(self) -> float | None:
        return self.nanoseconds

    @property
    def has_step_size(self) -> bool:
        return self.start.output[1] is not None

    @functools.cached_property  # Every round asks, and counting takes as long as tracing.
    def observes_cheaply(self) -> bool:
        return 4 * self.observables.operations <= self.transition.operations

    @property
    def density(self) -> Staged | None:
        return self.log_density

    @property
    def witness(self) -> Staged | None:
        return self.observed_size

    def step_position(self, state: PyTree) -> PyTree:
        return _step_position(state)

    def settings(self) -> dict[str, Any]:
        return dict(self.described)

    def kinds(self) -> PyTree:
        return "analytic" if self.zero_is_exact else kinds_like_output(self.observables)

    def init(self, point: PyTree, stream: Stream, units: jax.Array, start: PyTree) -> PyTree:
        if self.random_start is not None:
            return jax.vmap(self.random_start, (None, -1, -1), -1)(point, start, stream.fill(units, word_shape(2)))
        state, _ = jax.vmap(self.start, (None, -1), -1)(point, start)
        return state

    def noise(self, point: PyTree, stream: Stream, units: jax.Array) -> PyTree:
        leaves, structure = self.word_shapes
        return stream.fill(units, structure.unflatten(leaves))

    def step(
        self, point: PyTree, noise: PyTree, units: jax.Array, state: PyTree, step_size: PyTree
    ) -> tuple[PyTree, Move]:
        if self.chains_last:
            return each_walker(lambda noise, state: self.transition(point, noise, state, step_size))(noise, state)
        if scales.is_one_number(step_size):
            return jax.vmap(self.transition, (None, -1, -1, None), -1)(point, noise, state, step_size)
        # An array that the chains shared would make vmap move their axis to the front, at twice the cost.
        for_each = jax.tree.map(lambda step: jnp.broadcast_to(step[..., None], (*step.shape, len(units))), step_size)
        return jax.vmap(self.transition, (None, -1, -1, -1), -1)(point, noise, state, for_each)

    def observe(self, point: PyTree, state: PyTree) -> PyTree:
        if self.chains_last:
            return each_walker(functools.partial(self.observables, point))(state)
        return jax.vmap(self.observables, (None, -1), -1)(point, state)

    def sample(self, point: PyTree, state: PyTree) -> PyTree:
        return position_of(state)

    def must_settle(self, estimates: PyTree) -> PyTree:
        return estimates if self.watched is None else [estimates[name] for name in self.watched]

    def must_be_precise(self, estimates: PyTree) -> PyTree:
        return self.must_settle(estimates)


def stage_job(
    make_kernel: Callable[[PyTree], Kernel],
    observe: Callable[[PyTree, PyTree], PyTree],
    point: PyTree,
    position: PyTree,
    **fields: Any,
) -> KernelJob:
    """The job of ``make_kernel(point)`` and ``observe(point, position)``, given the shapes of one of each."""
    word_shapes: list[PyTree] = []
    is_random: list[bool] = []

    def start(point: PyTree, position: PyTree) -> tuple[Any, Any]:
        kernel = make_kernel(point)
        state = _as_arrays(kernel.init(position))
        is_random.append(starts_at_random(kernel, position))
        word_shapes.append(words_for(kernel, state))
        if not shares_step_size(kernel, state):
            return state, None
        return state._replace(step_size=None), _size_and_scales(kernel, state)

    def random_start(point: PyTree, position: PyTree, words: jax.Array) -> Any:
        state = _as_arrays(init_from_words(make_kernel(point), words, position))
        return state if own_steps is None else state._replace(step_size=None)

    staged_start = stage(start, point, position)
    state, own_steps = staged_start.output
    (words,) = word_shapes

    def transition(point: PyTree, noise: PyTree, state: Any, step_size: PyTree) -> tuple[Any, Move]:
        kernel = make_kernel(point)
        whole = state
        if own_steps is not None:
            whole = state._replace(step_size=jax.tree.map(lambda step: step.astype(own_steps[0].dtype), step_size))
        moved, info = _read_step(step_from_words(kernel, noise, whole), whole)
        move = read_info(info)
        if move.accepted is None and target_of(kernel) is not None:
            raise ValueError("kernel has a target_acceptance, but its info has no field 'accepted'; add one")
        return moved if own_steps is None else moved._replace(step_size=None), move

    def observables(point: PyTree, state: Any) -> PyTree:
        return jax.tree.map(jnp.asarray, observe(point, position_of(state)))

    def log_density(point: PyTree, position: PyTree) -> jax.Array | None:
        density = density_of(make_kernel(point))
        return None if density is None else evaluate(density, position)

    def observed_size(point: PyTree, position: PyTree) -> jax.Array:
        return log_size(observe(point, position))

    one_step = jax.ShapeDtypeStruct((), default_float())
    step_shapes = one_step if own_steps is None or own_steps[1] is None else own_steps[1]
    step_position = jax.eval_shape(_step_position, state)
    staged_density = stage(log_density, point, step_position)
    has_density = staged_density.output is not None
    has_witness = has_density and not hasattr(type(state), "step_position")
    leaves, structure = jax.tree.flatten(words)
    return KernelJob(
        start=staged_start,
        transition=stage(transition, point, words, state, step_shapes),
        observables=stage(observables, point, state),
        log_density=staged_density if has_density else None,
        observed_size=stage(observed_size, point, step_position) if has_witness else None,
        word_shapes=(tuple(leaves), structure),
        random_start=stage(random_start, point, position, words) if any(is_random) else None,
        **fields,
    )


def _as_arrays(state: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _step_position(state: Any) -> PyTree:
    return getattr(state, "step_position", position_of(state))


def _size_and_scales(kernel: Kernel, state: Any) -> tuple[jax.Array, PyTree]:
    if density_of(kernel) is None:
        checks.scalar("step_size", state.step_size)
        return state.step_size, None
    position = _step_position(state)
    if scales.is_one_number(state.step_size):
        size = state.step_size
        each = scales.like(position, 1.0)
    else:
        size, each = scales.split(state.step_size)
    return size, each if has_scales(position) else None


def _read_step(returned: Any, before: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"kernel.step returned {type(returned).__name__}; return (state, info), or (state, None)")
    state, info = returned
    state = jax.tree.map(jnp.asarray, state)
    if not same_shapes(_without_step_size(state), _without_step_size(before)):
        raise ValueError(f"kernel.step returned {shapes_of(state)}; return what init did, {shapes_of(before)}")
    return state, info


def _without_step_size(state: Any) -> Any:
    return state._replace(step_size=None) if "step_size" in getattr(state, "_fields", ()) else state


def shares_step_size(kernel: Kernel, state: Any) -> bool:
    """Whether the driver holds the step size: that of our own kernels, and of a user's that asks to be tuned."""
    present = getattr(state, "step_size", None) is not None and hasattr(state, "_replace")
    tuned = target_of(kernel) is not None
    if tuned and not present:
        raise ValueError("kernel has a target_acceptance, but its state is no named tuple with a step_size; add one")
    built_in = isinstance(kernel, NoiseKernel) and not kernel.owns_step_size
    return present and (tuned or built_in)


def read_info(info: Any) -> Move:
    """One number and one truth value from any kernel's info, where it has them."""

    def field(name: str) -> Any:
        return info.get(name) if isinstance(info, dict) else getattr(info, name, None)

    accepted = field("accepted")
    invalid = field("invalid")
    return Move(
        None if accepted is None else jnp.asarray(accepted).astype(np.float32).mean(),
        None if invalid is None else jnp.any(invalid),
    )

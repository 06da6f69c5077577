"""Random walks with any law for the step."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.loops import for_accelerator
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, as_inexact, count_bytes, is_traced, select, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers, check_times, read_whole
from jaxmc.processes.ensemble import Paths, run_paths, warn, warn_of_paths
from jaxmc.processes.legs import LONG_LEG, Leg, in_whole_chunks, row_of, with_row
from jaxmc.processes.process import OPERATIONS_PER_NANOSECOND, Process
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.estimate import Estimate

Sampler = Callable[[jax.Array], ArrayLike]
_MOST_HELD_BYTES = 2**25  # In the states of one batch at several times.


@struct
class Walk(Process):
    """The state is the position, summed with compensation so that a long walk neither drifts nor stalls.

    Attributes:
        step: Draws one step from a key. None is a step of +1 or -1.
    """

    step: Staged | None

    @property
    def step_nanoseconds(self) -> float:
        return 50 + self.operations / OPERATIONS_PER_NANOSECOND if self.operations else 2

    def guess_steps(self, times: Any) -> float:
        return times.size if is_traced(times) else float(times.max())

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        step = jax.eval_shape(self.draw, stream, paths, np.int32(0))
        return Sum.zeros(step.shape, step.dtype)

    def advance(self, stream: Stream, paths: jax.Array, state: PyTree, leg: Leg) -> PyTree:
        def move(count: jax.Array, state: PyTree) -> PyTree:
            return self.move(state, self.draw(stream, paths, count), count + 1)

        return self.arrive(state, lax.fori_loop(leg.begin, leg.end, move, state))

    def follow(self, stream: Stream, paths: jax.Array, legs: Leg, look: Callable[[PyTree], PyTree]) -> PyTree:
        """A leg's length is data, and may be a single step. So an accelerator takes a group of legs in one loop."""
        if not for_accelerator():
            return super().follow(stream, paths, legs, look)
        start = self.start(stream, paths)
        n_legs = len(legs.end)
        fewest_in_group = min(LONG_LEG, max(_MOST_HELD_BYTES // count_bytes(start), 1))
        n_groups = max(n_legs // fewest_in_group, 1)
        in_group = -(-n_legs // n_groups)
        places = in_group * np.arange(n_groups)[:, None] + np.arange(in_group + 1)
        times_of_groups = jnp.pad(legs.end, (1, 0))[np.minimum(places, n_legs)]
        _, seen = lax.scan(functools.partial(self._follow_group, stream, paths, look), start, times_of_groups)
        return jax.tree.map(lambda leaf: leaf.reshape(n_groups * in_group, *leaf.shape[2:])[:n_legs], seen)

    def _follow_group(
        self, stream: Stream, paths: jax.Array, look: Callable[[PyTree], PyTree], state: PyTree, times: jax.Array
    ) -> tuple[PyTree, PyTree]:
        """From the first of `times` to each of the others. Every step overwrites the state of the time ahead."""
        n_steps = (times[-1] - times[0]).astype(np.uint32)

        def place_of(time: jax.Array) -> jax.Array:
            return (times < time).sum(dtype=np.uint32)

        def move(turn: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            state, held = carry
            count = times[0] + jnp.minimum(turn, n_steps - 1).astype(times.dtype)
            state = select(turn < n_steps, self.move(state, self.draw(stream, paths, count), count + 1), state)
            return state, with_row(held, place_of(count + 1), state)

        def look_at(ends: tuple[jax.Array, jax.Array]) -> PyTree:
            return look(self.arrive(*(row_of(held, place_of(time)) for time in ends)))

        held = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(times), *leaf.shape)), state)
        state, held = in_whole_chunks(n_steps, move, (state, held))
        return state, lax.map(look_at, (times[:-1], times[1:]))

    def arrive(self, before: PyTree, state: PyTree) -> PyTree:
        """The state at a requested time, given also that at the one before."""
        return state

    def move(self, state: PyTree, step: jax.Array, time: jax.Array) -> PyTree:
        """The state after the step that ends at `time`."""
        return state.add(step)

    def draw(self, stream: Stream, paths: jax.Array, count: jax.Array) -> jax.Array:
        if self.step is None:
            return as_inexact(jnp.where(stream.pair(paths, count)[0] >> 31 == 0, -1, 1))
        return self.over_paths(self.step)(stream.branch(count).keys(paths))


def stage_sampler(name: str, sampler: Sampler) -> Staged:
    """A user's ``sampler(key)``, whose draws are made floats."""
    checks.function(name, sampler, "lambda key: jax.random.normal(key)")
    example = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    staged = stage(lambda key: as_inexact(sampler(key)), example)
    if staged.output.dtype.kind == "c" or not staged.output.size:
        raise ValueError(f"{name} returns {staged.output}; return a real number or array")
    return staged


def stage_step(step: Sampler | None) -> Staged | None:
    return None if step is None else stage_sampler("step", step)


def read_step_counts(name: str, counts: Numbers, minimum: int = 0) -> Any:
    return check_times(name, read_whole(name, counts, minimum))


def random_walk(
    key: jax.Array,
    times: Numbers,
    *,
    step: Sampler | None = None,
    n_paths: int = 1000,
    n_kept: int = 0,
    observe: Callable[[jax.Array], PyTree] | None = None,
    **options: Unpack[RunOptions],
) -> Paths:
    """Simulate walks that start at the origin and add an independent step at each tick.

    Args:
        key: A JAX key.
        times: The numbers of steps after which to look at the position.
        step: ``step(key)`` draws one step: a number, or an array for a walk in more dimensions. By default +1 or -1.
        n_paths: Independent walks.
        n_kept: How many of them to return in `samples`.
        observe: Maps one position to a pytree of arrays. By default the position itself.
        **options: See `jaxmc.engine.RunOptions`.

    >>> paths = mc.processes.random_walk(jax.random.key(0), 100, n_paths=10_000)
    >>> round(float(paths.variance.value), -1)
    100.0
    """
    process = Walk(stage_step(step))
    times = read_step_counts("times", times)
    paths = run_paths(
        key, process, times, label="random_walk", n_paths=n_paths, n_kept=n_kept, observe=observe, options=options
    )
    warn_of_paths(paths)
    return paths


def diffusion_constant(
    key: jax.Array,
    *,
    step: Sampler | None = None,
    n_steps: int = 100,
    n_paths: int = 10_000,
    **options: Unpack[RunOptions],
) -> Estimate:
    """D in ``variance = 2 D n_steps``, for each coordinate of a `random_walk`. A drift does not count.

    >>> round(float(mc.processes.diffusion_constant(jax.random.key(0)).value), 1)
    0.5
    """
    times = np.int32(checks.count("n_steps", n_steps, maximum=2**31 - 2))
    paths = run_paths(key, Walk(stage_step(step)), times, label="diffusion_constant", n_paths=n_paths, options=options)
    constant = paths.variance / (2.0 * int(times))
    warn(constant, "diffusion_constant")
    return constant

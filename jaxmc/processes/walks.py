"""Random walks with any law for the step."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, as_inexact, is_traced, struct
from jaxmc.engine.runtime.options import RunOptions
from jaxmc.processes.arguments import Numbers, check_times, read_whole
from jaxmc.processes.ensemble import Paths, run_paths, warn, warn_of_paths
from jaxmc.processes.process import Leg, Process
from jaxmc.rng.stream import Stream
from jaxmc.stats.compensated import Sum
from jaxmc.stats.estimate import Estimate

Sampler = Callable[[jax.Array], ArrayLike]


@struct
class Walk(Process):
    """The state is the position, summed with compensation so that a long walk neither drifts nor stalls.

    Attributes:
        step: Draws one step from a key. None is a step of +1 or -1.
    """

    step: Staged | None

    def leg_nanoseconds(self, times: Any) -> float:
        step_nanoseconds = 2 if self.step is None else 50
        steps_in_leg = 1 if is_traced(times) else float(times.max()) / times.size
        return step_nanoseconds * steps_in_leg

    def start(self, stream: Stream, paths: jax.Array) -> PyTree:
        step = jax.eval_shape(self.draw, stream, paths, np.int32(0))
        return Sum.zeros(step.shape, step.dtype)

    def advance(self, stream: Stream, paths: jax.Array, state: PyTree, leg: Leg) -> PyTree:
        def move(count: jax.Array, state: PyTree) -> PyTree:
            return self.move(state, self.draw(stream, paths, count), count + 1)

        return lax.fori_loop(leg.begin, leg.end, move, state)

    def move(self, state: PyTree, step: jax.Array, time: jax.Array) -> PyTree:
        """The state after the step that ends at `time`."""
        return state.add(step)

    def draw(self, stream: Stream, paths: jax.Array, count: jax.Array) -> jax.Array:
        if self.step is None:
            return as_inexact(jnp.where(stream.pair(paths, count)[0] >> 31 == 0, -1, 1))
        return jax.vmap(self.step, out_axes=-1)(stream.branch(count).keys(paths))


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

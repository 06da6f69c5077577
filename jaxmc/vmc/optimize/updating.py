"""Calls any optax optimiser, and keeps its step within the functions that can be sampled."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, select, shapes_of
from jaxmc.vmc.optimize.batch import Batch
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.start import N_SURVEYED

_SHORTER_STEPS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 0)
N_JUDGED = 2 * N_SURVEYED * len(_SHORTER_STEPS)
# Walkers would run away from a density that is this much higher, in log...
_ESCAPE = 10.0
# ...at this many times their distance from their centre.
_FAR = 8.0


def first_state(optimizer: Any, params: PyTree) -> PyTree:
    """With no weak types, which the first step would change."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer is {optimizer!r}; pass an optax optimiser, such as optax.adam(0.01)")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, getattr(leaf, "dtype", None)), optimizer.init(params))


def stage_update(optimizer: Any, state: PyTree, batch: Batch) -> Staged:
    """The optimiser's step as a staged function, so that a new optimiser of the same kind does not recompile."""

    def update(gradient: PyTree, state: PyTree, value: jax.Array, batch: Batch) -> PyTree:
        # What the optimiser does not use is never computed.
        offered = {"value": value, "grad": gradient, "log_derivatives": batch.scores(), "batch": batch}
        try:
            return optimizer.update(gradient, state, batch.problem.params, **_accepted(optimizer.update, offered))
        except TypeError as error:
            if needed := re.search(r"missing \d+ required .*arguments?: (.*)", str(error)):
                raise TypeError(_refusal(needed[1])) from None
            raise

    value = jax.ShapeDtypeStruct((), batch.positions.dtype)
    return stage(update, batch.problem.params, shapes_of(state), value, batch)


def _accepted(function: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in offered.items() if takes_any or name in parameters}


def _refusal(names: str) -> str:
    line_search = "; a line search cannot work on a noisy energy, so pass linesearch=None" * ("value_fn" in names)
    return f"optimizer needs {names}, and jaxmc supplies only value, grad and log_derivatives{line_search}"


def apply_update(update: Staged, gradient: PyTree, state: PyTree, value: jax.Array, batch: Batch) -> PyTree:
    """The next parameters, and the optimiser's state."""
    step, next_state = update(gradient, state, value, batch)
    # One bad iteration must not stay for ever in a momentum.
    is_finite = jnp.isfinite(ravel_pytree((gradient, step))[0]).all()
    every = -(-batch.positions.shape[-1] // N_SURVEYED)
    moved = _take_step(batch.problem, step, batch.positions[..., ::every])
    return select(is_finite, (moved, next_state), (batch.problem.params, state))


def _take_step(problem: Problem, step: PyTree, near: jax.Array) -> PyTree:
    """The new parameters. A step that leaves the trial function undefined, or growing outwards, is shortened."""
    centre = near.mean(-1, keepdims=True)
    far = centre + _FAR * (near - centre)

    def stepped(fraction: jax.Array) -> PyTree:
        return jax.tree.map(lambda value, change: value + fraction * change.astype(value.dtype), problem.params, step)

    def judge(fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
        log_density = each_walker(problem.at(stepped(fraction)).log_density)
        here, there = jnp.split(log_density(jnp.concatenate([near, far], -1)), 2)
        defined = jnp.isfinite(here).mean() > 0.9
        escapes = (there > jnp.nanmax(here) + _ESCAPE).any()
        return defined, escapes

    fractions = jnp.array(_SHORTER_STEPS, near.dtype)
    defined, escapes = jax.vmap(judge)(fractions)
    # The last fraction is 0: a function that already grew out there gives no reason to hold back.
    allowed = defined & (~escapes | escapes[-1])
    return stepped(jnp.where(allowed, fractions, 0).max())

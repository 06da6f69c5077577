"""Runs the formula of a distribution over an array, from any source."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.checks import Domain
from jaxmc._core.tree import PyTree, align
from jaxmc.rng.filling import BLOCK, fill_in_blocks, is_worth_blocks
from jaxmc.rng.source import Sequential, Source
from jaxmc.sample.arguments import Shape, mark_invalid, read_parameter, read_shape
from jaxmc.sample.draws import Draws, number_points
from jaxmc.sample.keys import hold, spend

# Every trial here passes more than half of the time, so only a broken source gets this far.
_MOST_ATTEMPTS = 100
_FEW_DRAWS = 4  # Blocks of longer vectors would be too large.

Trial = Callable[..., tuple[PyTree, jax.Array]]


@dataclasses.dataclass(frozen=True)
class Law:
    """A distribution as a formula, which gets its parameters with the rank of the points.

    Attributes:
        formula: ``formula(draws, *parameters)``; with a `trial`, ``formula(accepted_value, *parameters)``.
        domains: The parameters by name, in order.
        n_draws: The numbers that one value, or one trial, takes.
        trial: ``trial(draws, *parameters) -> (value, accepted)``. Even a rejected value is in the support.
    """

    formula: Callable[..., jax.Array]
    domains: Mapping[str, Domain] = dataclasses.field(compare=False, default_factory=dict)
    n_draws: int = 1
    trial: Trial | None = None


class _Plan(NamedTuple):
    law: Law
    shape: tuple[int, ...]
    real: np.dtype
    dtype: np.dtype


def draw(
    key: Any,
    law: Law,
    parameters: tuple[Any, ...],
    shape: Shape,
    real: np.dtype,
    dtype: Any = None,
    *,
    tables: tuple[PyTree, ...] = (),
) -> jax.Array:
    """Check the arguments and sample. The formula works in `real`, and its result is cast to `dtype`.

    It gets `tables`, which all points share, after the parameters.
    """
    named = {
        name: read_parameter(name, value, domain, real)
        for (name, domain), value in zip(law.domains.items(), parameters, strict=True)
    }
    sides = read_shape(shape, {name: value.shape for name, value in named.items()})
    plan = _Plan(law, sides, real, real if dtype is None else dtype)
    size = math.prod(sides)

    def run(source: Source) -> tuple[jax.Array, Any]:
        inputs = source, tuple(named.values()), tables
        is_plain = not law.trial and law.n_draws <= _FEW_DRAWS and not any(x.ndim for x in named.values())
        if is_plain and is_worth_blocks(size, inputs):
            return fill_in_blocks(_block, plan._replace(shape=(BLOCK,)), inputs, sides), None
        return _apply(plan, *inputs)

    if law.trial:
        key, _ = hold(key)
        return spend(key, size, 2 * law.n_draws, run)  # Fewer than two trials a value.
    return spend(key, size, law.n_draws, run)


def _block(plan: _Plan, inputs: tuple[Any, ...], first: jax.Array) -> jax.Array:
    samples, _ = _apply(plan, *inputs, first)
    return samples


@functools.partial(jax.jit, static_argnums=0)
def _apply(
    plan: _Plan, source: Source, parameters: tuple[jax.Array, ...], tables: tuple[PyTree, ...], first: Any = None
) -> tuple[jax.Array, Source | None]:
    """The samples from point `first` on, and what is left of a sequential source."""
    law = plan.law
    shape = plan.shape
    points = number_points(shape)
    draws = Draws(source, points if first is None else points + first, law.n_draws, plan.real)
    parameters = tuple(value.reshape((1,) * (len(shape) - value.ndim) + value.shape) for value in parameters)
    held = [domain.holds(value) for domain, value in zip(law.domains.values(), parameters, strict=True)]
    valid = functools.reduce(jnp.logical_and, held, jnp.ones((1,) * len(shape), bool))
    raw: Any = draws
    rest = None
    if law.trial and isinstance(source, Sequential):
        raw, rest = _retry_in_turn(law.trial, draws, valid, lax.stop_gradient(parameters))
    elif law.trial:
        raw = _retry_together(law.trial, draws, valid, lax.stop_gradient(parameters))
    elif isinstance(source, Sequential):
        rest = source._advance(math.prod(shape) * law.n_draws)
    values = law.formula(raw, *parameters, *tables).astype(plan.dtype)
    return mark_invalid(values, align(valid, values)), rest


class _Retry(NamedTuple):
    """The attempts so far. Only a sequential `source` moves on between them; any other is left out."""

    n_done: Any
    source: Any
    kept: PyTree
    settled: jax.Array


def _goes_on(retry: _Retry) -> jax.Array:
    return (retry.n_done < _MOST_ATTEMPTS) & ~retry.settled.all()


def _retry_together(trial: Trial, draws: Draws, valid: jax.Array, parameters: tuple[jax.Array, ...]) -> PyTree:
    """Each point tries its next draws until it accepts."""

    def attempt(retry: _Retry) -> _Retry:
        # A section apiece keeps each draw's number a constant, which halves the hashing.
        source = draws.source._section(retry.n_done, draws.n_draws)
        value, accepted = trial(dataclasses.replace(draws, source=source), *parameters)
        kept = jax.tree.map(lambda old, new: jnp.where(align(retry.settled, new), old, new), retry.kept, value)
        return _Retry(retry.n_done + 1, None, kept, retry.settled | accepted)

    blank, accepted = jax.eval_shape(trial, draws, *parameters)
    start = _Retry(np.uint32(0), None, _ones(blank), jnp.broadcast_to(~valid, accepted.shape))
    return lax.while_loop(_goes_on, attempt, start).kept


def _retry_in_turn(
    trial: Trial, draws: Draws, valid: jax.Array, parameters: tuple[jax.Array, ...]
) -> tuple[PyTree, Source]:
    """One point after another, each starting where the last trial stopped."""
    shape = np.shape(draws.points)

    def one_point(source: Sequential, given: tuple[jax.Array, ...]) -> tuple[Sequential, PyTree]:
        is_valid, *own_parameters = given

        def try_from(source: Sequential) -> tuple[PyTree, jax.Array]:
            return trial(dataclasses.replace(draws, source=source, points=np.uint32(0)), *own_parameters)

        def attempt(retry: _Retry) -> _Retry:
            value, accepted = try_from(retry.source)
            return _Retry(retry.n_done + 1, retry.source._advance(draws.n_draws), value, accepted)

        blank, _ = jax.eval_shape(try_from, source)
        end = lax.while_loop(_goes_on, attempt, _Retry(np.uint32(0), source, _ones(blank), ~is_valid))
        return end.source, end.kept

    flat = tuple(jnp.broadcast_to(value, shape).ravel() for value in (valid, *parameters))
    rest, values = lax.scan(one_point, draws.source, flat)  # type: ignore[arg-type, misc]
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), values), rest


def _ones(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)

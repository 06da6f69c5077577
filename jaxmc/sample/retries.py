"""Repeats a trial at each point until it is accepted."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import unfused
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree, align
from jaxmc.rng.source import KeySource, Sequential, Source
from jaxmc.sample.draws import Draws

# Every trial here passes more than half of the time, so only a broken source gets this far.
_MOST_ATTEMPTS = 100
_N_QUEUES = 2048
_SHORTEST_QUEUE = 8

Trial = Callable[..., tuple[PyTree, jax.Array]]


def retry(
    trial: Trial, shortcut: Trial | None, draws: Draws, valid: jax.Array, parameters: tuple[jax.Array, ...]
) -> tuple[PyTree, Source | None]:
    """The accepted values, and what is left of a sequential source. Points that are not `valid` are not retried.

    See `Law` for the two functions.
    """
    if isinstance(draws.source, Sequential):
        return _retry_in_turn(trial, draws, valid, parameters)
    on_cpu = jax.default_backend() == "cpu" and not for_accelerator()
    are_many = np.size(draws.points) >= _N_QUEUES * _SHORTEST_QUEUE
    if not (shortcut and on_cpu and are_many and isinstance(draws.source, KeySource)):
        return _retry_together(trial, draws, valid, parameters), None
    _, suffices = shortcut(draws, *parameters)
    in_queues = functools.partial(_retry_in_queues, trial, draws, valid, parameters)
    return lax.cond(suffices, lambda: shortcut(draws, *parameters)[0], in_queues), None


class _Queues(NamedTuple):
    """The point at the head of each queue, its attempts so far, and the values of all points."""

    heads: jax.Array
    n_done: jax.Array
    kept: jax.Array


def _retry_in_queues(trial: Trial, draws: Draws, valid: jax.Array, parameters: tuple[jax.Array, ...]) -> jax.Array:
    """The values of `_retry_together`, without trying every point for as long as the unluckiest.

    The points, numbered from 0, wait in queues that are served side by side.
    """
    shape = np.shape(draws.points)
    size = math.prod(shape)
    given = [each.ravel() if each.size == 1 else jnp.broadcast_to(each, shape).ravel() for each in (valid, *parameters)]
    attempts = jnp.arange(_MOST_ATTEMPTS, dtype=np.uint32)
    sections = jax.vmap(draws.source._section, (0, None), -1)(attempts, draws.n_draws)

    def at(places: jax.Array, values: jax.Array) -> jax.Array:
        return values if values.size == 1 else unfused(lambda: values.at[..., places].get(mode="clip"))

    def attempt(queues: _Queues) -> _Queues:
        heads, n_done, kept = queues
        is_valid, *own_parameters = (at(heads, each) for each in given)
        source = jax.tree.map(functools.partial(at, n_done), sections)
        values, accepted = trial(dataclasses.replace(draws, source=source, points=heads), *own_parameters)
        kept = kept.at[heads].set(values, mode="drop")
        is_served = accepted | ~is_valid | (n_done == _MOST_ATTEMPTS - 1)
        following = jnp.minimum(heads + np.uint32(_N_QUEUES), np.uint32(size))
        return _Queues(jnp.where(is_served, following, heads), jnp.where(is_served, 0, n_done + 1), kept)

    heads = jnp.arange(_N_QUEUES, dtype=np.uint32)
    start = _Queues(heads, jnp.zeros_like(heads), jnp.ones(size, draws.dtype))
    end = lax.while_loop(lambda queues: queues.heads.min() < np.uint32(size), attempt, start)
    return end.kept.reshape(shape)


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

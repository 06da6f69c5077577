"""Reads a sampler's `key`, and gives keys to the samplers that users pass in."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree
from jaxmc.rng.source import Sequential, Source, open_source
from jaxmc.rng.stream import word_shape

T = TypeVar("T")
Sampler = Callable[[Any], PyTree]


@dataclasses.dataclass
class Cursor:
    """What a user's sampler gets for a key when the source is sequential. Each call moves it on, as in C."""

    source: Sequential
    n_spent: int = 0


def spend(key: Any, n_points: int, n_draws: int, run: Callable[[Source], tuple[T, Any]]) -> T:
    """Call ``run(source) -> (result, rest)``, where `rest` is what is left of a sequential source."""
    source = source_of(key)
    source._check_capacity("shape", n_points, n_draws)
    result, rest = run(source)
    if isinstance(key, Cursor):
        key.source = rest
        key.n_spent = key.n_spent + n_points * n_draws
    return result


def source_of(key: Any) -> Source:
    return key.source if isinstance(key, Cursor) else open_source(key)


def hold(key: Any) -> tuple[Any, Source]:
    """A key that `spend` can still take, and its source, which must allow retries."""
    source = source_of(key)
    if not source._can_retry:
        raise ValueError(
            f"key is a {type(source).__name__}, whose points cannot be rejected or shared out; "
            "use a sampler that inverts a CDF, or a JAX key"
        )
    return key if isinstance(key, Cursor) else source, source


def stage_sampler(sampler: Sampler, source: Source) -> tuple[Staged, int]:
    """``staged(handle) -> (point, rest)``, and about how many numbers of a sequential source it takes.

    The handle is a sequential source itself; for any other it is a key from `keys_and_bits`, and `rest` is None.
    """

    def from_key(words: jax.Array) -> tuple[PyTree, None]:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return jax.tree.map(jnp.asarray, sampler(key)), None

    if not isinstance(source, Sequential):
        return stage(from_key, word_shape(2)), 0
    cursor = Cursor(source)

    def in_turn(start: Sequential) -> tuple[PyTree, Sequential]:
        cursor.source = start
        return jax.tree.map(jnp.asarray, sampler(cursor)), cursor.source

    return stage(in_turn, source), cursor.n_spent


def keys_and_bits(source: Source, points: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """For each point the words of a JAX key, and one number that is independent of it."""
    *key_words, high, low = (source._bits(points, draw, 4)[0] for draw in range(4))
    return jnp.stack(key_words, -1), (high, low)

"""Runs a user's sampler of one point on one row of a source."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, static, struct
from jaxmc.integration.designs import SEQUENCES
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.variates import pilot_source
from jaxmc.rng.source import KeySource, Source

_MOST_DRAWS = 2**30


@struct
class _Row(Source):
    """One row of a source, presented as a whole table: a sampler's points and draws run along it."""

    source: Source
    row: jax.Array
    width: int = static()

    def _bits(self, point: jax.Array, draw: int | jax.Array, n_draws: int) -> tuple[jax.Array, jax.Array]:
        column = draw if n_draws == self.width else point * np.uint32(n_draws) + draw
        high, low = self.source._bits(self.row, column, self.width)
        shape = jnp.broadcast_shapes(jnp.shape(point), jnp.shape(draw))
        return jnp.broadcast_to(high, shape), jnp.broadcast_to(low, shape)


@struct
class _Counter(Source):
    """Notes how many numbers each call of a sampler asks for."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "requests", [])

    def _check_capacity(self, name: str, n_points: int, n_draws: int) -> None:
        vars(self)["requests"].append(n_points * n_draws)

    def _bits(self, point: jax.Array, draw: int | jax.Array, n_draws: int) -> tuple[jax.Array, jax.Array]:
        word = jnp.zeros(jnp.broadcast_shapes(jnp.shape(point), jnp.shape(draw)), np.uint32)
        return word, word


@dataclasses.dataclass(frozen=True)
class Sampling:
    """A sampler, and the source that will feed it.

    Attributes:
        n_draws: The numbers that one point takes, or None if the sampler needs a JAX key.
        example: A source of the type and shapes that the run will use.
    """

    sampler: Callable[[Any], PyTree]
    n_draws: int | None
    example: Source

    @staticmethod
    def prepare(sampler: Callable[[Any], PyTree], source: Source, method: str) -> "Sampling":
        if not callable(sampler):
            raise TypeError(
                f"sampler is {sampler!r}; pass a function from a key to one point, such as mc.sample.normal"
            )
        n_draws = _count_draws(sampler)
        if n_draws is None and (method != "plain" or not isinstance(source, KeySource)):
            raise ValueError(
                "sampler needs a JAX key and method 'plain'; for other numbers, "
                "pass its key to exactly one mc.sample function that rejects nothing"
            )
        if n_draws and method in SEQUENCES:
            kind: Any = SEQUENCES[method]
            source = kind(np.zeros((kind.N_SEEDS, n_draws), np.uint32), n_draws)
        return Sampling(sampler, n_draws, source)

    def draw(self, source: Any, row: jax.Array) -> PyTree:
        return self.sampler(source.stream.keys(row) if self.n_draws is None else _Row(source, row, self.n_draws))

    @functools.cached_property
    def point(self) -> PyTree:
        """The shapes of one point."""
        return jax.eval_shape(self.draw, self.example, np.uint32(0))

    def integrand(self, f: Callable[[PyTree], PyTree], *, pilot: bool = False) -> Integrand:
        example = pilot_source(self.example) if pilot else self.example
        return Integrand.of_rows(lambda source, row: f(self.draw(source, row)), example, self.n_draws or 1)


def _count_draws(sampler: Callable[[Any], PyTree]) -> int | None:
    """The samplers of `mc.sample` can read a row directly, several times faster than a key can be made for it."""
    counter = _Counter()
    try:
        jax.eval_shape(lambda: sampler(counter))
    except (TypeError, ValueError, AttributeError):
        return None  # It wants a real key. A fault of its own will show again when it gets one.
    requests = vars(counter)["requests"]
    return requests[0] if len(requests) == 1 and 0 < requests[0] <= _MOST_DRAWS else None

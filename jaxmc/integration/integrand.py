"""A staged function of one point, evaluated on a batch in the way that compiles best."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.loops import for_accelerator
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, default_float, static, struct
from jaxmc.engine.draws.abreast import over_columns
from jaxmc.integration.unroll import CannotUnroll, call_unrolled
from jaxmc.rng.source import Source

# One axis of the unit cube, or a slice for all of them along a new first axis.
Axis: TypeAlias = int | slice
EVERY_AXIS = slice(None)
_MOST_UNROLLED_DIMENSIONS = 16
_MOST_UNROLLED_OPERATIONS = 600
_PILOT_OPERATIONS = 2**23  # In one row. Eight rows then take 256 MB if every operation keeps a float.


@struct
class Integrand:
    """What is averaged.

    Attributes:
        function: Returns a pytree of floats, from a point of the unit cube or, if it `draws`, from a source and a row.
        one: The number 1, unknown to the compiler.
        n_dimensions: The uniform numbers that one point takes.
        draws: Whether the function reads its own numbers from the source.
        most_columns: Those of a batch that the function gets at once, if all of them would not fit in memory.
    """

    function: Staged
    one: Any
    n_dimensions: int = static()
    draws: bool = static()
    most_columns: int | None = static(default=None)

    @staticmethod
    def of_cube(function: Callable[[jax.Array], PyTree], n_dimensions: int) -> "Integrand":
        point = jax.ShapeDtypeStruct((n_dimensions,), default_float())
        return Integrand(stage(function, point), np.float32(1), n_dimensions, draws=False)

    @staticmethod
    def of_rows(function: Callable[[Source, jax.Array], PyTree], source: Source, n_dimensions: int) -> "Integrand":
        return Integrand(stage(function, source, np.uint32(0)), np.float32(1), n_dimensions, draws=True)

    @property
    def n_values(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.function.output))

    @property
    def axes(self) -> list[Axis]:
        """Each axis in turn if they are few, else all at once."""
        return list(range(self.n_dimensions)) if self.n_dimensions <= _MOST_UNROLLED_DIMENSIONS else [EVERY_AXIS]

    def narrow(self, most_columns: int) -> "Integrand":
        return dataclasses.replace(self, most_columns=min(most_columns, self.most_columns or most_columns))

    def for_pilot(self) -> "Integrand":
        """With no derivative, and narrow enough for a few points that are not worth a look at their memory."""
        return jax.lax.stop_gradient(self).narrow(max(_PILOT_OPERATIONS // max(self.function.operations, 1), 1))

    def store(self, values: jax.Array) -> jax.Array:
        """Have `values` computed once for several consumers. XLA repeats cheap operations, but not a division."""
        return values / self.one.astype(values.dtype)

    def hold(self, points: jax.Array) -> jax.Array:
        """End a CPU's fused loop at `points`, even for one consumer, by passing them through a loop that never runs."""
        if for_accelerator():
            return points
        return jax.lax.while_loop(lambda _: self.one < 0, jnp.negative, points)

    def at_rows(self, source: Source, rows: jax.Array) -> PyTree:
        """The values at a matrix of the source's rows. Its two axes come last in each leaf."""
        if self.draws:
            return self._over_matrix(functools.partial(self.function, source))(rows)
        return self.at_coordinates(lambda axis: uniforms(source, rows, axis, self.n_dimensions))

    def at_coordinates(self, coordinate: Callable[[Axis], jax.Array]) -> PyTree:
        """The same, given a function that returns a matrix for one axis, or a stack of them for every axis."""
        narrow = max(self.n_dimensions, self.n_values) <= _MOST_UNROLLED_DIMENSIONS
        if narrow and self.function.operations <= _MOST_UNROLLED_OPERATIONS:
            coordinates = [coordinate(axis) for axis in self.axes]
            if self.n_values > 2:
                coordinates = [self.hold(u) for u in coordinates]
            with contextlib.suppress(CannotUnroll):
                return self._over_matrix(functools.partial(call_unrolled, self.function))(*coordinates)
        return self._over_matrix(self.function)(self.hold(coordinate(EVERY_AXIS)))

    def _over_matrix(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return jax.vmap(over_columns(function, self.most_columns), -2, -2)


def uniforms(source: Source, rows: jax.Array, axis: Axis, n_dimensions: int) -> jax.Array:
    if isinstance(axis, int):
        return source._uniform(rows, axis, n_dimensions, default_float())
    return source._uniforms(rows, n_dimensions, default_float())


def stage_user(name: str, function: Any, *examples: PyTree) -> Staged:
    """Stage a user's function, which must return real numbers."""
    if not callable(function):
        raise TypeError(f"{name} is {function!r}; pass a function of one point")
    staged = stage(function, *examples)
    leaves = jax.tree.leaves(staged.output)
    if not leaves or any(leaf.size == 0 for leaf in leaves):
        raise ValueError(f"{name} returns {staged.output!r}; return a number, an array or a pytree of them")
    if any(leaf.dtype.kind == "c" for leaf in leaves):
        raise ValueError(f"{name} returns complex numbers; return the real and the imaginary part as a pair")
    return staged


def as_floats(values: PyTree) -> PyTree:
    """Floats of at least 32 bits, in which sums are safe."""

    def convert(leaf: Any) -> jax.Array:
        dtype = jnp.asarray(leaf).dtype
        return jnp.asarray(leaf, dtype if dtype in (np.float32, np.float64) else default_float())

    return jax.tree.map(convert, values)


def times(values: PyTree, factor: jax.Array | None) -> PyTree:
    return values if factor is None else jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), values)

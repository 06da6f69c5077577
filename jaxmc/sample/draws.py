"""The random numbers of some points, in the forms that the samplers' formulas take them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import static, struct
from jaxmc.rng.floats import to_fine, to_symmetric
from jaxmc.rng.probit import to_normal
from jaxmc.rng.source import Source, to_fraction

Draw = int | jax.Array


@struct
class Draws:
    """The `n_draws` numbers of each of `points`. Each method gives an array of their shape."""

    source: Source
    points: Any
    n_draws: int = static()
    dtype: Any = static()

    def bits(self, draw: Draw) -> tuple[jax.Array, jax.Array]:
        return self.source._bits(self.points, draw, self.n_draws)

    def uniform(self, draw: Draw = 0) -> jax.Array:
        return to_fraction(*self.bits(draw), self.dtype)

    def complement(self, draw: Draw = 0) -> jax.Array:
        """One minus the uniform, with full precision where that is small."""
        high, low = self.bits(draw)
        return to_fraction(~high, ~low, self.dtype)

    def fine(self, draw: Draw = 0) -> jax.Array:
        """The uniform, resolved down to 2^-64 in any dtype, to compare with small probabilities."""
        return to_fine(*self.bits(draw), self.dtype)

    def signed(self, draw: Draw = 0) -> jax.Array:
        """Twice the uniform minus one: symmetric, and never -1, 0 or 1."""
        high, low = self.bits(draw)
        if self.dtype == np.float32:
            return to_symmetric(high, self.dtype)
        coarse = high.astype(self.dtype) * 2.0**-31 - 1
        odd = (low >> 10) | 1
        return coarse + odd.astype(self.dtype) * 2.0**-53

    def normal(self, draw: Draw = 0) -> jax.Array:
        if self.dtype == np.float32:
            high, _ = self.bits(draw)
            return to_normal(high, self.dtype)
        return math.sqrt(2) * jax.lax.erf_inv(self.signed(draw))

    def normals(self, n: int) -> jax.Array:
        """The first `n` draws as normals, along a new first axis, where they leave the last one to vectorise."""
        draws = jnp.arange(n, dtype=np.uint32).reshape(n, *(1,) * np.ndim(self.points))
        normals = dataclasses.replace(self, points=self.points[None]).normal(draws)
        return jnp.broadcast_to(normals, (n, *np.shape(self.points)))


def number_points(shape: tuple[int, ...]) -> Any:
    """Points in C order. A lone one is a constant, for which a sequential source need not jump."""
    return jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape) if shape else np.uint32(0)

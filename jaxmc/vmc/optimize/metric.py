"""The covariance S of the derivatives of log psi, which tells how much a step changes the wave function.

S = O^T O, where O has a row of centred derivatives for each sample, over the root of their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc._core.tree import PyTree

N_DIRECTIONS = 32


class Metric(NamedTuple):
    """`forward` multiplies a step by O, and `back` a value for each sample by its transpose. `rows` is O, if held."""

    forward: Callable[[jax.Array], jax.Array]
    back: Callable[[jax.Array], jax.Array]
    rows: jax.Array | None

    def size_of(self, step: jax.Array, damping: jax.Array) -> jax.Array:
        """The deviation of the change in log psi. With the damping it also sees directions that the samples miss."""
        return jnp.sqrt(jnp.sum(self.forward(step) ** 2) + damping * jnp.sum(step**2))

    def solve(self, damping: jax.Array, vector: jax.Array) -> jax.Array:
        """(S + damping)^-1 vector: exact if O is held and has more samples than parameters."""
        if self.rows is not None and self.rows.shape[1] <= max(len(self.rows), N_DIRECTIONS):
            return _solve_normal_equations(self.rows, damping, vector)
        directions, changes = self._span(vector)
        return _solve_normal_equations(changes.T, damping, directions @ vector) @ directions

    def _span(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Orthonormal rows that span vector, S vector, S^2 vector and so on, and what each does to the samples."""

        def extend(carry: tuple[jax.Array, jax.Array], place: jax.Array) -> tuple[PyTree, jax.Array]:
            directions, direction = carry
            for _ in range(2):  # Once the span is nearly complete, what one pass leaves is mostly rounding.
                direction = normalised(direction - (directions @ direction) @ directions)
            change = self.forward(direction)
            return (directions.at[place].set(direction), self.back(change)), change

        none_yet = jnp.zeros((N_DIRECTIONS, len(vector)), vector.dtype)
        (directions, _), changes = lax.scan(extend, (none_yet, vector), jnp.arange(N_DIRECTIONS))
        return directions, changes


def of_scores(log_derivatives: PyTree) -> Metric:
    """From a pytree like the parameters, with a leading axis of samples."""
    rows = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(log_derivatives)], axis=1)
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    rows = (rows - rows.mean(0, keepdims=True)) / len(rows) ** 0.5
    rows = jnp.concatenate([rows.real, rows.imag]) if jnp.iscomplexobj(rows) else rows
    return Metric(lambda step: rows @ step, lambda values: values @ rows, rows)


def of_function(log_psi: Callable[[jax.Array], jax.Array], params: jax.Array) -> Metric:
    """From a function of a vector whose result has a last axis of samples. O is never formed."""

    def centred(params: jax.Array) -> jax.Array:
        values = log_psi(params)
        return (values - values.mean(-1, keepdims=True)).ravel() / values.shape[-1] ** 0.5

    _, forward = jax.linearize(centred, params)
    back = jax.linear_transpose(forward, params)
    return Metric(forward, lambda values: back(values)[0], None)


def normalised(vector: jax.Array) -> jax.Array:
    """Of length 1, or else 0, even where its squares are beyond the range of floats."""
    vector = vector / jnp.maximum(jnp.abs(vector).max(), jnp.finfo(vector.dtype).tiny)
    return vector / jnp.maximum(jnp.linalg.norm(vector), 1)


def _solve_normal_equations(rows: jax.Array, damping: jax.Array, vector: jax.Array) -> jax.Array:
    square = jnp.matmul(rows.T, rows, precision="highest")
    # The second term keeps the matrix positive where rounding in its diagonal exceeds the damping.
    shift = damping + 16 * float(jnp.finfo(square.dtype).eps) * jnp.diag(square)
    return jnp.linalg.solve(square + jnp.diag(shift), vector)

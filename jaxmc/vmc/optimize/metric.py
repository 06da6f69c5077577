"""The covariance S of the derivatives of log psi, which tells how much a step changes the wave function.

S = O^T O, where O has a row of centred derivatives for each sample, over the root of their number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.loops import repeat_while
from jaxmc._core.tree import PyTree

_MOST_DIRECTIONS = 32
# A direction that is a smaller part of what it came from is mostly rounding, and would not stay orthogonal...
_LEAST_NEW = 1e-4
# ...and one that S reaches by less than this part of the damping would hardly be taken.
_LEAST_COUPLING = 1e-2


class _Span(NamedTuple):
    """Orthonormal `directions` and the `changes` of log psi along them, in rows. Unused rows are 0."""

    n_found: jax.Array
    latest: jax.Array
    directions: jax.Array
    changes: jax.Array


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
        if self.rows is not None and self.rows.shape[1] <= max(len(self.rows), _MOST_DIRECTIONS):
            return _solve_normal_equations(self.rows, damping, vector)
        span = self._span(damping, vector)
        return _solve_normal_equations(span.changes.T, damping, span.directions @ vector) @ span.directions

    def _span(self, damping: jax.Array, vector: jax.Array) -> _Span:
        """That of vector, S vector, S^2 vector and so on. Conjugate gradients would find their answer in it."""

        def extend(span: _Span) -> _Span:
            change = self.forward(span.latest)
            directions = span.directions.at[span.n_found].set(span.latest, mode="drop")
            changes = span.changes.at[span.n_found].set(change, mode="drop")
            image = self.back(change)
            new = image - (directions @ image) @ directions
            new = new - (directions @ new) @ directions  # One pass leaves some rounding along the old ones.
            matters = jnp.linalg.norm(new) > _LEAST_NEW * jnp.linalg.norm(image) + _LEAST_COUPLING * damping
            return _Span(span.n_found + 1, jnp.where(matters, normalised(new), 0), directions, changes)

        def goes_on(span: _Span) -> jax.Array:
            return (span.n_found < _MOST_DIRECTIONS) & span.latest.any()

        def blank(like: Any) -> jax.Array:
            return jnp.zeros((_MOST_DIRECTIONS, *like.shape), like.dtype)

        first = _Span(jnp.int32(0), normalised(vector), blank(vector), blank(jax.eval_shape(self.forward, vector)))
        return repeat_while(goes_on, extend, first, chunk=_MOST_DIRECTIONS)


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

"""States kept in two floats, and the rules for what one float cannot resolve."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, constant, default_float, namespace
from jaxmc.stats.centring import as_two_floats
from jaxmc.stats.compensated import Sum
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.pooling import Statistics
from jaxmc.stats.rounding import spacing

_PATHS_COMPARED = 32
_SPACINGS_LOST = 4


def is_sum(node: object) -> bool:
    return isinstance(node, Sum)


def nudged(state: Sum, increment: jax.Array) -> Sum:
    """Add to the low part alone. Unlike `Sum.add` this has one new array, so XLA draws the increment only once."""
    return Sum(state.high, state.low + increment)


def settled(state: PyTree) -> PyTree:
    """Each `Sum` as the nearest float, and what that leaves over."""

    def settle(node: Any) -> Any:
        return Sum(node.total, node.low - (node.total - node.high)) if is_sum(node) else node

    return jax.tree.map(settle, state, is_leaf=is_sum)


def rounded(state: PyTree) -> PyTree:
    """Each `Sum` as one float."""
    return jax.tree.map(lambda node: node.total if is_sum(node) else node, state, is_leaf=is_sum)


def as_rows(observed: PyTree) -> Sum:
    """A row for each number and a column for each path, with all the digits of a `Sum` or an integer."""
    types = [leaf.dtype for leaf in jax.tree.leaves(observed)]
    floats = [each if jnp.issubdtype(each, jnp.floating) else default_float() for each in types]
    dtype = np.float64 if np.dtype(np.float64) in floats else np.float32

    def as_sum(node: Any) -> Sum:
        return Sum(node.high.astype(dtype), node.low.astype(dtype)) if is_sum(node) else as_two_floats(node, dtype)

    def join(*parts: jax.Array) -> jax.Array:
        return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])

    return jax.tree.map(join, *map(as_sum, jax.tree.leaves(observed, is_leaf=is_sum)))


def flag_rounding(visible: PyTree, n_paths: jax.Array) -> jax.Array:
    """`LOW_PRECISION` if a user's function, which sees one float, would find the variance of a state changed."""
    first_paths = jax.tree.map(lambda leaf: constant(leaf[..., :_PATHS_COMPARED]), visible)
    rows = settled(as_rows(first_paths))
    rounding = rows.low - rows.low[:, :1]
    differences = (rows.high - rows.high[:, :1]) + rounding
    excess = jnp.abs(rounding) - _tolerated_rounding(n_paths.astype(rounding.dtype)) * jnp.abs(differences)
    return flag_if(excess.sum(-1) > 0, Flag.LOW_PRECISION)


def is_unresolved(found: Statistics, dtype: Any) -> Any:
    """Whether rounding the values to `dtype` changes their variance by more than its error."""
    rounding = spacing(constant(found.mean), dtype) / 12**0.5
    return (found.deviation > 0) & (rounding > _tolerated_rounding(found.count) * found.deviation)


def is_within_one_float(found: Statistics, dtype: Any) -> Any:
    """Whether values that differ would mostly round to the same float."""
    return (found.deviation > 0) & (found.deviation < spacing(constant(found.mean), dtype) / 2)


def is_out_of_range(found: Statistics) -> Any:
    """Whether the variance, or its error, is too small or too large for a float."""
    xp = namespace(found)
    limits = np.finfo(found.deviation.dtype)
    too_small = found.deviation < limits.tiny**0.5 * found.count**0.25
    return (found.deviation > 0) & xp.isfinite(found.deviation) & (too_small | (found.deviation > limits.max**0.5))


def allow_for_rounding(mean: Estimate, origin: Any) -> Estimate:
    """Equal increments round alike on every path, so no number of paths knows a change to its last digits."""
    xp = namespace(mean)
    change = constant(mean.value - xp.asarray(origin, mean.value.dtype).reshape(1, -1))
    lost = xp.where(change == 0, 0, _SPACINGS_LOST * spacing(change, origin.dtype))
    return dataclasses.replace(mean, error=xp.maximum(mean.error, lost))


def _tolerated_rounding(n_paths: Any) -> Any:
    """As a part of the deviation. Its square is the relative error of a Gaussian's variance."""
    return (2 / n_paths) ** 0.25

"""Refuses a derivative that JAX would get silently wrong, and keeps derivatives out of what has no use for them."""

import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.linear import linear_map
from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree, is_traced, shapes_of, split_leaves, split_traced


def refuse_derivatives(tree: PyTree, message: str) -> PyTree:
    """The same values. Differentiating them raises a TypeError with this message."""

    @jax.custom_jvp
    def same(tree: PyTree) -> PyTree:
        return tree

    @same.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise TypeError(message)

    return same(tree) if is_traced(tree) else tree


def refuse_derivatives_by(causes: PyTree, tree: PyTree, message: str) -> PyTree:
    """The same values, which depend on `causes` in a way that has no derivative.

    They may be carried along. A gradient that needs them raises a TypeError, and their forward derivative is NaN.
    """
    causes, _ = split_traced(causes)
    floats, rebuild = _split_floats(tree)
    if not causes or not floats:
        return tree

    @jax.custom_jvp
    def same(values: list[Any], causes: list[Any]) -> list[Any]:
        return values

    def refuse(nothing: None, weights: PyTree) -> NoReturn:
        raise TypeError(message)

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        like = shapes_of(primals[0])
        moved = [each for each in tangents[1] if not isinstance(each, SymbolicZero)]

        def unknown(nothing: None, moved: PyTree) -> PyTree:
            return [jnp.full(each.shape, np.nan, each.dtype) for each in like]

        return same(*primals), linear_map(unknown, refuse, None, moved, like)

    same.defjvp(rule, symbolic_zeros=True)
    return rebuild(same(floats, causes))


def without_derivatives(tree: PyTree) -> PyTree:
    """The same values. Those that only `grad` was tracing become NumPy arrays."""

    def release(leaf: Any) -> Any:
        held = jax.lax.stop_gradient(leaf)
        return held if is_traced(held) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(held)

    traced, rebuild = split_traced(tree)
    return rebuild(list(map(release, traced)))


def outside_grad(*arguments: PyTree) -> contextlib.AbstractContextManager[Any]:
    """For calls on these. An eager `jax.grad` would stage even known ones afresh, and compile every program again."""
    return contextlib.nullcontext() if is_staged(arguments) else jax.core.eval_context()


def _split_floats(tree: PyTree) -> tuple[list[Any], Callable[[list[Any]], PyTree]]:
    return split_leaves(tree, lambda leaf: isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating))

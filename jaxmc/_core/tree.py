"""Pytree helpers that every floor uses."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `struct` as part of the compiled program, not one of its inputs."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def struct(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value may be unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def holds_numbers(tree: PyTree) -> bool:
    """Whether there are leaves, and every one has a known value."""
    leaves = jax.tree.leaves(tree)
    are_numbers = all(isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array) for leaf in leaves)
    return bool(leaves) and are_numbers and not is_traced(leaves)


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX array, else NumPy, in which bookkeeping on the host compiles nothing."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def under_jit() -> bool:
    """Whether operations are being staged, even those on known values."""
    return is_traced(jax.device_put(0))


def default_float() -> jnp.dtype:
    """float32, or float64 when x64 is on."""
    return jax.dtypes.canonicalize_dtype(float)


def as_inexact(value: Any) -> jax.Array:
    """A strongly typed real or complex array; integers and booleans become the default float."""
    array = jnp.asarray(value)
    return jnp.asarray(array, array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else default_float())


def flatten(tree: PyTree, is_leaf: Any = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose structure mypy cannot see into."""
    return jax.tree.flatten(tree, is_leaf)


def split_leaves(tree: PyTree, is_chosen: Callable[[Any], bool]) -> tuple[list[Any], Callable[[list[Any]], PyTree]]:
    """Some of the leaves, and a function that gives the tree with others in their places."""
    leaves, structure = flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if is_chosen(leaf)]
    chosen = [leaves[place] for place in places]
    kept = {place: leaf for place, leaf in enumerate(leaves) if place not in places}

    def rebuild(others: list[Any]) -> PyTree:
        by_place = kept | dict(zip(places, others, strict=True))
        return structure.unflatten([by_place[place] for place in sorted(by_place)])

    return chosen, rebuild


def split_traced(tree: PyTree) -> tuple[list[Any], Callable[[list[Any]], PyTree]]:
    """For passing a tree through a transformation, without its known leaves becoming traced."""
    return split_leaves(tree, is_traced)


def path_name(path: Any, separator: str = ".") -> str:
    """A leaf's place in its pytree, such as ``layers.0.bias``."""
    return jax.tree_util.keystr(path, simple=True, separator=separator)


def constant(tree: PyTree) -> PyTree:
    """The same values with no derivative. NumPy arrays stay as they are."""
    return tree if namespace(tree) is np else jax.lax.stop_gradient(tree)


def take(tree: PyTree, index: Any) -> PyTree:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def select(condition: jax.Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Choose between two pytrees with one scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def shapes_of(tree: PyTree, *, skip_axes: int = 0) -> PyTree:
    """The shape and dtype of every leaf, less its first axes."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[skip_axes:], leaf.dtype), tree)


def same_shapes(one: PyTree, other: PyTree) -> bool:
    """Whether two pytrees agree in structure, shapes and dtypes."""
    return flatten(shapes_of(one)) == flatten(shapes_of(other))


def count_elements(tree: PyTree) -> int:
    """The numbers in a pytree of arrays or shapes."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def count_bytes(tree: PyTree) -> int:
    """The size of a pytree of arrays or shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def align(values: jax.Array, like: jax.Array) -> jax.Array:
    """Append axes to `values`, so that it broadcasts against the leading axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))

"""Turns any result into columns of numbers, and those into a data frame or into rows."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.cells import flatten, is_plain_estimate
from jaxmc._core.optional import import_optional
from jaxmc._core.points import Points, Tabular, named, side_by_side
from jaxmc._core.tree import PyTree, is_traced, path_name

# More parameters than these are a network's weights or a set of data, and do not label a row.
_MOST_PARAMETERS = 32


def to_pandas(result: Any) -> Any:
    """A pandas data frame of a result, or of a dict of estimates and numbers such as `derive` and `reweight` return.

    The leading axes that all arrays of a dict share are its rows, and a single number is repeated in each. A list
    counts as an array. An estimate `x` is the columns `x`, `x_error` and `x_flags`, as in the command line's CSV.

    >>> mc.stats.to_pandas({"side": [8, 16], "energy": [mc.Estimate(-1.5, 0.02), mc.Estimate(-1.4, 0.01)]})
       side  energy  energy_error energy_flags
    0     8    -1.5          0.02
    1    16    -1.4          0.01
    """
    pandas = import_optional("pandas", "to_pandas")
    n_rows, columns = _read(result)
    return pandas.DataFrame(flatten(columns), index=pandas.RangeIndex(n_rows))


def plain_rows(result: Any) -> list[dict[str, Any]]:
    """The rows of `to_pandas` before they are flattened: nested Python data, as a command's `Report` takes."""
    n_rows, columns = _read(result)
    return [_row(columns, index) for index in range(n_rows)]


def if_few(params: PyTree, shape: tuple[int, ...]) -> PyTree:
    """`params`, whose arrays begin with this shape of points, if they are few enough for a table; else None."""
    n_numbers = sum(map(np.size, jax.tree.leaves(params)))
    return params if 0 < n_numbers <= _MOST_PARAMETERS * math.prod(shape) else None


def with_last(tree: PyTree, last: PyTree) -> PyTree:
    """An array or an estimate with one more point along its last axis."""

    def append(leaf: Any, end: Any) -> np.ndarray:
        values = np.asarray(leaf)
        ends = np.broadcast_to(np.asarray(end, values.dtype), values.shape[:-1])
        return np.concatenate([values, ends[..., None]], -1)

    return jax.tree.map(append, tree, last)


def with_last_missing(tree: PyTree) -> PyTree:
    """What is known between each point and the next, as an entry for each point. None stays None."""
    return with_last(tree, jax.tree.map(lambda leaf: np.nan if leaf.dtype.kind == "f" else 0, tree))


def decimals(values: Any) -> np.ndarray:
    """The same numbers on the host. Floats go through text, so that a float32 0.1 is not 0.10000000149."""
    array = np.asarray(values)
    if array.dtype == np.float64 or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return array.astype(np.float32).astype(str).astype(np.float64)


def _read(result: Any) -> tuple[int, dict[str, Any]]:
    if is_traced(list(result.values()) if isinstance(result, Mapping) else result):
        raise TypeError("a table needs numbers, but this result is traced; return it from jit, vmap or grad first")
    shape, fields = result._points() if isinstance(result, Tabular) else _points_of(result)
    return math.prod(shape), _columns(_plain(fields), shape)


def _points_of(tree: PyTree) -> Points:
    """Those of a user's own estimates and numbers."""
    fields = {name: stacked(name, value) for name, value in named(tree, "estimate").items()}
    shapes = [leaf.shape for leaf in jax.tree.leaves(_plain(fields)) if leaf.ndim]
    shared = []
    for sizes in zip(*shapes, strict=False):
        if len(set(sizes)) > 1:
            break
        shared.append(sizes[0])
    return Points(tuple(shared), fields)


def stacked(name: str, value: Any) -> Any:
    """A list of like things as one, with a new first axis."""
    if not isinstance(value, list | range):
        return value
    if not value:
        return np.empty(0)
    try:
        return jax.tree.map(lambda *leaves: np.stack(list(map(decimals, leaves))), *map(_plain, value))
    except ValueError:
        raise ValueError(f"{name!r} is a list of unlike things; give all its items one kind and one shape") from None


def _plain(node: Any) -> Any:
    """Any pytree as nested dicts of NumPy arrays."""
    if hasattr(node, "_plain"):
        return node._plain()
    if isinstance(node, Tabular):
        return _plain(node._points().fields)
    if isinstance(node, Mapping):
        return {name: _plain(child) for name, child in side_by_side(node).items()}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if len(children) == 1 and children[0][1] is node:
        return np.asarray(node)
    return _plain({path_name(path): child for path, child in children})


def _columns(node: Any, shape: tuple[int, ...]) -> Any:
    """The same nesting, with a further level for each axis beyond the points, and a flat array for each column."""
    if isinstance(node, dict) and not is_plain_estimate(node):
        return {name: _columns(child, shape) for name, child in node.items()}
    values = node["value"] if isinstance(node, dict) else node
    if values.ndim > len(shape):
        points = (slice(None),) * len(shape)
        return {str(i): _columns(_index(node, (*points, i)), shape) for i in range(values.shape[len(shape)])}
    if np.iscomplexobj(values):
        parts = {"real": values.real, "imag": values.imag}
        return _columns({k: node | {"value": v} if isinstance(node, dict) else v for k, v in parts.items()}, shape)

    def column(array: np.ndarray) -> np.ndarray:
        aligned = decimals(array).reshape(array.shape + (1,) * (len(shape) - array.ndim))
        return np.broadcast_to(aligned, shape).flatten()

    return {part: column(array) for part, array in node.items()} if isinstance(node, dict) else column(node)


def _index(node: Any, index: tuple[Any, ...]) -> Any:
    return {part: _index(array, index) for part, array in node.items()} if isinstance(node, dict) else node[*index, ...]


def _row(node: Any, index: int) -> Any:
    if not isinstance(node, dict):
        return node.item(index)
    row = {name: _row(child, index) for name, child in node.items()}
    return row | {"flags": row["flags"].split()} if is_plain_estimate(node) else row

"""Lists, dicts and networkx graphs of bonds, as numbered pairs."""

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import is_traced

_FORMS = "give pairs (i, j), or triples (i, j, coupling)"
_OR_MATRIX = ", or pass a matrix of couplings to Graph.from_matrix"


class Edges(NamedTuple):
    """Bonds between numbered sites.

    Attributes:
        pairs: Site numbers, of shape (bonds, 2).
        weights: One a bond, or None if none were given.
        labels: The user's name for each site, or None if that is its number.
    """

    pairs: np.ndarray
    weights: Any = None
    labels: Sequence[Hashable] | None = None


def is_networkx(graph: Any) -> bool:
    return hasattr(graph, "nodes") and hasattr(graph, "is_multigraph")


def read_edges(bonds: Any, labels: Iterable[Hashable] | None = None) -> Edges:
    """Whole numbers are the sites' own, unless there are `labels` or the graph is networkx's."""
    if is_networkx(bonds):
        # Node 2 should be site 2, whichever edge named it first.
        nodes = sorted(bonds.nodes) if all(isinstance(node, numbers.Integral) for node in bonds.nodes) else bonds.nodes
        return read_edges(list(bonds.edges(data="weight", default=1.0)), nodes if labels is None else labels)
    ends, weights = _split(bonds)
    if labels is None and _are_numbers(ends):
        return Edges(_site_numbers(np.asarray(ends)), weights)
    return number_labels(ends.tolist() if isinstance(ends, np.ndarray) else ends, weights, labels)


def number_labels(ends: list[Any], weights: Any, labels: Iterable[Hashable] | None = None) -> Edges:
    """Sites are numbered in the order of `labels`, or else as they first appear."""
    names = [name for pair in ends for name in pair]
    for name in names:
        if not isinstance(name, Hashable) or name is None or name != name:
            raise ValueError(f"bonds has {name!r} as a site; name sites by numbers, strings or tuples")
    in_order = tuple(dict.fromkeys(names) if labels is None else as_list(labels))
    sites = {name: site for site, name in enumerate(in_order)}
    if len(sites) < len(in_order):
        repeat = next(name for site, name in enumerate(in_order) if sites[name] != site)
        raise ValueError(f"labels has {repeat!r} more than once; give each site its own")
    try:
        pairs = np.array([sites[name] for name in names], np.int64).reshape(-1, 2)
    except KeyError as error:
        raise ValueError(f"bonds has the site {error.args[0]!r}, which labels lacks; list every site there") from None
    return Edges(pairs, weights, in_order)


def as_list(labels: Iterable[Hashable]) -> list[Hashable]:
    """NumPy's scalars become Python's."""
    return labels.tolist() if hasattr(labels, "tolist") else list(labels)


def _split(bonds: Any) -> tuple[Any, Any]:
    """The two ends of each bond, and the weights or None."""
    if isinstance(bonds, Mapping):
        return _split([(*_as_row(pair), weight) for pair, weight in bonds.items()])
    if hasattr(bonds, "itertuples"):
        return _split(bonds.itertuples(index=False, name=None))
    if hasattr(bonds, "shape"):
        _refuse_traced(bonds)
        return _split_array(np.asarray(bonds))
    if isinstance(bonds, str) or not isinstance(bonds, Iterable):
        raise ValueError(f"bonds is {bonds!r}; {_FORMS}, or read a file with Graph.from_file")

    rows = [_as_row(row) for row in bonds]
    lengths = sorted({len(row) for row in rows})
    if lengths not in ([2], [3]):
        raise ValueError(f"bonds has {f'rows of length {lengths}' if rows else 'no rows'}; {_FORMS}{_OR_MATRIX}")
    ends = [row[:2] for row in rows]
    if lengths == [2]:
        return ends, None
    if len(rows) == 3 and all(isinstance(cell, numbers.Real) for row in rows for cell in row):
        _refuse_matrix(np.array(rows))
    return ends, _read_weights([row[2] for row in rows])


def _split_array(rows: np.ndarray) -> tuple[Any, Any]:
    if rows.ndim != 2 or rows.shape[1] not in (2, 3) or not len(rows) or rows.dtype.kind in "bc":
        raise ValueError(f"bonds has shape {rows.shape} and type {rows.dtype}; {_FORMS}{_OR_MATRIX}")
    if rows.dtype.kind not in "iuf":
        return _split(rows.tolist())
    _refuse_matrix(rows)
    return rows[:, :2], rows[:, 2] if rows.shape[1] == 3 else None


def _as_row(row: Any) -> tuple[Any, ...]:
    if isinstance(row, tuple | list):
        return tuple(row)
    _refuse_traced(row)
    if isinstance(row, str) or not isinstance(row, Iterable) or getattr(row, "ndim", 1) == 0:
        raise ValueError(f"bonds has {row!r} as a bond; {_FORMS}")
    return tuple(row.tolist() if hasattr(row, "tolist") else row)


def _read_weights(cells: list[Any]) -> Any:
    """networkx's ``edges(data=True)`` has a dict in place of each."""
    weights = [cell.get("weight", 1.0) if isinstance(cell, Mapping) else cell for cell in cells]
    for weight in weights:
        if not isinstance(weight, numbers.Real) and getattr(weight, "shape", None) != ():
            raise ValueError(f"bonds has {weight!r} as a coupling; make the last of each triple a real number")
    return checks.as_array(weights)


def _are_numbers(ends: Any) -> bool:
    if isinstance(ends, np.ndarray):
        return True
    kinds = {type(end) for pair in ends for end in pair}
    if all(issubclass(kind, numbers.Real) for kind in kinds):
        return True
    _refuse_traced([end for pair in ends for end in pair if hasattr(end, "dtype")])
    return all(isinstance(end, numbers.Real) or getattr(end, "shape", None) == () for pair in ends for end in pair)


def _site_numbers(ends: np.ndarray) -> np.ndarray:
    def is_site_number(sites: np.ndarray) -> Any:
        return (sites >= 0) & (sites < 2**62) & (sites == np.floor(sites))

    fix = "whole site numbers from 0, or list the sites' names in labels"
    checks.require("bonds", ends.astype(float) if ends.dtype == object else ends, is_site_number, fix)
    return ends.astype(np.int64)


def _refuse_traced(sites: Any) -> None:
    if is_traced(sites):
        raise TypeError("bonds is traced, but it fixes the program's shape; pass a NumPy array or a list")


def _refuse_matrix(rows: np.ndarray) -> None:
    if rows.shape == (3, 3) and (rows == rows.T).all() and not rows.diagonal().any():
        raise ValueError(f"bonds is {rows.tolist()}, which looks like a matrix; {_FORMS}{_OR_MATRIX}")

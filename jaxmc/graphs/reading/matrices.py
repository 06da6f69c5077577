"""Matrices of couplings and QUBOs, dense or sparse, as numbered pairs."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxmc._core import checks
from jaxmc._core.tree import is_traced
from jaxmc.graphs.reading.edges import Edges, as_list

# Of the largest entry. A matrix made in float32 is symmetric only so far.
_ROUNDING = 1e-6


class SpinForm(NamedTuple):
    """A QUBO's value is ``offset - Σ weights s_i s_j - Σ fields s_i``, for x = (1 + s) / 2."""

    edges: Edges
    fields: np.ndarray
    offset: float


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocoo")


def read_square(name: str, matrix: Any) -> "scipy.sparse.csr_array":
    """In float64, with no stored zeros."""
    if is_traced(matrix):
        raise TypeError(f"{name} is traced, but its zeros fix the program's shape; give Graph pairs and couplings")
    matrix = matrix if is_sparse(matrix) else np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(f"{name} has shape {matrix.shape} and type {matrix.dtype}; give a square matrix of reals")
    square = scipy.sparse.csr_array(matrix.astype(float))
    square.eliminate_zeros()
    checks.finite(name, square.data)
    return square


def read_labels(labels: Iterable[Hashable] | None, n_sites: int) -> Sequence[Hashable]:
    if labels is None:
        return range(n_sites)
    in_order = tuple(as_list(labels))
    if not len(in_order) == len(set(in_order)) == n_sites:
        raise ValueError(f"labels has {len(set(in_order))} different names; give one for each of the {n_sites} rows")
    return in_order


def matrix_edges(square: "scipy.sparse.csr_array") -> Edges:
    """Each bond once, from a symmetric matrix or from one that has each on one side only."""
    if square.diagonal().any():
        site = np.flatnonzero(square.diagonal())[0]
        raise ValueError(
            f"matrix has {square[site, site]:g} at ({site}, {site}), which is no bond; clear the diagonal and pass "
            "what it means as fields, or use Graph.from_qubo"
        )
    pattern = square.astype(bool)
    if not pattern.multiply(pattern.T).nnz:
        return _above_diagonal(square + square.T)
    mismatch = abs(square - square.T).tocoo()
    if mismatch.nnz and mismatch.max() > _ROUNDING * abs(square).max():
        i, j = (index[mismatch.data.argmax()] for index in mismatch.coords)
        raise ValueError(
            f"matrix has {square[i, j]:g} at ({i}, {j}) but {square[j, i]:g} at ({j}, {i}); make it symmetric or "
            "triangular, as (matrix + matrix.T) / 2 does"
        )
    return _above_diagonal((square + square.T) / 2)


def to_square(entries: Edges) -> "scipy.sparse.coo_array":
    """Repeated entries add up."""
    if entries.weights is None:
        raise ValueError("qubo has pairs with no values; give each entry as i, j and its value")
    n_sites = entries.pairs.max() + 1 if entries.labels is None else len(entries.labels)
    return scipy.sparse.coo_array((np.asarray(entries.weights, float), tuple(entries.pairs.T)), (n_sites, n_sites))


def spin_form(qubo: "scipy.sparse.csr_array") -> SpinForm:
    linear = qubo.diagonal()
    pairs, quadratic, _ = _above_diagonal(qubo + qubo.T)
    at_each_site = np.bincount(pairs.ravel(), np.repeat(quadratic, 2), len(linear))
    fields = -(linear / 2 + at_each_site / 4)
    offset = linear.sum() / 2 + quadratic.sum() / 4
    return SpinForm(Edges(pairs, -quadratic / 4), fields, float(offset))


def _above_diagonal(symmetric: "scipy.sparse.csr_array") -> Edges:
    """A graph needs one bond, so a matrix with none gets one of strength 0."""
    if symmetric.shape[0] < 2:
        raise ValueError(f"the matrix has shape {symmetric.shape}; give at least two sites")
    upper = scipy.sparse.triu(symmetric, 1, format="csr").sorted_indices().tocoo()
    if not upper.nnz:
        return Edges(np.array([[0, 1]]), np.zeros(1))
    return Edges(np.stack([upper.row, upper.col], 1).astype(np.int64), upper.data)

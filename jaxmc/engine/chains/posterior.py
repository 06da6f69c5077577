"""Hands kept samples to ArviZ."""

import warnings
from collections.abc import Container, Mapping
from typing import Any

import jax
import numpy as np

from jaxmc._core.cells import unused_name
from jaxmc._core.optional import import_optional
from jaxmc._core.tables import decimals
from jaxmc._core.text import warn
from jaxmc._core.tree import PyTree, is_traced, path_name
from jaxmc.engine.chains.result import ChainResult

_SAMPLE_DIMENSIONS = ("chain", "draw")


class SampledResult(ChainResult):
    """A chain result with a field `samples`, which is None unless the run was given `thin`."""

    def to_arviz(self: Any) -> Any:
        """The kept samples, and what was observed at each, as the posterior of an ArviZ object.

        An array of positions is named "x", and an array that `observe` returns "observed". Parameter points are the
        first dimensions after the chain and the draw.
        """
        if self.samples is None:
            raise ValueError("this run kept no samples; pass thin=1, or more, to a function that takes it")
        if is_traced(self.samples):
            raise TypeError("to_arviz needs numbers, but this result is traced; return it from jit, vmap or grad first")
        arviz = import_optional("arviz", "to_arviz")
        shape = self._points().shape
        posterior = _variables(self._series(), len(shape))
        coords = _coordinates(self._labels(), shape, {*posterior, *_SAMPLE_DIMENSIONS})
        dims = {name: list(coords) for name in posterior}
        with warnings.catch_warnings():
            # ArviZ takes many short chains for a transposed array.
            warnings.filterwarnings("ignore", "More chains|.*chain dimension", UserWarning)
            if arviz.__version__.startswith("0."):
                return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
            return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)

    def _series(self) -> Mapping[str, PyTree]:
        """Pytrees of shape (*points, chains, kept, ...), each under the name that it has if it is a bare array."""
        raise NotImplementedError

    def _labels(self) -> Mapping[str, Any]:
        """The parameters of the points, by name."""
        raise NotImplementedError


def _variables(series: Mapping[str, PyTree], n_point_axes: int) -> dict[str, np.ndarray]:
    variables: dict[str, np.ndarray] = {}
    for title, tree in series.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            name = path_name(path).replace("/", ".") or title  # A slash would start a group.
            if leaf.shape[n_point_axes + 1] == 0:
                warn(f"{name!r} is left out: it was too large to keep at every sample, or none was kept; change thin")
                continue
            values = np.moveaxis(np.asarray(leaf), (n_point_axes, n_point_axes + 1), (0, 1))
            # ArviZ cannot take the quantiles of booleans.
            numbers = values.astype(np.int8) if values.dtype == bool else values
            variables[unused_name(name, {*variables, *_SAMPLE_DIMENSIONS})] = numbers
    return variables


def _coordinates(labels: Mapping[str, Any], shape: tuple[int, ...], taken: Container[str]) -> dict[str, np.ndarray]:
    """For each axis of points, a parameter that tells them apart and varies along no other, or else their numbers."""
    numbers = {
        str(name): decimals(values)
        for name, values in labels.items()
        if getattr(values, "shape", None) == shape and str(name) not in taken
    }
    coords: dict[str, np.ndarray] = {}
    for axis, size in enumerate(shape):
        lines = {name: np.moveaxis(values, axis, -1).reshape(-1, size) for name, values in numbers.items()}
        telling = [name for name, rows in lines.items() if (rows == rows[0]).all() and len(set(rows[0])) == size]
        if size > 1 and telling:
            coords[telling[0]] = lines[telling[0]][0]
        else:
            coords[unused_name("point" if len(shape) == 1 else f"point_{axis}", taken)] = np.arange(size)
    return coords

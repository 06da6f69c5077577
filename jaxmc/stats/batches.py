"""The parts of a run that count as independent: whole groups of chains or, if those are few, stretches of time.

Sums are given for each cell of a grid, in arrays of shape (bins, groups, ...). `counts` holds the samples in each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import align, namespace
from jaxmc.stats.tally import ENOUGH_CHAINS

_FEWEST_BATCHES = 32


class Scatter(NamedTuple):
    """A mean over independent cells, the variance of that mean, and its degrees of freedom."""

    mean: jax.Array
    variance: jax.Array
    dof: jax.Array


def sum_by(values: Any, index: Any, n_sums: int) -> Any:
    """Row i of the result adds up the rows whose `index` is i."""
    if namespace(values, index) is np:
        return np.stack([values[index == i].sum(0) for i in range(n_sums)])

    def add_up(i: jax.Array) -> jax.Array:
        return jnp.where(align(index == i, values), values, 0).sum(0)

    # A GPU would add the terms of a scatter in a different order each time.
    return jax.lax.map(add_up, jnp.arange(n_sums, dtype=index.dtype))


def rebin(counts: jax.Array, sums: jax.Array, n_windows: int) -> tuple[jax.Array, jax.Array]:
    """Merge the bins into windows of nearly equal length. A short run leaves some of them empty."""
    if n_windows == 1:
        return counts.sum(0, keepdims=True), sums.sum(0, keepdims=True)
    xp = namespace(counts, sums)
    per_bin = counts.sum(1)
    fraction_before = (xp.cumsum(per_bin) - per_bin) / per_bin.sum()
    window = xp.minimum(fraction_before * n_windows + 1e-4, n_windows - 1).astype(np.int32)
    return sum_by(counts, window, n_windows), sum_by(sums, window, n_windows)


def count_batches(counts: jax.Array) -> int:
    """Into how many stretches of time each group is cut."""
    n_groups = counts.shape[1]
    if n_groups >= ENOUGH_CHAINS:
        return 1
    return 2 * -(-_FEWEST_BATCHES // (2 * n_groups))


def scatter(counts: jax.Array, sums: jax.Array) -> Scatter:
    """Takes every cell as independent."""
    total = counts.sum()
    n_cells = (counts > 0).sum().astype(counts.dtype)
    mean = sums.sum((0, 1)) / total
    deviations = (sums - align(counts, sums) * mean[None, None]) / total
    variance = (deviations**2).sum((0, 1)) * n_cells / (n_cells - 1)
    return Scatter(mean, variance, n_cells - 1)


def standard_error(counts: jax.Array, residuals: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The error of a mean, and its degrees of freedom."""
    found = scatter(*rebin(counts, residuals, count_batches(counts)))
    return namespace(counts, residuals).sqrt(found.variance), found.dof

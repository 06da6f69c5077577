"""What the driver remembers of a run: sums over a fixed grid of time bins and groups of chains."""

import jax
import numpy as np

from jaxmc._core.tree import align, namespace, struct
from jaxmc.stats.moments import Sum

# With fewer chains than this, error bars also need batches of time.
ENOUGH_CHAINS = 16


def count_bins(n_chains: int) -> int:
    return 16 if n_chains >= ENOUGH_CHAINS else 128


def count_groups(n_chains: int, n_values: int) -> int:
    """Chain i belongs to group i % n_groups. Large observables get fewer groups, to keep the grid small."""
    return min(n_chains, 1024 if n_values <= 8 else 256 if n_values <= 256 else 64)


def merge_bins(sums: jax.Array) -> jax.Array:
    """Merge neighbouring bins, which frees the later half for a longer run."""
    xp = namespace(sums)
    return xp.concatenate([sums[0::2] + sums[1::2], xp.zeros_like(sums[1::2])])


def add_to_bin(sums: Sum, time_bin: jax.Array, terms: jax.Array) -> Sum:
    """Add to one row. NumPy arrays change in place."""
    row = Sum(sums.high[time_bin], sums.low[time_bin]).add(terms)
    if namespace(sums, row) is np:
        sums.high[time_bin] = row.high
        sums.low[time_bin] = row.low
        return sums
    return Sum(sums.high.at[time_bin].set(row.high), sums.low.at[time_bin].set(row.low))


@struct
class Tally:
    """Sums of one observable's deviations from a typical value, which keeps them accurate under a large offset.

    Attributes:
        reference: The typical value.
        first: Sums of deviations, of shape (bins, groups, ...).
        second: Sums of their squares.
    """

    reference: jax.Array
    first: Sum
    second: Sum

    @staticmethod
    def empty(reference: jax.Array, n_bins: int, n_groups: int) -> "Tally":
        zeros = [namespace(reference).zeros((n_bins, n_groups, *reference.shape), reference.dtype) for _ in range(4)]
        return Tally(reference, Sum(*zeros[:2]), Sum(*zeros[2:]))

    def add(self, time_bin: jax.Array, first: jax.Array, second: jax.Array) -> "Tally":
        """Add sums of shape (groups, ...) to one bin."""
        return Tally(self.reference, add_to_bin(self.first, time_bin, first), add_to_bin(self.second, time_bin, second))

    def coarsen(self) -> "Tally":
        return Tally(self.reference, *jax.tree.map(merge_bins, (self.first, self.second)))

    def offset(self, counts: jax.Array) -> jax.Array:
        """The mean, less the reference. `counts` holds the number of samples in each cell."""
        return self.first.total.sum(1).sum(0) / counts.sum().astype(self.reference.dtype)

    def residuals(self, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each cell's sums of deviations from the overall mean, and of their squares."""
        first = self.first.total
        offset = self.offset(counts)[None, None]
        n = align(counts.astype(first.dtype), first)
        squares = self.second.total - offset * (2 * first - n * offset)
        return first - n * offset, namespace(first).maximum(squares, 0)


def is_tally(node: object) -> bool:
    return isinstance(node, Tally)


@struct
class Memory:
    """Sums over chains of a, the deviation from the run's mean half way through warm-up, and b, that at the end."""

    a: jax.Array
    aa: jax.Array
    bb: jax.Array
    ab: jax.Array
    aabb: jax.Array

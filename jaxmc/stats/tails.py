"""The rule for a heavy tail, for chains, integrals and processes alike. docs/errors.md explains its thresholds.

The samples are dealt into pools, and the rule sees only the size of each: its largest deviation, or the root of its
summed squared deviations. In a heavy tail the two are nearly the same.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import namespace

# Enough for the index to be read from 64 of them, to 6%.
ENOUGH_POOLS = 256
_MOST_IN_TAIL = 512
_DOMINANT_PART = 0.05
_HANDFUL = 16
_SPARSE_PART = 0.9
# In a power law, over so many times as many pools reach this part of a size as reach the size itself.
_FEWEST_SIZEABLE = 2.5
_SIZEABLE_PART = 1 / 8


@dataclasses.dataclass(frozen=True)
class Tail:
    """The largest pools of some samples.

    Attributes:
        count: The number of independent samples.
        largest: The sizes of those pools, falling along the last axis.
        n_hits: All the pools whose size is above 0.
        n_used: The pools from which `index` is read.
        index: Hill's estimate of g, where a deviation exceeds t with a probability that falls as t^(-1/g).
    """

    count: Any
    largest: Any
    n_hits: Any
    n_used: Any
    index: Any

    @staticmethod
    def of(sizes: Any, count: Any) -> "Tail":
        """The last axis of `sizes` runs over pools."""
        xp = namespace(sizes, count)
        n_most = min(_MOST_IN_TAIL, sizes.shape[-1] // 4)
        largest = _largest(sizes, n_most + 1)
        n_hits = (sizes > 0).astype(sizes.dtype).sum(-1)
        n_used = xp.floor(xp.minimum(xp.sqrt(count), n_most))
        # Values that rise from a floor of zeros, as a rare payoff's do, look steep in their ratios to the lowest.
        is_sizeable = sizes >= _SIZEABLE_PART * _at_rank(largest, n_used)[..., None]
        has_floor = is_sizeable.astype(sizes.dtype).sum(-1) < _FEWEST_SIZEABLE * n_used
        n_used = xp.where(has_floor, xp.ceil(n_used / 4), n_used)
        logs = xp.log(xp.maximum(largest, np.finfo(sizes.dtype).tiny))
        return Tail(count, largest, n_hits, n_used, _sum_first(logs, n_used) / n_used - _at_rank(logs, n_used))

    def is_heavy(self, whole: Any) -> Any:
        """Whether the error bar is in doubt. `whole` is the root of the summed squared deviations of all samples."""
        return self.is_steep(whole) | self.is_sparse(whole)

    def is_steep(self, whole: Any) -> Any:
        """Whether the variance looks infinite, and the largest pool matters to it."""
        # The variance is infinite from an index of 1/2 on; the margin is two standard errors of the index there.
        limit = 0.5 + 1 / namespace(self.n_used).sqrt(self.n_used)
        dominant = self.largest[..., 0] > _DOMINANT_PART**0.5 * whole
        return (self.index > limit) & (self.n_hits > self.n_used) & dominant

    def is_sparse(self, whole: Any) -> Any:
        """Whether a handful of pools hold nearly all the variance, as they do for a rare event."""
        xp = namespace(self.largest, whole)
        handful = xp.floor(xp.minimum(self.count / 16, _HANDFUL))
        parts = (self.largest / whole[..., None]) ** 2
        return (whole > 0) & (_sum_first(parts, handful) > _SPARSE_PART)


def _largest(values: Any, n: int) -> Any:
    if namespace(values) is np:
        return -np.sort(np.partition(-values, n - 1, axis=-1)[..., :n], axis=-1)
    return jax.lax.top_k(values, n)[0]


def _ranks(values: Any) -> Any:
    return namespace(values).broadcast_to(np.arange(values.shape[-1], dtype=values.dtype), values.shape)


def _at_rank(values: Any, rank: Any) -> Any:
    return namespace(values, rank).where(_ranks(values) == rank[..., None], values, 0).sum(-1)


def _sum_first(values: Any, n: Any) -> Any:
    return namespace(values, n).where(_ranks(values) < n[..., None], values, 0).sum(-1)

"""What a share of the paths has shown, as it is carried and as it is saved."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, constant, namespace, struct, take
from jaxmc.stats.centring import stack_fused
from jaxmc.stats.compensated import Sum
from jaxmc.stats.flags import Flag
from jaxmc.stats.pooling import pool
from jaxmc.stats.sums import PowerSums


@struct
class PathTotals:
    """What some paths showed at each time. A checkpoint names its entries after these fields.

    Attributes:
        sums: Of every observed number in one array, so that their count does not add to the compile time.
        peaks: The largest deviation of each of those numbers in each pool of paths.
        flag_bits: The flags that any path raised.
        kept: The states of the first paths.
    """

    sums: PowerSums
    peaks: jax.Array
    flag_bits: jax.Array
    kept: PyTree

    def pack(self) -> "Packed":
        columns = [leaf[..., 0] for leaf in jax.tree.leaves(self.sums)]
        xp = namespace(self)
        stacked = np.stack(columns) if xp is np else stack_fused(columns)
        return Packed(xp.moveaxis(stacked, 0, -2), self.peaks, self.flag_bits, self.kept)


@struct
class Packed:
    """`PathTotals` with the sums in one array of shape (..., sums, numbers), as each array costs XLA four kernels."""

    sums: jax.Array
    peaks: jax.Array
    flag_bits: jax.Array
    kept: PyTree

    def unpack(self) -> PathTotals:
        fixed = constant(self.sums)

        def column(source: Any, index: int) -> Any:
            return source[..., index, :, None]

        def two_columns(source: Any, index: int) -> Sum:
            return Sum(column(source, index), column(source, index + 1))

        sums = PowerSums(
            count=two_columns(fixed, 0),
            reference=two_columns(fixed, 2),
            first=two_columns(self.sums, 4),
            peak=column(fixed, 6),
            second=two_columns(self.sums, 7),
            third=column(fixed, 9),
            fourth=column(fixed, 10),
        )
        return PathTotals(sums, self.peaks, self.flag_bits, self.kept)

    def add(self, batch: jax.Array, other: "Packed") -> "Packed":
        """`batch` is one number, or one for each row of the paths that `other` kept."""
        kept = jax.tree.map(lambda rows, row: rows.at[batch].set(row, mode="drop"), self.kept, other.kept)
        return dataclasses.replace(self.merge(other), kept=kept)

    def merge(self, other: "Packed") -> "Packed":
        """Without the kept paths."""
        ours = self.unpack()
        theirs = other.unpack()
        return PathTotals(
            sums=ours.sums.merge(theirs.sums),
            peaks=jnp.maximum(ours.peaks, theirs.peaks),
            flag_bits=ours.flag_bits | theirs.flag_bits,
            kept=None,
        ).pack()


def fingerprint(packed: Packed) -> PyTree:
    """What a checkpoint compares of one share, which does not depend on how the sums are stored."""
    totals = jax.device_get(packed).unpack()
    with np.errstate(all="ignore"):
        found = pool(take(totals.sums, None))
        squares = found.deviation**2 * (found.count - 1)
    flag_bits = totals.flag_bits & ~np.uint32(Flag.LOW_PRECISION)  # Files of version 1 never have it.
    return found.count, found.mean, squares, found.third, found.fourth, flag_bits, totals.kept

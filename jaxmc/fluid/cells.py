"""Sorts particles into cells, so that each meets only those nearby.

Cells only find the pairs: the moves are those of a sweep over all pairs. A particle whose cell is full goes to the
spill, which is a neighbour of every cell. If that is full too, the work is done again over all pairs.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import T, is_traced
from jaxmc.fluid.box import VECTOR, Ticks, is_taken, round_up

_LEAST_MEAN = 4
_CELLS_PER_SPILL_ROW = 1024
# What a move through cells costs beside its pairs, in pairs.
_OVERHEAD = 500


class Table(NamedTuple):
    """
    Attributes:
        ticks: Of shape (rows, dimensions, capacity): a row for each cell, and then those of the spill.
        slots: Where each particle is, as ``row * capacity + column``.
        has_overflowed: Whether a particle found no slot, so that the table is of no use.
    """

    ticks: jax.Array
    slots: jax.Array
    has_overflowed: jax.Array


@dataclasses.dataclass(frozen=True)
class Cells:
    """A grid with `counts` cells along the axes: 1, or at least 3. Each has room for `capacity` particles."""

    counts: tuple[int, ...]
    capacity: int

    @property
    def n_cells(self) -> int:
        return math.prod(self.counts)

    @property
    def n_spill_rows(self) -> int:
        return -(-self.n_cells // _CELLS_PER_SPILL_ROW)

    @property
    def n_slots(self) -> int:
        return (self.n_cells + self.n_spill_rows) * self.capacity

    @property
    def n_partners(self) -> int:
        """The slots that a particle meets."""
        return (math.prod(min(count, 3) for count in self.counts) + self.n_spill_rows) * self.capacity

    def neighbours(self, *, both_ways: bool) -> jax.Array:
        """For each cell: its own row, those of the spill, and those around it, or one of each opposite two."""
        steps = np.array(list(itertools.product(*((-1, 0, 1) if count > 1 else (0,) for count in self.counts))))
        onward = steps[len(steps) // 2 + 1 :]
        steps = np.concatenate([onward, -onward]) if both_ways else onward
        places = np.indices(self.counts).reshape(len(self.counts), -1, 1)
        around = np.ravel_multi_index(tuple(places + steps.T[:, None]), self.counts, mode="wrap")
        spill = np.tile(self.n_cells + np.arange(self.n_spill_rows), (self.n_cells, 1))
        return jnp.asarray(np.column_stack([np.arange(self.n_cells), spill, around]), np.int32)

    def locate(self, ticks: jax.Array) -> jax.Array:
        """The cell of each point. `ticks` has a leading axis of dimensions."""
        cell = jnp.zeros(ticks.shape[1:], np.int32)
        for along, count in zip(ticks, self.counts, strict=True):
            width = ticks.dtype.type(np.iinfo(ticks.dtype).max // count)
            cell = cell * count + jnp.minimum(along // width, count - 1).astype(np.int32)
        return cell

    def sort(self, ticks: jax.Array) -> Table:
        def insert(held: jax.Array, item: tuple[Ticks, jax.Array]) -> tuple[jax.Array, jax.Array]:
            point, cell = item
            slot = self.find_free(held, cell)
            return self.put(held, slot, jnp.stack(point)), slot

        empty = jnp.zeros((self.n_cells + self.n_spill_rows, len(ticks), self.capacity), ticks.dtype)
        held, slots = jax.lax.scan(insert, empty, (tuple(ticks), self.locate(ticks)))
        return Table(held, slots, slots.max() == self.n_slots)

    def find_free(self, table: jax.Array, cell: jax.Array) -> jax.Array:
        """A slot in that cell, or else in the spill, or else `n_slots`."""
        rows = [self.read(table, row) for row in (cell, *self.n_cells + np.arange(self.n_spill_rows, dtype=np.int32))]
        free = [jnp.where(is_taken(ticks), self.n_slots, slots) for ticks, slots in rows]
        return functools.reduce(jnp.minimum, free).min()

    def put(self, table: jax.Array, slots: jax.Array, points: jax.Array) -> jax.Array:
        """Slots from `n_slots` on are ignored."""
        rows = jax.lax.div(slots, np.int32(self.capacity))
        return table.at[rows, :, slots - rows * self.capacity].set(points, mode="drop", wrap_negative_indices=False)

    def read(self, table: jax.Array, rows: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """What is in those rows, along each axis, and the numbers of their slots."""
        ticks = [
            table.at[rows, axis].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for axis in range(len(self.counts))
        ]
        return ticks, rows[..., None] * self.capacity + jax.lax.broadcasted_iota(np.int32, ticks[0].shape, rows.ndim)


def choose_cells(box: np.ndarray, reach: float, start: jax.Array) -> Cells | None:
    """Cells at least `reach` wide, with room for crowds like those of the `start`; None if they would gain nothing."""
    n_particles = start.shape[1]
    roomy = (_LEAST_MEAN * box.prod() / n_particles) ** (1 / len(box))
    fitting = (box / max(reach, roomy)).astype(int)
    counts = tuple(int(count) if count > 3 else 1 for count in fitting)
    crowd = n_particles / math.prod(counts)
    if not is_traced(start):
        held, _ = np.histogramdd(np.asarray(start).T / box % 1, counts, [(0, 1)] * len(box))
        # The others in a particle's cell are more than the mean where a liquid lies beside its vapour.
        crowd = max(crowd, (held**2).sum() / n_particles - 1)
    # Three deviations of an ideal gas leave the spill about one particle in a hundred cells.
    cells = Cells(counts, round_up(math.ceil(crowd + 3 * crowd**0.5), VECTOR))
    return cells if cells.n_partners + _OVERHEAD < n_particles else None


def redo_if(has_overflowed: jax.Array, found: T, redo: Callable[[jax.Array], T], ticks: jax.Array) -> T:
    """`found`, or else ``redo(ticks)``. Mapped over chains, a branch would always take both ways; a loop does not."""

    def again(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        is_due, _ = carry
        # Work that did not depend on the carry could be moved out of the loop.
        return jnp.zeros_like(is_due), redo(jnp.where(is_due, ticks, 0))

    return jax.lax.while_loop(lambda carry: carry[0], again, (has_overflowed, found))[1]

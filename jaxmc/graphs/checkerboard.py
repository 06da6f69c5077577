"""The periodic hypercubic lattice with even sides, whose neighbours are contiguous slices and need no tables."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import unfused
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree, static, struct, take
from jaxmc.graphs.geometry import Geometry, row
from jaxmc.graphs.weave import Weave

ROWS = "rows"


@struct
class Checkerboard(Geometry):
    """Each colour is the lattice with its last side halved, flattened.

    Attributes:
        shape: The sides.
        n_slabs: If not 1, each bit of a word is one slab of a longer lattice, and wraps round into the next bit.
        n_short: So many slabs, the last ones, lack their last two rows.
        n_parts: If not 1, this runs under `shard_map` on one of that many equal runs of rows.
        edges: See `with_edges`.
    """

    shape: tuple[int, ...] = static()
    n_slabs: int = static(default=1)
    n_short: int = static(default=0)
    n_parts: int = static(default=1)
    weave: Weave = static(default=Weave())
    edges: Any = None

    def with_edges(self) -> Self:
        if not for_accelerator() or self.n_slabs > 1:
            return self
        return dataclasses.replace(self, edges=lax.optimization_barrier(self._find_edges()))

    @property
    def halved(self) -> tuple[int, ...]:
        return (*self.shape[:-1], self.shape[-1] // 2)

    @property
    def layout(self) -> tuple[int, int]:
        return 2, math.prod(self.halved) // self.n_parts

    @property
    def degree(self) -> int:
        return 2 * len(self.shape)

    @property
    def sublattice(self) -> Any:
        return np.array([[False], [True]])

    @property
    def used_lanes(self) -> Any:
        """The bits of each slot that are sites of a slab."""
        every_slab = np.uint32(2**self.n_slabs - 1)
        if not self.n_short:
            return every_slab
        is_lacking = self._index() >= math.prod(self.halved) - self._n_lacking
        return jnp.where(is_lacking, every_slab & ~self._short_lanes, every_slab)

    def arrange(self, values: jax.Array) -> jax.Array:
        pairs = values.reshape(len(values), -1, 2)
        return jnp.stack(self._swap_in_odd_lines(pairs[..., 0], pairs[..., 1]), 1)

    def restore(self, spins: jax.Array) -> jax.Array:
        # Stacking along a last axis of 2 would not vectorise, nor would this choice without the barrier.
        left, right = lax.optimization_barrier(self._swap_in_odd_lines(spins[:, 0], spins[:, 1]))
        pairs = jnp.where(np.array([[[True, False]]]), left[..., None], right[..., None])
        return pairs.reshape(len(spins), -1)

    def view(self, spins: jax.Array, colour: Any) -> PyTree:
        return self._bordered(row(spins, 1 - colour, 1))

    def neighbours(self, view: PyTree, colour: Any) -> list[jax.Array]:
        *others, last = range(len(self.shape))
        in_odd_line, at_edge = self.edges or self._find_edges()

        def step(axis: int, way: int) -> jax.Array:
            """The slots one further along an axis, forwards (`way` 1) or back (-1)."""
            stride = self._stride(axis)
            inside = self._shift(view, way * stride)
            if axis == 0:
                return inside
            wrapped = self._shift(view, -way * (self.halved[axis] - 1) * stride)
            return _where(at_edge[axis, way], wrapped, inside)

        # Along the halved side, one neighbour has the site's own slot, and the other is one ahead or one behind.
        if isinstance(colour, int):
            way = -1 if colour else 1
            beside = _where(in_odd_line, step(last, way), step(last, -way))
        else:
            beside = _where(in_odd_line ^ (colour == 1), step(last, 1), step(last, -1))
        opposite = self._shift(view, 0)
        across = [step(axis, way) for axis in others for way in (1, -1)]
        return [opposite, beside, *across]

    def addresses(self, colour: Any) -> jax.Array:
        first = jnp.asarray(colour).astype(np.uint32) * np.uint32(math.prod(self.halved))
        return self._index() + first

    def sweep(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree = None) -> jax.Array:
        if not for_accelerator():
            return super().sweep(update, spins, tables)

        def update_apart(colour: int, *arguments: PyTree) -> jax.Array:
            return unfused(functools.partial(update, colour), *arguments)

        return self.repeat(update_apart, spins, tables, n_sweeps=1)

    def repeat(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree, n_sweeps: int) -> jax.Array:
        """Written out for both colours, which spares the copies that a loop over them makes."""

        def sweep(_: jax.Array, colours: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            black, white = colours
            black = update(0, black, self._bordered(white), take(tables, 0))
            white = update(1, white, self._bordered(black), take(tables, 1))
            return black, white

        return jnp.stack(lax.fori_loop(0, n_sweeps, sweep, (spins[:, 0], spins[:, 1])), 1)

    def _bordered(self, colour: jax.Array) -> PyTree:
        """One colour, between copies of the rows that border on it."""
        length = self._stride(0) * self.weave.width
        last_row = colour[:, -length:]
        after = self._halo(colour[:, :length], -1)
        if self.n_short:
            colour, last_row = self._end_short_slabs(colour, last_row, after)
        before = self._halo(last_row, 1)
        if for_accelerator():
            return before, colour, after  # Joining them would be a kernel of its own.
        # Without the barrier XLA joins the pieces anew for each slice that is taken.
        return lax.optimization_barrier(jnp.concatenate([before, colour, after], 1))

    def _end_short_slabs(self, colour: jax.Array, last_row: jax.Array, after: jax.Array) -> list[jax.Array]:
        """The colour, with the row that follows each short slab just beyond its end; and the last row of every slab."""
        length = self._stride(0)
        end = self.n_slots - self._n_lacking
        are_short = jnp.where(self._part() == self.n_parts - 1, self._short_lanes, np.uint32(0))

        def in_short_slabs(words: jax.Array, in_others: jax.Array) -> jax.Array:
            return (words & are_short) | (in_others & ~are_short)

        beyond = in_short_slabs(after, colour[:, end : end + length])
        joined = jnp.concatenate([colour[:, :end], beyond, colour[:, end + length :]], 1)
        return [joined, in_short_slabs(colour[:, end - length : end], last_row)]

    @property
    def _short_lanes(self) -> np.uint32:
        return np.uint32(2**self.n_slabs - 2 ** (self.n_slabs - self.n_short))

    @property
    def _n_lacking(self) -> int:
        """The slots of two rows."""
        return math.prod(self.shape[1:])

    def _halo(self, edge: jax.Array, way: int) -> jax.Array:
        """The edge row of the part before (`way` 1) or after (-1) this one."""
        if self.n_slabs == 1:
            return edge
        if self.n_parts > 1:
            routes = [(part, (part + way) % self.n_parts) for part in range(self.n_parts)]
            edge = lax.ppermute(edge, ROWS, routes)
        turn = way % self.n_slabs
        used_lanes = np.uint32(2**self.n_slabs - 1)
        turned = ((edge << turn) | (edge >> (self.n_slabs - turn))) & used_lanes
        part_at_seam = 0 if way == 1 else self.n_parts - 1
        return jnp.where(self._part() == part_at_seam, turned, edge)

    def _find_edges(self) -> tuple[jax.Array, dict[tuple[int, int], jax.Array]]:
        """The slots in odd lines; and by axis and way, those from which a step wraps round."""
        at_edge = {
            (axis, way): self._coordinate(axis) == (self.halved[axis] - 1 if way == 1 else 0)
            for axis in range(1, len(self.shape))
            for way in (1, -1)
        }
        return self._in_odd_line(), at_edge

    def _shift(self, view: PyTree, n_slots: int) -> jax.Array:
        width = self.weave.width
        distance = n_slots * width
        if for_accelerator():
            before, colour, after = view
            if distance < 0:
                return jnp.concatenate([before[:, distance:], colour[:, :distance]], 1)
            return jnp.concatenate([colour[:, distance:], after[:, :distance]], 1)
        first = self._stride(0) * width + distance
        return view[:, first : first + self.n_slots * width]

    def _swap_in_odd_lines(self, a: jax.Array, b: jax.Array) -> list[jax.Array]:
        odd = self._in_odd_line()
        return [_where(odd, b, a), _where(odd, a, b)]

    def _in_odd_line(self) -> jax.Array:
        total = jnp.zeros_like(self._index())
        for axis in range(len(self.shape) - 1):
            total ^= lax.div(self._index(), np.uint32(self._stride(axis)))
        return total & 1 == 1

    def _coordinate(self, axis: int) -> jax.Array:
        n_strides = lax.div(self._index(), np.uint32(self._stride(axis)))
        return lax.rem(n_strides, np.uint32(self.halved[axis]))

    def _stride(self, axis: int) -> int:
        return math.prod(self.halved[axis + 1 :])

    def _index(self) -> jax.Array:
        return self.weave.slots(self.n_slots) + self._part() * np.uint32(self.n_slots)

    def _part(self) -> Any:
        return lax.axis_index(ROWS).astype(np.uint32) if self.n_parts > 1 else np.uint32(0)


def _where(condition: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return lax.select(jnp.broadcast_to(condition, a.shape), a, b)

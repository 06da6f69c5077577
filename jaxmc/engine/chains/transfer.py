"""Moves chains into their workers' blocks and out again. On several devices, none of them ever holds them all.

Outside the blocks, a leaf has the shape (points, units, ...), or (points, chains, ...) if it is `per_chain`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.layout import Layout, from_blocks, to_blocks
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.shards import Box, Source, as_source, is_spread, shape_of, whole_box, with_keys
from jaxmc.engine.runtime.workers import Workers


class _Rows(NamedTuple):
    """The units or chains of one leaf: those of a point, those of a block, and their axis among the blocks."""

    layout: Layout
    n_in_point: int
    n_in_block: int
    axis: int


class Transfer(NamedTuple):
    layout: Layout
    workers: Workers
    per_chain: bool = False

    def hand_out(self, tree: PyTree) -> list[PyTree]:
        """The workers' parts. The axis of points may have length 1."""
        if self._is_in_one_place:
            return self.workers.split(to_blocks(self.layout, jax.tree.map(Placement().put, tree), self.per_chain))
        if self.workers.whole:
            return [to_blocks(self.layout, tree, self.per_chain)]
        return [jax.tree.map(lambda leaf: self._build(as_source(leaf), leaf, self.workers.by_blocks), tree)]

    def hand_out_like(self, sources: PyTree, part: PyTree) -> list[PyTree]:
        """The same, from a `Source` for each leaf of a `part` that shows their types and places."""
        if self._is_in_one_place:
            return self.hand_out(jax.tree.map(lambda source, like: with_keys(source.read_all(), like), sources, part))
        return [jax.tree.map(lambda source, like: self._build(source, like, like.sharding), sources, part)]

    def view(self, parts: list[PyTree]) -> PyTree:
        """Arrays or `Source`s, to be read before the parts are used again."""
        if self._is_in_one_place:
            return from_blocks(self.layout, self.workers.join(parts), self.per_chain)
        return jax.tree.map(lambda leaf: _Unblocked(as_source(leaf), self._rows(leaf.ndim)), parts[0])

    def gather(self, parts: list[PyTree], placement: Placement) -> PyTree:
        if self.workers.whole and placement.devices:
            return from_blocks(self.layout, parts[0], self.per_chain)  # The job has its own way of sharing them.
        views = self.view(parts)
        if self._is_in_one_place:
            return views
        return jax.tree.map(lambda view, like: with_keys(placement.build(view), like), views, parts[0])

    @property
    def _is_in_one_place(self) -> bool:
        """Under `jit` the compiler places everything."""
        return len(self.workers.devices) == 1 or self.workers.traced

    def _rows(self, n_block_axes: int) -> _Rows:
        layout = self.layout
        if self.per_chain:
            return _Rows(layout, layout.n_chains, layout.block_chains, n_block_axes - 1)
        return _Rows(layout, layout.n_units, layout.block_units, n_block_axes - 1 if layout.unit_axis == -1 else 1)

    def _build(self, source: Source, like: Any, sharding: Any) -> jax.Array:
        return with_keys(_Blocked(source, self._rows(like.ndim)).build(sharding), like)


def first_rows(tree: PyTree, n_rows: int) -> PyTree:
    """The first few units of each point. Those of an array that is spread come to the host."""

    def cut(leaf: Any) -> Any:
        if not is_spread(leaf):
            return leaf[:, :n_rows]
        source = as_source(leaf)
        points, rows, *rest = whole_box(source.shape)
        return with_keys(source.read((points, rows[:n_rows], *rest)), leaf)

    return jax.tree.map(cut, tree)


class _Blocked(Source):
    """What `to_blocks` would give."""

    def __init__(self, chains: Source, rows: _Rows) -> None:
        self._chains = chains
        self._rows = rows
        self.shape = _insert((rows.layout.n_blocks, *chains.shape[2:]), rows.axis, rows.n_in_block)
        self.dtype = chains.dtype
        self.spans_hosts = chains.spans_hosts

    def read(self, box: Box) -> np.ndarray:
        layout, n_in_point, n_in_block, axis = self._rows
        rest = box[1:axis] + box[axis + 1 :]
        last_block = layout.n_points * layout.blocks_per_point - 1
        points, blocks = np.divmod(np.minimum(np.asarray(box[0]), last_block), layout.blocks_per_point)
        values = np.empty(shape_of((box[0], box[axis], *rest)), self.dtype)
        for point in np.unique(points).tolist():
            is_own = points == point
            rows = np.minimum(blocks[is_own, None] * n_in_block + np.asarray(box[axis]), n_in_point - 1)
            spanned = range(rows.min(), rows.max() + 1)
            given = min(point, self._chains.shape[0] - 1)
            values[is_own] = self._chains.read((range(given, given + 1), spanned, *rest))[0, rows - spanned.start]
        return np.moveaxis(values, 1, axis)


class _Unblocked(Source):
    """What `from_blocks` would give."""

    def __init__(self, blocks: Source, rows: _Rows) -> None:
        self._blocks = blocks
        self._rows = rows
        rest = blocks.shape[1 : rows.axis] + blocks.shape[rows.axis + 1 :]
        self.shape = (rows.layout.n_points, rows.n_in_point, *rest)
        self.dtype = blocks.dtype
        self.spans_hosts = blocks.spans_hosts

    def read(self, box: Box) -> np.ndarray:
        points, rows, *rest = box
        axis = self._rows.axis
        values = np.empty(shape_of(box), self.dtype)
        for point, of_point in zip(points, values, strict=True):
            n_done = 0
            for blocks, within in self._runs(point, rows):
                n_rows = len(blocks) * len(within)
                piece = np.moveaxis(self._blocks.read(_insert((blocks, *rest), axis, within)), axis, 1)
                of_point[n_done : n_done + n_rows] = piece.reshape(n_rows, *piece.shape[2:])
                n_done += n_rows
        return values

    def _runs(self, point: int, rows: range) -> Iterator[tuple[range, range]]:
        """Whole blocks and parts of one, which together hold the rows."""
        size = self._rows.n_in_block
        while rows:
            block, offset = divmod(rows.start, size)
            block += point * self._rows.layout.blocks_per_point
            n_blocks = 1 if offset else max(len(rows) // size, 1)
            within = range(offset, min(offset + len(rows), size))
            yield range(block, block + n_blocks), within
            rows = rows[n_blocks * len(within) :]


def _insert(items: tuple[Any, ...], place: int, item: Any) -> tuple[Any, ...]:
    return *items[:place], item, *items[place:]

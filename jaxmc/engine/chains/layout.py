"""How the chains of every parameter point are cut into equal blocks."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, namespace
from jaxmc.engine.runtime.workers import Workers

_CACHE_BYTES = 2**20
_LEAST_SHARED_BYTES = 2**12
_SMALLEST_BLOCK = 16
_LARGEST_BLOCK = 2**14


class Place(NamedTuple):
    """The number of a block's point, the numbers of its units, and those of its chains."""

    point: Any
    units: jax.Array
    chains: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """A block holds `block_units` units of one point. Padding repeats real units and is never counted."""

    n_points: int
    n_chains: int
    lanes: int
    unit_axis: int
    n_groups: int = 1
    block_units: int = 1
    n_blocks: int = 1

    @property
    def n_units(self) -> int:
        return -(-self.n_chains // self.lanes)

    @property
    def blocks_per_point(self) -> int:
        return -(-self.n_units // self.block_units)

    @property
    def block_chains(self) -> int:
        return self.block_units * self.lanes

    def locate(self, index: jax.Array) -> Place:
        # A known point costs no operations to look up.
        point = 0 if self.n_points == 1 else jnp.minimum(index // self.blocks_per_point, self.n_points - 1)
        first_unit = (index % self.blocks_per_point).astype(np.uint32) * np.uint32(self.block_units)
        units = first_unit + jnp.arange(self.block_units, dtype=np.uint32)
        chains = first_unit * np.uint32(self.lanes) + jnp.arange(self.block_chains, dtype=np.uint32)
        return Place(point, units, chains)

    def per_point(self, outputs: jax.Array) -> jax.Array:
        """Outputs of shape (blocks, ...) as (points, blocks of the point, ...)."""
        real = outputs[: self.n_points * self.blocks_per_point]
        return real.reshape(self.n_points, self.blocks_per_point, *outputs.shape[1:])

    def first_chains(self, outputs: jax.Array, n_chains: int) -> jax.Array:
        """Outputs of shape (blocks, ..., the block's first chains) as (points, ..., the point's first chains)."""
        by_point = namespace(outputs).moveaxis(self.per_point(outputs)[:, :n_chains], 1, -2)
        return by_point.reshape(*by_point.shape[:-2], -1)[..., :n_chains]

    def fold(self, values: jax.Array) -> jax.Array:
        """Sum a block's last axis by group, if the block lines up with the groups."""
        if self.block_chains % self.n_groups:
            return values
        return values.reshape(*values.shape[:-1], -1, self.n_groups).sum(-2)

    def group_sums(self, folded: jax.Array) -> jax.Array:
        """Finish what `fold` began: (blocks, ..., chains or groups) becomes (groups, points, ...)."""
        xp = namespace(folded)
        rows = xp.moveaxis(self.per_point(folded), (1, -1), (0, 1))
        rows = rows.reshape(-1, *rows.shape[2:])
        if missing := -len(rows) % self.n_groups:
            rows = xp.concatenate([rows, xp.zeros((missing, *rows.shape[1:]), rows.dtype)])
        return rows.reshape(-1, self.n_groups, *rows.shape[1:]).sum(0)

    @property
    def group_sizes(self) -> np.ndarray:
        return self.n_chains // self.n_groups + (np.arange(self.n_groups) < self.n_chains % self.n_groups)


def count_in_cache(unit_bytes: int) -> int:
    """The units of a block that suits a CPU."""
    fitting = max(_CACHE_BYTES // unit_bytes, 1)
    return min(max(2 ** int(np.log2(fitting)), _SMALLEST_BLOCK), _LARGEST_BLOCK)


def choose_block_units(n_units: int, unit_bytes: int, preferred: int, grain: int, workers: Workers) -> int:
    """Equal blocks of about `preferred` units or fewer, which keep every worker busy. The points play no part.

    Large blocks are multiples of `grain`, so that `Layout.fold` can shrink their outputs.
    """
    too_small_to_share = n_units * unit_bytes < _LEAST_SHARED_BYTES and len(workers.devices) == 1
    if too_small_to_share and n_units <= preferred:
        return n_units
    n_blocks = workers.pad(-(-n_units // preferred))
    size = -(-n_units // n_blocks)
    return size + -size % grain if size >= 8 * grain else size


@functools.partial(jax.jit, static_argnums=(0, 2))
def to_blocks(layout: Layout, tree: PyTree, per_chain: bool = False) -> PyTree:
    """Leaves of shape (points or 1, units, ...) become (blocks, ...). Leaves `per_chain` get that axis last."""
    size = layout.block_chains if per_chain else layout.block_units

    def cut(leaf: jax.Array) -> jax.Array:
        rows = _repeat_last(leaf, 1, layout.blocks_per_point * size)
        rows = jnp.broadcast_to(rows, (layout.n_points, *rows.shape[1:])).reshape(-1, size, *leaf.shape[2:])
        blocks = _repeat_last(rows, 0, layout.n_blocks)
        return jnp.moveaxis(blocks, 1, -1) if per_chain or layout.unit_axis == -1 else blocks

    return jax.tree.map(cut, tree)


@functools.partial(jax.jit, static_argnums=(0, 2))
def from_blocks(layout: Layout, tree: PyTree, per_chain: bool = False) -> PyTree:
    """The inverse of `to_blocks`."""

    def mend(leaf: jax.Array) -> jax.Array:
        rows = layout.per_point(jnp.moveaxis(leaf, -1, 1) if per_chain or layout.unit_axis == -1 else leaf)
        rows = rows.reshape(layout.n_points, rows.shape[1] * rows.shape[2], *rows.shape[3:])
        return rows[:, : layout.n_chains if per_chain else layout.n_units]

    return jax.tree.map(mend, tree)


def _repeat_last(array: jax.Array, axis: int, length: int) -> jax.Array:
    present = array.shape[axis]
    if present == length:
        return array
    last = jax.lax.slice_in_dim(array, present - 1, present, axis=axis)
    extra = jnp.broadcast_to(last, (*array.shape[:axis], length - present, *array.shape[axis + 1 :]))
    return jnp.concatenate([array, extra], axis)

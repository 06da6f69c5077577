"""Interleaves the units of a block, so that a CPU's vectors run across units and not along one lattice.

A site's neighbours are then whole runs of memory on any graph, and a sum over the sites adds whole vectors.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import add_in_turn, unfused
from jaxmc._core.loops import for_accelerator

_TERMS_AT_ONCE = 16


@dataclasses.dataclass(frozen=True)
class Weave:
    """A woven array has the shape (units / width, ..., slots * width), with `width` units side by side in each slot.

    The width is 1, which changes nothing, or that of the whole block.
    """

    width: int = 1

    def weave(self, values: jax.Array) -> jax.Array:
        """From the shape (units, ..., slots)."""
        in_groups = values.reshape(-1, self.width, *values.shape[1:])
        return jnp.moveaxis(in_groups, 1, -1).reshape(len(in_groups), *values.shape[1:-1], -1)

    def unweave(self, woven: jax.Array) -> jax.Array:
        by_unit = jnp.moveaxis(self.by_slot(woven), -1, 1)
        return by_unit.reshape(-1, *by_unit.shape[2:])

    def by_slot(self, woven: jax.Array) -> jax.Array:
        """With the last axis cut into (slots, width)."""
        return woven.reshape(*woven.shape[:-1], -1, self.width)

    def spread(self, table: Any) -> Any:
        """What all units share, with a last axis of slots or of length 1."""
        return table if self.width == 1 or table.shape[-1] == 1 else jnp.repeat(table, self.width, -1)

    def spread_units(self, values: jax.Array, n_slots: int) -> jax.Array:
        """One number for each unit, in all its slots."""
        return jnp.tile(values.reshape(-1, self.width), (1, n_slots))

    def slots(self, n_slots: int) -> jax.Array:
        """The slot of each element, of shape (1, slots * width)."""
        return lax.div(self._elements(n_slots), np.uint32(self.width))

    def units(self, units: jax.Array, n_slots: int) -> jax.Array:
        """The number of each element's unit. Those of a block are consecutive."""
        if self.width == 1:
            return units[:, None]
        return units[0] + self.units_in_block(n_slots)

    def units_in_block(self, n_slots: int) -> jax.Array:
        return lax.rem(self._elements(n_slots), np.uint32(self.width))

    def add_slots(self, woven: jax.Array) -> jax.Array:
        """The sum over the slots, of shape (units / width, ..., width)."""
        return add_runs(woven, self.width)

    def add_a_few(self, woven: jax.Array) -> jax.Array:
        """A first stage of `add_slots`, in which spins cannot overflow a byte."""
        return add_parts(woven, self.width, _TERMS_AT_ONCE)

    def _elements(self, n_slots: int) -> jax.Array:
        return lax.broadcasted_iota(np.uint32, (1, n_slots * self.width), 1)


def add_runs(values: jax.Array, length: int) -> jax.Array:
    """Cut the last axis into runs of that length, and add them up, in an order that the length does not change."""
    if for_accelerator():
        return add_parts(values, length, values.shape[-1] // length)
    add_some = functools.partial(add_parts, length=length, most_parts=_TERMS_AT_ONCE)
    while values.shape[-1] > length * _TERMS_AT_ONCE:
        values = unfused(add_some, values)
    return add_some(values)


def add_parts(
    values: jax.Array, length: int, most_parts: int, term: Callable[[jax.Array], jax.Array] = lambda part: part
) -> jax.Array:
    """Cut the last axis into equal parts, each of whole runs of that length, and add up a `term` of each."""
    n_parts = min(most_parts, values.shape[-1] // length)
    if missing := -values.shape[-1] % (length * n_parts):
        values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, missing)])
    if for_accelerator():
        terms = term(values)
        return terms.reshape(*terms.shape[:-1], n_parts, -1).sum(-2, dtype=terms.dtype)
    size = values.shape[-1] // n_parts
    parts = (lax.slice_in_dim(values, i * size, (i + 1) * size, axis=-1) for i in range(n_parts))
    return add_in_turn(map(term, parts))

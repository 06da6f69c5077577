"""How spins are laid out in memory, as (units, colours, slots), and how a site finds its neighbours there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree

# On an accelerator, a loop over so few colours is written out, which spares its counter and its slices.
_MOST_WRITTEN_OUT = 4
_LAUNCHES_IN_LOOP = 6


class Geometry:
    """Sites by colour. Sites of one colour share no bond, and the slots are last, where they vectorise."""

    @property
    def layout(self) -> tuple[int, int]:
        """The number of colours, and of slots in each."""
        raise NotImplementedError

    @property
    def n_colours(self) -> int:
        return self.layout[0]

    @property
    def n_slots(self) -> int:
        return self.layout[1]

    @property
    def degree(self) -> int:
        """The most neighbours that a site has."""
        raise NotImplementedError

    @property
    def sweep_launches(self) -> int:
        """The rough number of kernels that an accelerator starts in one `sweep`."""
        return self.n_colours * (1 if self.n_colours <= _MOST_WRITTEN_OUT else _LAUNCHES_IN_LOOP)

    @property
    def sublattice(self) -> Any:
        """Booleans that broadcast to `layout` and differ between nearest neighbours, or None if none can."""
        raise NotImplementedError

    @property
    def is_site(self) -> Any:
        """Booleans that broadcast to `layout`: False for padding."""
        return np.ones((self.n_colours, 1), bool)

    def arrange(self, values: jax.Array) -> jax.Array:
        """(units, sites) to (units, colours, slots)."""
        raise NotImplementedError

    def restore(self, spins: jax.Array) -> jax.Array:
        """The inverse of `arrange`."""
        raise NotImplementedError

    def place(self, number: jax.Array) -> jax.Array:
        """For each number below that of the sites, a different slot that is no padding, counted over all colours."""
        return number

    def view(self, spins: jax.Array, colour: Any) -> PyTree:
        """What `neighbours` reads."""
        raise NotImplementedError

    def neighbours(self, view: PyTree, colour: Any) -> list[jax.Array]:
        """For each direction, the neighbours of a colour, of shape (units, slots)."""
        raise NotImplementedError

    def addresses(self, colour: Any) -> jax.Array:
        """A different uint32 for each slot of each colour, of shape (1, slots)."""
        first = jnp.asarray(colour).astype(np.uint32) * np.uint32(self.n_slots)
        return lax.broadcasted_iota(np.uint32, (1, self.n_slots), 1) + first

    def sweep(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree = None) -> jax.Array:
        """Replace each colour in turn by ``update(colour, own spins, view, that colour's row of tables)``."""

        def replace(colour: jax.Array, spins: jax.Array) -> jax.Array:
            rows = jax.tree.map(lambda table: row(table, colour), tables)
            own = row(spins, colour, 1)
            view = self.view(spins, colour)
            new = unfused(lambda own, colour, *others: update(colour, own, *others), own, colour, view, rows)
            return lax.dynamic_update_index_in_dim(spins, new, colour, 1)

        is_written_out = for_accelerator() and self.n_colours <= _MOST_WRITTEN_OUT
        return lax.fori_loop(np.uint32(0), np.uint32(self.n_colours), replace, spins, unroll=is_written_out)

    def repeat(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree, n_sweeps: int) -> jax.Array:
        """Several sweeps of an update that is cheap to compile."""
        return lax.fori_loop(0, n_sweeps, lambda _, spins: self.sweep(update, spins, tables), spins)


def unfused(update: Callable[..., jax.Array], own: jax.Array, *others: PyTree) -> jax.Array:
    """``update(own, *others)``, kept apart from the operations that would slow it down.

    On a CPU it would not vectorise if fused with the slices that find the neighbours. So it sits in a branch that is
    always taken, whose arguments XLA computes first. A GPU would wait for its host at every branch, so on other
    hardware XLA may see the condition, and removes the branch. That holds in a caller's own loop too.
    """
    always = lax.platform_dependent(np.True_, cpu=lax.optimization_barrier, default=jnp.asarray)
    return as_one_kernel(lax.cond(always, update, lambda own, *_: own, own, *others))


def as_one_kernel(values: jax.Array) -> jax.Array:
    """On an accelerator, keeps XLA from computing the values again, or piece by piece, for each of their readers."""
    return lax.optimization_barrier(values) if for_accelerator() else values


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`lax.map`: in turn on a CPU, where one row stays in the cache, and side by side on an accelerator."""
    return jax.vmap(function)(rows) if for_accelerator() else lax.map(function, rows)


def row(values: Any, index: Any, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(values, index, axis, keepdims=False)


def look_up(values: jax.Array, indices: jax.Array) -> jax.Array:
    """Index the last axis, without the checks that slow a gather down."""
    return jnp.asarray(values).at[..., indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

"""How spins are laid out in memory, as (units, colours, slots), and how a site finds its neighbours there."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import unfused
from jaxmc._core.loops import for_accelerator
from jaxmc._core.tree import PyTree
from jaxmc.graphs.weave import Weave

# On an accelerator, a loop over so few colours is written out, which spares its counter and its slices.
_MOST_WRITTEN_OUT = 4
_LAUNCHES_IN_LOOP = 6


class Geometry:
    """Sites by colour. Sites of one colour share no bond, and the slots are last, where they vectorise.

    `view`, `neighbours`, `addresses`, `sweep` and `repeat` work on arrays in the form of its `weave`.
    """

    weave: Weave

    def woven(self, width: int) -> Self:
        return dataclasses.replace(self, weave=Weave(width))  # type: ignore[type-var]

    def with_edges(self) -> Self:
        """The same, holding any masks that an accelerator would else make again in every sweep."""
        return self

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
        return self.weave.slots(self.n_slots) + self.first_place(colour)

    def first_place(self, colour: Any) -> jax.Array:
        return jnp.asarray(colour).astype(np.uint32) * np.uint32(self.n_slots)

    def own(self, spins: jax.Array, colour: Any) -> jax.Array:
        """The spins of one colour."""
        return row(spins, colour, 1)

    def put(self, spins: jax.Array, colour: Any, own: jax.Array) -> jax.Array:
        """The inverse of `own`."""
        return lax.dynamic_update_index_in_dim(spins, own, colour, 1)

    def sweep(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree = None) -> jax.Array:
        """Replace each colour in turn by ``update(colour, own spins, view, that colour's row of tables)``."""

        def updated(colour: jax.Array, spins: jax.Array, view: PyTree, tables: PyTree) -> jax.Array:
            rows = jax.tree.map(lambda table: row(table, colour), tables)
            return update(colour, self.own(spins, colour), view, rows)

        def replace(colour: jax.Array, spins: jax.Array) -> jax.Array:
            return self.put(spins, colour, unfused(updated, colour, spins, self.view(spins, colour), tables))

        return self.each_colour(replace, spins)

    def each_colour(self, advance: Callable[[jax.Array, PyTree], PyTree], carry: PyTree) -> PyTree:
        """Apply ``advance(colour, carry)`` for each colour in turn."""
        is_written_out = for_accelerator() and self.n_colours <= _MOST_WRITTEN_OUT
        return lax.fori_loop(np.uint32(0), np.uint32(self.n_colours), advance, carry, unroll=is_written_out)

    def repeat(self, update: Callable[..., jax.Array], spins: jax.Array, tables: PyTree, n_sweeps: int) -> jax.Array:
        """Several sweeps of an update that is cheap to compile."""
        return lax.fori_loop(0, n_sweeps, lambda _, spins: self.sweep(update, spins, tables), spins)


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`lax.map`: in turn on a CPU, where one row stays in the cache, and side by side on an accelerator."""
    return jax.vmap(function)(rows) if for_accelerator() else lax.map(function, rows)


def add_colours(function: Callable[[jax.Array], jax.Array], n_colours: int) -> jax.Array:
    """The sum of ``function(colour)``, in the manner of `map_rows`."""
    colours = jnp.arange(n_colours, dtype=np.uint32)
    if for_accelerator():
        terms = jax.vmap(function)(colours)
        return terms.sum(0, terms.dtype)
    term = jax.jit(function)  # One trace then serves for the shape and for the loop.
    like = term.eval_shape(np.uint32(0))
    return lax.scan(lambda total, colour: (total + term(colour), None), jnp.zeros(like.shape, like.dtype), colours)[0]


def row(values: Any, index: Any, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(values, index, axis, keepdims=False, allow_negative_indices=False)


def look_up(values: jax.Array, indices: jax.Array, axis: int = -1) -> jax.Array:
    """Index one axis, without the checks that slow a gather down."""
    whole_axes = (slice(None),) * (axis % values.ndim)
    return jnp.asarray(values).at[*whole_axes, indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

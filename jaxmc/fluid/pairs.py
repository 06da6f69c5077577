"""Walks over pairs of particles a tile at a time: over all of them, some of them, or those that are near."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import unfused
from jaxmc._core.tree import T
from jaxmc.fluid.box import VECTOR, is_taken, round_up, squares_to
from jaxmc.fluid.cells import Cells, Table

N_CENTRES = 256
_MOST_HEIGHT = 32
_MOST_WIDTH = 256
_NEAR_HEIGHT = 4


class Tiles(NamedTuple):
    """`n_tiles` arrays of one `shape`, with a few particles along the first axis and their partners along the others.

    Attributes:
        fetch: Returns the few arrays that describe the tile of that number.
        squares: Turns those into its squared distances, and whether each belongs to a pair.
    """

    n_tiles: int
    shape: tuple[int, ...]
    fetch: Callable[[Any], tuple[Any, ...]]
    squares: Callable[..., tuple[jax.Array, jax.Array]]

    def fold(self, add: Callable[[T, jax.Array], T], totals: T) -> T:
        """Apply ``add(totals, squares)`` to every tile. What is no pair has an infinite square."""

        def of_pairs(*tile: Any) -> jax.Array:
            squares, is_pair = self.squares(*tile)
            return jnp.where(is_pair, squares, np.inf)

        # A tile is fetched a turn ahead. Fused with its squares, the indexing would keep them from vectorising.
        def turn(carry: tuple[Any, T], following: jax.Array) -> tuple[tuple[Any, T], None]:
            tile, totals = carry
            return (self.fetch(following), add(totals, unfused(of_pairs, *tile))), None

        numbers = jnp.arange(1, self.n_tiles + 1, dtype=np.int32)
        (_, totals), _ = lax.scan(turn, (self.fetch(np.int32(0)), totals), numbers)
        return totals


def all_pairs(ticks: jax.Array, box: jax.Array, grain: int = VECTOR) -> Tiles:
    """Unless a tile is narrow, its width is a multiple of `grain`."""
    return _pairs_of(np.arange(ticks.shape[1]), ticks, box, grain)


def some_pairs(ticks: jax.Array, box: jax.Array, grain: int) -> Tiles:
    """Those of `N_CENTRES` particles, each with the same chance.

    The sum of all coordinates chooses them. It runs round the box as the fluid drifts, whatever its structure.
    """
    n_particles = ticks.shape[1]
    shift = ticks.sum(dtype=ticks.dtype) // (np.iinfo(ticks.dtype).max // n_particles)
    centres = np.arange(N_CENTRES) * n_particles // N_CENTRES
    return _pairs_of(centres, jnp.roll(ticks, shift.astype(np.int32), 1), box, grain)


def _pairs_of(centres: np.ndarray, ticks: jax.Array, box: jax.Array, grain: int) -> Tiles:
    """Each of those particles with the half of all particles that follow it, round a ring."""
    n_particles = ticks.shape[1]
    half = n_particles // 2
    height = min(-(-len(centres) // 4), _MOST_HEIGHT)  # A small box would be dwarfed by its tiles.
    n_across = -(-half // _MOST_WIDTH)
    width = half if 2 * half < grain else round_up(-(-half // n_across), grain)
    ring = jnp.pad(ticks, ((0, 0), (0, n_across * width)), "wrap")
    # Opposite particles follow each other, and the first of them counts the pair.
    n_partners = np.where(2 * centres < n_particles, half, (n_particles - 1) // 2)
    padding = 0, -len(centres) % height
    rows = jnp.asarray(np.pad([centres, n_partners], ((0, 0), padding)), np.int32)

    def fetch(number: Any) -> tuple[Any, ...]:
        own, n_own = _cut(rows, lax.div(number, np.int32(n_across)) * height, height)
        n_done = lax.rem(number, np.int32(n_across)) * width
        return ring.at[:, own].get(mode="promise_in_bounds"), own + 1 + n_done, n_own - n_done

    def squares(points: jax.Array, firsts: jax.Array, n_left: jax.Array) -> tuple[jax.Array, jax.Array]:
        others = [jax.vmap(_cut, (None, 0, None))(along, firsts, width) for along in ring]
        return squares_to(points[..., None], others, box), jnp.arange(width, dtype=np.int32)[None] < n_left[:, None]

    return Tiles(rows.shape[1] // height * n_across, (height, width), fetch, squares)


def near_pairs(ticks: jax.Array, box: jax.Array, cells: Cells, table: Table) -> Tiles:
    """Those in one cell or in neighbouring ones, and those with a particle of the spill."""
    neighbours = cells.neighbours(both_ways=False)
    is_around = np.arange(neighbours.shape[1])[None, :, None] > cells.n_spill_rows
    padding = 0, -ticks.shape[1] % _NEAR_HEIGHT
    ticks = jnp.pad(ticks, ((0, 0), padding))
    homes = cells.locate(ticks)
    own_slots = jnp.pad(table.slots, padding, constant_values=cells.n_slots)

    def fetch(number: Any) -> tuple[Any, ...]:
        points, home, own = (_cut(each, number * _NEAR_HEIGHT, _NEAR_HEIGHT) for each in (ticks, homes, own_slots))
        return points[..., None, None], own[:, None, None], neighbours.at[home].get(mode="promise_in_bounds")

    def squares(points: jax.Array, own: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        others, slots = cells.read(table.ticks, rows)
        # The spill comes last, so its particles count only their pairs with one another.
        is_counted = (slots > own) | is_around & (own < cells.n_cells * cells.capacity)
        return squares_to(points, others, box), is_counted & is_taken(others)

    return Tiles(len(homes) // _NEAR_HEIGHT, (_NEAR_HEIGHT, neighbours.shape[1], cells.capacity), fetch, squares)


def _cut(array: jax.Array, first: Any, length: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, first, length, -1, allow_negative_indices=False)

"""The periodic box: nearest-image distances, and a crystal to start from."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.fusion import add_in_turn
from jaxmc._core.periodic import wrap

# The float32 numbers in a CPU's widest vector. A loop over a multiple of them has no slow remainder.
VECTOR = 16
# What `to_ticks` gives: an array for each dimension.
Ticks = jax.Array | Sequence[jax.Array]


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def to_ticks(particles: jax.Array, box: jax.Array) -> jax.Array:
    """Coordinates as unsigned integers that overflow at the side of the box, so a difference is to the nearest image.

    They are odd, which leaves 0 to mark an empty slot.
    """
    n_bits = jnp.finfo(box.dtype).bits
    return (wrap(particles, box[:, None]) * (2.0**n_bits / box)[:, None]).astype(f"uint{n_bits}") | 1


def is_taken(slots: Ticks) -> jax.Array:
    return slots[0] != 0


def squares_to(point: Ticks, others: Ticks, box: jax.Array) -> jax.Array:
    """The squared distances from `point` to `others`."""
    n_bits = jnp.finfo(box.dtype).bits
    squares = []
    for axis, tick in enumerate(box * 2.0**-n_bits):
        offset = jax.lax.bitcast_convert_type(others[axis] - point[axis], f"int{n_bits}")
        squares.append((offset.astype(box.dtype) * tick) ** 2)
    return add_in_turn(squares)


def ball_volume(radius: jax.Array, n_dimensions: int) -> jax.Array:
    half = n_dimensions / 2
    return math.pi**half / math.gamma(half + 1) * radius**n_dimensions


class _Grid(NamedTuple):
    """Planes along each axis. If `centred`, every other site is used: face-centred, or in two dimensions centred."""

    counts: np.ndarray
    centred: bool

    def gap(self, box: np.ndarray) -> float:
        """The distance between nearest sites."""
        steps = np.sort(box / self.counts)
        return min(2 * steps[0], math.hypot(*steps[:2])) if self.centred else steps[0]


def crystal(n_particles: int, box: np.ndarray) -> np.ndarray:
    """Sites in the unit cube, on the simple or face-centred lattice that keeps particles farthest apart in `box`."""
    best = max(_grids(n_particles, box), key=lambda grid: grid.gap(box))
    sites = np.indices(best.counts.tolist()).reshape(len(box), -1).T
    if best.centred:
        sites = sites[sites.sum(1) % 2 == 0]
    evenly_chosen = np.arange(n_particles) * len(sites) // n_particles
    return sites[evenly_chosen] / best.counts


def _grids(n_particles: int, box: np.ndarray) -> Iterator[_Grid]:
    """Those of nearly even spacing that have room for the particles."""
    for centred in (False, True) if len(box) > 1 else (False,):
        n_sites = 2 * n_particles if centred else n_particles
        spacing = (box.prod() / n_sites) ** (1 / len(box))
        # Planes stretched by sqrt(3) along one axis make the centred lattice in two dimensions triangular.
        fewest = np.maximum(box / spacing * 0.7, 1).astype(int)
        most = (box / spacing * 1.4).astype(int) + 2
        for counts in map(np.array, itertools.product(*map(range, fewest, most + 1))):
            wraps_round = not centred or (counts % 2 == 0).all()
            if counts.prod() >= n_sites and wraps_round:
                yield _Grid(counts, centred)

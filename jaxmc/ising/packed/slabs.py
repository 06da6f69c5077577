"""One large lattice packed into words: each bit is a slab of it. Its rows can be split over devices."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._core.tree import static, struct
from jaxmc.graphs.checkerboard import ROWS, Checkerboard
from jaxmc.ising.packed import bits
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.updates.updater import LatticeSums
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point

_BY_ROWS = PartitionSpec(None, None, ROWS)


def cut_into_slabs(shape: tuple[int, ...]) -> Checkerboard:
    """The thinnest slabs that fit in a word. Each has an even number of rows, and the last few have two fewer."""
    length, *other_sides = shape
    thickness = 2 * math.ceil(length / 64)
    n_slabs = math.ceil(length / thickness)
    return Checkerboard((thickness, *other_sides), n_slabs, n_short=(n_slabs * thickness - length) // 2)


def cut_into_equal_slabs(shape: tuple[int, ...]) -> Checkerboard:
    length, *other_sides = shape
    n_slabs = max(n for n in range(1, 33) if length % (2 * n) == 0)
    return Checkerboard((length // n_slabs, *other_sides), n_slabs)


@struct
class Slabs(Packed):
    """A unit is one chain. With several `devices`, each holds a run of rows, and they exchange their edges."""

    geometry: Checkerboard
    devices: tuple[Any, ...] = static(default=())

    @property
    def lanes(self) -> int:
        return 1

    def from_words(self, words: jax.Array) -> jax.Array:
        return self._over_devices(lambda part, words: _only_sites(part, words), _BY_ROWS, words)

    def encode(self, down: jax.Array) -> jax.Array:
        def encode(part: Packed, by_slab: jax.Array) -> jax.Array:
            return part.geometry.arrange(bits.pack(by_slab, self._slabs))

        return self._over_devices(encode, _BY_ROWS, self._cut(down.reshape(len(down), -1)))

    def decode(self, spins: jax.Array) -> jax.Array:
        def decode(part: Packed, spins: jax.Array) -> jax.Array:
            return bits.unpack(part.geometry.restore(spins), self._slabs)

        return self._join(self._over_devices(decode, _BY_ROWS, spins))

    def masks(self, chosen: jax.Array) -> jax.Array:
        return bits.mask(chosen[:, 0])

    def step(self, point: Point, chances: Any, stream: Stream, units: jax.Array, spins: jax.Array) -> jax.Array:
        def step(part: Packed, spins: jax.Array, *others: Any) -> jax.Array:
            return Packed.step(part, *others, spins)  # type: ignore[call-arg]

        return self._over_devices(step, _BY_ROWS, spins, point, chances, stream, units)

    def sums(self, point: Point, spins: jax.Array) -> LatticeSums:
        def sums(part: Packed, spins: jax.Array, point: Point) -> LatticeSums:
            return Packed.sums(part, point, spins)

        return self._over_devices(sums, PartitionSpec(), spins, point)

    def count(self, words: jax.Array) -> jax.Array:
        counts = lax.population_count(_only_sites(self, words)).sum(-1, dtype=np.uint32)[..., None, None]
        return lax.psum(counts, ROWS) if self.geometry.n_parts > 1 else counts

    def spell(self, probabilities: jax.Array) -> jax.Array:
        return bits.spell_separate(probabilities)

    def draw(self, stream: Stream, units: jax.Array, colour: Any, spelt: Sequence[Any], pick: bits.Pick) -> jax.Array:
        words = self.words(stream, units, colour, bits.SEPARATE_WORDS)
        return bits.draw_separate(words, spelt, pick) & self.geometry.used_lanes

    def _width(self, n_units: int) -> int:
        return 1

    @property
    def _slabs(self) -> np.ndarray:
        return np.arange(self.geometry.n_slabs, dtype=np.uint32)

    @property
    def _short_size(self) -> int:
        thickness, *other_sides = self.geometry.shape
        return (thickness - 2) * math.prod(other_sides)

    def _cut(self, lattices: jax.Array) -> jax.Array:
        """(units, sites) as (units, slabs, sites of a long slab)."""
        n_units = len(lattices)
        size = math.prod(self.geometry.shape)
        n_short = self.geometry.n_short
        if not n_short:
            return lattices.reshape(n_units, -1, size)
        long, short = jnp.split(lattices, [self.n_sites - n_short * self._short_size], 1)
        padded = jnp.pad(short.reshape(n_units, n_short, -1), [(0, 0), (0, 0), (0, size - self._short_size)])
        return jnp.concatenate([long.reshape(n_units, -1, size), padded], 1)

    def _join(self, slabs: jax.Array) -> jax.Array:
        """The inverse of `_cut`."""
        n_long = self.geometry.n_slabs - self.geometry.n_short
        pieces = [slabs[:, :n_long], slabs[:, n_long:, : self._short_size]] if self.geometry.n_short else [slabs]
        return jnp.concatenate([piece.reshape(len(slabs), -1) for piece in pieces], 1)

    def _count_parts(self) -> int:
        """The last part must hold the end of the short slabs, and the row before it."""
        n_rows = self.geometry.halved[0]
        most = math.gcd(max(len(self.devices), 1), n_rows)
        least_rows = 3 if self.geometry.n_short else 1
        return max((n for n in range(1, most + 1) if most % n == 0 and n_rows // n >= least_rows), default=1)

    def _over_devices(self, function: Callable[..., Any], result: PartitionSpec, spins: jax.Array, *others: Any) -> Any:
        """``function(updater, spins, *others)`` on equal parts. Devices that do not divide the rows hold copies."""
        n_parts = self._count_parts()
        if n_parts == 1:
            return function(self, spins, *others)
        part = dataclasses.replace(self, geometry=dataclasses.replace(self.geometry, n_parts=n_parts))
        return jax.shard_map(
            lambda part, spins, others: function(part, spins, *others),
            mesh=Mesh(np.array(self.devices).reshape(-1, n_parts), ("copies", ROWS)),
            in_specs=(PartitionSpec(), _BY_ROWS, PartitionSpec()),
            out_specs=result,
            check_vma=False,
        )(part, spins, others)


def _only_sites(slabs: Any, words: jax.Array) -> jax.Array:
    return words & jnp.broadcast_to(slabs.geometry.used_lanes, words.shape)

"""One large lattice packed into words: each bit is a slab of it. Its rows can be split over devices."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc._core.tree import static, struct
from jaxmc.graphs.checkerboard import ROWS, Checkerboard
from jaxmc.ising.interactions import Point
from jaxmc.ising.packed import bits
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.updates.updater import LatticeSums
from jaxmc.rng.stream import Stream

_BY_ROWS = PartitionSpec(None, None, ROWS)


def count_slabs(shape: tuple[int, ...]) -> int:
    """The most slabs of equal, even thickness that fit in a word."""
    return max(n for n in range(1, 33) if shape[0] % (2 * n) == 0)


@struct
class Slabs(Packed):
    """A unit is one chain. With several `devices`, each holds a run of rows, and they exchange their edges."""

    geometry: Checkerboard
    devices: tuple[Any, ...] = static(default=())

    @property
    def lanes(self) -> int:
        return 1

    def from_words(self, words: jax.Array) -> jax.Array:
        return self._over_devices(lambda _, words: words & self._used, _BY_ROWS, words)

    def encode(self, down: jax.Array) -> jax.Array:
        def encode(part: Packed, by_slab: jax.Array) -> jax.Array:
            return part.geometry.arrange(bits.pack(by_slab, self._slabs))

        return self._over_devices(encode, _BY_ROWS, down.reshape(len(down), self.geometry.n_slabs, -1))

    def decode(self, spins: jax.Array) -> jax.Array:
        def decode(part: Packed, spins: jax.Array) -> jax.Array:
            return bits.unpack(part.geometry.restore(spins), self._slabs)

        return self._over_devices(decode, _BY_ROWS, spins).reshape(-1, self.n_sites)

    def masks(self, chosen: jax.Array) -> jax.Array:
        return bits.mask(chosen[:, 0])

    def step(self, point: Point, stream: Stream, units: jax.Array, spins: jax.Array, bonds: Any) -> jax.Array:
        def step(part: Packed, spins: jax.Array, point: Point, stream: Stream, units: jax.Array) -> jax.Array:
            return Packed.step(part, point, stream, units, spins, None)

        return self._over_devices(step, _BY_ROWS, spins, point, stream, units)

    def sums(self, point: Point, spins: jax.Array, bonds: Any) -> LatticeSums:
        def sums(part: Packed, spins: jax.Array, point: Point) -> LatticeSums:
            return Packed.sums(part, point, spins, None)

        return self._over_devices(sums, PartitionSpec(), spins, point)

    def count(self, words: jax.Array) -> jax.Array:
        counts = lax.population_count(words & self._used).sum(-1, dtype=np.uint32)
        return lax.psum(counts, ROWS) if self.geometry.n_parts > 1 else counts

    def spell(self, probabilities: jax.Array) -> jax.Array:
        return bits.spell_separate(probabilities)

    def draw(self, stream: Stream, units: jax.Array, colour: Any, spelt: Sequence[Any], pick: bits.Pick) -> jax.Array:
        words = self.words(stream, units, colour, bits.SEPARATE_WORDS)
        return bits.draw_separate(words, spelt, pick) & self._used

    @property
    def _slabs(self) -> np.ndarray:
        return np.arange(self.geometry.n_slabs, dtype=np.uint32)

    @property
    def _used(self) -> np.uint32:
        return np.uint32(2**self.geometry.n_slabs - 1)

    def _over_devices(self, function: Callable[..., Any], result: PartitionSpec, spins: jax.Array, *others: Any) -> Any:
        """``function(updater, spins, *others)`` on equal parts. Devices that do not divide the rows hold copies."""
        n_parts = math.gcd(max(len(self.devices), 1), self.geometry.halved[0])
        if n_parts == 1:
            return function(self, spins, *others)
        part = dataclasses.replace(self, geometry=dataclasses.replace(self.geometry, n_parts=n_parts))
        return jax.shard_map(
            lambda spins, others: function(part, spins, *others),
            mesh=Mesh(np.array(self.devices).reshape(-1, n_parts), ("copies", ROWS)),
            in_specs=(_BY_ROWS, PartitionSpec()),
            out_specs=result,
            check_vma=False,
        )(spins, others)

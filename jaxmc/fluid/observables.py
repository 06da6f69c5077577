"""The fluid's energy, pressure and g(r)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.fusion import add_in_turn
from jaxmc._core.tree import static, struct
from jaxmc.fluid.box import ball_volume, to_ticks
from jaxmc.fluid.cells import Cells, redo_if
from jaxmc.fluid.histogram import BYTES, Histogram, open_histogram
from jaxmc.fluid.jumps import Jump
from jaxmc.fluid.pairs import N_CENTRES, Tiles, all_pairs, near_pairs, some_pairs
from jaxmc.fluid.potentials import Potential
from jaxmc.fluid.tails import Tails

_ROWS_AT_ONCE = 4


@struct
class Observables:
    """With `cells`, g(r) comes from the pairs of `N_CENTRES` particles, so that it too costs O(1) a particle."""

    of_square: Potential
    box: jax.Array
    temperature: jax.Array
    jump: Jump | None
    tails: Tails
    n_bins: int = static()
    cells: Cells | None = static()

    @jax.jit
    def measure(self, particles: jax.Array) -> dict[str, jax.Array]:
        n_dimensions, n_particles = particles.shape
        ticks = to_ticks(particles, self.box)
        if self.cells is None:
            sums, counts = self._sum_and_count(all_pairs(ticks, self.box, BYTES))
            n_centres = n_particles
        else:
            table = self.cells.sort(ticks)
            sums = self._sum_over(near_pairs(ticks, self.box, self.cells, table))
            sums = redo_if(table.has_overflowed, sums, self._sum_over_all_pairs, ticks)
            counts = self._count(some_pairs(ticks, self.box, BYTES))
            n_centres = N_CENTRES

        energy, virial = sums.real, sums.imag
        volume = self.box.prod()
        shells = jnp.diff(ball_volume(bin_edges(self.box, self.n_bins), n_dimensions))
        ideal_counts = n_centres * (n_particles - 1) / 2 * shells / volume
        return {
            "energy": energy / n_particles + self.tails.energy,
            "pressure": (n_particles * self.temperature + virial / n_dimensions) / volume + self.tails.pressure,
            "pair_correlation": counts.astype(volume.dtype) / ideal_counts,
        }

    def _sum_and_count(self, tiles: Tiles) -> tuple[jax.Array, jax.Array]:
        """Both `_sum_over` and `_count`, from one walk."""

        def add(totals: tuple[jax.Array, Histogram], squares: jax.Array) -> tuple[jax.Array, Histogram]:
            parts, histogram = totals
            return self._add_terms(parts, squares), self._add_counts(histogram, squares)

        parts, histogram = tiles.fold(add, (self._no_terms(tiles), self._no_counts(tiles)))
        return add_in_turn(parts).sum(), histogram.total()

    def _sum_over_all_pairs(self, ticks: jax.Array) -> jax.Array:
        return self._sum_over(all_pairs(ticks, self.box))

    def _sum_over(self, tiles: Tiles) -> jax.Array:
        """The energy and the virial, as the parts of a complex number: a fusion on a CPU has only one result."""
        return add_in_turn(tiles.fold(self._add_terms, self._no_terms(tiles))).sum()

    def _no_terms(self, tiles: Tiles) -> jax.Array:
        height, *others = tiles.shape
        return jnp.zeros(
            (height // math.gcd(height, _ROWS_AT_ONCE), *others), np.promote_types(self.box.dtype, np.complex64)
        )

    def _add_terms(self, parts: jax.Array, squares: jax.Array) -> jax.Array:
        stretches = jnp.split(squares, len(squares) // len(parts))

        def total(term: Callable[[jax.Array], jax.Array]) -> jax.Array:
            return add_in_turn(jnp.where(each == np.inf, 0, term(each)) for each in stretches)

        return lax.complex(parts.real + total(self._energies), parts.imag + total(self._virials))

    def _energies(self, squares: jax.Array) -> jax.Array:
        return jnp.vectorize(self.of_square)(squares)

    def _virials(self, squares: jax.Array) -> jax.Array:
        _, virials = jax.jvp(self._energies, (squares,), (-2 * squares,))
        # Where two particles meet, a root has no slope.
        virials = jnp.where(squares > 0, virials, 0)
        return virials if self.jump is None else virials + self.jump.virial(jnp.sqrt(squares), self.temperature)

    def _count(self, tiles: Tiles) -> jax.Array:
        """The pairs in each bin of g(r)."""
        return tiles.fold(self._add_counts, self._no_counts(tiles)).total()

    def _no_counts(self, tiles: Tiles) -> Histogram:
        return open_histogram(self.n_bins, tiles.n_tiles, tiles.shape)

    def _add_counts(self, histogram: Histogram, squares: jax.Array) -> Histogram:
        bins = jnp.sqrt(squares) * (2 * self.n_bins / self.box.min())
        return histogram.add(_whole_part(jnp.where(bins < self.n_bins, bins, self.n_bins)))


def _whole_part(values: jax.Array) -> jax.Array:
    """From 0 to 2^23, as the last bits of a float. A cast would spend most of its time on checking the range."""
    offset = np.float32(2**23)
    return lax.bitcast_convert_type(jnp.floor(values).astype(np.float32) + offset, np.int32) - offset.view(np.int32)


def bin_edges(box: jax.Array, n_bins: int) -> jax.Array:
    """Up to half the shortest side, beyond which a shell no longer fits in the box."""
    return jnp.linspace(0, box.min() / 2, n_bins + 1, dtype=box.dtype)

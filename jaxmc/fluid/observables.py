"""The fluid's energy, pressure and g(r)."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import static, struct
from jaxmc.fluid.box import ball_volume, to_ticks
from jaxmc.fluid.cells import Cells, redo_if
from jaxmc.fluid.histogram import BYTES, Histogram, open_histogram
from jaxmc.fluid.jumps import Jump
from jaxmc.fluid.pairs import N_CENTRES, Tiles, all_pairs, near_pairs, some_pairs
from jaxmc.fluid.potentials import Potential
from jaxmc.fluid.tails import Tails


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
            energy, virial = self._sum_over_all_pairs(ticks)
            counts = self._count(all_pairs(ticks, self.box, BYTES))
            n_centres = n_particles
        else:
            table = self.cells.sort(ticks)
            sums = self._sum_over(near_pairs(ticks, self.box, self.cells, table))
            energy, virial = redo_if(table.has_overflowed, sums, self._sum_over_all_pairs, ticks)
            counts = self._count(some_pairs(ticks, self.box, BYTES))
            n_centres = N_CENTRES

        volume = self.box.prod()
        shells = jnp.diff(ball_volume(bin_edges(self.box, self.n_bins), n_dimensions))
        ideal_counts = n_centres * (n_particles - 1) / 2 * shells / volume
        return {
            "energy": energy / n_particles + self.tails.energy,
            "pressure": (n_particles * self.temperature + virial / n_dimensions) / volume + self.tails.pressure,
            "pair_correlation": counts.astype(volume.dtype) / ideal_counts,
        }

    def _sum_over_all_pairs(self, ticks: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self._sum_over(all_pairs(ticks, self.box))

    def _sum_over(self, tiles: Tiles) -> tuple[jax.Array, jax.Array]:
        """The energy and the virial. One loop for both is slower: XLA would store all that they share."""
        return tiles.add_up(self._energies, self.box.dtype), tiles.add_up(self._virials, self.box.dtype)

    def _energies(self, squares: jax.Array) -> jax.Array:
        return jnp.vectorize(self.of_square)(squares)

    def _virials(self, squares: jax.Array) -> jax.Array:
        _, virials = jax.jvp(self._energies, (squares,), (-2 * squares,))
        # Where two particles meet, a root has no slope.
        virials = jnp.where(squares > 0, virials, 0)
        return virials if self.jump is None else virials + self.jump.virial(jnp.sqrt(squares), self.temperature)

    def _count(self, tiles: Tiles) -> jax.Array:
        """The pairs in each bin of g(r)."""

        def add(histogram: Histogram, squares: jax.Array, is_pair: jax.Array) -> Histogram:
            bins = jnp.sqrt(squares) * (2 * self.n_bins / self.box.min())
            return histogram.add(jnp.where(is_pair & (bins < self.n_bins), bins, self.n_bins).astype(np.int32))

        return tiles.fold(add, open_histogram(self.n_bins, tiles.n_tiles, tiles.shape)).total()


def bin_edges(box: jax.Array, n_bins: int) -> jax.Array:
    """Up to half the shortest side, beyond which a shell no longer fits in the box."""
    return jnp.linspace(0, box.min() / 2, n_bins + 1, dtype=box.dtype)

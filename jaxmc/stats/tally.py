"""What the driver remembers of a run: sums over a fixed grid of time bins and groups of chains."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import align, namespace, struct
from jaxmc.stats.centring import as_two_floats
from jaxmc.stats.compensated import Sum

# With fewer chains than this, error bars also need batches of time.
ENOUGH_CHAINS = 16


def count_bins(n_chains: int) -> int:
    return 16 if n_chains >= ENOUGH_CHAINS else 128


def count_groups(n_chains: int, n_values: int) -> int:
    """Chain i belongs to group i % n_groups. Large observables get fewer groups, to keep the grid small."""
    return min(n_chains, 1024 if n_values <= 8 else 256 if n_values <= 256 else 64)


def merge_bins(sums: jax.Array) -> jax.Array:
    """Merge neighbouring bins, which frees the later half for a longer run."""
    if len(sums) == 1:
        return sums
    xp = namespace(sums)
    return xp.concatenate([sums[0::2] + sums[1::2], xp.zeros_like(sums[1::2])])


def add_to_bin(sums: Sum, time_bin: jax.Array, terms: jax.Array) -> Sum:
    """Add to one row. NumPy arrays change in place."""
    row = Sum(sums.high[time_bin], sums.low[time_bin]).add(terms)
    if namespace(sums, row) is np:
        sums.high[time_bin] = row.high
        sums.low[time_bin] = row.low
        return sums
    return Sum(sums.high.at[time_bin].set(row.high), sums.low.at[time_bin].set(row.low))


@struct
class Gauge:
    """What an observable's deviations are taken from, and the unit in which they are squared.

    The first keeps sums accurate under a large offset. The second keeps squares of 1e-25 or 1e25 within float32.

    Attributes:
        reference: A typical value.
        per_unit: The inverse of the unit.
    """

    reference: jax.Array
    per_unit: jax.Array

    def deviations(self, values: jax.Array) -> jax.Array:
        """Of values that have a last axis of chains."""
        reference = self.reference[..., None]
        if not jnp.issubdtype(values.dtype, jnp.integer):
            return values.astype(reference.dtype) - reference
        parts = as_two_floats(values, reference.dtype)
        return (parts.high - reference) + parts.low

    def in_units(self, deviations: jax.Array) -> jax.Array:
        return deviations * self.per_unit[..., None]


def is_gauge(node: object) -> bool:
    return isinstance(node, Gauge)


def _power_of_two(size: jax.Array) -> jax.Array:
    """One near `size` whose inverse is a normal float too."""
    xp = namespace(size)
    limit = np.finfo(size.dtype).maxexp - 4
    return xp.ldexp(xp.ones_like(size), xp.clip(xp.frexp(size)[1], -limit, limit))


@struct
class Tally:
    """Sums of one observable's deviations.

    Attributes:
        reference: That of its `Gauge`.
        first: Sums of deviations, of shape (bins, groups, ...).
        second: Sums of their squares, in the unit.
        unit: That of its `Gauge`: a power of two, or 0 if every value seen at first was 0.
    """

    reference: jax.Array
    first: Sum
    second: Sum
    unit: jax.Array

    @staticmethod
    def empty(typical: jax.Array, largest: jax.Array, n_bins: int, n_groups: int) -> "Tally":
        """The unit is as near to 1 as the two sizes allow, since either of them may be an outlier."""
        xp = namespace(typical, largest)
        smallest = xp.where(typical == 0, largest, xp.abs(typical))
        size = xp.minimum(xp.maximum(smallest, 1), largest)
        unit = xp.where(size > 0, _power_of_two(size), 0)
        shape = (n_bins, n_groups, *typical.shape)
        return Tally(typical, Sum.of(xp.zeros(shape, typical.dtype)), Sum.of(xp.zeros(shape, typical.dtype)), unit)

    @property
    def gauge(self) -> Gauge:
        return Gauge(self.reference, 1 / namespace(self.unit).where(self.unit > 0, self.unit, 1))

    def add(self, time_bin: jax.Array, first: jax.Array, second: jax.Array) -> "Tally":
        """Add sums of shape (groups, ...) to one bin."""
        first_sums = add_to_bin(self.first, time_bin, first)
        return dataclasses.replace(self, first=first_sums, second=add_to_bin(self.second, time_bin, second))

    def coarsen(self) -> "Tally":
        first, second = jax.tree.map(merge_bins, (self.first, self.second))
        return dataclasses.replace(self, first=first, second=second)

    def without_units(self) -> "Tally":
        """All in one unit, which is kept in `unit`. `residuals` needs a tally in this form."""
        xp = namespace(self)
        first = self.first.total
        sizes = xp.abs(first).max((0, 1))
        is_known = self.unit > 0
        unit = xp.where(is_known, self.unit, _power_of_two(xp.where(xp.isfinite(sizes), sizes, 1)))
        change = xp.where(is_known, 1, 1 / unit)[None, None]
        first = first / unit[None, None]
        second = self.second.total * change * change
        # Squares that were summed with no unit may have left the range of floats. A cell's are about its sum's square.
        is_lost = ~is_known[None, None] & ((second == 0) | (second == np.inf))
        second = xp.where(is_lost, first**2, second)
        zero = xp.zeros_like(self.reference)[None, None]
        return Tally(self.reference / unit, Sum(first, zero), Sum(second, zero), unit)

    def offset(self, counts: jax.Array) -> jax.Array:
        """The mean, less the reference. `counts` holds the number of samples in each cell."""
        return self.first.total.sum(1).sum(0) / counts.sum().astype(self.reference.dtype)

    def residuals(self, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each cell's sums of deviations from the overall mean, and of their squares."""
        first = self.first.total
        offset = self.offset(counts)[None, None]
        n = align(counts.astype(first.dtype), first)
        squares = self.second.total - offset * (2 * first - n * offset)
        return first - n * offset, namespace(first).maximum(squares, 0)


def is_tally(node: object) -> bool:
    return isinstance(node, Tally)


@struct
class Memory:
    """Sums over chains of a, the deviation from the run's mean half way through warm-up, and b, that at the end."""

    a: jax.Array
    aa: jax.Array
    bb: jax.Array
    ab: jax.Array
    aabb: jax.Array

"""The inverse CDF of an unnormalised density, from a table whose cells crowd where the density changes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxmc._core.staging import Staged
from jaxmc._core.tree import is_traced, struct
from jaxmc.sample.inversion import ScalarFunction, map_scalars, read_function_on
from jaxmc.sample.resolution import TYPICAL_COUNT, lump_of_interval, warn_of_lump
from jaxmc.stats.rounding import spacing
from jaxmc.stats.sums import inverse

_N_FIRST = 4096
_N_PARTS = 32  # The search for narrow peaks splits each first cell into so many.
_N_ROUNDS = 8
_N_ADDED = 512
_GAUSS_NODES = 0.5 - 3**-0.5 / 2, 0.5 + 3**-0.5 / 2
_OCTAVES = -12, 60  # The distances at which an infinite side is searched.
_NEGLIGIBLE = 1e-12
_WORST_ERROR = 1e-3


@struct
class _TabulatedQuantile:
    """Interpolates between `edges`, at which the CDF has the given `levels`; those are NaN for a bad density."""

    edges: jax.Array
    levels: jax.Array

    @jax.jit
    def __call__(self, u: ArrayLike) -> jax.Array:
        u = jnp.asarray(u, self.edges.dtype)
        return jnp.where((u >= 0) & (u <= 1), _interpolate(u, self.levels, self.edges), np.nan)


def quantile_from_density(density: ScalarFunction, bounds: Any = (-np.inf, np.inf)) -> Callable[[ArrayLike], jax.Array]:
    """The inverse CDF of an unnormalised `density`, from an adaptive table, for `inverse_transform`.

    A peak is found if it is wider than about 3e-6 of a finite interval, or, in an infinite one, than 0.03% of its
    distance from the finite bound or from 0.

    >>> round(float(mc.sample.quantile_from_density(lambda x: x, (0, 1))(0.25)), 4)
    0.5
    """
    quantile, lump = _tabulate(*read_function_on("density", density, bounds))
    if not is_traced(quantile.levels) and np.isnan(quantile.levels).any():
        raise ValueError(
            f"density cannot be normalised between {bounds!r}; make it finite, at least 0 and integrable there, "
            "and put the bounds close around a narrow peak. If it is narrow for its distance from 0, or beyond the "
            "range of the floats, shift and rescale it, or switch on jax_enable_x64"
        )
    warn_of_lump(f"density between {bounds!r}", lump, TYPICAL_COUNT, lump.dtype)
    return quantile


@jax.jit
def _tabulate(density: Staged, bounds: jax.Array) -> tuple[_TabulatedQuantile, jax.Array]:
    """The table, and the most probability that rounding gathers on one float."""
    fixed, ends = lax.stop_gradient((density, bounds))
    edges, decays = _search(fixed, _first_edges(*ends), ends)
    # Cells of no width at the top keep places for those that the rounds add.
    edges = jnp.pad(edges, (0, _N_ROUNDS * _N_ADDED), mode="edge")
    edges = lax.fori_loop(0, _N_ROUNDS, lambda _, edges: _refine(fixed, edges), edges)
    edges = _follow(edges, bounds)
    values, widths, peak = _evaluate(density, edges)
    masses = values.mean(1) * widths
    levels = _accumulate(masses)
    resolved = (_errors(values, widths) <= _WORST_ERROR * masses.sum()).all()
    valid = (ends[0] < ends[1]) & decays & resolved & (values >= 0).all()
    lump = _lump(*lax.stop_gradient((edges, masses / masses.sum(), peak)))
    return _TabulatedQuantile(edges, jnp.where(valid, levels, np.nan)), lump


def _lump(edges: jax.Array, probabilities: jax.Array, peak: jax.Array) -> jax.Array:
    real = edges.dtype
    floats_in_cell = jnp.maximum(jnp.diff(edges) / spacing(edges[1:], real), 1)
    on_one_float = jnp.maximum((probabilities / floats_in_cell).max(), lump_of_interval(real, edges[0], edges[-1]))
    flushed = jnp.finfo(real).tiny / peak  # The density is 0 wherever it is below this part of its peak.
    return jnp.maximum(on_one_float, flushed)


def _first_edges(low: jax.Array, high: jax.Array) -> jax.Array:
    ladder = np.append(0, 2 ** np.linspace(*_OCTAVES, _N_FIRST)).astype(low.dtype)
    both_ways = np.concatenate([-ladder[:0:-2], ladder[::2]])
    upwards = jnp.where(jnp.isinf(low), both_ways, low + ladder)
    downwards = jnp.where(jnp.isinf(low), high - ladder[::-1], jnp.sort(jnp.linspace(low, high, _N_FIRST + 1)))
    return jnp.where(jnp.isinf(high), upwards, downwards)


def _search(density: Staged, edges: jax.Array, ends: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Trim the edges and add some, from a look at much finer cells. Also say whether the mass ends."""
    fractions = (np.arange(_N_PARTS) / _N_PARTS).astype(edges.dtype)
    fine = jnp.append(edges[:-1, None] + jnp.diff(edges)[:, None] * fractions[None], edges[-1])
    values, widths, _ = _evaluate(density, fine)
    masses = (values.mean(1) * widths).reshape(_N_FIRST, _N_PARTS).sum(1)
    cut, decays = _trim(masses, edges, ends)
    errors = _errors(values, widths)
    added = _share_out(jnp.where(jnp.isfinite(errors), errors, 0), fine)
    return jnp.clip(jnp.sort(jnp.concatenate([edges, added])), *cut), decays


def _trim(masses: jax.Array, edges: jax.Array, ends: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where to cut infinite sides, as formulas overflow beyond their mass, and whether that mass does end."""
    masses = jnp.where(jnp.isnan(masses), 0, masses)
    holding = masses > _NEGLIGIBLE * masses.sum()
    first = jnp.argmax(holding)
    last = _N_FIRST - jnp.argmax(holding[::-1])
    with_margin = jnp.clip(jnp.stack([first - 2, last + 2]), 0, _N_FIRST)
    cut = jnp.where(jnp.isinf(ends), edges[with_margin], ends)
    outermost = jnp.where(jnp.isinf(ends), jnp.stack([masses[0], masses[-1]]), 0)
    decays = (outermost <= 1e-8 * masses.sum()).all()
    is_never_negative = (masses >= -_NEGLIGIBLE * masses.sum()).all()
    return cut, decays & is_never_negative


def _evaluate(density: Staged, edges: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The density at two Gauss nodes a cell, never at the outer edges, where it may be singular; the widths; its peak.

    The first two are relative to their largest, so that their products stay in range in any units.
    """
    widths = jnp.diff(edges)
    nodes = jnp.stack([edges[:-1] + node * widths for node in _GAUSS_NODES], 1)
    low, high = lax.stop_gradient((edges[0], edges[-1]))
    inside = (nodes > low) & (nodes < high) & (widths > 0)[:, None]
    values = map_scalars(density, jnp.where(inside, nodes, nodes[jnp.argmax(widths), 0]))
    values = jnp.where(inside, values, 0)
    peak = lax.stop_gradient(jnp.where(jnp.isfinite(values), abs(values), 0).max())
    return values * inverse(peak), widths * inverse(lax.stop_gradient(widths.max())), peak


def _errors(values: jax.Array, widths: jax.Array) -> jax.Array:
    """How much mass each cell may misplace: its width times the change across it and to its neighbours."""
    left = values[:, 0]
    right = values[:, 1]
    both_wide = (widths[1:] > 0) & (widths[:-1] > 0)
    steps = jnp.where(both_wide, abs(left[1:] - right[:-1]), 0)
    return widths * (abs(right - left) + jnp.pad(steps, (1, 0)) + jnp.pad(steps, (0, 1)))


def _refine(density: Staged, edges: jax.Array) -> jax.Array:
    values, widths, _ = _evaluate(density, edges)
    added = _share_out(_errors(values, widths), edges)
    return jnp.sort(jnp.concatenate([edges[:-_N_ADDED], added]))


def _share_out(errors: jax.Array, edges: jax.Array) -> jax.Array:
    """New edges, which crowd where the errors are."""
    places = ((np.arange(_N_ADDED) + 0.5) / _N_ADDED).astype(edges.dtype)
    added = _interpolate(places, _accumulate(errors), edges)
    return jnp.where(jnp.isnan(added), edges[-1], added)  # A constant density has no error to share out.


def _follow(edges: jax.Array, bounds: jax.Array) -> jax.Array:
    """The same edges, made to move with the finite bounds under differentiation."""
    finite = jnp.where(jnp.isfinite(bounds), bounds, 0)
    low_shift, high_shift = finite - lax.stop_gradient(finite)
    along = (edges - edges[0]) / (edges[-1] - edges[0])
    return edges + (1 - along) * low_shift + along * high_shift


def _accumulate(masses: jax.Array) -> jax.Array:
    """Levels from 0 to 1 that never fall, and are flat over an empty cell, which a parallel sum does not promise."""
    sums = jnp.cumsum(masses)
    plain = lax.stop_gradient(sums)
    rising = lax.cummax(jnp.where(masses > 0, plain, 0))
    levels = jnp.pad(rising + (sums - plain), (1, 0))  # The difference is 0, and carries the derivative.
    return levels / levels[-1]


def _interpolate(u: ArrayLike, levels: jax.Array, edges: jax.Array) -> jax.Array:
    level = jnp.clip(u, jnp.finfo(levels.dtype).tiny, lax.stop_gradient(levels[-1]))
    top = jnp.clip(jnp.searchsorted(levels, level), 1, len(levels) - 1)
    fraction = (level - levels[top - 1]) / (levels[top] - levels[top - 1])
    return edges[top - 1] + fraction * (edges[top] - edges[top - 1])

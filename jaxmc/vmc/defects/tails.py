"""Tells whether |psi|^2 can be normalised, by following rays far beyond the walkers.

A periodic problem does not decay either. But there psi and the potential keep coming back, while in an open space
one of them moves steadily, or settles at a value that it did not have at the start.
"""

import jax
import numpy as np

from jaxmc._core.tree import namespace
from jaxmc.vmc.defects.lines import FEWEST_LINES, N_PLACES, Lines
from jaxmc.vmc.problem import Problem

# The start, then distances in units of the walkers' reach.
_RADII = np.r_[0, np.geomspace(16, 1024, 12)]
# Further out, the floats of a periodic coordinate would have no digits left.
_MOST_STEPS = 64
# The log of the weight in the last e-fold of distance, relative to that about the start. Tails that hold more are
# beyond a random walk even if their integral is finite.
_NEGLIGIBLE = -10.0
_SETTLED = 1e-3
# Of the largest float.
_NEARLY_OVERFLOWS = 2.0**-32


def cannot_be_normalised(
    problem: Problem, shape: tuple[int, ...], start: jax.Array, end: jax.Array, step: jax.Array
) -> jax.Array:
    """`start` and `end` hold the same walkers, shaped as for `Lines`. `step` has a distance for each coordinate."""
    xp = namespace(start)
    directions = _rays(*start.shape[-2:]).astype(start.dtype)
    if problem.box is not None:  # No walker can escape along a periodic direction.
        directions = xp.where(problem.box.reshape(-1, 1) < np.inf, 0, directions)
    reach_in_steps = xp.clip((end / step[..., None]).std(-1), 1, _MOST_STEPS)
    reach = step * reach_in_steps
    signals = _signals(Lines(problem, start, reach[..., None] * directions, shape), _RADII)
    log_density = signals[0]
    (at_end, further_on), (last_potential, _) = _signals(Lines(problem, end, end - start, shape), np.arange(2))
    # Walkers that climb a growing psi get so far that the rays overflow.
    overflows = ((log_density[-1] == np.inf) & (further_on > at_end) & (at_end > log_density[0])).mean(-1) > 0.5
    # Those of a flat psi spread until the potential does, which then acts as a wall.
    is_huge = xp.abs(last_potential) > _NEARLY_OVERFLOWS * float(np.finfo(start.dtype).max)
    overflows |= (is_huge.mean(-1) > 0.5) & (at_end >= log_density[0]).all(-1)

    log_sides = xp.log(float(_RADII[-1]) * reach_in_steps)
    log_volume = xp.where(directions != 0, log_sides[..., None], 0).sum(-2)
    is_open = xp.isfinite(log_density).all(0)
    escapes = is_open & (log_density[-1] - log_density[0] + log_volume > _NEGLIGIBLE)

    far = signals[:, 1:]
    changes = xp.diff(far, axis=1)
    moves_steadily = (changes > 0).all(1) | (changes < 0).all(1)
    variation = far.max(1) - far.min(1)
    settles = variation < _SETTLED * xp.abs(far[:, -1] - signals[:, 0])
    comes_back = (variation > 0) & ~moves_steadily & ~settles

    def on_enough_rays(condition: jax.Array) -> jax.Array:
        return (escapes & condition.any(0)).sum(-1) >= FEWEST_LINES

    # A short-ranged term in a large periodic box seems to settle on most rays, but not on all.
    has_settled = on_enough_rays(settles) & ~(escapes & comes_back.any(0)).any(-1)
    return on_enough_rays(moves_steadily) | has_settled | overflows


def _signals(lines: Lines, places: np.ndarray) -> jax.Array:
    """The log-density and the potential, stacked, at the same places on every line."""
    origins = lines.origins[..., 0, :]
    padded = np.multiply.outer(np.resize(places, N_PLACES), np.ones(origins.shape)).astype(origins.dtype)
    found = lines.sample(padded)
    return namespace(found).stack([found.log_density, found.potential])[:, : len(places)]


def _rays(n_coordinates: int, n_rays: int) -> np.ndarray:
    """Directions, of which every other one is along a single coordinate."""
    rng = np.random.default_rng(1)
    directions = rng.choice([-1, 1], (n_coordinates, n_rays)) * rng.uniform(1, 2, (n_coordinates, n_rays))
    rays = np.arange(n_rays)
    is_along_one = rays % 2 == 0
    is_moved = ~is_along_one | (np.arange(n_coordinates)[:, None] == rays // 2 % n_coordinates)
    return np.where(is_moved, directions, 0)

"""Tells whether |psi|^2 can be normalised, by following rays far beyond the walkers.

A periodic problem does not decay either. But there psi and the potential keep coming back, while in an open space
one of them moves steadily, or settles at a value that it did not have at the start.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.jaxprs.batching import each_walker
from jaxmc.vmc.defects.breaks import FEWEST_LINES
from jaxmc.vmc.problem import Problem

# The start, then distances in units of the walkers' reach.
_RADII = np.r_[0, np.geomspace(16, 1024, 12)]
# Further out, the floats of a periodic coordinate would have no digits left.
_MOST_STEPS = 64
# The log of the weight in the last e-fold of distance, relative to that about the start. Tails that hold more are
# beyond a random walk even if their integral is finite.
_NEGLIGIBLE = -10.0
_SETTLED = 1e-3


def cannot_be_normalised(problem: Problem, start: jax.Array, end: jax.Array, step: jax.Array) -> jax.Array:
    """`start` and `end` hold the same walkers, along the last axis. `step` has a distance for each coordinate."""
    dtype = start.dtype
    n_rays = start.shape[-1]
    directions = _rays(step.shape, n_rays)
    reach_in_steps = jnp.clip((end / step[..., None]).std(-1), 1, _MOST_STEPS)
    reach = step * reach_in_steps
    offsets = (directions[..., None, :] * _RADII[:, None]).astype(dtype)
    on_rays = start[..., None, :] + reach[..., None, None] * offsets
    points = jnp.concatenate([on_rays, jnp.stack([end, 2 * end - start], -2)], -2)

    def signals_at(x: jax.Array) -> jax.Array:
        return jnp.stack([problem.log_density(x), problem.potential(x)])

    found = each_walker(signals_at)(points.reshape(*step.shape, -1)).reshape(2, -1, n_rays)
    signals = found[:, : len(_RADII)]
    log_density = signals[0]
    at_end, further_on = found[0, len(_RADII) :]
    # Walkers that climb a growing psi get so far that the rays overflow.
    overflows = ((log_density[-1] == np.inf) & (further_on > at_end) & (at_end > log_density[0])).mean() > 0.5

    log_sides = jnp.log(float(_RADII[-1]) * reach_in_steps).reshape(-1, 1)
    log_volume = jnp.where(directions.reshape(-1, n_rays) != 0, log_sides, 0).sum(0)
    is_open = jnp.isfinite(log_density).all(0)
    escapes = is_open & (log_density[-1] - log_density[0] + log_volume > _NEGLIGIBLE)

    far = signals[:, 1:]
    changes = jnp.diff(far, axis=1)
    moves_steadily = (changes > 0).all(1) | (changes < 0).all(1)
    variation = far.max(1) - far.min(1)
    settles = variation < _SETTLED * jnp.abs(far[:, -1] - signals[:, 0])
    comes_back = (variation > 0) & ~moves_steadily & ~settles

    def on_enough_rays(condition: jax.Array) -> jax.Array:
        return (escapes & condition.any(0)).sum() >= FEWEST_LINES

    # A short-ranged term in a large periodic box seems to settle on most rays, but not on all.
    has_settled = on_enough_rays(settles) & ~(escapes & comes_back.any(0)).any()
    return on_enough_rays(moves_steadily) | has_settled | overflows


def _rays(shape: tuple[int, ...], n_rays: int) -> np.ndarray:
    """Directions, of which every other one is along a single coordinate."""
    n_coordinates = int(np.prod(shape))
    rng = np.random.default_rng(1)
    directions = rng.choice([-1, 1], (n_coordinates, n_rays)) * rng.uniform(1, 2, (n_coordinates, n_rays))
    rays = np.arange(n_rays)
    is_along_one = rays % 2 == 0
    is_moved = ~is_along_one | (np.arange(n_coordinates)[:, None] == rays // 2 % n_coordinates)
    return np.where(is_moved, directions, 0).reshape(*shape, n_rays)

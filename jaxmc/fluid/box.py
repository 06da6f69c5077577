"""The periodic box: nearest-image distances, and a crystal to start from."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np


def distances_to(point: jax.Array, particles: jax.Array, box: jax.Array) -> jax.Array:
    """From `point` to the nearest image of each particle. `particles` has shape (dimensions, particles)."""
    offsets = (particles[axis] - point[axis] for axis in range(len(box)))
    return jnp.sqrt(sum((x - side * jnp.round(x / side)) ** 2 for x, side in zip(offsets, box, strict=True)))


def ball_volume(radius: jax.Array, n_dimensions: int) -> jax.Array:
    return math.pi ** (n_dimensions / 2) / math.gamma(n_dimensions / 2 + 1) * radius**n_dimensions


def crystal(n_particles: int, box: np.ndarray) -> np.ndarray:
    """Sites in the unit cube, on the simple or face-centred lattice that keeps particles farthest apart in `box`."""
    best_gap, best = 0.0, np.empty(0)
    for centred in (False, True)[: len(box)]:
        spacing = (box.prod() / (n_particles * (1 + centred))) ** (1 / len(box))
        # Planes stretched by sqrt(3) along one axis make the centred lattice in two dimensions triangular.
        guesses = [range(max(int(side / spacing * 0.7), 1), int(side / spacing * 1.4) + 3) for side in box]
        for counts in map(np.array, itertools.product(*guesses)):
            if counts.prod() < n_particles * (1 + centred) or (centred and (counts % 2).any()):
                continue
            steps = np.sort(box / counts)
            gap = min(2 * steps[0], math.hypot(*steps[:2])) if centred else steps[0]
            if gap > best_gap:
                sites = np.indices(counts.tolist()).reshape(len(box), -1).T
                best_gap, best = gap, (sites[sites.sum(1) % 2 == 0] if centred else sites) / counts
    return best[np.arange(n_particles) * len(best) // n_particles]

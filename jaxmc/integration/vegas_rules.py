"""How VEGAS moves its bins and divides its points among strata."""

import jax
import jax.numpy as jnp
import numpy as np

# No region gets less than this fraction of the points that uniform sampling would give it, along any one axis.
_LEAST_DENSITY = 0.02
_STEP_RANGE = 0.25, 0.8
_STRATA_EXPONENT = 0.75
_REACH = 2


def refine(edges: jax.Array, squares: jax.Array, counts: jax.Array, values: jax.Array) -> jax.Array:
    """Move the bins towards equal mean squares, which is where the variance is least."""
    n_dimensions, n_bins = squares.shape
    root_mean_squares = jnp.sqrt(_smooth(squares) / jnp.maximum(_smooth(counts), 1))
    target = root_mean_squares / root_mean_squares.sum(1, keepdims=True)
    # When a few points hold most of the squares, the target is mostly noise and the step must be short.
    n_effective = (values**2).sum() ** 2 / (values**4).sum()
    step = jnp.clip(n_effective / (n_effective + n_bins * n_dimensions / 4), *_STEP_RANGE)
    masses = jnp.maximum(step * target + (1 - step) / n_bins, _LEAST_DENSITY * jnp.diff(edges))
    knots, masses = _reach_past_steps(edges, masses)
    below = jnp.pad(jnp.cumsum(masses, 1), ((0, 0), (1, 0)))
    levels = jnp.linspace(0, 1, n_bins + 1, dtype=edges.dtype)
    moved = jax.vmap(jnp.interp, (None, 0, 0))(levels, below / below[:, -1:], knots).at[:, -1].set(1)
    # A function that showed no variation gives nothing to adapt to.
    return jnp.where(values.max() > values.min(), jax.lax.cummax(jnp.minimum(moved, 1), 1), edges)


def _reach_past_steps(edges: jax.Array, masses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Cut each bin in three, and give its two ends the density of a denser neighbour.

    Otherwise the last sliver of a region falls in a wide bin, where it is seldom hit and then weighs too much.
    """
    widths = jnp.maximum(jnp.diff(edges), jnp.finfo(edges.dtype).tiny)
    padded_widths = jnp.pad(widths, ((0, 0), (1, 1)), mode="edge")
    padded_masses = jnp.pad(masses, ((0, 0), (1, 1)), mode="edge")

    def end(width: jax.Array, mass: jax.Array) -> tuple[jax.Array, jax.Array]:
        reach = jnp.minimum(widths / 3, _REACH * width)
        return reach, jnp.maximum(masses * (reach / widths), mass * (reach / width))

    left, in_left = end(padded_widths[:, :-2], padded_masses[:, :-2])
    right, in_right = end(padded_widths[:, 2:], padded_masses[:, 2:])
    in_middle = masses * (1 - (left + right) / widths)
    knots = jnp.stack([edges[:, :-1], edges[:, :-1] + left, edges[:, 1:] - right], -1).reshape(len(edges), -1)
    pieces = jnp.stack([in_left, in_middle, in_right], -1).reshape(len(edges), -1)
    return jnp.concatenate([knots, edges[:, -1:]], 1), pieces


def find_deviations(values: jax.Array, sides: tuple[int, ...]) -> jax.Array:
    """How much the function varies in each stratum. A step that its own points missed shows between neighbours."""
    grid = values.reshape(-1, *(side for side in reversed(sides) if side > 1))
    means = grid.mean(0)
    deviations = grid.std(0)
    for axis in range(means.ndim):
        jumps = jnp.abs(jnp.diff(means, axis=axis)) / 8
        for ends in (0, 1), (1, 0):
            padding = [ends if i == axis else (0, 0) for i in range(means.ndim)]
            deviations = jnp.maximum(deviations, jnp.pad(jumps, padding))
    return deviations.ravel()


def _smooth(sums: jax.Array) -> jax.Array:
    padded = jnp.pad(sums, ((0, 0), (1, 1)), mode="edge")
    return padded[:, :-2] + 2 * sums + padded[:, 2:]


def allocate(deviations: jax.Array, n_points: int) -> tuple[jax.Array, jax.Array]:
    """The stratum and the weight of each point. A quarter are dealt evenly, as a deviation may have been missed."""
    n_strata = len(deviations)
    least = max(n_points // (4 * n_strata), 1)
    need = deviations**_STRATA_EXPONENT
    fractions = need / jnp.maximum(need.sum(), jnp.finfo(need.dtype).tiny)
    n_free = n_points - least * n_strata
    counts = least + (fractions * (0.999 * n_free)).astype(np.int32)
    left = n_points - counts.sum(dtype=np.int32)
    gets_one_more = jnp.arange(n_strata, dtype=np.int32) < left % n_strata
    counts = counts + left // n_strata + gets_one_more.astype(np.int32)
    strata = jnp.repeat(jnp.arange(n_strata, dtype=np.uint32), counts, total_repeat_length=n_points)
    return strata, (n_points / n_strata / counts.astype(deviations.dtype))[strata]

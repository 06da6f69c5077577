"""Errors of functions of a run's means and variances."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._tree import PyTree, align, flatten
from jaxmc.stats.chain_errors import Grid, standard_error
from jaxmc.stats.estimate import Estimate, is_estimate, make_estimate


def estimate_derived(grid: Grid, tallies: PyTree, means: PyTree, function: Callable[..., PyTree]) -> PyTree:
    """Estimates of ``function(means, variances)``, which inherit the flags of the `means`.

    This is the jackknife in its linear limit. Leaving one of 1,000 groups out changes a float32 mean by less than
    its last bit, so the changes are carried through the function as derivatives.
    """
    inputs, structure = flatten(means, is_leaf=is_estimate)
    variances, mean_shifts, variance_shifts = [], [], []
    for tally, mean in zip(structure.flatten_up_to(tallies), inputs, strict=True):
        counts = grid.counts.astype(mean.value.dtype)
        residuals, squares = tally.residuals(counts)
        variance = squares.sum((0, 1)) / counts.sum()
        # The squared error is what deviations from the sample mean miss of the true variance.
        variances.append(variance + jnp.where(variance > 0, mean.error**2, 0))
        mean_shifts.append(residuals)
        variance_shifts.append(squares - align(counts, squares) * variance[None, None])
    trees = [structure.unflatten(leaves) for leaves in ([mean.value for mean in inputs], variances)]
    values, linear = jax.linearize(function, *trees)
    shifts = jax.vmap(jax.vmap(linear))(structure.unflatten(mean_shifts), structure.unflatten(variance_shifts))

    def finish(value: jax.Array, residuals: jax.Array) -> Estimate:
        error, dof = standard_error(grid.counts.astype(value.dtype), residuals)
        bits, ess = jnp.zeros(value.shape, np.uint32), jnp.full(value.shape, jnp.inf, value.dtype)
        for mean in inputs:
            axes = () if mean.value.shape == value.shape else tuple(range(mean.value.ndim))
            bits = bits | jax.lax.reduce_or(mean.flag_bits, axes)
            ess = jnp.minimum(ess, mean.ess.min(axes).astype(value.dtype))
        return make_estimate(value, error, ess, dof, bits)

    return jax.tree.map(finish, values, shifts)

"""Errors of functions of a run's means and variances.

This is the jackknife in its linear limit. Leaving one of 1,000 groups out changes a float32 mean by less than its
last bit, so the changes are carried through the function as derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, align, flatten, namespace, struct
from jaxmc.stats.batches import count_batches, rebin, scatter
from jaxmc.stats.estimate import Estimate, is_estimate, make_estimate
from jaxmc.stats.flags import Flag
from jaxmc.stats.tally import Tally, is_tally

_FLAG_BITS = np.array([flag.value for flag in Flag], np.uint32)


@struct
class Influences:
    """Means and variances, and how far each independent batch of samples pulls them.

    Attributes:
        counts: The samples in each batch, of shape (stretches of time, groups).
        values: The means and the variances: a pair of pytrees with one structure.
        pulls: The same pair, with those two axes in front: each batch's summed deviations from the values.
    """

    counts: jax.Array
    values: tuple[PyTree, PyTree]
    pulls: tuple[PyTree, PyTree]

    @staticmethod
    def of(counts: jax.Array, tallies: PyTree, estimates: PyTree) -> "Influences":
        """From the sums of a run without their units, and the estimates of their means."""
        n_batches = count_batches(counts)
        batch_counts = rebin(counts, counts, n_batches)[0]

        def of_one(tally: Tally, mean: Estimate) -> tuple[Any, ...]:
            own_counts = counts.astype(mean.value.dtype)
            sizes = batch_counts.astype(mean.value.dtype)
            residuals, squares = (rebin(own_counts, sums, n_batches)[1] for sums in tally.residuals(own_counts))
            variance = squares.sum((0, 1)) / sizes.sum()
            square_pulls = squares - align(sizes, squares) * variance[None, None]
            xp = namespace(variance)
            unit = tally.unit
            # The squared error is what deviations from the sample mean miss of the true variance.
            unbiased = (variance + xp.where(variance > 0, variance / mean.ess, 0)) * unit * unit
            # The variance of values near 1e-25 is beyond float32, and must not pass for 0.
            underflows = (variance > 0) & (unbiased < np.finfo(unit.dtype).tiny)
            units = unit[None, None]
            return mean.value, xp.where(underflows, np.nan, unbiased), residuals * units, square_pulls * units * units

        leaves, structure = flatten(tallies, is_leaf=is_tally)
        columns = zip(*map(of_one, leaves, structure.flatten_up_to(estimates)), strict=True)
        means, variances, mean_pulls, variance_pulls = map(structure.unflatten, columns)
        return Influences(batch_counts, (means, variances), (mean_pulls, variance_pulls))

    def through(self, function: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]) -> "Influences":
        """Those of the new means and variances that ``function(means, variances)`` returns."""
        values, linear = jax.linearize(function, *self.values)
        return Influences(self.counts, values, _each_batch(linear)(*self.pulls))

    def derive(self, function: Callable[[PyTree, PyTree], PyTree], estimates: PyTree) -> PyTree:
        """Estimates of ``function(means, variances)``. Each inherits the flags of the `estimates` that it uses."""
        values, linear = jax.linearize(function, *self.values)
        pulls = _each_batch(linear)(*self.pulls)
        sources = jax.tree.leaves(estimates, is_leaf=is_estimate)

        def finish(value: jax.Array, pull: jax.Array, flag_bits: jax.Array) -> Estimate:
            unit = jnp.maximum(jnp.abs(pull).max((0, 1)), jnp.finfo(pull.dtype).tiny)
            found = scatter(self.counts.astype(value.dtype), pull / unit[None, None])
            error = unit * jnp.sqrt(found.variance)
            return make_estimate(value, error, _least_ess(sources, value), found.dof, flag_bits)

        return jax.tree.map(finish, values, pulls, _inherited_flags(linear, estimates))


def _each_batch(linear: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.vmap(jax.vmap(linear))


def _inherited_flags(linear: Callable[..., PyTree], estimates: PyTree) -> PyTree:
    """A NaN put in at each flagged element comes out at every element that depends on it."""

    def reached_by(bit: Any) -> PyTree:
        def mark(estimate: Estimate) -> jax.Array:
            return jnp.where(estimate.flag_bits & bit != 0, jnp.nan, jnp.zeros_like(estimate.value))

        marks = jax.tree.map(mark, estimates, is_leaf=is_estimate)
        # An infinite slope makes a NaN of its own, which is no flag's doing.
        is_raised = jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(marks)]).any()
        return jax.tree.map(lambda out: jnp.where(jnp.isnan(out) & is_raised, bit, np.uint32(0)), linear(marks, marks))

    return jax.tree.map(lambda bits: bits.sum(0, dtype=np.uint32), jax.vmap(reached_by)(_FLAG_BITS))


def _least_ess(sources: list[Estimate], value: jax.Array) -> jax.Array:
    least = jnp.full(value.shape, jnp.inf, value.dtype)
    for source in sources:
        ess = source.ess if source.value.shape == value.shape else source.ess.min()
        least = jnp.minimum(least, ess.astype(value.dtype))
    return least

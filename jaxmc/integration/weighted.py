"""The ratio of a weighted sum to the sum of the weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, align, flatten, namespace, static, struct
from jaxmc.integration.errors import UNSEEN, Summary, Tail, constant, scatter, summarise
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.result import Integral, make_integral
from jaxmc.integration.totals import is_totals
from jaxmc.integration.variates import run_pilot
from jaxmc.rng.source import KeySource
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.moments import FEWEST_SAMPLES


@jax.jit
def find_centres(source: KeySource, integrand: Integrand) -> tuple[PyTree, jax.Array]:
    """Each leaf at the heaviest point of a pilot, and its log weight. Taking them out keeps the sums in range."""
    values, log_weights = run_pilot(source, integrand)
    heaviest = jnp.argmax(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf))
    chosen = jax.tree.map(lambda leaf: leaf[..., heaviest], (values, log_weights))
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), chosen)


def weigh(values: PyTree, log_weight: jax.Array, centres: PyTree, shift: jax.Array) -> tuple[PyTree, jax.Array]:
    weight = jnp.exp(log_weight - shift)

    def weigh_leaf(leaf: jax.Array, centre: jax.Array) -> jax.Array:
        # Outside the target's support the function need not be defined.
        return jnp.where(weight == 0, 0, leaf - centre) * weight.astype(leaf.dtype)

    return jax.tree.map(weigh_leaf, values, centres), weight


@struct
class WeightedMeans:
    """Reads the totals of what `weigh` returns."""

    centres: PyTree
    kinds: tuple[str, ...] = static()

    def __call__(self, totals: PyTree, *, independent: bool) -> PyTree:
        leaves, structure = flatten(totals[0], is_totals)
        weights = summarise(totals[1])
        each = zip(leaves, jax.tree.leaves(self.centres), self.kinds, strict=True)
        return structure.unflatten([_divide(summarise(leaf), weights, centre, kind) for leaf, centre, kind in each])


def _divide(top: Summary, weights: Summary, centre: Any, kind: str) -> Integral:
    xp = namespace(top, weights)
    dtype = top.mean.dtype
    ratio = top.mean / weights.mean.astype(dtype)
    fixed_ratio, mean_weight = constant((ratio, weights.mean.astype(dtype)))
    # To first order, a stream moves the ratio by its sum of w (f - ratio).
    shifts = top.shifts - fixed_ratio[None] * align(weights.shifts.astype(dtype), top.shifts)
    error = scatter(shifts, top.n_streams)
    count = weights.count.astype(dtype)
    ess = count / (1 + (weights.spread.astype(dtype) / mean_weight) ** 2 * (1 - 1 / count))
    unseen = (top.spread == 0) & (kind != "analytic")
    flags = Tail.of(top).flags(top, error) | Tail.of(weights).flags(weights, weights.spread / xp.sqrt(weights.count))
    flags = flags | flag_if(unseen | (ess < FEWEST_SAMPLES), Flag.FEW_SAMPLES)
    error = xp.where(unseen, UNSEEN / ess, error / mean_weight)
    error = xp.maximum(error, float(np.finfo(dtype).eps) * (xp.abs(centre) + xp.abs(fixed_ratio)))
    return make_integral(centre + ratio, error, ess, top.n_streams - 1, flags, top.count, top.n_bad)

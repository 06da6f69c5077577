"""The ratio of a weighted sum to the sum of the weights."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core.jaxprs.kinds import Kind
from jaxmc._core.tree import PyTree, align, constant, flatten, namespace, static, struct
from jaxmc.integration.errors import Evidence, epsilon, scatter
from jaxmc.integration.integrand import Integrand
from jaxmc.integration.result import Integral, make_integral
from jaxmc.integration.variates import run_pilot
from jaxmc.rng.source import KeySource
from jaxmc.stats.estimate import make_estimate
from jaxmc.stats.flags import Flag
from jaxmc.stats.moments import FEWEST_SAMPLES
from jaxmc.stats.sums import is_power_sums
from jaxmc.stats.unseen import doubt_unseen
from jaxmc.stats.weights import collapse_flag, fraction_kept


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
    kinds: tuple[Kind, ...] = static()

    def __call__(self, totals: PyTree, *, independent: bool) -> PyTree:
        sums_of_products, sums_of_weights = totals
        leaves, structure = flatten(sums_of_products, is_power_sums)
        weights = Evidence.of(sums_of_weights)
        each = zip(leaves, jax.tree.leaves(self.centres), self.kinds, strict=True)
        return structure.unflatten([_divide(Evidence.of(leaf), weights, centre, kind) for leaf, centre, kind in each])


def _divide(products: Evidence, weights: Evidence, centre: Any, kind: Kind) -> Integral:
    top = products.statistics
    bottom = jax.tree.map(lambda field: field.astype(top.mean.dtype), weights.statistics)
    xp = namespace(top, bottom)
    ratio = top.mean / bottom.mean
    fixed_ratio = constant(ratio)
    mean_weight = constant(bottom.mean)

    # To first order, a share moves the ratio by its sum of w (f - ratio).
    shifts = top.shifts - fixed_ratio[None] * align(bottom.shifts, top.shifts)
    error_of_top = scatter(shifts, top.n_shares)
    rounding = epsilon(ratio) * (xp.abs(centre) + xp.abs(fixed_ratio))
    error = xp.maximum(error_of_top / mean_weight, rounding)

    relative_variance = (bottom.deviation / mean_weight) ** 2 * (1 - 1 / bottom.count)
    kept = fraction_kept(1, relative_variance)
    ess = kept * bottom.count
    flags = (
        products.flags(error_of_top)
        | weights.flags(weights.error_of_points)
        | collapse_flag(kept, least=FEWEST_SAMPLES / bottom.count, flag=Flag.FEW_SAMPLES)
    )
    estimate = make_estimate(centre + ratio, error, ess, top.n_shares - 1, flags)
    return make_integral(doubt_unseen(estimate, kind, top.deviation == 0, ess), top.count, products.n_bad)

"""From the measured means to the estimates that users see."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.engine.record import Summary
from jaxmc.ising.correlations import correlation_length
from jaxmc.ising.job import Model
from jaxmc.ising.kernel import Point
from jaxmc.stats.estimate import Estimate, make_estimate

NAMES = (
    "energy",
    "magnetization",
    "abs_magnetization",
    "specific_heat",
    "susceptibility",
    "abs_susceptibility",
    "binder",
    "staggered_magnetization",
    "overlap",
    "overlap_squared",
    "overlap_binder",
    "correlation",
    "correlation_length",
)


def derive_estimates(model: Model, summary: Summary, points: Point) -> dict[str, Estimate]:
    """Those of `NAMES` that the model measures, of shape (points, rungs, ...)."""

    def derive(name: str, formula: Callable[[Any, jax.Array, jax.Array], jax.Array]) -> Estimate:
        return summary.derive(
            lambda point, means, variances: formula(point, means[name], variances[name]), name, points=points
        )

    def response(name: str, power: int) -> Estimate:
        # The gap between two replicas has twice the thermal variance, and none of the disorder's.
        scale = model.n_sites / model.n_replicas
        source = f"{name}_gap" if model.disorder else name
        return derive(source, lambda point, _, variance: scale * variance / point.temperature**power)

    def binder(square: str) -> Estimate:
        return derive(square, lambda _, mean, variance: 2 / 3 - variance / (3 * mean**2))

    estimates = {name: summary.estimates[name] for name in NAMES if name in summary.estimates}
    estimates["specific_heat"] = response("energy", 2)
    estimates["susceptibility"] = response("magnetization", 1)
    estimates["abs_susceptibility"] = response("abs_magnetization", 1)
    estimates["binder"] = binder("magnetization_squared")
    if model.disorder:
        estimates["overlap_binder"] = binder("overlap_squared")
    if model.correlated:
        estimates["correlation_length"] = _correlation_length(model, summary, points)
    return estimates


def _correlation_length(model: Model, summary: Summary, points: Point) -> Estimate:
    lattice, order = model.correlated, "overlap" if model.disorder else "magnetization"
    assert lattice is not None

    def length(point: Point, means: dict[str, jax.Array], variances: Any) -> jax.Array:
        # A field gives the order parameter a mean, which is no correlation.
        biased = (point.field != 0) & ((point.coupling >= 0) | (model.disorder is not None))
        uniform_power = means["uniform_power"] - jnp.where(biased, means[order] ** 2, 0)
        return correlation_length(lattice, uniform_power, means["wave_power"])

    estimate = summary.derive(length, "uniform_power", "wave_power", order, points=points)
    waves = [summary.estimates[name] for name in ("uniform_power", "wave_power")]
    return make_estimate(
        estimate.value, estimate.error, waves[0].ess, estimate.dof, waves[0].flag_bits | waves[1].flag_bits
    )

"""From the driver's summary to the estimates that users see."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, align, is_traced, namespace, static, struct
from jaxmc.engine.chains.record import Summary
from jaxmc.ising import verdict
from jaxmc.ising.blueprint import NAMES, Blueprint, in_reported_order
from jaxmc.ising.correlations import correlation_length
from jaxmc.ising.interactions import Point
from jaxmc.ising.job import IsingJob
from jaxmc.stats.estimate import Estimate, is_estimate, make_estimate, warn_if_flagged
from jaxmc.stats.tolerance import Tolerance

# What the variance of each scalar gives.
_RESPONSES = {"energy": "specific_heat", "magnetization": "susceptibility", "abs_magnetization": "abs_susceptibility"}
_CUMULANTS = {"magnetization_squared": "binder", "overlap_squared": "overlap_binder"}
_UNIFORM_POWER = 1  # Its place among the "waves".


class _Derived(NamedTuple):
    """An estimate without its flags and sample size, which are those of what it comes from."""

    value: jax.Array
    error: jax.Array
    dof: jax.Array

    def judged_as(self, source: Estimate) -> Estimate:
        return dataclasses.replace(source, value=self.value, error=self.error, dof=self.dof)


@struct
class Presenter:
    """For `Run.derive`: turns the means and variances of the job's observables into those of `Run.estimates`."""

    points: Point
    blueprint: Blueprint = static()
    batch: tuple[int, ...] = static()

    def __call__(self, means: PyTree, variances: PyTree) -> tuple[PyTree, PyTree]:
        blueprint = self.blueprint
        stacked = jax.vmap(functools.partial(_from_moments, blueprint, blueprint.n_sites))(
            self.points, means, variances
        )
        by_source = blueprint.by_name(stacked["scalars"])
        derived = {name: by_source[source] for source, name in _derived_names(blueprint).items()}
        if blueprint.correlated:
            derived["correlation_length"] = stacked["length"]
        no_variances = {name: jnp.full_like(value, np.nan) for name, value in derived.items()}

        def reported(moments: PyTree) -> dict[str, Any]:
            return _reported(blueprint.by_name(moments["scalars"]), moments)

        return to_batch((reported(means) | derived, reported(variances) | no_variances), self.batch)


def to_batch(tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    """Leaves of shape (points, rungs, ...) in the shape (*batch, ...)."""
    return jax.tree.map(lambda leaf: leaf.reshape((*batch, *leaf.shape[2:])), tree)


def conclude(
    job: IsingJob, parameters: Point, points: Point, summary: Summary, tolerance: Tolerance | None
) -> tuple[dict[str, Any], Estimate | None]:
    """The estimates and the swap rates, in the shape of the `parameters`. Outside `jit` it warns of flags."""
    # With their size as an input, lattices of all sizes share one program.
    of_any_size = dataclasses.replace(job.blueprint, spin_shape=())
    derived = _derive(of_any_size, float(job.blueprint.n_sites), summary, points)
    arguments = parameters, summary, derived, job.symmetric, tolerance
    if is_traced(arguments):
        estimates, swap_rates = jax.jit(_publish, static_argnums=0)(job.blueprint, *arguments)
        return in_reported_order(estimates), swap_rates

    # On the host, this bookkeeping compiles nothing.
    with np.errstate(all="ignore"):
        estimates, swap_rates = _publish(job.blueprint, *jax.device_get(arguments))
    symmetric = np.broadcast_to(job.symmetric, points.temperature.shape).reshape(parameters.temperature.shape)
    warn_if_flagged(verdict.worth_a_warning(estimates, symmetric), advice=verdict.ADVICE)
    return in_reported_order(jax.device_put(estimates)), jax.device_put(swap_rates)


@functools.partial(jax.jit, static_argnums=0)
def _derive(blueprint: Blueprint, n_sites: float, summary: Summary, points: Point) -> dict[str, _Derived]:
    used = ("scalars", "waves") if blueprint.correlated else ("scalars",)
    estimates = summary.derive(functools.partial(_from_moments, blueprint, n_sites), *used, points=points)
    return {name: _Derived(each.value, each.error, each.dof) for name, each in estimates.items()}


def _from_moments(
    blueprint: Blueprint, n_sites: float, point: Point, means: PyTree, variances: PyTree
) -> dict[str, jax.Array]:
    """At one point: the response or cumulant that each scalar gives, and the correlation length."""
    derived = {"scalars": _fluctuations(blueprint, n_sites, point, means["scalars"], variances["scalars"])}
    if blueprint.correlated:
        order, uniform_power, wave_power = means["waves"].T
        # A field gives the order parameter a mean, which is no correlation. A staggered one keeps its two signs.
        can_stagger = blueprint.bipartite and not blueprint.disorder
        is_biased = (point.field != 0) & ~((point.coupling < 0) & can_stagger)
        connected_power = uniform_power - jnp.where(is_biased, order**2, 0)
        derived["length"] = correlation_length(blueprint.correlated, connected_power, wave_power)
    return derived


def _fluctuations(
    blueprint: Blueprint, n_sites: float, point: Point, mean: jax.Array, variance: jax.Array
) -> jax.Array:
    is_square = np.array([[name in _CUMULANTS for name in blueprint.scalars]])
    is_energy = np.array([[name.startswith("energy") for name in blueprint.scalars]])
    temperature = point.temperature[:, None]
    # The gap between a glass's two replicas has twice the thermal variance, and none of the disorder's.
    susceptibility = n_sites / blueprint.n_replicas * variance / temperature
    response = susceptibility / jnp.where(is_energy, temperature, 1)
    cumulant = 2 / 3 - variance / (3 * mean**2)
    return jnp.where(is_square, cumulant, response)


def _derived_names(blueprint: Blueprint) -> dict[str, str]:
    """By scalar, the name of what `_fluctuations` makes of it."""
    responses = {blueprint.thermal(source): name for source, name in _RESPONSES.items()}
    cumulants = {source: name for source, name in _CUMULANTS.items() if source in blueprint.scalars}
    return responses | cumulants


def _reported(scalars: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    """The observables that users see as they are."""
    built_in = {name: each for name, each in (scalars | others).items() if name in NAMES}
    return built_in | others["own"]


def _publish(
    blueprint: Blueprint,
    parameters: Point,
    summary: Summary,
    derived: dict[str, _Derived],
    symmetric: Any,
    tolerance: Tolerance | None,
) -> tuple[dict[str, Any], Estimate | None]:
    scalars, others = verdict.review(blueprint, summary, symmetric)
    estimates = _reported(scalars, others)
    by_source = blueprint.by_name(derived["scalars"])
    for source, name in _derived_names(blueprint).items():
        estimates[name] = by_source[source].judged_as(scalars[source])
    if blueprint.correlated:
        estimates["correlation_length"] = derived["length"].judged_as(others["waves"][:, :, _UNIFORM_POWER])
    if tolerance is not None:
        estimates["energy"] = tolerance.flag(estimates["energy"])

    # A NaN among a graph's couplings or fields shows only in the energy.
    has_finite_energy = checks.FINITE.holds(scalars["energy"].value).all(1)
    is_valid = _is_valid(parameters, n_ladders=len(symmetric)) & has_finite_energy

    def void_if_invalid(estimate: Estimate) -> Estimate:
        xp = namespace(is_valid)
        keep = align(is_valid, estimate.value)
        value = xp.where(keep, estimate.value, np.nan)
        error = xp.where(keep, estimate.error, np.nan)
        return make_estimate(value, error, estimate.ess, estimate.dof, estimate.flag_bits)

    batch = parameters.temperature.shape
    estimates = to_batch(jax.tree.map(void_if_invalid, estimates, is_leaf=is_estimate), batch)
    if not blueprint.tempered:
        return estimates, None
    *ladders, n_rungs = batch
    return estimates, to_batch(void_if_invalid(summary.estimates["swapped"]), (*ladders, n_rungs - 1))


def _is_valid(parameters: Point, n_ladders: int) -> Any:
    """For each ladder, whether its numbers would have passed the checks that traced ones escape."""
    temperature, coupling, field = (values.reshape(n_ladders, -1) for values in parameters)
    in_range = checks.POSITIVE.holds(temperature) & checks.FINITE.holds(coupling) & checks.FINITE.holds(field)
    same_on_all_rungs = (coupling == coupling[:, :1]) & (field == field[:, :1])
    return (in_range & same_on_all_rungs).all(1)

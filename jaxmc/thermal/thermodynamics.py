"""From the driver's summary to the estimates that users see."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, align, constant, is_traced, namespace, static, struct
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.result import Readout
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import Estimate, is_estimate, make_estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tolerance import Tolerance
from jaxmc.thermal import verdict
from jaxmc.thermal.blueprint import NAMES, Blueprint, in_reported_order
from jaxmc.thermal.correlations import correlation_length
from jaxmc.thermal.interactions import Point
from jaxmc.thermal.verdict import Circumstances

# What the variance of each scalar gives.
_RESPONSES = {"energy": "specific_heat", "magnetization": "susceptibility", "abs_magnetization": "abs_susceptibility"}
_CUMULANTS = {"magnetization_squared": "binder", "overlap_squared": "overlap_binder"}
_UNIFORM_POWER = 1  # Its place among the "waves".


class _Derived(NamedTuple):
    """An estimate without its flags and sample size, which are those of what it comes from."""

    value: jax.Array
    error: jax.Array
    dof: jax.Array
    is_out_of_range: jax.Array

    def judged_as(self, source: Estimate) -> Estimate:
        estimate = dataclasses.replace(source, value=self.value, error=self.error, dof=self.dof)
        return with_flags(estimate, flag_if(self.is_out_of_range, Flag.LOW_PRECISION))


class _Scales(NamedTuple):
    """The parameters, and the unit of each scalar, of shape (points, rungs, scalars): 1 for all but energies."""

    point: Point
    units: jax.Array


@struct
class Presenter:
    """For `Run.derive`: turns the means and variances of the job's observables into those of `Run.estimates`."""

    scales: _Scales
    blueprint: Blueprint = static()
    batch: tuple[int, ...] = static()

    def at(self, temperature: jax.Array) -> "Presenter":
        scales = self.scales._replace(point=self.scales.point._replace(temperature=temperature))
        return dataclasses.replace(self, scales=scales)

    def __call__(self, means: PyTree, variances: PyTree) -> tuple[PyTree, PyTree]:
        blueprint = self.blueprint
        stacked = jax.vmap(functools.partial(_from_moments, blueprint, blueprint.n_sites))(
            self.scales, means, variances
        )
        by_source = blueprint.by_name(stacked["scalars"])
        derived = {name: by_source[source] for source, name in _derived_names(blueprint).items()}
        if blueprint.correlated:
            derived["correlation_length"] = stacked["length"]
        no_variances = {name: jnp.full_like(value, np.nan) for name, value in derived.items()}
        units = self.scales.units
        variance = variances["scalars"] * units * units
        underflows = (variances["scalars"] > 0) & (variance < np.finfo(variance.dtype).tiny)
        means = means | {"scalars": means["scalars"] * units}
        variances = variances | {"scalars": jnp.where(underflows, np.nan, variance)}

        def reported(moments: PyTree) -> dict[str, Any]:
            return _reported(blueprint.by_name(moments["scalars"]), moments)

        return to_batch((reported(means) | derived, reported(variances) | no_variances), self.batch)


def to_batch(tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    """Leaves of shape (points, rungs, ...) in the shape (*batch, ...)."""
    return jax.tree.map(lambda leaf: leaf.reshape((*batch, *leaf.shape[2:])), tree)


def samples_to_batch(samples: PyTree, batch: tuple[int, ...]) -> PyTree:
    """The driver's samples, of shape (points, chains, kept, rungs, ...), as (*batch, chains, kept, ...)."""
    return to_batch(jax.tree.map(lambda kept: jnp.moveaxis(kept, 3, 1), samples), batch)


def conclude(
    blueprint: Blueprint, parameters: Point, circumstances: Circumstances, summary: Summary, tolerance: Tolerance | None
) -> tuple[dict[str, Any], Estimate | None, Readout]:
    """The estimates and the swap rates, in the shape of the `parameters`. Outside `jit` it warns of flags."""
    batch = parameters.temperature.shape
    inputs = parameters, circumstances, summary, tolerance
    traced = is_traced(inputs)
    # On the host, this bookkeeping compiles nothing.
    parameters, circumstances, summary, tolerance = inputs if traced else jax.device_get(inputs)
    with np.errstate(all="ignore"):
        influences, units = _without_energy_units(blueprint, summary)
        scales = _Scales(circumstances.points, units)
        # With their size as an input, lattices of all sizes share one program.
        of_any_size = dataclasses.replace(blueprint, spin_shape=())
        unitless = dataclasses.replace(summary, influences=influences)
        derived = _derive(of_any_size, float(blueprint.n_sites), unitless, scales)
        publish = jax.jit(_publish, static_argnums=0) if traced else _publish
        derived = derived if traced else jax.device_get(derived)
        estimates, swap_rates = publish(blueprint, parameters, summary, derived, circumstances, tolerance)
    results = estimates, swap_rates, Readout(influences, Presenter(scales, blueprint, batch))
    if not traced:
        symmetric = np.broadcast_to(circumstances.symmetric, circumstances.points.temperature.shape).reshape(batch)
        advice = circumstances.advise(blueprint, summary)
        warn_if_flagged(verdict.worth_a_warning(estimates, symmetric), advice=advice)
    estimates, swap_rates, readout = results if traced else jax.device_put(results)
    return in_reported_order(estimates), swap_rates, readout


def _without_energy_units(blueprint: Blueprint, summary: Summary) -> tuple[Influences, Any]:
    """The influences with energies in units of their own size, since the variance of 1e-21 J is beyond float32."""
    tally = summary.tallies["scalars"]
    mean = summary.estimates["scalars"]
    units = namespace(tally).where(_is_energy(blueprint)[None], tally.unit, 1)
    tally = dataclasses.replace(tally, unit=tally.unit / units)
    mean = dataclasses.replace(mean, value=mean.value / units)
    scalars = Influences.of(summary.grid.counts, tally, mean)

    def replace_scalars(old: tuple[PyTree, PyTree], new: tuple[PyTree, PyTree]) -> Any:
        return tuple(whole | {"scalars": part} for whole, part in zip(old, new, strict=True))

    given = summary.influences
    values = replace_scalars(given.values, scalars.values)
    return Influences(given.counts, values, replace_scalars(given.pulls, scalars.pulls)), units


def _is_energy(blueprint: Blueprint) -> np.ndarray:
    return np.array([[name.startswith("energy") or name == "helicity_modulus" for name in blueprint.scalars]])


@functools.partial(jax.jit, static_argnums=0)
def _derive(blueprint: Blueprint, n_sites: float, summary: Summary, scales: _Scales) -> dict[str, _Derived]:
    used = ("scalars", "waves") if blueprint.correlated else ("scalars",)
    estimates = summary.derive(functools.partial(_from_moments, blueprint, n_sites), *used, points=scales)
    responses = estimates["scalars"]
    _, variances = summary.influences.values
    floats = np.finfo(responses.value.dtype)
    # Nearer than this to the end of the range, the terms of the error are lost.
    underflows = (variances["scalars"] > 0) & (abs(responses.value) < floats.tiny / floats.eps)
    is_response = np.array([[[name not in _CUMULANTS for name in blueprint.scalars]]])
    out_of_range = {"scalars": is_response & (underflows | jnp.isinf(responses.value) | ~(responses.error < np.inf))}
    return {
        name: _Derived(each.value, each.error, each.dof, out_of_range.get(name, jnp.zeros(each.value.shape, bool)))
        for name, each in estimates.items()
    }


def _from_moments(
    blueprint: Blueprint, n_sites: float, scales: _Scales, means: PyTree, variances: PyTree
) -> dict[str, jax.Array]:
    """At one point: the response or cumulant that each scalar gives, and the correlation length."""
    point = scales.point
    derived = {"scalars": _fluctuations(blueprint, n_sites, scales, means["scalars"], variances["scalars"])}
    if blueprint.correlated:
        order, uniform_power, wave_power = means["waves"].T
        # A field or a clamp gives the order a mean, which is no correlation. In a field, staggered order has none.
        can_stagger = blueprint.bipartite and not blueprint.disorder
        is_biased = ((point.field != 0) & ~((point.coupling < 0) & can_stagger)) | (blueprint.clamps is not None)
        connected_power = uniform_power - jnp.where(is_biased, order**2, 0)
        derived["length"] = correlation_length(blueprint.correlated, connected_power, wave_power)
    return derived


def _fluctuations(
    blueprint: Blueprint, n_sites: float, scales: _Scales, mean: jax.Array, variance: jax.Array
) -> jax.Array:
    is_square = np.array([[name in _CUMULANTS for name in blueprint.scalars]])
    temperature = scales.point.temperature[:, None]
    # Its derivative must not square a temperature in joules, as XLA would if it could join two divisions.
    fixed = constant(temperature)
    warming = 1 + (temperature - fixed) * (1 / fixed)
    per_temperature = scales.units / fixed / warming
    # The gap between a glass's two replicas has twice the thermal variance, and none of the disorder's.
    susceptibility = n_sites / blueprint.n_copies * variance * per_temperature
    response = susceptibility * jnp.where(_is_energy(blueprint), per_temperature, 1)
    # A mean of 0 must not put NaN into the gradients of the others.
    has_cumulant = is_square & (mean != 0)
    cumulant = jnp.where(has_cumulant, 2 / 3 - variance / (3 * jnp.where(has_cumulant, mean, 1) ** 2), np.nan)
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
    circumstances: Circumstances,
    tolerance: Tolerance | None,
) -> tuple[dict[str, Any], Estimate | None]:
    by_source = blueprint.by_name(derived["scalars"])
    response_errors = {name: each.error for name, each in by_source.items()}
    scalars, others = verdict.review(blueprint, summary, circumstances, response_errors)
    estimates = _reported(scalars, others)
    for source, name in _derived_names(blueprint).items():
        estimates[name] = by_source[source].judged_as(scalars[source])
    if blueprint.correlated:
        estimates["correlation_length"] = derived["length"].judged_as(others["waves"][:, :, _UNIFORM_POWER])
    if tolerance is not None:
        estimates["energy"] = tolerance.flag(estimates["energy"])

    # A NaN among a graph's couplings or fields shows only in the energy.
    has_finite_energy = checks.FINITE.holds(scalars["energy"].value).all(1)
    is_valid = _is_valid(parameters, n_ladders=len(circumstances.symmetric)) & has_finite_energy
    if circumstances.clamping is not None:
        is_valid &= circumstances.clamping.is_valid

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

"""From the driver's summary to the estimates that users see."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import align, is_traced, namespace
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.runtime.options import Options
from jaxmc.ising import verdict
from jaxmc.ising.correlations import correlation_length
from jaxmc.ising.job import IsingJob
from jaxmc.ising.model import NAMES, Model
from jaxmc.ising.updates.kernel import Point
from jaxmc.stats.estimate import Estimate, is_estimate, make_estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if

# What the variance of each scalar gives.
_RESPONSES = {"energy": "specific_heat", "magnetization": "susceptibility", "abs_magnetization": "abs_susceptibility"}
_CUMULANTS = {"magnetization_squared": "binder", "overlap_squared": "overlap_binder"}


def conclude(
    job: IsingJob, parameters: Point, points: Point, summary: Summary, options: Options
) -> tuple[dict[str, Any], Estimate | None]:
    """The estimates and the swap rates, in the shape of the `parameters`. Outside `jit` it warns of flags."""
    derived = _derive(job.model, summary, points)
    arguments = parameters, summary, derived, job.symmetric, (options.rtol, options.atol)
    if traced := is_traced(arguments):
        estimates, swap_rates = jax.jit(_publish, static_argnums=0)(job.model, *arguments)
    else:
        # On the host, this bookkeeping compiles nothing.
        with np.errstate(all="ignore"):
            estimates, swap_rates = _publish(job.model, *jax.device_get(arguments))
        symmetric = np.broadcast_to(job.symmetric, points.temperature.shape).reshape(parameters.temperature.shape)
        warn_if_flagged(verdict.worth_a_warning(estimates, symmetric), advice=verdict.ADVICE)
    estimates, swap_rates = (estimates, swap_rates) if traced else jax.device_put((estimates, swap_rates))
    return {name: estimates[name] for name in (*NAMES, *estimates) if name in estimates}, swap_rates


@functools.partial(jax.jit, static_argnums=0)
def _derive(model: Model, summary: Summary, points: Point) -> dict[str, Estimate]:
    is_square = np.array([[name in _CUMULANTS for name in model.scalars]])
    is_energy = np.array([[name.startswith("energy") for name in model.scalars]])

    def fluctuations(point: Point, means: dict[str, jax.Array], variances: dict[str, jax.Array]) -> jax.Array:
        mean, variance, temperature = means["scalars"], variances["scalars"], point.temperature[:, None]
        # The gap between a glass's two replicas has twice the thermal variance, and none of the disorder's.
        response = model.n_sites / model.n_replicas * variance / temperature / jnp.where(is_energy, temperature, 1)
        return jnp.where(is_square, 2 / 3 - variance / (3 * mean**2), response)

    def length(point: Point, means: dict[str, jax.Array], variances: Any) -> jax.Array:
        assert model.correlated
        order, uniform_power, wave_power = means["waves"].T
        # A field gives the order parameter a mean, which is no correlation. A staggered one keeps its two signs.
        biased = (point.field != 0) & ((point.coupling >= 0) | (not model.bipartite) | bool(model.disorder))
        return correlation_length(model.correlated, uniform_power - jnp.where(biased, order**2, 0), wave_power)

    derived = {"scalars": summary.derive(fluctuations, "scalars", points=points)}
    return derived | ({"length": summary.derive(length, "waves", points=points)} if model.correlated else {})


def _publish(
    model: Model, parameters: Point, summary: Summary, derived: dict[str, Estimate], symmetric: Any, tolerance: Any
) -> tuple[dict[str, Any], Estimate | None]:
    scalars, others = verdict.review(model, summary, symmetric)
    sources = {name + "_gap" * bool(model.disorder): response for name, response in _RESPONSES.items()} | _CUMULANTS
    estimates = {name: each for name, each in (scalars | others).items() if name in NAMES} | others["own"]
    for source, each in model.by_name(derived["scalars"]).items():
        if source in sources:
            estimates[sources[source]] = _judged_as(each, scalars[source])
    if model.correlated:
        estimates["correlation_length"] = _judged_as(derived["length"], others["waves"][:, :, 1])
    if any(each is not None for each in tolerance):
        energy, (rtol, atol) = estimates["energy"], (0 if each is None else each for each in tolerance)
        missed = flag_if(energy.error > atol + rtol * abs(energy.value), Flag.TOLERANCE_NOT_REACHED)
        estimates["energy"] = with_flags(energy, missed)
    batch = parameters.temperature.shape
    # A NaN among a graph's couplings or fields shows only in the energy.
    valid = _is_valid(parameters, len(symmetric)) & (abs(scalars["energy"].value) < np.inf).all(1)

    def shape_up(estimate: Estimate, shape: tuple[int, ...] = batch) -> Estimate:
        value, error = (namespace(valid).where(align(valid, x), x, np.nan) for x in (estimate.value, estimate.error))
        estimate = make_estimate(value, error, estimate.ess, estimate.dof, estimate.flag_bits)
        return jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[2:])), estimate)

    swapped = summary.estimates.get("swapped")
    swap_rates = None if swapped is None else shape_up(swapped, (*batch[:-1], -1))
    return jax.tree.map(shape_up, estimates, is_leaf=is_estimate), swap_rates


def _judged_as(derived: Estimate, source: Estimate) -> Estimate:
    return dataclasses.replace(derived, ess=source.ess, flag_bits=source.flag_bits)


def _is_valid(parameters: Point, n_ladders: int) -> Any:
    """For each ladder, whether its numbers would have passed the checks that traced ones escape."""
    xp = namespace(parameters)
    temperature, coupling, field = (values.reshape(n_ladders, -1) for values in parameters)
    valid = (temperature > 0) & (coupling == coupling[:, :1]) & (field == field[:, :1])
    return (valid & xp.isfinite(xp.stack([temperature, coupling, field])).all(0)).all(1)

"""Turns what the driver returns into what the walkers found."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.once import call_once
from jaxmc._core.tree import PyTree, align, count_elements, static, struct, take
from jaxmc.engine.chains.driver import Chains
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.tuning import Steps
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import Estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.defects.verdict import Sites, choose_sites
from jaxmc.vmc.job import Terms
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.result import points_first
from jaxmc.vmc.rounding import deviations, excuse, excuse_rounding, is_rounding, kinetic_rounding, offset_flags
from jaxmc.vmc.start import N_SURVEYED, survey


class Walked(NamedTuple):
    """What the walkers found. Fields that are not listed are those of a `Run`.

    Attributes:
        derived: Whatever the terms derive, such as a gradient.
        observed: The estimates of the user's observables.
        steps: As tuned.
        rounding: That of a typical local energy.
        is_exact: Whether the trial function seems to be an eigenstate.
        is_off_centre: See `Terms`.
        sites: Where to look for its defects.
        influences: Those of the user's observables, or else of the energy.
    """

    energy: Estimate
    derived: Any
    variance: jax.Array
    observed: PyTree
    acceptance: jax.Array
    positions: jax.Array
    steps: Steps
    samples: jax.Array | None
    rounding: jax.Array
    is_exact: jax.Array
    is_off_centre: jax.Array
    sites: Sites
    influences: Influences
    n_warmup: Any = None
    n_steps: Any = None


@struct
class _Ends:
    """The walkers at both ends of a run."""

    problem: Problem
    start: jax.Array
    end: jax.Array
    samples: jax.Array | None
    steps: Steps
    is_single: bool = static()


@struct
class _Sums:
    """What a run added up. It has neither the user's functions nor the walkers, so that problems share a program."""

    summary: Summary
    terms: Terms | None
    centres: PyTree
    is_laplacian: bool = static()
    is_single: bool = static()


def conclude(
    problem: Problem, terms: Terms | None, centres: PyTree, start: jax.Array, chains: Chains, is_single: bool
) -> Walked:
    """The problem's parameters have an axis of points, like all else. If the run `is_single`, the result has none."""
    steps = Steps(chains.step_size, chains.scales, chains.largest_step)
    ends = _Ends(problem, start, chains.state.position, chains.samples, steps, is_single)
    n_operations = len(start) * N_SURVEYED * problem.count_operations(2)
    kinetic_ulp, from_ends = call_once(_read_ends, ends, n_operations=n_operations)
    sums = _Sums(chains.summary, terms, centres, problem.kinetic == "laplacian", is_single)
    # This program takes seconds to optimise, where most take a fraction of one.
    from_sums = call_once(_read_sums, sums, kinetic_ulp, n_operations=count_elements(chains.summary) / 4)
    return Walked(**from_ends, **from_sums)


def _read_ends(ends: _Ends) -> tuple[jax.Array, dict[str, Any]]:
    """The `kinetic_rounding` at each point, and some fields of a `Walked`."""

    def rounding_at(params: PyTree, positions: jax.Array) -> jax.Array:
        return kinetic_rounding(ends.problem.at(params), survey(positions))

    sites = jax.vmap(choose_sites)(ends.start, ends.end, ends.steps.size, ends.steps.scales)
    fields = {"positions": ends.end, "steps": ends.steps, "samples": ends.samples, "sites": sites}
    return jax.vmap(rounding_at)(ends.problem.params, ends.end), take(fields, 0) if ends.is_single else fields


def _read_sums(sums: _Sums, kinetic_ulp: jax.Array) -> dict[str, Any]:
    """The other fields."""
    summary = sums.summary
    terms = sums.terms
    _, variances = summary.influences.values
    variance = variances["energy"]
    deviation = deviations(summary, summary.tallies["energy"])
    if variances["imaginary"] is not None:
        variance = variance + variances["imaginary"]
        deviation = jnp.hypot(deviation, deviations(summary, summary.tallies["imaginary"]))
    # Steps so small that all are taken also leave the energy constant.
    rounding = jnp.where(summary.acceptance < 0.99, kinetic_ulp, 0)
    is_exact = is_rounding(deviation, rounding) & sums.is_laplacian
    energy = excuse_rounding(summary.estimates["energy"], deviation, rounding)
    coarse_energy, coarse_gradient = offset_flags(energy, deviation, kinetic_ulp)

    derived: Any = None if terms is None else terms.derive(summary, sums.centres)
    is_off_centre = jnp.zeros_like(is_exact) if terms is None else terms.is_off_centre(summary, sums.centres)
    if terms is not None and terms.vanishes_if_exact:
        derived = [excuse(each, align(is_exact, each.value)) for each in derived]
    if terms is not None and terms.is_gradient:
        derived = with_flags(derived, coarse_gradient | flag_if(is_off_centre, Flag.LOW_PRECISION))

    fields = {
        "energy": with_flags(energy, coarse_energy),
        "derived": derived,
        "variance": variance,
        "observed": summary.estimates["user"],
        "acceptance": summary.acceptance,
        "rounding": rounding,
        "is_exact": is_exact,
        "is_off_centre": is_off_centre,
        "influences": points_first(_of_estimates(summary.influences), len(variance)),
    }
    return take(fields, 0) if sums.is_single else fields


def _of_estimates(influences: Influences) -> Influences:
    """Without the terms, which for a network are far larger than the rest."""

    def shown(observables: PyTree) -> PyTree:
        return {"energy": observables["energy"]} if observables["user"] is None else observables["user"]

    values: Any = tuple(map(shown, influences.values))
    pulls: Any = tuple(map(shown, influences.pulls))
    return Influences(influences.counts, values, pulls)

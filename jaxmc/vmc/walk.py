"""One run of walkers at one or more sets of parameters: what every variational method here is built on."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.memory import require_memory
from jaxmc._core.staging import stage
from jaxmc._core.tree import PyTree, align, count_bytes, is_traced, take
from jaxmc.engine.chains.driver import Chains, run_chains
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.placement import Placement
from jaxmc.rng.stream import Stream
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import Estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.defects.verdict import Defects, Sites, choose_sites, find_defects
from jaxmc.vmc.job import Point, Terms, WalkJob
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.result import points_first
from jaxmc.vmc.rounding import deviations, excuse, excuse_rounding, is_rounding, kinetic_rounding, offset_flags
from jaxmc.vmc.settings import Settings
from jaxmc.vmc.start import mend, rounded, survey
from jaxmc.vmc.walkers import Ensembles

_AFRESH_ADDRESS = 2**32 - 3  # As a high word, no step number, nor the driver's start or a shake.
Observe = Callable[[jax.Array], PyTree]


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


def walk(
    streams: Stream,
    problem: Problem,
    walkers: Ensembles,
    settings: Settings,
    terms: Terms | None = None,
    *,
    observe: Observe | None = None,
    thin: int | None = None,
) -> Walked:
    """Run at each point of `streams` and `problem.params`, or at the one point if they have no such axis."""
    x = walkers.configuration
    n_chains = walkers.n_walkers
    n_points = math.prod(streams.words.shape[:-1])
    require_memory("n_chains", f"{n_chains:,}", 4 * n_points * n_chains * count_bytes(x), settings.driver.devices)

    observables = None if observe is None else stage(lambda x: jax.tree.map(jnp.asarray, observe(x)), x)
    nanoseconds = problem.step_nanoseconds(x, settings.measure_every)
    job = WalkJob(problem.at(None), terms, observables, x.shape, settings.proposal, nanoseconds)
    walkers, placement = walkers.spread(settings.driver.devices, n_points, problem, terms, streams, settings.steps)
    problem, terms, streams = placement.release((problem, terms, streams))
    all_streams, points, start = _prepare(problem, terms, streams, walkers, placement)
    all_streams, points = placement.release((all_streams, points))
    chains = run_chains(
        job,
        all_streams,
        points,
        start,
        n_chains=n_chains,
        n_steps=settings.n_steps,
        n_warmup=settings.n_warmup,
        options=settings.driver,
        measure_every=settings.measure_every,
        thin=thin,
        step_size=settings.steps.size,
        scales=take(settings.steps.scales, None),
        largest_step=settings.steps.largest,
        target_acceptance=settings.target_acceptance,
    )
    # The lengths stay on the host, and every proposal shares one program.
    arrays = chains._replace(state=chains.state.position, n_warmup=None, n_steps=None)
    walked = _conclude(problem.at(None), terms, streams, points, start, arrays)
    large = walked.positions, walked.samples
    walked = Placement.of((start, large)).release(walked, but=large)
    return walked._replace(n_warmup=chains.n_warmup, n_steps=chains.n_steps)


def walk_centred(
    streams: Stream, problem: Problem, walkers: Ensembles, settings: Settings, terms: Terms | None, **extras: Any
) -> Walked:
    """`walk`, and again from where it ended if it started too far away for the terms to keep their digits.

    Under `jit`, or with a checkpoint, which holds one run, the flag must do.
    """
    walked = walk(streams, problem, walkers, settings, terms, **extras)
    is_off_centre = walked.is_off_centre
    if settings.driver.checkpoint or is_traced(is_off_centre) or not np.asarray(is_off_centre).any():
        return walked
    moved = Ensembles(walked.positions, walkers.configuration_axes)
    return walk(_afresh(streams), problem, moved, settings, terms, **extras)


@jax.jit
def _afresh(streams: Stream) -> Stream:
    def branch(stream: Stream) -> Stream:
        return stream.branch(0, _AFRESH_ADDRESS)

    return branch(streams) if streams.words.ndim == 1 else jax.vmap(branch)(streams)


def doubt_trial(problem: Problem, walked: Walked) -> Walked:
    """With the flags that the trial function's defects call for, on the energy and on a gradient in `derived`."""
    energy, derived, observed = _flag_defects(
        find_defects(problem, walked.sites), walked.energy, walked.derived, walked.observed
    )
    return walked._replace(energy=energy, derived=derived, observed=observed)


@jax.jit
def _flag_defects(defects: Defects, energy: Estimate, gradient: PyTree, observed: PyTree) -> tuple[Any, Any, Any]:
    bits = defects.flag_bits(energy.error)
    no_density = flag_if(defects.escapes, Flag.IMPROPER_TRIAL)
    return with_flags(energy, bits), with_flags(gradient, bits), with_flags(observed, no_density)


@functools.partial(jax.jit, static_argnums=4)
def _prepare(
    problem: Problem, terms: Terms | None, streams: Stream, walkers: Ensembles, placement: Placement
) -> tuple[Stream, Point, jax.Array]:
    """The streams, the points and the mended walkers, each with a leading axis of points."""

    def at_point(stream: Stream, params: PyTree, own: jax.Array | None) -> tuple[Stream, Point, jax.Array]:
        here = problem.at(params)
        start, energies = mend(here, stream, walkers.positions if own is None else own, placement)
        typical = None if terms is None else terms.centre(here, survey(start), energies)
        return stream, Point(params, jax.tree.map(rounded, typical)), start

    if streams.words.ndim == 1:
        return take(at_point(streams, problem.params, None), None)
    own_walkers = walkers.positions if walkers.point_axes else None
    return jax.lax.map(lambda point: at_point(*point), (streams, problem.params, own_walkers))


@jax.jit
def _conclude(
    problem: Problem, terms: Terms | None, streams: Stream, points: Point, start: jax.Array, chains: Chains
) -> Walked:
    def rounding_at(params: PyTree, positions: jax.Array) -> jax.Array:
        return kinetic_rounding(problem.at(params), survey(positions))

    summary = chains.summary
    _, variances = summary.influences.values
    variance = variances["energy"]
    deviation = deviations(summary, summary.tallies["energy"])
    if variances["imaginary"] is not None:
        variance = variance + variances["imaginary"]
        deviation = jnp.hypot(deviation, deviations(summary, summary.tallies["imaginary"]))
    kinetic_ulp = jax.vmap(rounding_at)(points.params, chains.state)
    # Steps so small that all are taken also leave the energy constant.
    rounding = jnp.where(summary.acceptance < 0.99, kinetic_ulp, 0)
    is_exact = is_rounding(deviation, rounding) & (problem.kinetic == "laplacian")
    energy = excuse_rounding(summary.estimates["energy"], deviation, rounding)
    coarse_energy, coarse_gradient = offset_flags(energy, deviation, kinetic_ulp)

    derived: Any = None if terms is None else terms.derive(summary, points.typical)
    is_off_centre = jnp.zeros_like(is_exact) if terms is None else terms.is_off_centre(summary, points.typical)
    if terms is not None and terms.vanishes_if_exact:
        derived = [excuse(each, align(is_exact, each.value)) for each in derived]
    if terms is not None and terms.is_gradient:
        derived = with_flags(derived, coarse_gradient | flag_if(is_off_centre, Flag.LOW_PRECISION))

    walked = Walked(
        energy=with_flags(energy, coarse_energy),
        derived=derived,
        variance=variance,
        observed=summary.estimates["user"],
        acceptance=summary.acceptance,
        positions=chains.state,
        steps=Steps(chains.step_size, chains.scales, chains.largest_step),
        samples=chains.samples,
        rounding=rounding,
        is_exact=is_exact,
        is_off_centre=is_off_centre,
        sites=jax.vmap(choose_sites)(start, chains.state, chains.step_size, chains.scales),
        influences=points_first(_of_estimates(summary.influences), len(variance)),
    )
    return take(walked, 0) if streams.words.ndim == 1 else walked


def _of_estimates(influences: Influences) -> Influences:
    """Without the terms, which for a network are far larger than the rest."""

    def shown(observables: PyTree) -> PyTree:
        return {"energy": observables["energy"]} if observables["user"] is None else observables["user"]

    values: Any = tuple(map(shown, influences.values))
    pulls: Any = tuple(map(shown, influences.pulls))
    return Influences(influences.counts, values, pulls)

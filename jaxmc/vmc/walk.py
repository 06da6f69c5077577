"""One run of walkers at one or more sets of parameters: what every variational method here is built on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.memory import require_memory
from jaxmc._core.staging import stage
from jaxmc._core.tree import PyTree, align, count_bytes, take
from jaxmc.engine.chains.driver import Chains, run_chains
from jaxmc.engine.chains.tuning import Steps
from jaxmc.rng.stream import Stream
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import Estimate
from jaxmc.stats.flags import Flag
from jaxmc.vmc.job import Point, Terms, WalkJob
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.result import points_first
from jaxmc.vmc.rounding import excuse, excuse_rounding, is_rounding, kinetic_rounding
from jaxmc.vmc.settings import Settings
from jaxmc.vmc.start import mend, rounded, survey
from jaxmc.vmc.walkers import Ensembles

Observe = Callable[[jax.Array], PyTree]
ADVICE = {
    Flag.NON_FINITE: "some values were NaN or infinite; log_psi may be NaN only where the potential is infinite, "
    "so use log|psi| or a complex log where psi is negative",
    Flag.HEAVY_TAIL: "a few samples dominate, so the variance may be infinite; give the trial function the right "
    "cusps, or take more samples",
}


class Walked(NamedTuple):
    """What the walkers found. Fields that are not listed are those of a `Run`.

    Attributes:
        derived: Whatever the terms derive, such as a gradient.
        observed: The estimates of the user's observables.
        steps: As tuned.
        rounding: That of a typical local energy.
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
    all_streams, points, start = _prepare(problem, terms, streams, walkers)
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
    walked = _conclude(job.problem, terms, streams, points, arrays)
    return walked._replace(n_warmup=chains.n_warmup, n_steps=chains.n_steps)


@jax.jit
def _prepare(
    problem: Problem, terms: Terms | None, streams: Stream, walkers: Ensembles
) -> tuple[Stream, Point, jax.Array]:
    """The streams, the points and the mended walkers, each with a leading axis of points."""

    def at_point(stream: Stream, params: PyTree, own: jax.Array | None) -> tuple[Stream, Point, jax.Array]:
        here = problem.at(params)
        start, energies = mend(here, stream, walkers.positions if own is None else own)
        typical = None if terms is None else terms.centre(here, survey(start), energies)
        return stream, Point(params, jax.tree.map(rounded, typical)), start

    if streams.words.ndim == 1:
        return take(at_point(streams, problem.params, None), None)
    own_walkers = walkers.positions if walkers.point_axes else None
    return jax.lax.map(lambda point: at_point(*point), (streams, problem.params, own_walkers))


@jax.jit
def _conclude(problem: Problem, terms: Terms | None, streams: Stream, points: Point, chains: Chains) -> Walked:
    def rounding_at(params: PyTree, positions: jax.Array) -> jax.Array:
        return kinetic_rounding(problem.at(params), survey(positions))

    summary = chains.summary
    _, variances = summary.influences.values
    variance = variances["energy"] + variances["imaginary"] if problem.is_complex else variances["energy"]
    deviation = jnp.sqrt(variance)
    # Steps so small that all are taken also leave the energy constant.
    rounding = jnp.where(summary.acceptance < 0.99, jax.vmap(rounding_at)(points.params, chains.state), 0)

    derived: Any = None if terms is None else terms.derive(summary, points.typical)
    if terms is not None and terms.vanishes_if_exact:
        is_exact = is_rounding(deviation, rounding)
        derived = [excuse(each, align(is_exact, each.value)) for each in derived]

    walked = Walked(
        energy=excuse_rounding(summary.estimates["energy"], deviation, rounding),
        derived=derived,
        variance=variance,
        observed=summary.estimates["user"],
        acceptance=summary.acceptance,
        positions=chains.state,
        steps=Steps(chains.step_size, chains.scales, chains.largest_step),
        samples=chains.samples,
        rounding=rounding,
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

"""One run of walkers at one or more sets of parameters: what every variational method here is built on."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.memory import require_memory
from jaxmc._core.staging import stage
from jaxmc._core.tree import PyTree, count_bytes, is_traced, take
from jaxmc.engine.chains.driver import run_chains
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.placement import Placement
from jaxmc.rng.stream import Stream
from jaxmc.stats.estimate import with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.conclusion import Walked, conclude
from jaxmc.vmc.defects.verdict import find_defects
from jaxmc.vmc.job import Point, Terms, WalkJob
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.settings import Settings
from jaxmc.vmc.start import read_start, rounded, survey, with_sound_walkers
from jaxmc.vmc.walkers import Ensembles

_AFRESH_ADDRESS = 2**32 - 3  # As a high word, no step number, nor the driver's start or a shake.
Observe = Callable[[jax.Array], PyTree]


def walk(
    streams: Stream,
    problem: Problem,
    walkers: Ensembles,
    settings: Settings,
    terms: Terms | None = None,
    *,
    observe: Observe | None = None,
    thin: int | None = None,
    watches_drift: bool = True,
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
    all_streams, points, start = with_sound_walkers(_prepare, problem, terms, streams, walkers, placement)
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
        largest_step=_largest_step(problem, settings.steps),
        target_acceptance=settings.target_acceptance,
        watches_drift=watches_drift,
    )
    walked = conclude(problem.at(points.params), terms, points.typical, start, chains, streams.words.ndim == 1)
    large = walked.positions, walked.samples
    walked = Placement.of((start, large)).release(walked, but=large)
    return walked._replace(n_warmup=chains.n_warmup, n_steps=chains.n_steps)


def _largest_step(problem: Problem, steps: Steps) -> Any:
    """In a box even a flat density, whose acceptance never falls, needs no step beyond the longest side."""
    if problem.box is None:
        return steps.largest
    sides = problem.box if steps.scales is None else problem.box / steps.scales
    return jnp.minimum(steps.largest, sides.max())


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
    defects = find_defects(problem, walked.sites)
    energy, derived = with_flags((walked.energy, walked.derived), defects.flag_bits(walked.energy.error))
    observed = with_flags(walked.observed, flag_if(defects.escapes, Flag.IMPROPER_TRIAL))
    return walked._replace(energy=energy, derived=derived, observed=observed)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _prepare(
    problem: Problem, terms: Terms | None, streams: Stream, walkers: Ensembles, placement: Placement, may_mend: bool
) -> tuple[tuple[Stream, Point, jax.Array], jax.Array]:
    """The streams, the points and the walkers, each with a leading axis of points; see `with_sound_walkers`."""

    def at_point(stream: Stream, params: PyTree, own: jax.Array | None) -> PyTree:
        here = problem.at(params)
        start = read_start(here, stream, walkers.positions if own is None else own, placement, may_mend)
        typical = None if terms is None else terms.centre(here, survey(start.positions), start.energies)
        return (stream, Point(params, jax.tree.map(rounded, typical)), start.positions), start.is_sound

    if streams.words.ndim == 1:
        prepared, is_sound = at_point(streams, problem.params, None)
        return take(prepared, None), is_sound
    own_walkers = walkers.positions if walkers.point_axes else None
    prepared, is_sound = jax.lax.map(lambda point: at_point(*point), (streams, problem.params, own_walkers))
    return prepared, is_sound.all()

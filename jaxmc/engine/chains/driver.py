"""The entry to the driver for Markov chains: sizes the work, then runs it on the host or under `jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core import checks
from jaxmc._core.derivatives import refuse_derivatives
from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree, count_bytes, default_float
from jaxmc.engine.chains import resolution, verdict
from jaxmc.engine.chains.carry import Carry
from jaxmc.engine.chains.fit import Inputs, fit
from jaxmc.engine.chains.job import Job
from jaxmc.engine.chains.layout import Layout
from jaxmc.engine.chains.plan import Warmup, make_plan
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.chains.resume import ResumableChains
from jaxmc.engine.chains.rounds import Shared, Surveyed
from jaxmc.engine.chains.schedule import Schedule
from jaxmc.engine.chains.transfer import Transfer
from jaxmc.engine.chains.tuning import first_steps
from jaxmc.engine.runtime.loop import run_resumably
from jaxmc.engine.runtime.options import Options, refuse_host_options
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.sizing import stop_if_sizing
from jaxmc.engine.runtime.workers import Workers
from jaxmc.rng.stream import Stream
from jaxmc.stats.derived import Influences
from jaxmc.stats.estimate import with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import count_bins

_NO_DERIVATIVE = (
    "a Markov chain cannot be differentiated through its accept steps; use mc.vmc.energy, mc.ising.simulate or "
    "mc.lattice.simulate, whose gradients are true, or wrap the inputs in jax.lax.stop_gradient"
)


class Chains(NamedTuple):
    """A finished run. Arrays start with an axis of parameter points.

    Attributes:
        summary: The estimates, and the means to derive more.
        state: The final state, of shape (points, units, ...). A large one stays spread over the devices.
        samples: The kept samples, of shape (points, chains, kept, ...), or None.
        step_size: The step size after tuning.
        scales: What multiplies it for each coordinate, or None.
        largest_step: What tuning could have raised the step size to.
        n_warmup: The steps before measuring began.
        n_steps: The measured steps.
    """

    summary: Summary
    state: PyTree
    samples: PyTree
    step_size: jax.Array
    scales: PyTree
    largest_step: jax.Array
    n_warmup: Any
    n_steps: Any


def run_chains(
    job: Job,
    streams: Stream,
    points: PyTree,
    start: PyTree,
    *,
    n_chains: int,
    n_steps: int,
    n_warmup: Warmup,
    options: Options,
    measure_every: int = 1,
    thin: int | None = None,
    step_size: Any = 1.0,
    scales: PyTree = None,
    largest_step: Any = np.inf,
    target_acceptance: Any = None,
    prepare: Callable[[PyTree], PyTree] = lambda start: start,
    watches_drift: bool = True,
) -> Chains:
    """Warm up and measure `n_chains` chains at every parameter point. It raises no warnings.

    Args:
        job: The kind of chain.
        streams: One stream a point; see `point_streams`.
        points: The job's parameters, with a leading axis of points, or None.
        start: What `job.init` starts from, of shape (points or 1, units, ...), or None.
        n_chains: Chains at each point.
        n_steps: Measured steps, rounded down to a multiple of `measure_every`.
        n_warmup: Unmeasured steps, or "auto" to go on until the chains have settled.
        options: The caller's options.
        measure_every: Steps between measurements.
        thin: Keep the sample of every `thin`-th measurement.
        step_size: Passed to `job.step`: one value, or one a point.
        scales: What multiplies it for each coordinate, of shape (points or 1, ...). A job with a `density` must
            give them if its position `has_scales`; warm-up then fits them to that density.
        largest_step: What tuning may raise the step size to.
        target_acceptance: If given, the step size is tuned towards it during warm-up.
        prepare: Costly work on `start`, which a resumed run skips and a checkpoint does not compare.
        watches_drift: If not, a short run is one round. That needs `ENOUGH_CHAINS`, and lengths that are fixed.
    """
    n_chains = checks.count("n_chains", n_chains, maximum=2**31)
    measure_every = checks.count("measure_every", measure_every, maximum=2**19)
    n_measurements = checks.count("n_steps", n_steps, minimum=measure_every) // measure_every
    thin = None if thin is None else checks.count("thin", thin, maximum=n_measurements)
    n_points = len(streams.words)
    n_kept = n_measurements // thin + 1 if thin else 0

    tuning = step_size, scales, largest_step, target_acceptance
    traced = is_staged(job, streams, points, start, tuning, options.tolerance)
    workers = Workers.find(options.devices, traced=traced, whole=job.spans_devices)
    layout = Layout(n_points, n_chains, job.lanes, job.unit_axis)
    shared = Shared(job, points, streams, layout, thin, n_kept)
    steps = first_steps(step_size, scales, largest_step, n_points, traced=traced)
    fitted = fit(Inputs(shared, start, steps, measure_every), workers, options.block_size)
    plan = make_plan(fitted, n_warmup, measure_every, n_measurements, count_bins(n_chains) if watches_drift else 1)
    n_chain_steps = n_points * n_chains * (plan.n_warmup + n_measurements * measure_every)
    stop_if_sizing(fitted.size(n_chain_steps))

    schedule = Schedule(fitted.shared, steps, target_acceptance, options.tolerance, plan, fitted.workers)
    if not traced:
        return _run_on_host(schedule, start, prepare, options)
    refuse_host_options(options)
    if thin and options.tolerance is not None:
        raise ValueError(f"thin is {thin}, but under jit a tolerance leaves the number of samples unknown; drop one")
    checks.count("n_steps under jit", max(plan.n_warmup, 2 * plan.warmup_cap) + n_steps, maximum=2**30)
    return _run_traced(*refuse_derivatives((schedule, prepare(start)), _NO_DERIVATIVE))


@jax.jit
def _run_traced(schedule: Schedule, start: PyTree) -> Chains:
    carry = schedule.finish_traced(schedule.begin(start))
    return _conclude(schedule, carry, start)


def _run_on_host(schedule: Schedule, start: PyTree, prepare: Callable[[PyTree], PyTree], options: Options) -> Chains:
    # NaN and overflow in the bookkeeping become flags, so NumPy need not speak of them.
    with np.errstate(all="ignore"):
        carry = run_resumably(ResumableChains(schedule, start, prepare), options)
        chains = _conclude(schedule, carry, start)
    lengths = {"n_warmup": int(chains.n_warmup), "n_steps": int(chains.n_steps)}
    tallies = chains.summary.tallies  # No user sees them, so they may stay on the host.
    chains = chains._replace(summary=dataclasses.replace(chains.summary, tallies=None))
    # Across hosts, `device_put` refuses even an array that needs no moving.
    chains = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), chains)
    summary = dataclasses.replace(chains.summary, tallies=tallies)
    return chains._replace(summary=summary, **lengths)


def _conclude(schedule: Schedule, carry: Carry, start: PyTree) -> Chains:
    shared = schedule.shared
    cursor = carry.cursor
    placement = Placement.choose(schedule.workers.devices, count_bytes(carry.parts))
    transfer = Transfer(shared.layout, schedule.workers)
    state = transfer.gather([part.state for part in carry.parts], placement)
    samples = transfer._replace(per_chain=True).gather([part.samples for part in carry.parts], placement)
    n_kept = shared.n_kept - 1
    if shared.thin and not schedule.workers.traced:
        n_kept = int(schedule.n_measured(cursor)) // shared.thin
    samples = jax.tree.map(lambda kept: kept[:, :, :n_kept], samples)

    # All is launched before any of it is read, so that an accelerator is waited for once.
    displaced = verdict.find_displaced(start, state)
    of_blocks = None if shared.job.density is None else schedule.tuner.survey(carry.parts)
    carry, summary = schedule.summarise(carry)
    surveyed = None if of_blocks is None else schedule.tuner.first_chains(schedule.workers.fetch(of_blocks))

    estimates = _judge(schedule, carry, summary, surveyed, displaced)
    influences = Influences.of(summary.grid.counts, summary.tallies, summary.estimates)
    summary = dataclasses.replace(summary, estimates=estimates, influences=influences)
    n_steps = cursor.step - cursor.start
    steps = carry.steps
    return Chains(summary, state, samples, steps.size, steps.scales, steps.largest, cursor.start, n_steps)


def _judge(schedule: Schedule, carry: Carry, summary: Summary, surveyed: Surveyed | None, displaced: Any) -> PyTree:
    """The estimates, with the flags that need more than one observable's sums."""
    job = schedule.shared.job
    estimates = verdict.doubt_constants(job, summary)
    estimates = verdict.flag_stuck(estimates, job, summary, displaced)
    estimates = with_flags(estimates, flag_if(carry.cursor.unsettled != 0, Flag.NOT_EQUILIBRATED))
    if surveyed is not None:
        estimates = verdict.share_drift(estimates, job, schedule.shared.layout.n_chains)
        estimates = resolution.flag_lost_steps(estimates, surveyed, carry.steps)
        estimates = resolution.flag_coarse_density(estimates, surveyed)
    if schedule.target_acceptance is not None:
        excess = summary.acceptance.astype(default_float()) - schedule.target_acceptance
        estimates = resolution.flag_runaway(estimates, schedule.given_steps, carry.steps, excess)
    if schedule.tolerance is not None:
        estimates = verdict.flag_imprecise(estimates, job, schedule.tolerance)
    return estimates

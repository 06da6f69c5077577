"""The entry to the driver for Markov chains: sizes the work, then runs its course on the host or under `jit`."""

import dataclasses
import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc import _checks
from jaxmc._staging import Staged
from jaxmc._tree import PyTree, count_bytes, default_float, is_traced, shapes_of, under_jit
from jaxmc.engine import resume, rounds
from jaxmc.engine.course import Carry, Course, Plan
from jaxmc.engine.job import Job
from jaxmc.engine.layout import Layout, choose_block_units, from_blocks, to_blocks
from jaxmc.engine.memory import require_memory, stop_if_sizing
from jaxmc.engine.options import Options, refuse_host_options
from jaxmc.engine.record import Summary
from jaxmc.engine.rounds import Shared
from jaxmc.engine.watch import Watch
from jaxmc.engine.workers import Workers
from jaxmc.rng.stream import Stream
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import count_groups

Warmup = int | Literal["auto"]
_LONGEST_ROUND = 4096
_FIRST_AUTO_WARMUP = 128
# The blocks, the pieces they are joined from, and the final state that is returned.
_COPIES = 3


class Chains(NamedTuple):
    """A finished run. Arrays start with an axis of parameter points.

    Attributes:
        summary: The estimates, and the means to derive more.
        state: The final state, of shape (points, units, ...).
        samples: The kept samples, of shape (points, chains, kept, ...), or None.
        step_size: The step size after tuning.
        n_warmup: The steps before measuring began.
        n_steps: The measured steps.
    """

    summary: Summary
    state: PyTree
    samples: PyTree
    step_size: jax.Array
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
    target_acceptance: Any = None,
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
        target_acceptance: If given, the step size is tuned towards it during warm-up.
    """
    n_chains = _checks.count("n_chains", n_chains, maximum=2**31)
    measure_every = _checks.count("measure_every", measure_every, maximum=2**19)
    n_measurements = _checks.count("n_steps", n_steps, minimum=measure_every) // measure_every
    thin = None if thin is None else _checks.count("thin", thin, maximum=n_measurements)
    traced = is_traced(job, streams, points, start, step_size, target_acceptance, options.rtol, options.atol)
    workers = Workers.find(options.devices, traced=traced or under_jit(), whole=job.spans_devices)
    n_kept = n_measurements // thin + 1 if thin else 0
    layout = Layout(len(streams.words), n_chains, job.lanes, job.unit_axis, 1, 1, 1)
    shared = Shared(job, points, streams, layout, measure_every, thin, n_kept)
    shared, workers, nanoseconds, n_bytes = _fit(shared, start, workers, options)
    plan = _plan(n_warmup, n_measurements, measure_every, workers.round_nanoseconds / (nanoseconds * layout.n_units))
    stop_if_sizing(n_bytes, layout.n_points * n_chains * (plan.n_warmup + n_measurements * measure_every))
    tolerance = None
    if options.rtol is not None or options.atol is not None:
        tolerance = (0.0 if options.rtol is None else options.rtol, 0.0 if options.atol is None else options.atol)
    course = Course(shared, target_acceptance, tolerance, plan, workers)
    step_size = (jnp if workers.traced else np).full(layout.n_points, step_size, default_float())
    if not workers.traced:
        return _run_watched(course, start, step_size, options)
    refuse_host_options(options)
    if thin and tolerance is not None:
        raise ValueError(f"thin is {thin}, but under jit a tolerance leaves the number of samples unknown; drop one")
    _checks.count("n_steps under jit", max(plan.n_warmup, 2 * plan.warmup_cap) + n_steps, maximum=2**30)
    return _run_traced(*_refuse_derivatives((course, start, step_size)))


@jax.jit
def point_streams(stream: Stream, *values: jax.Array) -> Stream:
    """A stream for each point, named by its parameter values, so that adding a point changes no other.

    Each of `values` has one number a point. With none there is a single point. Equal points get different streams.
    """
    if not values:
        return Stream(stream.words[None])
    labels = jnp.stack([jax.lax.bitcast_convert_type(each.astype(np.float32), np.uint32) for each in values], 1)
    order = jnp.lexsort(labels.T)
    places = jnp.arange(len(labels), dtype=np.int32)
    is_first = (labels[order] != jnp.roll(labels[order], 1, 0)).any(1)
    repeats = jnp.zeros_like(places).at[order].set(places - jax.lax.cummax(jnp.where(is_first, places, 0)))

    def name(label: jax.Array, repeat: jax.Array) -> Stream:
        return functools.reduce(lambda named, word: named.branch(word, repeat), label, stream)

    return jax.vmap(name)(labels, repeats)


@jax.jit
def _unit_shapes(shared: Shared, start: PyTree) -> PyTree:
    job, units = shared.job, jnp.zeros(1, np.uint32)
    point, stream = jax.tree.map(lambda leaf: leaf[0], (shared.points, shared.streams))
    first = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, job.unit_axis), start)
    state = rounds.first_state(shared, 0, units, first)
    sample = job.sample(point, state) if shared.thin else None
    return state, job.noise(point, stream, units), rounds.observe(job, point, state), sample


def _fit(shared: Shared, start: PyTree, workers: Workers, options: Options) -> tuple[Shared, Workers, float, int]:
    """Choose the groups and blocks, check the memory, and guess the cost of one step of one unit."""
    job, layout = shared.job, shared.layout
    state, noise, observed, sample = _unit_shapes.eval_shape(shared, shapes_of(start, skip_axes=2))
    n_values = sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(observed))
    if not n_values:
        raise ValueError(f"observe returned {observed!r}; return an array or a dict of arrays")
    n_groups = count_groups(layout.n_chains, n_values)
    kept_bytes = count_bytes((state, observed)) + shared.n_kept * count_bytes(sample)
    needed = layout.n_points * (_COPIES * layout.n_units * kept_bytes + 512 * n_groups * n_values)
    mostly_samples = 2 * count_bytes((state, observed)) < kept_bytes
    name, value = ("thin", shared.thin) if mostly_samples else ("n_chains", f"{layout.n_chains:,}")
    require_memory(name, value, needed, workers.devices)
    unit_bytes = count_bytes((state, noise)) + 3 * count_bytes(observed)
    if options.block_size:
        block_units = min(-(-options.block_size // job.lanes), layout.n_units)
    else:
        grain = n_groups // math.gcd(n_groups, job.lanes)
        block_units = choose_block_units(layout.n_units, unit_bytes, job.block_units, grain, workers)
    n_blocks = layout.n_points * -(-layout.n_units // block_units)
    workers = workers.at_most(n_blocks)
    n_blocks += -n_blocks % workers.count
    layout = dataclasses.replace(layout, n_groups=n_groups, block_units=block_units, n_blocks=n_blocks)
    staged = [node for node in jax.tree.leaves(job, lambda node: isinstance(node, Staged)) if isinstance(node, Staged)]
    nanoseconds = job.step_nanoseconds or (unit_bytes + sum(function.operations for function in staged)) / 20
    return dataclasses.replace(shared, layout=layout), workers, nanoseconds, needed


def _plan(n_warmup: Warmup, n_measurements: int, measure_every: int, steps_in_round: float) -> Plan:
    longest = 2 ** round(math.log2(min(max(steps_in_round, 1), _LONGEST_ROUND * measure_every)))
    if isinstance(n_warmup, str):
        if n_warmup != "auto":
            raise ValueError(f"n_warmup is {n_warmup!r}; use a whole number or 'auto'")
        return Plan(_FIRST_AUTO_WARMUP, n_measurements, max(2**15, 16 * n_measurements * measure_every), longest)
    return Plan(_checks.count("n_warmup", n_warmup, minimum=0), n_measurements, 0, longest)


@jax.custom_jvp
def _refuse_derivatives(inputs: PyTree) -> PyTree:
    return inputs


@_refuse_derivatives.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(
        "a Markov chain cannot be differentiated through its accept steps; use mc.vmc.energy, whose gradient is "
        "exact, or wrap the inputs in jax.lax.stop_gradient"
    )


@jax.jit
def _run_traced(course: Course, start: PyTree, step_size: jax.Array) -> Chains:
    carry = course.begin(to_blocks(course.shared.layout, start), step_size)
    return _result(course, *course.finish(carry, lambda carry: None))


def _run_watched(course: Course, start: PyTree, step_size: jax.Array, options: Options) -> Chains:
    shared = course.shared
    probe = functools.cache(lambda: resume.probe_functions(shared, start, step_size))
    settings = functools.partial(resume.describe, course, start, step_size)
    # NaN and overflow in the bookkeeping become flags, so NumPy need not speak of them.
    with Watch(options, shared.job.label, "steps", settings) as watch, np.errstate(all="ignore"):
        carry = course.begin(to_blocks(shared.layout, start), step_size)
        if watch.saved:
            course, carry = resume.restore(course, carry, watch.saved, probe())

        def tick(carry: Carry) -> None:
            cursor = carry.cursor
            left = course.plan.n_measurements + (cursor.goal if cursor.on_trial else 0)
            total = int(cursor.start + left * shared.measure_every)
            watch.tick(int(cursor.step), total, lambda: resume.snapshot(course, carry, probe()))

        carry, summary = course.finish(carry, tick)
        watch.save(lambda: resume.snapshot(course, carry, probe()))
    result = _result(course, carry, summary)
    return jax.device_put(result)._replace(n_warmup=int(result.n_warmup), n_steps=int(result.n_steps))


def _result(course: Course, carry: Carry, summary: Summary) -> Chains:
    shared, cursor, estimates = course.shared, carry.cursor, summary.estimates
    if course.plan.warmup_cap:
        estimates = with_flags(estimates, flag_if(cursor.unsettled != 0, Flag.NOT_EQUILIBRATED))
    if course.tolerance is not None:
        wanted = {id(each) for each in jax.tree.leaves(shared.job.must_be_precise(estimates), is_leaf=is_estimate)}

        def flag_imprecise(estimate: Estimate) -> Estimate:
            missed = flag_if(~course.is_precise(estimate), Flag.TOLERANCE_NOT_REACHED)
            return with_flags(estimate, missed) if id(estimate) in wanted else estimate

        estimates = jax.tree.map(flag_imprecise, estimates, is_leaf=is_estimate)
    state, samples = course.workers.join([(part.state, part.samples) for part in carry.parts])
    n_kept = shared.n_kept - 1
    if shared.thin and not course.workers.traced:
        n_kept = int(course.n_measured(cursor)) // shared.thin
    return Chains(
        dataclasses.replace(summary, estimates=estimates),
        from_blocks(shared.layout, state),
        jax.tree.map(lambda kept: kept[:, :, :n_kept], from_blocks(shared.layout, samples, True)),
        carry.step_size,
        cursor.start,
        cursor.step - cursor.start,
    )

"""Runs many chains of any kernel, at one set of parameters or at many."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.staging import stage
from jaxmc._core.tables import if_few
from jaxmc._core.text import warn
from jaxmc._core.tree import PyTree, shapes_of, take
from jaxmc.engine.chains.driver import Chains, run_chains
from jaxmc.engine.chains.job import position_of
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.chains.result import Readout, every_point, first_point
from jaxmc.engine.chains.samples import observe_samples
from jaxmc.engine.chains.transfer import first_rows
from jaxmc.engine.runtime.options import ChainOptions, Options, read_options
from jaxmc.engine.runtime.placement import Placement
from jaxmc.mcmc.classic import Carrying, carry_generators
from jaxmc.mcmc.job import KernelJob, stage_job
from jaxmc.mcmc.kernel import Kernel, target_of
from jaxmc.mcmc.result import Run
from jaxmc.mcmc.scales import with_scales
from jaxmc.mcmc.starts import read_start
from jaxmc.rng.congruential import Lcg
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import warn_if_flagged


@dataclasses.dataclass(frozen=True)
class Lengths:
    """The arguments of `run` that say how long to run and how, and the `prepare` of `run_chains`."""

    n_steps: int
    n_warmup: Warmup
    measure_every: int
    thin: int | None
    options: Options
    prepare: Callable[[PyTree], PyTree] = lambda start: start


def run(
    key: jax.Array | Lcg,
    kernel: Kernel,
    positions: PyTree,
    *,
    n_steps: int = 1000,
    n_warmup: Warmup = 500,
    observe: Callable[[PyTree], PyTree] | None = None,
    measure_every: int = 1,
    thin: int | None = None,
    **options: Unpack[ChainOptions],
) -> Run:
    """Run one chain from each position, and average what is observed in constant memory.

    Args:
        key: A JAX key, or a classic generator from `jaxmc.rng.lcg`.
        kernel: Any object with `init` and `step`; see `Kernel`.
        positions: Starting positions with a leading chain axis, or the `state` of an earlier run.
        n_steps: Measured steps of each chain.
        n_warmup: Unmeasured steps, during which the step size is tuned; "auto" goes on until the chains settle.
        observe: Maps one position to an array or a pytree of arrays. By default the position itself.
        measure_every: Steps between measurements.
        thin: Keep the position at every `thin`-th measurement.
        **options: See `jaxmc.engine.ChainOptions`.

    >>> kernel = mc.mcmc.random_walk(lambda x: -(x**2) / 2)
    >>> print(mc.mcmc.run(jax.random.key(0), kernel, jnp.zeros(256), n_steps=400, n_warmup=200))
    mcmc.Run: 400 steps after 200 of warm-up
      estimate    ...
      acceptance  0...
    """
    lengths = Lengths(n_steps, n_warmup, measure_every, thin, read_options(options))
    result = run_quietly(key, kernel, positions, observe, lengths)
    warn_if_flagged(result.estimates)
    return result if observe is None else _with_observed(result, lambda point, position: observe(position), None)


def scan(
    key: jax.Array,
    make_kernel: Callable[[PyTree], Kernel],
    params: PyTree,
    positions: PyTree,
    *,
    n_steps: int = 1000,
    n_warmup: Warmup = 500,
    observe: Callable[[PyTree, PyTree], PyTree] | None = None,
    measure_every: int = 1,
    thin: int | None = None,
    **options: Unpack[ChainOptions],
) -> Run:
    """An independent `run` of ``make_kernel(p)`` for each set `p` along the leading axis of `params`, as one job.

    Unlike `jax.vmap` of `run`, it uses every core and has progress and checkpoints. Each set tunes its own step
    size. Its random numbers depend on its values, so that adding a set changes no other.

    Args:
        make_kernel: Makes a kernel from one set of parameters, which it may use as it would under `jit`.
        params: An array or a pytree of arrays, each with a leading axis of parameter sets.
        positions: Starting positions with a leading chain axis, for every set; or the `state` of an earlier scan.
        observe: ``observe(p, position)`` returns what to average. By default the position itself.

    The other arguments are those of `run`.

    >>> def make_kernel(width):
    ...     return mc.mcmc.random_walk(lambda x: -((x / width) ** 2) / 2)
    >>> run = mc.mcmc.scan(jax.random.key(0), make_kernel, [1.0, 3.0], jnp.zeros(256))
    >>> [round(float(each)) for each in run.derive(lambda mean, variance: variance).value]
    [1, 9]
    """
    checks.function("make_kernel", make_kernel, "lambda beta: mc.mcmc.random_walk(lambda x: -beta * x**2)")
    lengths = Lengths(n_steps, n_warmup, measure_every, thin, read_options(options))
    params = checks.stacked("params", params, "parameter set")
    for leaf in jax.tree.leaves(params):
        checks.require("params", leaf, lambda x: x == x, "numbers")
    given = checks.stacked("positions", positions, "chain", in_place=True)

    first_kernel = _check_kernel(make_kernel(take(params, 0)))
    start = read_start(first_kernel, given, n_leading=2)
    starts = take(given, None) if start.positions is given and not start.is_state else start.positions
    n_sets, n_started = (len(jax.tree.leaves(tree)[0]) for tree in (params, starts))
    if n_started not in (1, n_sets):
        raise ValueError(f"positions is the state of {n_started} parameter sets; give it as many, not {n_sets}")

    job = stage_job(
        lambda point: start.adapt(make_kernel(point)),
        observe or (lambda point, position: position),
        shapes_of(params, skip_axes=1),
        shapes_of(starts, skip_axes=2),
        name="mcmc.scan",
    )
    chains = _run_job(key, job, params, starts, start.earlier_steps(np.s_[:, 0]), first_kernel, lengths)
    result = dataclasses.replace(_as_run(job, chains, every_point), _params=if_few(params, (n_sets,)))
    warn_if_flagged(result.estimates)
    return result if observe is None else _with_observed(result, observe, params)


def run_quietly(
    key: jax.Array | Lcg,
    kernel: Kernel,
    positions: PyTree,
    observe: Callable[[PyTree], PyTree] | None,
    lengths: Lengths,
    **job_fields: Any,
) -> Run:
    """`run` without its warnings. `job_fields` are those of `KernelJob`."""
    start = read_start(
        _check_kernel(kernel), checks.stacked("positions", positions, "chain", in_place=True), n_leading=1
    )
    kernel = start.adapt(kernel)
    positions = start.positions
    if isinstance(key, Lcg):
        kernel, positions = carry_generators(key, kernel, positions, lengths.n_warmup, lengths.n_steps)
        key = jax.random.key(0)  # The driver needs a stream, which this kernel never reads.

    job = stage_job(
        lambda point: kernel,
        lambda point, position: position if observe is None else observe(position),
        None,
        shapes_of(positions, skip_axes=1),
        **job_fields,
    )
    chains = _run_job(key, job, None, take(positions, None), start.earlier_steps(np.s_[:1]), kernel, lengths)
    return _as_run(job, chains, first_point)


def _with_observed(result: Run, observe: Callable[[PyTree, PyTree], PyTree], params: PyTree) -> Run:
    """Adds what `observe` returns at each kept sample, for `to_arviz`."""
    if result.samples is None:
        return result
    is_single = params is None
    shapes = shapes_of(params, skip_axes=1), shapes_of(result.samples, skip_axes=2 if is_single else 3)
    staged = stage(lambda point, position: jax.tree.map(jnp.asarray, observe(point, position)), *shapes)
    observed = observe_samples(staged, params, result.samples, is_single=is_single, n_operations=staged.operations)
    return dataclasses.replace(result, _observed=observed)


def _check_kernel(kernel: Kernel) -> Kernel:
    if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
        raise TypeError(f"kernel is {kernel!r}; pass one with init and step, such as mcmc.random_walk(log_density)")
    return kernel


def _run_job(
    key: jax.Array, job: KernelJob, params: PyTree, starts: PyTree, earlier: Any, kernel: Kernel, lengths: Lengths
) -> Chains:
    """`earlier` holds the step sizes and the scales of the run that this one continues, or is None."""
    _warn_of_integers(job, starts)
    step_size, scales = _own_steps(job.start, params, first_rows(starts, 1)) if job.has_step_size else (1.0, None)
    checks.positive("step_size", step_size)
    if earlier is not None:
        step_size, earlier_scales = earlier
        scales = scales if scales is None or earlier_scales is None else earlier_scales
    return run_chains(
        job,
        point_streams(open_stream(key), params),
        params,
        starts,
        n_chains=jax.tree.leaves(starts)[0].shape[1],
        n_steps=lengths.n_steps,
        n_warmup=lengths.n_warmup,
        options=lengths.options,
        measure_every=lengths.measure_every,
        thin=lengths.thin,
        step_size=step_size,
        scales=scales,
        largest_step=getattr(kernel, "largest_step", np.inf),
        target_acceptance=target_of(kernel),
        prepare=lengths.prepare,
    )


def _warn_of_integers(job: KernelJob, starts: PyTree) -> None:
    given = [leaf.dtype for leaf in jax.tree.leaves(position_of(starts))]
    if job.density is not None and not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in given):
        warn(
            "positions holds integers, but this kernel takes continuous steps and turns them into floats; "
            "for discrete values use mcmc.metropolis_hastings, or else give floats"
        )


@jax.jit
def _own_steps(start: Callable[..., Any], params: PyTree, starts: PyTree) -> tuple[jax.Array, PyTree]:
    """The kernel's step size and scales at each point."""

    def at_point(point: PyTree) -> PyTree:
        _, steps = start(point, take(starts, (0, 0)))
        return steps

    return take(at_point(None), None) if params is None else jax.vmap(at_point)(params)


def _as_run(job: KernelJob, chains: Chains, present: Callable[..., PyTree]) -> Run:
    summary = chains.summary
    steps = chains.step_size if job.has_step_size else None, chains.scales
    placement = Placement.of(chains.state)
    found = summary.estimates, summary.acceptance
    found, state, samples = _shape_up(found, chains.state, chains.samples, steps, present is first_point, placement)
    estimates, acceptance = placement.release(found)
    readout = Readout(summary.influences, jax.tree_util.Partial(present))
    return Run(estimates, acceptance, state, samples, chains.n_warmup, chains.n_steps, readout)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _shape_up(found: PyTree, state: Any, samples: PyTree, steps: PyTree, one_point: bool, placement: Placement) -> Any:
    """Gives every chain its point's steps, and drops the axis of points if there is only one."""
    n_points, n_chains = jax.tree.leaves(state)[0].shape[:2]

    def for_each_chain(leaf: jax.Array) -> jax.Array:
        return jnp.broadcast_to(leaf[:, None], (n_points, n_chains, *leaf.shape[1:]))

    step_size, scales = placement.keep(jax.tree.map(for_each_chain, steps))
    if step_size is not None:
        state = state._replace(step_size=step_size)
    if isinstance(state, Carrying):
        state = state.unwrap()
    if scales is not None:
        state = with_scales(state, scales)
    if not one_point:
        return found, state, samples
    return take(found, 0), *dataclasses.replace(placement, chain_axis=0).keep(take((state, samples), 0))

"""One run of walkers at one or more sets of parameters: what every variational method here is built on."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.jaxprs.batching import each_walker
from jaxmc._core.memory import require_memory
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, align, count_bytes, shapes_of, struct, take
from jaxmc.engine.chains.driver import run_chains
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.record import Summary
from jaxmc.engine.runtime.options import ChainOptions, Options, read_options
from jaxmc.mcmc.kernel import check_tuning
from jaxmc.rng.stream import Stream
from jaxmc.stats.estimate import Estimate, is_estimate, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.job import PROPOSALS, Point, Terms, WalkJob
from jaxmc.vmc.model import Model
from jaxmc.vmc.start import mend, quantile, rounded, survey

ADVICE = {
    Flag.NON_FINITE: "some values were NaN or infinite; log_psi may be NaN only where the potential is infinite, "
    "so use log|psi| or a complex log where psi is negative",
    Flag.HEAVY_TAIL: "a few samples dominate, so the variance may be infinite; give the trial function the right "
    "cusps, or take more samples",
}
# Beside a node, rounding in the local energy is far larger than the rounding of one number.
_ROUNDING_ULPS = 1024
_SAMPLING_FLAGS = np.uint32(Flag.NOT_EQUILIBRATED | Flag.CHAINS_DISAGREE | Flag.FEW_SAMPLES | Flag.HEAVY_TAIL)


class WalkOptions(ChainOptions, total=False):
    """`jaxmc.engine.ChainOptions`, and how the walkers move.

    Attributes:
        proposal: Steps that are "uniform" (the default) or "normal", or "langevin" for steps that drift uphill.
        step_size: The first step size; 1 by default.
        target_acceptance: What the warm-up tunes the step size towards; 0.5 by default. None keeps it as given.
        measure_every: Steps between local energies. By default it grows with the number of coordinates, as does
            their cost.

    >>> options: mc.vmc.WalkOptions = {"proposal": "langevin", "atol": 1e-3}
    """

    proposal: Literal["uniform", "normal", "langevin"]
    step_size: Any
    target_acceptance: float | None
    measure_every: int


@dataclasses.dataclass(frozen=True)
class Settings:
    """Checked `WalkOptions`, with the lengths of the run."""

    n_steps: int
    n_warmup: Warmup
    proposal: str
    step_size: Any
    target_acceptance: float | None
    measure_every: int
    driver: Options


def read_settings(given: Mapping[str, Any], positions: jax.Array, n_steps: int, n_warmup: Warmup) -> Settings:
    own = WalkOptions.__annotations__.keys() - ChainOptions.__annotations__.keys()
    driver = read_options({name: value for name, value in given.items() if name not in own}, WalkOptions)
    proposal = checks.choice("proposal", given.get("proposal", "uniform"), PROPOSALS)
    step_size, target = given.get("step_size", 1.0), given.get("target_acceptance", 0.5)
    check_tuning(step_size, target)
    n_steps, size = checks.count("n_steps", n_steps), math.prod(positions.shape[1:])
    usual = min(math.ceil(math.sqrt(size) if proposal == "langevin" else size / 2), n_steps)
    every = checks.count("measure_every", given.get("measure_every", usual))
    return Settings(n_steps, n_warmup, proposal, step_size, target, every, driver)


@struct
class Run:
    """The result of `run`. From `scan`, every array has a leading axis of parameter sets.

    Attributes:
        energy: The variational energy.
        gradient: Its gradient: an `Estimate` in place of each array of the parameters.
        variance: The sample variance of the local energy. It has no error bar, which a cusp or a node makes infinite.
        estimates: An `Estimate` in place of each array that `observe` returns.
        acceptance: The fraction of proposals accepted after warm-up.
        positions: Where the walkers ended.
        step_size: The step size after tuning.
        samples: With `thin`, the kept positions, of shape (chains, kept, ...).

    >>> well = mc.vmc.system("linear-well")
    >>> run = mc.vmc.run(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> round(float(run.acceptance), 1), run.positions.shape
    (0.5, (1024,))
    """

    energy: Estimate
    gradient: PyTree
    variance: jax.Array
    estimates: PyTree
    acceptance: jax.Array
    positions: jax.Array = dataclasses.field(repr=False)
    step_size: jax.Array
    samples: jax.Array | None = dataclasses.field(repr=False)


class Walked(NamedTuple):
    """A `Run` whose gradient is whatever the terms derive, and the rounding of a typical local energy."""

    run: Run
    rounding: jax.Array


def walk(
    streams: Stream,
    model: Model,
    positions: jax.Array,
    settings: Settings,
    terms: Terms | None = None,
    *,
    observe: Callable[[jax.Array], PyTree] | None = None,
    thin: int | None = None,
) -> Walked:
    """Run at each point of `streams` and `model.params`, or at the one point if they have no such axis."""
    n_chains, x = len(positions), shapes_of(positions, skip_axes=1)
    n_points = math.prod(streams.words.shape[:-1])
    require_memory("n_chains", f"{n_chains:,}", 4 * n_points * count_bytes(positions), settings.driver.devices)
    observables: Staged | None = observe and stage(lambda x: jax.tree.map(jnp.asarray, observe(x)), x)
    nanoseconds = model.step_nanoseconds(x, settings.measure_every)
    job = WalkJob(model.at(None), terms, observables, x.shape, settings.proposal, nanoseconds)
    all_streams, points, start = _prepare(job, streams, model.params, positions)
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
        step_size=settings.step_size,
        target_acceptance=settings.target_acceptance,
    )
    return _conclude(job, streams, points, start, chains.summary, chains.state.position, chains[2:4])


@jax.jit
def _prepare(job: WalkJob, streams: Stream, params: PyTree, positions: jax.Array) -> tuple[Stream, Point, jax.Array]:
    def at_point(stream: Stream, params: PyTree) -> tuple[Stream, Point, jax.Array]:
        model = job.model.at(params)
        start, energies = mend(model, stream, positions)
        typical = None if job.terms is None else job.terms.centre(model, survey(start), energies)
        return stream, Point(params, jax.tree.map(rounded, typical)), start

    if streams.words.ndim == 1:
        return take(at_point(streams, params), None)
    return jax.lax.map(lambda item: at_point(*item), (streams, params))


@jax.jit
def _conclude(
    job: WalkJob, streams: Stream, points: Point, start: jax.Array, summary: Summary, end: jax.Array, rest: Any
) -> Walked:
    estimates, (samples, step_size) = summary.estimates, rest
    variance = summary.derive(lambda point, means, variances: sum(jax.tree.leaves(variances)), "energy", "imaginary")
    derived: Any = None if job.terms is None else job.terms.derive(summary, points.typical)
    rounding, moved = jax.vmap(lambda p, *ends: _inspect(job.model.at(p), *ends))(points.params, start, end)
    # Steps so small that all are taken also leave the energy constant.
    rounding = jnp.where(summary.acceptance < 0.99, rounding, 0)
    spread = jnp.sqrt(variance.value)
    energy = excuse_rounding(estimates["energy"], spread, rounding)
    if job.terms is not None and job.terms.vanishes_if_exact:
        derived = [_excuse(each, align(is_rounding(spread, rounding), each.value)) for each in derived]
    stuck = flag_if(~moved, Flag.STUCK)
    energy, derived, observed = jax.tree.map(
        lambda node: with_flags(node, stuck) if is_estimate(node) else node,
        (energy, derived, estimates["user"]),
        is_leaf=is_estimate,
    )
    walked = Walked(
        Run(energy, derived, variance.value, observed, summary.acceptance, end, step_size, samples), rounding
    )
    return take(walked, 0) if streams.words.ndim == 1 else walked


def _inspect(model: Model, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rounding of a local energy, and whether the walkers went anywhere."""
    before, after, eps = survey(start), survey(end), float(jnp.finfo(end.dtype).eps)
    return kinetic_rounding(model, after), (jnp.abs(after - before) > 32 * eps * jnp.abs(before)).any()


def kinetic_rounding(model: Model, walkers: jax.Array) -> jax.Array:
    """One unit in the last place of the terms that cancel in the local energy of typical walkers."""
    kinetic = each_walker(lambda x: jnp.sum(model.inverse_mass(x) * jax.grad(model.log_amplitude)(x) ** 2))(walkers)
    return float(jnp.finfo(walkers.dtype).eps) * quantile(kinetic, 0.5)


def is_rounding(spread: jax.Array, rounding: jax.Array) -> jax.Array:
    """Whether local energies with this standard deviation are those of an exact trial function."""
    return spread <= _ROUNDING_ULPS * rounding


def excuse_rounding(energy: Estimate, spread: jax.Array, rounding: jax.Array) -> Estimate:
    """An energy whose error is no finer than its rounding, and that has no flags which only rounding raised."""
    energy = _excuse(energy, is_rounding(spread, rounding))
    return dataclasses.replace(energy, error=jnp.maximum(energy.error, rounding))


def _excuse(estimate: Estimate, is_exact: jax.Array) -> Estimate:
    """Where only rounding varies, its statistics mean nothing: the error becomes the spread of single samples."""
    excused = is_exact & (estimate.flag_bits & _SAMPLING_FLAGS != 0)
    return dataclasses.replace(
        estimate,
        error=jnp.where(excused, estimate.error * jnp.sqrt(estimate.ess), estimate.error),
        flag_bits=jnp.where(excused, estimate.flag_bits & ~_SAMPLING_FLAGS, estimate.flag_bits),
    )

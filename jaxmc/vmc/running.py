"""The energy together with its gradient and all else that the walkers saw."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp

from jaxmc._core.once import call_once
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tables import if_few
from jaxmc._core.tree import PyTree, constant, namespace
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.chains.samples import observe_samples
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import Estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.advice import ADVICE
from jaxmc.vmc.arguments import read_problem, read_sets
from jaxmc.vmc.conclusion import Walked
from jaxmc.vmc.gradients import EnergyGradient, params_only
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.problem import LogPsi, Problem
from jaxmc.vmc.result import Ledger, Run
from jaxmc.vmc.settings import Settings, WalkOptions, read_settings
from jaxmc.vmc.walk import Observe, doubt_trial, walk_centred
from jaxmc.vmc.walkers import Ensembles, read_walkers

# A gradient's terms are products, and so skewed that their error bar needs more samples than the energy's.
_FEWEST_FOR_GRADIENT = 1000


def run(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    n_steps: int = 200,
    n_warmup: Warmup = 200,
    observe: Observe | None = None,
    thin: int | None = None,
    **options: Unpack[WalkOptions],
) -> Run:
    """The energy and its gradient in `params`, each with an error bar, and the walkers to continue from.

    Args:
        observe: Maps one configuration to further quantities to average over |psi|^2.
        thin: Keep the position at every `thin`-th measurement.

    The other arguments are those of `energy`.

    >>> well = mc.vmc.system("linear-well")
    >>> run = mc.vmc.run(jax.random.key(0), well.hamiltonian, well.log_psi, {"k": 1.0}, jnp.ones(1024))
    >>> round(float(run.energy.value), 1), round(float(run.gradient["k"].value), 1)
    (2.5, 0.5)
    """
    walkers = read_walkers(positions)
    settings = read_settings(options, walkers, n_steps, n_warmup)
    problem = read_problem(hamiltonian, log_psi, params, walkers.configuration, settings.kinetic)
    return measure(open_stream(key), problem, walkers, settings, observe, thin)


def scan(
    key: jax.Array,
    hamiltonian: Hamiltonian,
    log_psi: LogPsi,
    params: PyTree,
    positions: Any,
    *,
    n_steps: int = 200,
    n_warmup: Warmup = 200,
    observe: Observe | None = None,
    thin: int | None = None,
    **options: Unpack[WalkOptions],
) -> Run:
    """An independent `run` for each set of parameters along the leading axis of `params`, as one job.

    Unlike `jax.vmap` of `run`, it uses every core and has progress and checkpoints. A set's random numbers depend
    on its values, so that adding a set changes no other. All sets start from `positions`, or each from its own
    walkers if that is the `state` of an earlier scan.

    >>> well = mc.vmc.system("linear-well")
    >>> ks = {"k": jnp.array([0.5, 1.0])}
    >>> mc.vmc.scan(jax.random.key(0), well.hamiltonian, well.log_psi, ks, jnp.ones(1024)).energy.value.shape
    (2,)
    """
    params = read_sets("params", log_psi, params)
    n_sets = len(jax.tree.leaves(params)[0])
    walkers = read_walkers(positions, n_sets)
    settings = read_settings(options, walkers, n_steps, n_warmup)
    problem = read_problem(hamiltonian, log_psi, params, walkers.configuration, settings.kinetic, skip_axes=1)
    return measure(point_streams(open_stream(key), params), problem, walkers, settings, observe, thin)


def measure(
    streams: Stream,
    problem: Problem,
    walkers: Ensembles,
    settings: Settings,
    observe: Observe | None = None,
    thin: int | None = None,
    *,
    gradient_after: Callable[[Walked], list[Estimate]] | None = None,
) -> Run:
    """A run with the unclipped gradient in the structure of the parameters. It warns of flags.

    The walkers add the gradient up as they go, unless `gradient_after` finds it once they have stopped.
    """
    structure: Any = jax.tree.structure(problem.params)
    adds_up = structure.num_leaves and gradient_after is None
    terms = EnergyGradient(jnp.inf, params_only(problem)) if adds_up else None
    walked = walk_centred(streams, problem, walkers, settings, terms, observe=observe, thin=thin)
    if gradient_after is not None:
        walked = walked._replace(derived=with_flags(gradient_after(walked), walked.energy.flag_bits))
    walked = doubt_trial(problem, walked)
    gradient = structure.unflatten(call_once(_doubt_few_samples, walked.derived or [], walked.energy, walked.is_exact))
    warn_if_flagged({"energy": walked.energy, "gradient": gradient, "estimates": walked.observed}, advice=ADVICE)

    def at_each_point(steps: Any) -> Any:
        return namespace(steps).full(walked.acceptance.shape, steps)

    has_observables = walked.observed is not None
    n_warmup = at_each_point(walked.n_warmup)
    n_steps = at_each_point(walked.n_steps)
    params = if_few(constant(problem.params), walked.acceptance.shape)
    at_samples = None if walked.samples is None else _observe_samples(problem, observe, walkers, walked)
    ledger = Ledger(walked.influences, walked.steps.scales, n_warmup, n_steps, has_observables, params, at_samples)
    return Run(
        energy=walked.energy,
        gradient=gradient,
        variance=walked.variance,
        estimates=walked.observed if has_observables else {"energy": walked.energy},
        acceptance=walked.acceptance,
        positions=walked.positions,
        step_size=walked.steps.size,
        samples=walked.samples,
        _ledger=ledger,
    )


def _observe_samples(problem: Problem, observe: Observe | None, walkers: Ensembles, walked: Walked) -> PyTree:
    x = walkers.configuration
    observables = stage(lambda x: None if observe is None else jax.tree.map(jnp.asarray, observe(x)), x)
    return observe_samples(
        jax.tree_util.Partial(_at_sample, problem.at(None), observables),
        problem.params,
        walked.samples,
        is_single=walked.acceptance.ndim == 0,
        n_operations=problem.count_operations(1 + 2 * x.size) + observables.operations,
    )


def _at_sample(problem: Problem, observables: Staged, params: PyTree, x: jax.Array) -> PyTree:
    return problem.at(params).local(x).energy, observables(x)


def _doubt_few_samples(slopes: list[Estimate], energy: Estimate, is_exact: jax.Array) -> list[Estimate]:
    return with_flags(slopes, flag_if((energy.ess < _FEWEST_FOR_GRADIENT) & ~is_exact, Flag.FEW_SAMPLES))

"""Runs many chains of any kernel."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._staging import stage
from jaxmc._tree import PyTree, shapes_of, struct, take
from jaxmc.engine.chains import Warmup, point_streams, run_chains
from jaxmc.engine.options import ChainOptions, Options, read_options
from jaxmc.engine.record import Summary
from jaxmc.mcmc.classic import Carrying, carry_generators
from jaxmc.mcmc.job import KernelJob, position_of, stage_kernel
from jaxmc.mcmc.kernel import Kernel
from jaxmc.rng.congruential import Lcg
from jaxmc.rng.stream import open_stream
from jaxmc.stats.estimate import Estimate, is_estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.tally import is_tally


@struct
class Run:
    """The result of `run`.

    Attributes:
        estimates: An `Estimate` in place of each array that `observe` returns.
        acceptance: The fraction of proposals accepted after warm-up; NaN if the kernel does not say.
        state: Every chain's last state. Pass it as `positions`, with a new key, to continue.
        samples: With `thin`, the kept positions, of shape (chains, kept, ...).
        n_warmup: The warm-up steps taken.
        n_steps: The measured steps taken.

    >>> kernel = mc.mcmc.random_walk(lambda x: -(x**2) / 2)
    >>> run = mc.mcmc.run(jax.random.key(0), kernel, jnp.zeros(256), n_steps=400, n_warmup=200)
    >>> variance = run.derive(lambda mean, variance: variance)
    >>> round(float(variance.value), 1), round(float(run.acceptance), 1)
    (1.0, 0.5)
    """

    estimates: PyTree
    acceptance: jax.Array
    state: Any = dataclasses.field(repr=False)
    samples: PyTree = dataclasses.field(repr=False)
    n_warmup: Any
    n_steps: Any
    _summary: Summary = dataclasses.field(repr=False)

    def derive(self, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
        """Estimates of ``function(means, variances)`` of the observables, with jackknife errors."""
        values = jax.tree.map(lambda estimate: estimate.value, self.estimates, is_leaf=is_estimate)
        derived = _derive(self._summary, stage(function, shapes_of(values), shapes_of(values)))
        warn_if_flagged(derived)
        return derived

    def to_arviz(self) -> Any:
        """The kept samples as the posterior of an ArviZ object; an array of positions is named "x"."""
        if self.samples is None:
            raise ValueError("this run kept no samples; pass thin=1, or more, to mcmc.run")
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ; run `pip install arviz`") from None
        posterior = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(self.samples)
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})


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
    >>> run = mc.mcmc.run(jax.random.key(0), kernel, jnp.zeros(256), n_steps=400, observe=lambda x: {"x2": x**2})
    >>> round(float(run.estimates["x2"].value), 1)
    1.0
    """
    result = run_quietly(
        key,
        kernel,
        positions,
        n_steps=n_steps,
        n_warmup=n_warmup,
        observe=observe,
        measure_every=measure_every,
        thin=thin,
        options=read_options(options),
    )
    warn_if_flagged(result.estimates)
    return result


def run_quietly(
    key: jax.Array | Lcg,
    kernel: Kernel,
    positions: PyTree,
    *,
    n_steps: int,
    n_warmup: Warmup,
    observe: Callable[[PyTree], PyTree] | None,
    measure_every: int,
    thin: int | None,
    options: Options,
    label: str = "mcmc",
    watched: tuple[str, ...] | None = None,
) -> Run:
    """`run` without its warnings. Only the `watched` observables hold up an automatic warm-up or a tolerance."""
    if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
        raise TypeError(f"kernel is {kernel!r}; pass one with init and step, such as mcmc.random_walk(log_density)")
    start = read_positions(positions)
    kernel, start, step_size = _continue_from(kernel, start)
    if isinstance(key, Lcg):
        kernel, start = carry_generators(key, kernel, start, n_warmup, n_steps)
        key = jax.random.key(0)  # The driver needs a stream, which this kernel never reads.

    def observe_state(point: None, state: Any) -> PyTree:
        return position_of(state) if observe is None else observe(position_of(state))

    staged = stage_kernel(lambda point: kernel, observe_state, None, shapes_of(start, skip_axes=1))
    job = KernelJob(*staged, label, watched)
    own_step_size = _own_step_size(job, start)
    chains = run_chains(
        job,
        point_streams(open_stream(key)),
        None,
        take(start, None),
        n_chains=len(jax.tree.leaves(start)[0]),
        n_steps=n_steps,
        n_warmup=n_warmup,
        options=options,
        measure_every=measure_every,
        thin=thin,
        step_size=next(size for size in (step_size, own_step_size, 1.0) if size is not None),
        target_acceptance=getattr(kernel, "target_acceptance", None),
    )
    summary, estimates, acceptance, state, samples = _unpack(job, chains[:4], start)
    state = state.unwrap() if isinstance(state, Carrying) else state
    return Run(estimates, acceptance, state, samples, chains.n_warmup, chains.n_steps, summary)


def read_positions(positions: PyTree) -> PyTree:
    """Arrays that share a leading chain axis. A list of numbers is one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(node))

    arrays = jax.tree.map(jnp.asarray, positions, is_leaf=is_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
    if not shapes or len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"positions has shape {', '.join(map(str, shapes)) or None}; give every array the same leading axis "
            "of at least one chain"
        )
    return arrays


def _continue_from(kernel: Kernel, start: PyTree) -> tuple[Kernel, PyTree, Any]:
    """If `start` holds states and not positions, a kernel and a start that carry on from them, and their step size."""
    if not hasattr(start, "position"):
        return kernel, start, None
    try:
        fresh = jax.eval_shape(kernel.init, shapes_of(start.position, skip_axes=1))
    except (TypeError, AttributeError):
        return kernel, start, None  # A position that merely has a field of that name.
    if type(fresh) is not type(start):
        return kernel, start, None
    sizes = getattr(start, "step_size", None)
    if hasattr(start, "log_density"):
        # The density is computed afresh, as the kernel may be for other parameters.
        return kernel, start.position, None if sizes is None or fresh.step_size is None else sizes[0]
    return Kernel(lambda state: state, kernel.step, getattr(kernel, "target_acceptance", None)), start, None


@jax.jit
def _own_step_size(job: KernelJob, start: PyTree) -> jax.Array | None:
    return job.start(None, take(start, 0))[1]


@jax.jit
def _unpack(job: KernelJob, chains: tuple[Any, ...], start: PyTree) -> tuple[Any, ...]:
    summary, (state, samples, step_size) = chains[0], take(chains[1:], 0)
    estimates = jax.tree.map(_doubt_constant_indicator, job.observables.output, summary.estimates)
    stuck = flag_if(_is_frozen(summary, position_of(start), position_of(state)), Flag.STUCK)
    summary = dataclasses.replace(summary, estimates=with_flags(estimates, stuck))
    if job.start.output[1] is not None:
        state = state._replace(step_size=jnp.full(len(jax.tree.leaves(start)[0]), step_size))
    return summary, take(summary.estimates, 0), summary.acceptance[0], state, samples


def _doubt_constant_indicator(observed: jax.ShapeDtypeStruct, estimate: Estimate) -> Estimate:
    """An event that never happened, or always did, has a probability that is small but not known to be 0."""
    if observed.dtype != bool:
        return estimate
    constant = (estimate.value == 0) | (estimate.value == 1)
    doubted = dataclasses.replace(estimate, error=jnp.where(constant, 1 / estimate.ess, estimate.error))
    return with_flags(doubted, flag_if(constant, Flag.FEW_SAMPLES))


def _is_frozen(summary: Summary, first: PyTree, last: PyTree) -> jax.Array | bool:
    """A step below the resolution of the dtype is always accepted, and goes nowhere."""
    before, after = jax.tree.leaves(first), jax.tree.leaves(last)
    if shapes_of(before) != shapes_of(after):
        return False
    unmoved = [(x == y).all() for x, y in zip(before, after, strict=True)]
    constant = [(tally.second.high == 0).all() for tally in jax.tree.leaves(summary.tallies, is_leaf=is_tally)]
    return jnp.array(unmoved + constant).all()


@jax.jit
def _derive(summary: Summary, function: Callable[[PyTree, PyTree], PyTree]) -> PyTree:
    return take(summary.derive(lambda point, means, variances: function(means, variances)), 0)

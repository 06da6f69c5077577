"""Runs many paths of any process on the driver, and turns them into estimates along time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.jaxprs.kinds import Kind, find_kinds
from jaxmc._core.memory import require_memory
from jaxmc._core.points import Points, Tabular
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, count_bytes, default_float, flatten, is_traced, namespace, struct, take
from jaxmc.engine.draws.driver import run_draws
from jaxmc.engine.draws.job import Draws, Layout, Method
from jaxmc.engine.runtime.options import Options, RunOptions, read_options
from jaxmc.processes.batches import (
    Dealing,
    Ensemble,
    add_batch,
    add_batches,
    are_in_order,
    guess_cost,
    narrow,
    shapes_of_totals,
)
from jaxmc.processes.estimates import doubt_counts, doubt_precision, estimate_over_paths
from jaxmc.processes.precision import allow_for_rounding, rounded
from jaxmc.processes.process import Process
from jaxmc.processes.totals import Packed, PathTotals, fingerprint
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import Estimate, is_estimate, warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.pooling import Statistics, pool

_ADVICE = {
    Flag.HEAVY_TAIL: "a few paths carry the variance, as with a rare event or a heavy tail; raise n_paths",
    Flag.FEW_SAMPLES: "there are too few paths for an error bar, or an event came in none or all; raise n_paths",
    Flag.LOW_PRECISION: "the floats cannot resolve the differences between paths or times, or cannot hold a variance; "
    "subtract large offsets, choose units in which the numbers are near 1, or switch on jax_enable_x64",
}
_NO_FLAG = Flag(0)
_SYSTEMATIC = np.uint32(Flag.LOW_PRECISION | Flag.STEP_BIAS)


@struct
class Paths(Tabular):
    """What an ensemble of paths did. Estimates have an axis of times first, unless one bare time was given.

    Attributes:
        times: The requested times.
        mean: An `Estimate` of the mean over paths, in place of each observed array.
        variance: The same for the variance over paths.
        samples: With `n_kept`, the states of the first paths, of shape (kept, times, ...).

    >>> paths = mc.processes.random_walk(jax.random.key(0), 100, n_paths=10_000)
    >>> paths.mean.value.shape, round(float(paths.variance.value / paths.times))
    ((), 1)
    """

    times: jax.Array
    mean: PyTree
    variance: PyTree
    samples: PyTree

    def _points(self) -> Points:
        return Points(np.shape(self.times), {"time": self.times, "mean": self.mean, "variance": self.variance})


@dataclasses.dataclass(frozen=True)
class _Observed:
    """The pytree that is observed of one path: its structure, and each leaf's shape and kind."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    kinds: tuple[Kind, ...]
    is_state: bool

    @staticmethod
    def of(observe: Staged | None, visible: PyTree) -> "_Observed":
        leaves, structure = flatten(visible if observe is None else observe.output)
        if observe is not None:
            return _Observed(structure, tuple(leaves), find_kinds(observe), is_state=False)
        # Only the process knows whether a state that stays at 0 does so by construction.
        kinds: list[Kind] = ["indicator" if leaf.dtype == bool else "analytic" for leaf in leaves]
        return _Observed(structure, tuple(leaves), tuple(kinds), is_state=True)


def run_paths(
    key: jax.Array,
    process: Process,
    times: Any,
    *,
    label: str,
    n_paths: int,
    n_kept: int = 0,
    observe: Callable[[PyTree], PyTree] | None = None,
    options: Mapping[str, Any],
) -> Paths:
    """Simulate `n_paths` paths to each of the checked `times`. The caller warns of flags."""
    checked = read_options(options, RunOptions)
    return run_ensemble(make_ensemble(key, process, times, n_paths, n_kept, observe, checked), label, checked)


def make_ensemble(
    key: jax.Array,
    process: Process,
    times: Any,
    n_paths: int,
    n_kept: int,
    observe: Callable[[PyTree], PyTree] | None,
    options: Options,
) -> Ensemble:
    n_paths = checks.count("n_paths", n_paths, maximum=2**31)
    n_kept = checks.count("n_kept", n_kept, minimum=0, maximum=n_paths)
    stream = open_stream(key)
    visible = jax.tree.map(_as_seen, first_state.eval_shape(process, stream))
    require_memory("n_kept", n_kept, 4 * n_kept * times.size * count_bytes(visible), options.devices)
    dealing = Dealing.choose(n_paths, n_kept, count_bytes(visible))
    return Ensemble(stream, process, _stage_observer(observe, visible), times, np.uint32(n_paths), dealing)


def make_draws(ensemble: Ensemble, label: str, options: Options, **settings: Any) -> Draws:
    """`settings` are what a checkpoint must share with this run, apart from its sizes."""
    process = ensemble.process
    n_times = ensemble.times.size
    dealing = ensemble.dealing
    n_paths = int(ensemble.n_paths)
    shapes = shapes_of_totals(ensemble)
    require_memory("times", f"{n_times:,} long", 3 * count_bytes(shapes), options.devices)
    return Draws(
        label=label,
        method=Method(add_batch, add_batches, steps_in_batch=process.fixed_steps and n_times * process.fixed_steps),
        task=ensemble,
        totals=jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes),
        n_steps=dealing.count_batches(n_paths),
        cost=guess_cost(ensemble, first_state.eval_shape(process, ensemble.stream), dealing.width),
        narrow=narrow,
        settings=lambda: {"n_paths": n_paths, "n_kept": dealing.n_kept, "n_times": n_times, **settings},
        fingerprint=fingerprint,
        layout=Layout(to_file=Packed.unpack, from_file=PathTotals.pack),
    )


def run_ensemble(ensemble: Ensemble, label: str, options: Options, **settings: Any) -> Paths:
    """The arguments are those of `make_draws`."""
    process = ensemble.process
    times = ensemble.times
    dealing = ensemble.dealing
    totals, _ = run_draws(make_draws(ensemble, label, options, **settings), options)
    observed = _Observed.of(ensemble.observe, first_state.eval_shape(process, ensemble.stream))
    if is_traced(totals):
        return _finish_traced(observed, dealing.n_kept, process, times, totals)
    # NumPy does this in less time than JAX would take to compile it.
    with np.errstate(all="ignore"):
        paths = _finish(observed, dealing.n_kept, process, np.asarray(times), jax.device_get(totals))
    return jax.device_put(paths)


def warn(estimates: PyTree, name: str = "mean", advice: Mapping[Flag, str] | None = None) -> None:
    warn_if_flagged(estimates, name, {**_ADVICE, **(advice or {})})


def warn_of_paths(paths: Paths, advice: Mapping[Flag, str] | None = None, unsaid: Flag = _NO_FLAG) -> None:
    """Warn of the flags of the means, and of variances that are wrong for a reason that the means do not share."""
    if is_traced(paths):
        return
    means, variances = jax.device_get((paths.mean, paths.variance))

    def own_doubts(mean: Estimate, variance: Estimate) -> Estimate:
        told = np.bitwise_or.reduce(mean.flag_bits, axis=None)
        return dataclasses.replace(variance, flag_bits=variance.flag_bits & _SYSTEMATIC & ~told)

    def said(mean: Estimate) -> Estimate:
        return dataclasses.replace(mean, flag_bits=mean.flag_bits & ~np.uint32(unsaid))

    warn(jax.tree.map(said, means, is_leaf=is_estimate), "mean", advice)
    warn(jax.tree.map(own_doubts, means, variances, is_leaf=is_estimate), "variance", advice)


@jax.jit
def first_state(process: Process, stream: Stream) -> PyTree:
    """What is read of one path at time 0."""
    state = process.start(stream, jnp.zeros(1, np.uint32))
    return take(rounded(process.read(state)), (..., 0))


def _as_seen(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, default_float() if jnp.issubdtype(leaf.dtype, jnp.integer) else leaf.dtype)


def _stage_observer(observe: Callable[[PyTree], PyTree] | None, visible: PyTree) -> Staged | None:
    if observe is None:
        return None
    checks.function("observe", observe, "lambda x: x**2")
    staged = stage(observe, visible)
    leaves = jax.tree.leaves(staged.output)
    if not leaves or any(leaf.dtype.kind == "c" for leaf in leaves):
        raise ValueError(f"observe returns {staged.output}; return a real array, or a pytree of them")
    return staged


def _finish(observed: _Observed, n_kept: int, process: Process, times: Any, packed: Packed) -> Paths:
    totals = packed.unpack()
    xp = namespace(totals)
    found = pool(totals.sums)
    n_shares, n_times, n_numbers, n_pools = totals.peaks.shape
    peaks = xp.moveaxis(totals.peaks, 0, -2).reshape(n_times, n_numbers, n_shares * n_pools)
    flag_bits = xp.bitwise_or.reduce(totals.flag_bits, axis=0) | flag_if(~are_in_order(times), Flag.NON_FINITE)
    ends = np.cumsum([leaf.size for leaf in observed.leaves]).tolist()
    has_run = (times.reshape(-1) > 0) & (flag_bits == 0)
    noisy = _find_noisy(observed, process, times, found)
    origins = process.origins() if observed.is_state else None

    def estimate_leaf(index: int) -> Any:
        leaf = observed.leaves[index]
        numbers = slice(ends[index] - leaf.size, ends[index])
        can_vary = process.can_vary(times.reshape(-1), index)
        own = take(found, (..., numbers))
        both = estimate_over_paths(own, peaks[:, numbers], observed.kinds[index], can_vary, flag_bits)
        must_vary = has_run[:, None] & xp.reshape(noisy[index], (1, -1))
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            both = doubt_precision(both, own, leaf.dtype, must_vary, is_state=observed.is_state)
        else:
            both = doubt_counts(both, own, must_vary)
        if origins is not None:
            both = both._replace(mean=allow_for_rounding(both.mean, origins[index]))
        return jax.tree.map(lambda field: field.reshape(times.shape + leaf.shape), both)

    def first_paths(kept: jax.Array) -> jax.Array:
        by_number = xp.moveaxis(kept, (1, -1), (0, 1))  # (batch, column, share, time, ...)
        return by_number.reshape(-1, *times.shape, *by_number.shape[4:])[:n_kept]

    estimates = [estimate_leaf(index) for index in range(len(observed.leaves))]
    return Paths(
        times=times,
        mean=observed.structure.unflatten([each.mean for each in estimates]),
        variance=observed.structure.unflatten([each.variance for each in estimates]),
        samples=jax.tree.map(first_paths, totals.kept),
    )


def _find_noisy(observed: _Observed, process: Process, times: Any, found: Statistics) -> list[Any]:
    """For each leaf, the numbers that must vary. The process is asked only if that can matter, as it may compile."""
    can_matter = is_traced(found) or (found.deviation[times.reshape(-1) > 0] == 0).any()
    noisy = process.is_noisy() if observed.is_state and can_matter else None
    if noisy is None:
        return [False for _ in observed.leaves]
    return [namespace(found).asarray(leaf) for leaf in jax.tree.leaves(noisy)]


_finish_traced = jax.jit(_finish, static_argnames=("observed", "n_kept"))

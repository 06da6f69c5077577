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
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import PyTree, count_bytes, flatten, is_traced, namespace, struct, take
from jaxmc.engine.draws.driver import run_draws
from jaxmc.engine.runtime.options import RunOptions, read_options
from jaxmc.processes.batches import (
    Dealing,
    Ensemble,
    PathTotals,
    add_batch,
    are_in_order,
    as_numbers,
    fingerprint,
    shapes_of_totals,
)
from jaxmc.processes.estimates import estimate_over_paths
from jaxmc.processes.process import Process
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import warn_if_flagged
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.stats.pooling import pool

_ADVICE = {
    Flag.HEAVY_TAIL: "a few paths carry the variance, as with a rare event or a heavy tail; raise n_paths",
    Flag.FEW_SAMPLES: "there are too few paths for an error bar, or an event came in none or all; raise n_paths",
}


@struct
class Paths:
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


@dataclasses.dataclass(frozen=True)
class _Observed:
    """The pytree that is observed of one path: its structure, and each leaf's shape and kind."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    kinds: tuple[Kind, ...]

    @staticmethod
    def of(observe: Staged | None, visible: PyTree) -> "_Observed":
        leaves, structure = flatten(visible if observe is None else observe.output)
        if observe is not None:
            return _Observed(structure, tuple(leaves), find_kinds(observe))
        # A state that stays at 0, such as a species that nothing makes, usually does so by construction.
        kinds: list[Kind] = ["indicator" if leaf.dtype == bool else "analytic" for leaf in leaves]
        return _Observed(structure, tuple(leaves), tuple(kinds))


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
    n_paths = checks.count("n_paths", n_paths, maximum=2**31)
    n_kept = checks.count("n_kept", n_kept, minimum=0, maximum=n_paths)
    stream = open_stream(key)
    visible = _first_state.eval_shape(process, stream)
    require_memory("n_kept", n_kept, 4 * n_kept * times.size * count_bytes(visible), checked.devices)

    dealing = Dealing.choose(n_paths, n_kept, count_bytes(visible))
    ensemble = Ensemble(stream, process, _stage_observer(observe, visible), times, np.uint32(n_paths), dealing)
    shapes = shapes_of_totals(ensemble)
    require_memory("times", f"{times.size:,} long", 3 * count_bytes(shapes), checked.devices)
    totals, _ = run_draws(
        add_batch,
        ensemble,
        jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes),
        n_steps=dealing.count_batches(n_paths),
        options=checked,
        label=label,
        step_nanoseconds=dealing.width * times.size * (process.leg_nanoseconds(times) + 10),
        settings=lambda: {"n_paths": n_paths, "n_kept": n_kept, "n_times": times.size},
        fingerprint=fingerprint,
    )

    observed = _Observed.of(ensemble.observe, visible)
    if is_traced(totals):
        return _finish_traced(observed, n_kept, process, times, totals)
    # NumPy does this in less time than JAX would take to compile it.
    with np.errstate(all="ignore"):
        return jax.device_put(_finish(observed, n_kept, process, np.asarray(times), jax.device_get(totals)))


def warn(estimates: PyTree, name: str = "mean", advice: Mapping[Flag, str] | None = None) -> None:
    warn_if_flagged(estimates, name, {**_ADVICE, **(advice or {})})


@jax.jit
def _first_state(process: Process, stream: Stream) -> PyTree:
    state = process.start(stream, jnp.zeros(1, np.uint32))
    return as_numbers(take(process.read(state), (..., 0)))


def _stage_observer(observe: Callable[[PyTree], PyTree] | None, visible: PyTree) -> Staged | None:
    if observe is None:
        return None
    checks.function("observe", observe, "lambda x: x**2")
    staged = stage(observe, visible)
    leaves = jax.tree.leaves(staged.output)
    if not leaves or any(leaf.dtype.kind == "c" for leaf in leaves):
        raise ValueError(f"observe returns {staged.output}; return a real array, or a pytree of them")
    return staged


def _finish(observed: _Observed, n_kept: int, process: Process, times: Any, totals: PathTotals) -> Paths:
    xp = namespace(totals)
    found = pool(totals.sums)
    n_shares, n_times, n_numbers, n_pools = totals.peaks.shape
    peaks = xp.moveaxis(totals.peaks, 0, -2).reshape(n_times, n_numbers, n_shares * n_pools)
    flag_bits = xp.bitwise_or.reduce(totals.flag_bits, axis=0) | flag_if(~are_in_order(times), Flag.NON_FINITE)
    ends = np.cumsum([leaf.size for leaf in observed.leaves]).tolist()

    def estimate_leaf(index: int) -> Any:
        leaf = observed.leaves[index]
        numbers = slice(ends[index] - leaf.size, ends[index])
        can_vary = process.can_vary(times.reshape(-1), index)
        own = take(found, (..., numbers))
        both = estimate_over_paths(own, peaks[:, numbers], observed.kinds[index], can_vary, flag_bits)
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


_finish_traced = jax.jit(_finish, static_argnames=("observed", "n_kept"))

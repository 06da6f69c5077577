"""Runs many paths of any process on the driver, and turns them into estimates along time."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.staging import Staged, stage
from jaxmc._core.tree import (
    PyTree,
    as_inexact,
    count_bytes,
    default_float,
    flatten,
    is_traced,
    namespace,
    static,
    struct,
    take,
)
from jaxmc.engine.draws.driver import run_draws
from jaxmc.engine.runtime.options import RunOptions, read_options
from jaxmc.processes.model import Leg, Model, over_paths, require_function
from jaxmc.processes.spread import Spread
from jaxmc.rng.stream import Stream, open_stream
from jaxmc.stats.estimate import Estimate, warn_if_flagged, with_flags
from jaxmc.stats.flags import Flag, flag_if

_WIDEST_BATCH = 2048
_BATCH_BYTES = 2**17
_MOST_STREAMS = 32
_VECTOR = 16
_ADVICE = {Flag.HEAVY_TAIL: "a few paths carry the variance, as with a rare event or a heavy tail; raise n_paths"}


@struct
class Paths:
    """What an ensemble of paths did. Estimates have an axis of times first, unless one bare time was given.

    Attributes:
        times: The requested times.
        mean: An `Estimate` of the mean over paths, in place of each observed array.
        variance: The same for the variance over paths.
        samples: With `n_kept`, the states of the first paths, of shape (kept, times, ...).

    >>> paths = mc.processes.random_walk(jax.random.key(0), [10, 100], n_paths=1000)
    >>> paths.mean.value.shape, [round(float(ratio)) for ratio in paths.variance.value / paths.times]
    ((2,), [1, 1])
    """

    times: jax.Array
    mean: PyTree
    variance: PyTree
    samples: PyTree


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Lane l of batch b of stream s runs path (b * width + l) * n_streams + s."""

    n_streams: int
    width: int
    n_kept: int

    @property
    def kept_lanes(self) -> int:
        return min(self.width, -(-self.n_kept // self.n_streams))

    @property
    def kept_batches(self) -> int:
        return -(-self.n_kept // (self.n_streams * self.width))


@struct
class _Task:
    stream: Stream
    model: Model
    observe: Staged | None
    times: jax.Array
    n_paths: Any
    layout: _Layout = static()


@struct
class _Totals:
    spread: Spread  # Of every observed number in one array, so that their count does not add to the compile time.
    flag_bits: jax.Array
    kept: PyTree


def run_paths(
    key: jax.Array,
    model: Model,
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
    visible = _first_state.eval_shape(model, stream)
    require_memory("n_kept", n_kept, 4 * n_kept * times.size * count_bytes(visible), checked.devices)
    layout, n_batches = _lay_out(n_paths, n_kept, count_bytes(visible))
    task = _Task(stream, model, _stage_observer(observe, visible), times, np.uint32(n_paths), layout)
    shapes = _empty_totals.eval_shape(task)
    require_memory("times", f"{times.size:,} long", 3 * count_bytes(shapes), checked.devices)
    totals, _ = run_draws(
        _advance,
        task,
        jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes),
        n_steps=n_batches,
        options=checked,
        label=label,
        step_nanoseconds=layout.width * times.size * (model.leg_nanoseconds(times) + 10),
        settings=lambda: {"n_paths": n_paths, "n_kept": n_kept, "n_times": times.size},
    )
    observed = flatten(visible if task.observe is None else task.observe.output)
    arguments = layout, tuple(observed[0]), observed[1], times, totals
    if is_traced(totals):
        return jax.jit(_finish, static_argnums=range(3))(*arguments)
    with np.errstate(all="ignore"):
        return jax.device_put(_finish(*arguments[:3], *jax.device_get(arguments[3:])))


def warn(estimates: PyTree, name: str = "mean", advice: Mapping[Flag, str] | None = None) -> None:
    warn_if_flagged(estimates, name, {**_ADVICE, **(advice or {})})


def _lay_out(n_paths: int, n_kept: int, state_bytes: int) -> tuple[_Layout, int]:
    """Cache-sized batches with little padding. The machine plays no part, so a checkpoint can move to another."""
    widest = max(4 * _VECTOR, min(_WIDEST_BATCH, _BATCH_BYTES // state_bytes))
    n_streams = min(n_paths, _MOST_STREAMS, 2 ** max(1, math.ceil(math.log2(n_paths / widest))))
    per_stream = -(-n_paths // n_streams)
    width = math.ceil(per_stream / math.ceil(per_stream / widest))
    width += -width % _VECTOR if width > _VECTOR else 0
    return _Layout(n_streams, width, n_kept), -(-per_stream // width)


@jax.jit
def _first_state(model: Model, stream: Stream) -> PyTree:
    return _as_numbers(take(model.read(model.start(stream, jnp.zeros(1, np.uint32))), (..., 0)))


def _as_numbers(visible: PyTree) -> PyTree:
    """Users' functions see counts as floats, whose squares do not wrap around."""
    return jax.tree.map(lambda x: x.astype(default_float()) if jnp.issubdtype(x.dtype, jnp.integer) else x, visible)


def _stage_observer(observe: Callable[[PyTree], PyTree] | None, visible: PyTree) -> Staged | None:
    if observe is None:
        return None
    require_function("observe", observe, "lambda x: x**2")
    staged = stage(observe, visible)
    leaves = jax.tree.leaves(staged.output)
    if not leaves or any(leaf.dtype.kind == "c" for leaf in leaves):
        raise ValueError(f"observe returns {staged.output}; return a real array, or a pytree of them")
    return staged


@jax.jit  # One trace then serves for the shapes of the totals and for the program.
def _simulate(task: _Task, stream_index: jax.Array, batch: jax.Array) -> _Totals:
    """The totals of one batch of whole paths."""
    layout, model = task.layout, task.model
    numbers = (batch * layout.width + jnp.arange(layout.width, dtype=np.uint32)) * layout.n_streams + stream_index
    paths = jnp.minimum(numbers, task.n_paths - 1)
    ends = jnp.where(_in_order(task.times), task.times, 0).reshape(-1)

    def run_leg(state: PyTree, leg: Leg) -> tuple[PyTree, _Totals]:
        state = model.advance(task.stream, paths, state, leg)
        visible = model.read(state)
        observed = visible if task.observe is None else over_paths(task.observe)(_as_numbers(visible))
        spread = Spread.of(_as_rows(observed), numbers < task.n_paths)
        kept = take(visible, (..., slice(layout.kept_lanes))) if layout.n_kept else None
        return state, _Totals(spread, lax.reduce_or(model.flags(state).ravel(), (0,)), kept)

    legs = jnp.arange(len(ends), dtype=np.uint32), jnp.pad(ends[:-1], (1, 0)), ends
    return lax.scan(jax.checkpoint(run_leg, prevent_cse=False), model.start(task.stream, paths), legs)[1]


def _as_rows(observed: PyTree) -> jax.Array:
    leaves = [as_inexact(leaf).reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(observed)]
    dtype = np.float64 if any(leaf.dtype == np.float64 for leaf in leaves) else np.float32
    return jnp.concatenate([leaf.astype(dtype) for leaf in leaves])


def _in_order(times: jax.Array) -> jax.Array:
    xp = namespace(times)
    return xp.isfinite(times).all() & (xp.diff(xp.pad(times.reshape(-1), (1, 0))) >= 0).all()


@jax.jit
def _empty_totals(task: _Task) -> _Totals:
    one = jax.tree.map(jnp.zeros_like, _simulate(task, np.uint32(0), np.uint32(0)))
    one = dataclasses.replace(one, kept=_repeat(one.kept, task.layout.kept_batches))
    return _repeat(one, task.layout.n_streams)


def _repeat(tree: PyTree, n: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n, *leaf.shape)), tree)


def _advance(task: _Task, stream_index: jax.Array, batch: jax.Array, totals: _Totals) -> _Totals:
    new = _simulate(task, stream_index, batch)
    kept = jax.tree.map(lambda rows, row: rows.at[batch].set(row, mode="drop"), totals.kept, new.kept)
    return _Totals(totals.spread.merge(new.spread), totals.flag_bits | new.flag_bits, kept)


def _finish(layout: _Layout, observed: tuple[Any, ...], structure: Any, times: Any, totals: _Totals) -> Paths:
    xp, spread = namespace(totals), totals.spread.pool()
    bits = xp.bitwise_or.reduce(totals.flag_bits, axis=0) | flag_if(~_in_order(times), Flag.NON_FINITE)

    def estimates(leaf: Any, start: int) -> list[Estimate]:
        own = take(spread, (slice(None), slice(start, start + leaf.size)))
        flagged = [_spoil(estimate, bits) for estimate in own.estimates(is_event=leaf.dtype == bool)]
        return jax.tree.map(lambda field: field.reshape(times.shape + leaf.shape), flagged)

    def first_paths(kept: jax.Array) -> jax.Array:
        by_number = xp.moveaxis(kept, (1, -1), (0, 1))  # (batch, lane, stream, time, ...)
        return by_number.reshape(-1, *times.shape, *by_number.shape[4:])[: layout.n_kept]

    starts = itertools.accumulate((leaf.size for leaf in observed), initial=0)
    mean, variance = map(structure.unflatten, zip(*map(estimates, observed, starts), strict=True))
    return Paths(times, mean, variance, jax.tree.map(first_paths, totals.kept))


def _spoil(estimate: Estimate, bits: jax.Array) -> Estimate:
    """Add the flags of each time. Where something was not finite, show no number."""
    estimate = with_flags(estimate, bits)
    broken = estimate.flag_bits & np.uint32(Flag.NON_FINITE) != 0
    value, error = (namespace(bits).where(broken, np.nan, field) for field in (estimate.value, estimate.error))
    return dataclasses.replace(estimate, value=value, error=error)

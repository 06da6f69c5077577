"""Simulates one batch of whole paths, and adds it to the totals of its share."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import STEPS_IN_CHUNK
from jaxmc._core.staging import Staged, staged_in
from jaxmc._core.tree import PyTree, count_bytes, default_float, namespace, static, struct, take
from jaxmc.engine.draws.abreast import merge_live
from jaxmc.engine.draws.job import BatchCost, Batches
from jaxmc.processes.legs import LONG_LEG, Leg
from jaxmc.processes.precision import as_rows, flag_rounding, rounded
from jaxmc.processes.process import OPERATIONS_PER_NANOSECOND, Process
from jaxmc.processes.totals import Packed, PathTotals
from jaxmc.rng.stream import Stream
from jaxmc.stats.centring import Centred
from jaxmc.stats.compensated import Sum
from jaxmc.stats.sums import PowerSums
from jaxmc.stats.tails import ENOUGH_POOLS

_WIDEST_BATCH = 2048
_BATCH_BYTES = 2**17
_MOST_SHARES = 32
_VECTOR = 16
_STEP_LAUNCHES = 3
_LOOK_LAUNCHES = 20
_LOOK_NANOSECONDS = 10
# Generous: as if nothing were fused, and every operation kept a result and its derivative.
_BYTES_PER_OPERATION = 32
_WORKING_COPIES = 16
_FLOATS_IN_STATE = 3
_NO_ROW = np.uint32(2**31 - 1)


@dataclasses.dataclass(frozen=True)
class Dealing:
    """Column c of batch b of share s runs path (b * width + c) * n_shares + s."""

    n_shares: int
    width: int
    n_kept: int

    @staticmethod
    def choose(n_paths: int, n_kept: int, state_bytes: int) -> "Dealing":
        """Cache-sized batches with little padding. The machine plays no part, so a checkpoint can move to another."""
        widest = max(4 * _VECTOR, min(_WIDEST_BATCH, _BATCH_BYTES // state_bytes))
        n_doublings = max(1, math.ceil(math.log2(n_paths / widest)))
        n_shares = min(n_paths, _MOST_SHARES, 2**n_doublings)
        per_share = math.ceil(n_paths / n_shares)
        width = math.ceil(per_share / math.ceil(per_share / widest))
        if width > _VECTOR:
            width += -width % _VECTOR
        return Dealing(n_shares, width, n_kept)

    def count_batches(self, n_paths: int) -> int:
        """Those of each share that hold the first `n_paths` paths."""
        return math.ceil(n_paths / (self.n_shares * self.width))

    @property
    def kept_columns(self) -> int:
        return min(self.width, math.ceil(self.n_kept / self.n_shares))

    @property
    def n_pools(self) -> int:
        """In each share."""
        return math.ceil(ENOUGH_POOLS / self.n_shares)


@struct
class Ensemble:
    """All that a batch needs."""

    stream: Stream
    process: Process
    observe: Staged | None
    times: jax.Array
    n_paths: Any
    dealing: Dealing = static()


def add_batch(ensemble: Ensemble, share: jax.Array, batch: jax.Array, totals: Packed) -> Packed:
    return totals.add(batch, _simulate(ensemble, share, batch))


def add_batches(ensemble: Ensemble, share: jax.Array, batches: Batches, totals: Packed) -> Packed:
    each = jax.vmap(lambda batch: _simulate(ensemble, share, batch))(batches.numbers)
    merged = merge_live(Packed.merge, dataclasses.replace(each, kept=None), batches.are_live)
    rows = jnp.where(batches.are_live, batches.numbers, _NO_ROW)
    return totals.add(rows, dataclasses.replace(merged, kept=each.kept))


def narrow(task: Any, most_paths: int) -> Any:
    """For an ensemble, or for its twins."""
    return dataclasses.replace(task, process=dataclasses.replace(task.process, most_paths=most_paths))


def guess_cost(ensemble: Ensemble, visible: PyTree, width: int) -> BatchCost:
    """That of `width` paths, given what is `visible` of one."""
    process = ensemble.process
    n_times = ensemble.times.size
    n_steps = process.guess_steps(ensemble.times)
    look_operations = 0 if ensemble.observe is None else ensemble.observe.operations
    look_nanoseconds = _LOOK_NANOSECONDS + look_operations / OPERATIONS_PER_NANOSECOND
    step_launches = _STEP_LAUNCHES + sum(function.launches for function in staged_in(process))
    look_launches = _LOOK_LAUNCHES + sum(function.launches for function in staged_in(ensemble.observe))
    state_bytes = _FLOATS_IN_STATE * count_bytes(visible)
    n_copies = _WORKING_COPIES + min(n_times, 2 * LONG_LEG)  # A walk holds its state at so many times.
    # A derivative stores the state at every time, at every round of one leg, and at every step of one round.
    n_stored = n_times + n_steps / n_times / STEPS_IN_CHUNK + STEPS_IN_CHUNK
    return BatchCost(
        n_rows=1,
        n_columns=width,
        nanoseconds=width * (n_steps * process.step_nanoseconds + n_times * look_nanoseconds),
        n_launches=n_steps * step_launches + n_times * look_launches,
        n_bytes=width * (n_copies * state_bytes + _BYTES_PER_OPERATION * (process.operations + look_operations)),
        backward_bytes=width * n_stored * state_bytes,
        n_steps=n_steps,
    )


def shapes_of_totals(ensemble: Ensemble) -> Packed:
    """With a first axis of shares."""

    def stack(shapes: PyTree, n: int) -> PyTree:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((n, *leaf.shape), leaf.dtype), shapes)

    dealing = ensemble.dealing
    one = _simulate.eval_shape(ensemble, np.uint32(0), np.uint32(0))
    kept = stack(one.kept, dealing.count_batches(dealing.n_kept))
    return stack(dataclasses.replace(one, kept=kept), dealing.n_shares)


def as_numbers(visible: PyTree) -> PyTree:
    """Users' functions see counts as floats, whose squares do not wrap around."""
    arrays = rounded(visible)
    return jax.tree.map(lambda x: x.astype(default_float()) if jnp.issubdtype(x.dtype, jnp.integer) else x, arrays)


def observe_rows(process: Process, observe: Staged | None, visible: PyTree) -> Sum:
    """A row for each observed number, and a column for each path."""
    return as_rows(visible if observe is None else process.over_paths(observe)(as_numbers(visible)))


def legs_to(times: jax.Array) -> Leg:
    """All the legs, stacked. Times that are out of order lead nowhere."""
    ends = jnp.where(are_in_order(times), times, 0).reshape(-1)
    return Leg(jnp.arange(len(ends), dtype=np.uint32), jnp.pad(ends[:-1], (1, 0)), ends)


def are_in_order(times: Any) -> Any:
    xp = namespace(times)
    gaps = xp.diff(xp.pad(times.reshape(-1), (1, 0)))
    return xp.isfinite(times).all() & (gaps >= 0).all()


@jax.jit  # One trace then serves for the shapes of the totals and for the program.
def _simulate(ensemble: Ensemble, share: jax.Array, batch: jax.Array) -> Packed:
    dealing = ensemble.dealing
    process = ensemble.process
    columns = jnp.arange(dealing.width, dtype=np.uint32)
    numbers = (batch * dealing.width + columns) * dealing.n_shares + share
    paths = jnp.minimum(numbers, ensemble.n_paths - 1)
    n_left = ensemble.n_paths - jnp.minimum(numbers[0], ensemble.n_paths)
    n_live = jnp.minimum((n_left + dealing.n_shares - 1) // dealing.n_shares, dealing.width)

    def look(state: PyTree) -> Packed:
        visible = process.read(state)
        centred = Centred.of(observe_rows(process, ensemble.observe, visible), n_live, dealing.n_pools)
        flag_bits = process.flags(state).ravel()
        if ensemble.observe is not None:
            flag_bits = jnp.concatenate([flag_bits, flag_rounding(visible, ensemble.n_paths)])
        return PathTotals(
            sums=PowerSums.of(centred, fourth=True),
            peaks=centred.peaks,
            flag_bits=lax.reduce_or(flag_bits, (0,)),
            kept=take(rounded(visible), (..., slice(dealing.kept_columns))) if dealing.n_kept else None,
        ).pack()

    return process.follow(ensemble.stream, paths, legs_to(ensemble.times), look)

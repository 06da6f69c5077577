"""Simulates one batch of whole paths, and adds it to the totals of its share."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, default_float, namespace, static, struct, take
from jaxmc.processes.precision import as_rows, flag_rounding, rounded
from jaxmc.processes.process import Leg, Process, over_paths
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


def observe_rows(observe: Staged | None, visible: PyTree) -> Sum:
    """A row for each observed number, and a column for each path."""
    return as_rows(visible if observe is None else over_paths(observe)(as_numbers(visible)))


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

    def run_leg(state: PyTree, leg: Leg) -> tuple[PyTree, Packed]:
        state = process.advance(ensemble.stream, paths, state, leg)
        visible = process.read(state)
        centred = Centred.of(observe_rows(ensemble.observe, visible), n_live, dealing.n_pools)
        flag_bits = process.flags(state).ravel()
        if ensemble.observe is not None:
            flag_bits = jnp.concatenate([flag_bits, flag_rounding(visible, ensemble.n_paths)])
        return state, PathTotals(
            sums=PowerSums.of(centred, fourth=True),
            peaks=centred.peaks,
            flag_bits=lax.reduce_or(flag_bits, (0,)),
            kept=take(rounded(visible), (..., slice(dealing.kept_columns))) if dealing.n_kept else None,
        ).pack()

    legs = legs_to(ensemble.times)
    _, totals = lax.scan(jax.checkpoint(run_leg, prevent_cse=False), process.start(ensemble.stream, paths), legs)
    return totals

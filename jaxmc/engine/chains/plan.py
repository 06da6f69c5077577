"""Sizes a chain run before it starts: its groups, its blocks, its memory and the length of its rounds."""

import dataclasses
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.staging import staged_in
from jaxmc._core.tree import PyTree, count_bytes, shapes_of, take
from jaxmc.engine.chains import rounds
from jaxmc.engine.chains.layout import choose_block_units
from jaxmc.engine.chains.rounds import Shared
from jaxmc.engine.runtime.workers import Workers
from jaxmc.stats.tally import count_groups

Warmup = int | Literal["auto"]
_LONGEST_ROUND = 4096
_FIRST_AUTO_WARMUP = 128
_LEAST_WARMUP_CAP = 2**15
# The blocks, the pieces they are joined from, and the final state that is returned.
_COPIES = 3
_TALLY_BYTES = 512


@dataclasses.dataclass(frozen=True)
class Plan:
    """The lengths of a run, in steps unless they say otherwise.

    Attributes:
        n_warmup: The tuned warm-up.
        measure_every: The steps between measurements.
        n_measurements: Measurements to take, or their cap when there is a tolerance.
        warmup_cap: If not 0, trial runs extend the warm-up until the chains settle, up to this step.
        longest_round: A power of two, so that a float32 sum stays short and signals are seen in time.
    """

    n_warmup: int
    measure_every: int
    n_measurements: int
    warmup_cap: int
    longest_round: int


class Fit(NamedTuple):
    """A run with its layout chosen. `nanoseconds` is a guess at the cost of one step of one unit."""

    shared: Shared
    workers: Workers
    nanoseconds: float
    n_bytes: int


class _UnitShapes(NamedTuple):
    state: PyTree
    noise: PyTree
    observed: PyTree
    sample: PyTree


def fit(shared: Shared, start: PyTree, workers: Workers, block_size: int | None) -> Fit:
    """Choose the groups and the blocks, and refuse a run that is too large for the memory."""
    job = shared.job
    layout = shared.layout
    unit = _unit_shapes.eval_shape(shared, shapes_of(start, skip_axes=2))
    n_values = sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(unit.observed))
    if not n_values:
        raise ValueError(f"observe returned {unit.observed!r}; return an array or a dict of arrays")
    n_groups = count_groups(layout.n_chains, n_values)
    n_bytes = _require_memory(shared, unit, n_groups * n_values, workers)

    working_bytes = count_bytes((unit.state, unit.noise)) + 3 * count_bytes(unit.observed)
    if block_size:
        block_units = min(-(-block_size // job.lanes), layout.n_units)
    else:
        grain = n_groups // math.gcd(n_groups, job.lanes)
        block_units = choose_block_units(layout.n_units, working_bytes, job.block_units, grain, workers)
    n_blocks = layout.n_points * -(-layout.n_units // block_units)
    workers = workers.at_most(n_blocks)
    layout = dataclasses.replace(layout, n_groups=n_groups, block_units=block_units, n_blocks=workers.pad(n_blocks))

    operations = sum(function.operations for function in staged_in(job))
    nanoseconds = job.step_nanoseconds or (working_bytes + operations) / 20
    return Fit(dataclasses.replace(shared, layout=layout), workers, nanoseconds, n_bytes)


def make_plan(fitted: Fit, n_warmup: Warmup, every: int, n_measurements: int) -> Plan:
    steps_in_round = fitted.workers.round_nanoseconds / (fitted.nanoseconds * fitted.shared.layout.n_units)
    bounded = min(max(steps_in_round, 1), _LONGEST_ROUND * every)
    longest_round = 2 ** round(math.log2(bounded))
    if not isinstance(n_warmup, str):
        return Plan(checks.count("n_warmup", n_warmup, minimum=0), every, n_measurements, 0, longest_round)
    if n_warmup != "auto":
        raise ValueError(f"n_warmup is {n_warmup!r}; use a whole number or 'auto'")
    warmup_cap = max(_LEAST_WARMUP_CAP, 16 * n_measurements * every)
    return Plan(_FIRST_AUTO_WARMUP, every, n_measurements, warmup_cap, longest_round)


@jax.jit
def _unit_shapes(shared: Shared, start: PyTree) -> _UnitShapes:
    job = shared.job
    units = jnp.zeros(1, np.uint32)
    point = take(shared.points, 0)
    one_start = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, job.unit_axis), start)
    state = rounds.first_state(shared, 0, units, one_start)
    noise = job.noise(point, take(shared.streams, 0), units)
    sample = job.sample(point, state) if shared.thin else None
    return _UnitShapes(state, noise, rounds.observe(job, point, state), sample)


def _require_memory(shared: Shared, unit: _UnitShapes, n_sums: int, workers: Workers) -> int:
    layout = shared.layout
    state_bytes = count_bytes((unit.state, unit.observed))
    sample_bytes = shared.n_kept * count_bytes(unit.sample)
    point_bytes = _COPIES * layout.n_units * (state_bytes + sample_bytes) + _TALLY_BYTES * n_sums
    needed = layout.n_points * point_bytes
    if sample_bytes > state_bytes:
        require_memory("thin", shared.thin, needed, workers.devices)
    else:
        require_memory("n_chains", f"{layout.n_chains:,}", needed, workers.devices)
    return needed

"""Chooses the blocks of a run, so that it fits in the cache of a CPU and in the memory of any device."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.memory import require_memory
from jaxmc._core.staging import staged_in
from jaxmc._core.tree import PyTree, count_bytes, shapes_of, take
from jaxmc.engine.chains import rounds
from jaxmc.engine.chains.layout import Layout, choose_block_units, count_in_cache
from jaxmc.engine.chains.rounds import Round, Shared
from jaxmc.engine.chains.strides import Strides, can_be_chunked, in_chunks, in_piece
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.fitting import (
    Need,
    Wish,
    grant,
    power_of_two_within,
    read_need,
    require_room,
)
from jaxmc.engine.runtime.placement import Placement
from jaxmc.engine.runtime.sizing import Size
from jaxmc.engine.runtime.workers import Workers
from jaxmc.stats.tally import Gauge, count_groups

# The blocks, the pieces they are joined from, and the final state that is returned.
_COPIES = 3
_TALLY_BYTES = 512
# Generous: as if nothing were fused, and every operation kept a result of its own.
_WORKING_COPIES = 8
_BYTES_PER_NANOSECOND = 256
_LIGHT_STEP_NANOSECONDS = 2e4
_LONGEST_ROUND = 4096
_LONGEST_PIECE = 16
# About the host's own work between two rounds, so that the steps which a piece undoes cost no more than that.
_PIECE_NANOSECONDS = 2e6


class Inputs(NamedTuple):
    """What the programs of a run are compiled from."""

    shared: Shared
    start: PyTree
    steps: Steps
    measure_every: int


@dataclasses.dataclass(frozen=True)
class Fit:
    """A run with its layout chosen.

    Attributes:
        nanoseconds: A guess at the cost of one step of one unit.
        n_bytes: The memory that the run needs, on all its workers together.
    """

    inputs: Inputs
    workers: Workers
    nanoseconds: float
    n_bytes: float

    @property
    def shared(self) -> Shared:
        return self.inputs.shared

    @property
    def n_at_once(self) -> int:
        """The chains that one worker advances side by side."""
        layout = self.shared.layout
        n_each = layout.n_blocks // self.workers.count
        return layout.block_chains * n_each // self.workers.count_turns(layout.n_blocks)

    @property
    def longest_tuned(self) -> int:
        return self._as_round(self._count_steps_in_round(n_points=1, n_turns=1))

    @property
    def longest_round(self) -> int:
        return self._as_round(self._steps_of_all_points)

    @property
    def piece(self) -> int:
        n_steps = self._steps_of_all_points * _PIECE_NANOSECONDS / self.workers.round_nanoseconds
        return power_of_two_within(min(n_steps, _LONGEST_PIECE)) if self.workers.waits_in_loops else 0

    def size(self, n_chain_steps: int) -> Size:
        size = Size(self.n_bytes, n_chain_steps, self.n_at_once, self.longest_round, self.compile_programs)
        compile_pieces = functools.partial(self.compile_programs, are_short=True)
        return dataclasses.replace(size, steps_in_piece=self.piece, compile_pieces=compile_pieces)

    def compile_programs(self, *, are_short: bool = False) -> dict[str, Any]:
        """Those of the longest rounds, or of rounds that `are_short`."""
        shared, start, steps, measure_every = self.inputs
        layout = shared.layout
        workers = self.workers
        first = jax.tree.map(functools.partial(_with_units, shared), shapes_of(start, skip_axes=2))
        begin = workers.compile(rounds.begin, shared, first, layout.n_blocks, in_place=False)
        block = shapes_of(begin.out_info[0], skip_axes=1)
        places = begin.output_shardings[0] if workers.whole else None
        step_size = steps.each_coordinate()
        if workers.runs_ahead:
            step_size = jax.tree.map(lambda leaf: leaf.update(sharding=workers.everywhere), shapes_of(step_size))

        def gauge_of(anchor: Any) -> Gauge:
            at_each_point = jax.ShapeDtypeStruct((layout.n_points, *anchor.shape[:-1]), anchor.dtype)
            return Gauge(at_each_point, at_each_point)  # type: ignore[arg-type]

        def compile_round(this: Round) -> Any:
            if workers.waits_in_loops:
                is_chunked = not are_short and can_be_chunked(this, self.longest_round)
                this = in_chunks(this) if is_chunked else in_piece(this, self.piece)
            gauges = jax.tree.map(gauge_of, block.anchor)
            this = dataclasses.replace(this, first_step=np.zeros(2, np.uint32), step_size=step_size, gauges=gauges)
            return workers.compile(rounds.advance, (shared, this), block, layout.n_blocks, places=places)

        strides = Strides(shared.job, measure_every, workers.on_cpu)
        return {
            "measuring": compile_round(strides.of_measuring(1, 0)),
            "warm-up": compile_round(strides.of_warmup(1)),
            "start": begin,
        }

    @property
    def _steps_of_all_points(self) -> float:
        layout = self.shared.layout
        return self._count_steps_in_round(layout.n_points, self.workers.count_turns(layout.n_blocks))

    def _count_steps_in_round(self, n_points: int, n_turns: int) -> float:
        nanoseconds = self.nanoseconds * self.shared.layout.n_units * n_points
        return self.workers.count_steps_in_round(nanoseconds, self.shared.job.step_launches * n_turns)

    def _as_round(self, n_steps: float) -> int:
        return 2 ** round(math.log2(min(max(n_steps, 1), _LONGEST_ROUND * self.inputs.measure_every)))


class _UnitShapes(NamedTuple):
    state: PyTree
    noise: PyTree
    observed: PyTree
    sample: PyTree


def fit(inputs: Inputs, workers: Workers, block_size: int | None) -> Fit:
    """Choose the groups and the blocks, and refuse a run that is too large for the memory."""
    job = inputs.shared.job
    layout = inputs.shared.layout
    unit = _unit_shapes.eval_shape(inputs.shared, shapes_of(inputs.start, skip_axes=2))
    n_values = sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(unit.observed))
    if not n_values:
        raise ValueError(f"observe returned {unit.observed!r}; return an array or a dict of arrays")
    n_groups = count_groups(layout.n_chains, n_values)
    held_bytes = _require_memory(inputs.shared, unit, n_groups * n_values, workers)
    working_bytes = count_bytes((unit.state, unit.noise)) + 3 * count_bytes(unit.observed)
    operations = sum(function.operations for function in staged_in(job))
    nanoseconds = job.step_nanoseconds or (working_bytes + operations) / 20
    is_light = nanoseconds * layout.n_units * layout.n_points < _LIGHT_STEP_NANOSECONDS
    workers = dataclasses.replace(workers, is_light=is_light)

    def running_at_once(n_units: int) -> Fit:
        if block_size:
            block_units = min(n_units, layout.n_units)
        else:
            grain = n_groups // math.gcd(n_groups, job.lanes)
            block_units = choose_block_units(layout.n_units, working_bytes, n_units, grain, workers)
        n_blocks = layout.n_points * -(-layout.n_units // block_units)
        team = dataclasses.replace(workers.at_most(n_blocks), most_abreast=max(n_units // block_units, 1))
        cut = dataclasses.replace(layout, n_groups=n_groups, block_units=block_units, n_blocks=team.pad(n_blocks))
        shared = dataclasses.replace(inputs.shared, layout=cut)
        return Fit(inputs._replace(shared=shared), team, nanoseconds, held_bytes)

    if block_size:
        wanted = -(-block_size // job.lanes)
    elif workers.on_cpu:
        wanted = job.block_units or count_in_cache(working_bytes + job.scratch_bytes)
    else:
        wanted = layout.n_points * layout.n_units * workers.count
    fitted = running_at_once(wanted)
    n_wanted = fitted.n_at_once // job.lanes
    rough_bytes = n_wanted * (_WORKING_COPIES * working_bytes + _BYTES_PER_NANOSECOND * nanoseconds)
    wish = Wish(n_wanted, rough_bytes + held_bytes / fitted.workers.count, job, job.lanes, is_firm=bool(block_size))

    def need_of(n_units: int) -> Need:
        tried = fitted if n_units == n_wanted else running_at_once(n_units)
        need = read_need(lambda: tried.compile_programs().values())
        return need._replace(resident=max(need.resident, held_bytes / len(workers.devices) / tried.workers.n_threads))

    n_units, need = grant(wish, need_of, fitted.workers)
    if need is None:
        return fitted
    fitted = fitted if n_units == n_wanted else running_at_once(n_units)
    return dataclasses.replace(fitted, n_bytes=require_room(*_blame(need, layout, block_size), need, fitted.workers))


def _blame(need: Need, layout: Layout, block_size: int | None) -> tuple[str, str]:
    if block_size:
        return "block_size", f"{block_size:,}"
    if need.temporary > need.resident:
        return "one step of one chain", "too large"
    return "n_chains", f"{layout.n_chains:,}"


def _with_units(shared: Shared, one: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The shape of a block of units that each have the shape of `one`."""
    n_units = shared.layout.block_units
    shape = (*one.shape, n_units) if shared.layout.unit_axis == -1 else (n_units, *one.shape)
    return jax.ShapeDtypeStruct(shape, one.dtype)


@jax.jit
def _unit_shapes(shared: Shared, start: PyTree) -> _UnitShapes:
    job = shared.job
    units = jnp.zeros(1, np.uint32)
    point = take(shared.points, 0)
    one_start = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, job.unit_axis), start)
    state = rounds.first_state(shared, 0, units, one_start)
    noise = job.noise(point, take(shared.streams, 0), units)
    sample = rounds.sample(job, point, state) if shared.thin else None
    return _UnitShapes(state, noise, rounds.observe(job, point, state), sample)


def _require_memory(shared: Shared, unit: _UnitShapes, n_sums: int, workers: Workers) -> int:
    """The bytes of the run's own arrays, which no choice of blocks can shrink."""
    layout = shared.layout
    state_bytes = count_bytes((unit.state, unit.observed))
    sample_bytes = shared.n_kept * count_bytes(unit.sample)
    point_bytes = _COPIES * layout.n_units * (state_bytes + sample_bytes) + _TALLY_BYTES * n_sums
    needed = layout.n_points * point_bytes + _count_forced_copies(shared, unit.state, workers)
    if sample_bytes > state_bytes:
        require_memory("thin", shared.thin, needed, workers.devices)
    else:
        require_memory("n_chains", f"{layout.n_chains:,}", needed, workers.devices)
    return needed


def _count_forced_copies(shared: Shared, unit_state: PyTree, workers: Workers) -> int:
    """The extra bytes of a final state that the devices cannot share evenly."""
    layout = shared.layout

    def at_the_end(one: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        own = one.shape[:-1] if layout.unit_axis == -1 else one.shape[1:]
        return jax.ShapeDtypeStruct((layout.n_points, layout.n_units, *own), one.dtype)

    state = jax.tree.map(at_the_end, unit_state)
    return Placement.choose(workers.devices, count_bytes(state)).bytes_on_all(state) - count_bytes(state)

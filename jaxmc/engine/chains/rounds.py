"""The compiled work of one block of chains, as block functions of `Workers`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.loops import for_accelerator, repeat
from jaxmc._core.tree import PyTree, count_elements, default_float, select, static, struct, take
from jaxmc.engine.chains.job import Job, Move
from jaxmc.engine.chains.layout import Layout
from jaxmc.engine.chains.rows import to_rows
from jaxmc.engine.chains.tuning import TUNING_CHAINS, TUNING_GRAIN, count_surveyed
from jaxmc.rng.stream import Stream, as_word
from jaxmc.stats.sums import median_of_three
from jaxmc.stats.tally import Gauge, is_gauge

_INIT_ADDRESS = 2**32 - 1  # The high word of a step number never gets this far.
# Beside a step of more kernels, or a piece's launch, the loop's own do not matter, and unrolling only slows compiling.
_MOST_UNROLLED_LAUNCHES = 32
_UNROLLED_STEPS = 4


@struct
class Shared:
    """What every block of a run sees. `points` and `streams` have a leading axis of parameter points."""

    job: Job
    points: PyTree
    streams: Stream
    layout: Layout = static()
    thin: int | None = static()
    n_kept: int = static()


class Block(NamedTuple):
    """The chains of one block: their state, their observables half way through warm-up, and their kept samples.

    On an accelerator, `accepted` carries each chain's count of moves from one launch of a round to the next.
    """

    state: PyTree
    anchor: PyTree
    samples: PyTree
    accepted: Any = None


@struct
class Round:
    """The steps of one round, or of one of its launches.

    Attributes:
        first_step: Its number, as a low and a high word.
        n_strides: Each stride ends in a measurement, if the round `measures`.
        stride: The steps in each. None if that is `fixed_stride`.
        n_measured: The measurements before this round.
        step_size: For each point, one number or one for each coordinate.
        gauges: A `Gauge` for each observable.
        n_earlier: On an accelerator, the steps that earlier launches of this round took.
        fixed_stride: A number that is compiled into the program.
        piece: If given, the program takes so many strides, and undoes those after `n_strides`. It then never waits.
        has_rest: Whether `n_strides` may be other than a whole number of chunks.
    """

    first_step: Any
    n_strides: Any
    stride: Any
    n_measured: Any
    step_size: Any
    gauges: PyTree
    n_earlier: Any = None
    fixed_stride: int | None = static(default=None)
    measures: bool = static(default=True)
    piece: int | None = static(default=None)
    has_rest: bool = static(default=True)


class Moves(NamedTuple):
    """What became of the proposals of one round.

    Attributes:
        invalid: The chains that made any invalid one.
        score: The acceptance for tuning, in whole numbers, so that its total is the same in any order.
    """

    accepted: Any
    rejected: Any
    invalid: Any
    score: Any


class Seen(NamedTuple):
    """For each observable of one block: a typical value, the largest finite size, and the sums of a `Memory`."""

    typical: Any
    largest: Any
    a: Any
    aa: Any
    bb: Any
    ab: Any
    aabb: Any


class Surveyed(NamedTuple):
    """The first few chains, along the last axis: their `step_position`, and their log-density if the state has one."""

    positions: PyTree
    log_densities: Any


def observe(job: Job, point: PyTree, state: PyTree) -> PyTree:
    """The job's observables, in a dtype that can be averaged."""

    def widen(path: Any, value: jax.Array) -> jax.Array:
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            name = jax.tree_util.keystr(path)
            raise TypeError(f"observable {name} is complex; observe its real and imaginary parts separately")
        return value if value.dtype in (np.float32, np.float64) else value.astype(default_float())

    job, state = job.at_work(point, state)
    return jax.tree.map_with_path(widen, job.observe(point, state))


def sample(job: Job, point: PyTree, state: PyTree) -> PyTree:
    job, state = job.at_work(point, state)
    return job.sample(point, state)


def first_state(shared: Shared, point_index: Any, units: jax.Array, start: PyTree) -> PyTree:
    stream = take(shared.streams, point_index).branch(0, _INIT_ADDRESS)
    return shared.job.init(take(shared.points, point_index), stream, units, start)


def begin(shared: Shared, index: jax.Array, start: PyTree) -> tuple[Block, None]:
    place = shared.layout.locate(index)
    point = take(shared.points, place.point)
    state = first_state(shared, place.point, place.units, start)
    anchor = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, shared.job, point, state))
    sampled = jax.eval_shape(sample, shared.job, point, state) if shared.thin else None
    samples = jax.tree.map(lambda one: jnp.zeros((shared.n_kept, *one.shape), one.dtype), sampled)
    accepted = jnp.zeros(place.chains.shape, np.float32) if for_accelerator() else None
    return Block(state, anchor, samples, accepted), None


def advance(arguments: tuple[Shared, Round], index: jax.Array, block: Block) -> tuple[Block, jax.Array]:
    """Returns sums by group, in rows: those of the deviations, those of their squares, and then the `Moves`."""
    shared, this = arguments
    layout = shared.layout
    place = layout.locate(index)
    point = take(shared.points, place.point)
    gauges = take(this.gauges, place.point)
    job, state = shared.job.at_work(point, block.state)
    walk, stream_of, take_step = _start_walk(job, shared, this, index, state)
    carries_count = block.accepted is not None and walk.moves.accepted is not None
    if carries_count:
        walk = walk._replace(moves=walk.moves._replace(accepted=jnp.where(this.n_earlier > 0, block.accepted, 0)))
    stride = this.fixed_stride or this.stride
    is_unrolled = job.may_be_unrolled and job.step_launches <= _MOST_UNROLLED_LAUNCHES and not this.piece
    unroll = _UNROLLED_STEPS if is_unrolled else 1

    def prepare_stride(count: Any) -> tuple[Any, Stream | None]:
        return count, stream_of(count) if this.fixed_stride == 1 else None

    def take_steps(first_step: Any, walk: _Walk) -> _Walk:
        return repeat(stride, take_step, walk, prepare=lambda step: stream_of(first_step + step), unroll=unroll)

    def measure(count: Any, walk: _Walk, first: PyTree, second: PyTree, samples: PyTree) -> PyTree:
        deviations = jax.tree.map(Gauge.deviations, gauges, job.observe(point, walk.state), is_leaf=is_gauge)
        first = jax.tree.map(jnp.add, first, deviations)
        second = jax.tree.map(_add_square, gauges, second, deviations, is_leaf=is_gauge)
        if shared.thin:
            samples = _keep(samples, job.sample(point, walk.state), this.n_measured + count, shared.thin)
        return first, second, samples

    def take_stride(prepared: tuple[Any, Stream | None], carry: PyTree) -> PyTree:
        count, stream = prepared
        walk, first, second, samples = carry
        walk = take_steps(count * as_word(stride), walk) if stream is None else take_step(stream, walk)
        if this.measures:
            first, second, samples = measure(count, walk, first, second, samples)
        if this.piece and this.piece > 1:  # A sample need not be undone: its slot's turn has not passed.
            walk, first, second = select(count < this.n_strides, (walk, first, second), carry[:3])
        return walk, first, second, samples

    zeros = jax.tree.map(jnp.zeros_like, block.anchor)
    walk, first, second, samples = repeat(
        this.piece or this.n_strides,
        take_stride,
        (walk, zeros, zeros, block.samples),
        prepare=prepare_stride,
        steps_each=this.fixed_stride or 1,
        unroll=unroll if this.fixed_stride == 1 else 1,
        has_rest=this.has_rest,
    )

    n_steps = as_word(this.n_strides) * as_word(stride)
    n_steps = n_steps + this.n_earlier if carries_count else n_steps
    moves = _count_moves(walk.moves, n_steps.astype(np.float32), place.chains < TUNING_CHAINS)
    sums = _only(place.chains < layout.n_chains, to_rows((first, second, moves)))
    accepted = walk.moves.accepted if carries_count else block.accepted
    return Block(job.at_rest(walk.state), block.anchor, samples, accepted), layout.fold(sums)


def look(arguments: tuple[Shared, jax.Array, Gauge], index: jax.Array, block: Block) -> tuple[Block, jax.Array]:
    """Observe once, and move the anchor here if asked. The gauge has rows, as has each field of the `Seen`."""
    shared, move_anchor, gauges = arguments
    n_chains = shared.layout.n_chains
    place = shared.layout.locate(index)
    is_real = place.chains < n_chains
    observed = observe(shared.job, take(shared.points, place.point), block.state)
    anchor = jax.tree.map(lambda then, now: jnp.where(move_anchor, now, then), block.anchor, observed)

    gauge = take(gauges, place.point)
    now = to_rows(observed)
    a = _only(is_real, gauge.in_units(gauge.deviations(to_rows(block.anchor))))
    b = _only(is_real, gauge.in_units(gauge.deviations(now)))
    memory = jnp.stack([a, a * a, b * b, a * b, (a * b) ** 2]).sum(-1)
    last = min(n_chains, now.shape[-1]) - 1
    typical = median_of_three(*(now[:, min(i, last)] for i in range(3)))
    largest = jnp.where(jnp.isfinite(now), jnp.abs(_only(is_real, now)), 0).max(-1)
    return block._replace(anchor=anchor), jnp.concatenate([typical[None], largest[None], memory])


def survey(shared: Shared, index: jax.Array, block: Block) -> tuple[None, Surveyed]:
    positions = shared.job.step_position(block.state)
    n_coordinates = count_elements(positions) // shared.layout.block_chains
    n_chains = count_surveyed(shared.layout.n_chains, n_coordinates)
    found = Surveyed(positions, getattr(block.state, "log_density", None))
    return None, take(found, np.s_[..., :n_chains])


class _Walk(NamedTuple):
    """The chains, on a CPU the noise of their next step, and the totals of their moves so far."""

    state: PyTree
    noise: PyTree
    moves: Move


def _start_walk(
    job: Job, shared: Shared, this: Round, index: jax.Array, state: PyTree
) -> tuple[_Walk, Callable[[Any], Stream], Callable[[Stream, _Walk], _Walk]]:
    """A loop's first carry; the stream that a step draws from, by its number in the round; and the step."""
    place = shared.layout.locate(index)
    point, root, step_size = take((shared.points, shared.streams, this.step_size), place.point)
    step = jax.jit(job.step)  # One trace then serves for the shapes and for the program.
    is_ahead = not for_accelerator()  # There, arithmetic is cheaper than a trip through memory.

    def stream_at(count: Any) -> Stream:
        low = this.first_step[0] + count
        high = this.first_step[1] + (low < count).astype(np.uint32)
        return root.branch(low, high)

    def take_step(stream: Stream, walk: _Walk) -> _Walk:
        drawn = job.noise(point, stream, place.units)
        state, move = step(point, walk.noise if is_ahead else drawn, place.units, walk.state, step_size)
        accepted = jax.tree.map(lambda total, new: total + new.astype(np.float32), walk.moves.accepted, move.accepted)
        invalid = jax.tree.map(jnp.logical_or, walk.moves.invalid, move.invalid)
        return _Walk(state, drawn if is_ahead else None, Move(accepted, invalid))

    noise = job.noise(point, stream_at(np.uint32(0)), place.units)
    _, move = jax.eval_shape(step, point, noise, place.units, state, step_size)
    no_moves = Move(
        jax.tree.map(lambda shape: jnp.zeros(shape.shape, np.float32), move.accepted),
        jax.tree.map(lambda shape: jnp.zeros(shape.shape, bool), move.invalid),
    )
    return (
        _Walk(state, noise if is_ahead else None, no_moves),
        lambda count: stream_at(count + np.uint32(is_ahead)),
        take_step,
    )


def _add_square(gauge: Gauge, total: jax.Array, deviations: jax.Array) -> jax.Array:
    return total + gauge.in_units(deviations) ** 2


def _count_moves(totals: Move, n_steps: jax.Array, tunes: jax.Array) -> Moves:
    """For each chain. A job that does not report its acceptance has no moves."""
    none = jnp.zeros(tunes.shape, np.float32)
    invalid = none if totals.invalid is None else totals.invalid.astype(np.float32)
    if totals.accepted is None:
        return Moves(none, none, invalid, none)
    score = jnp.round(totals.accepted / n_steps * TUNING_GRAIN)
    return Moves(totals.accepted, n_steps - totals.accepted, invalid, _only(tunes, score))


def _only(chosen: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.where(jnp.broadcast_to(chosen, values.shape), values, 0)


def _keep(samples: PyTree, sample: PyTree, n_before: jax.Array, thin: int) -> PyTree:
    # Each slot is overwritten until its turn has passed, which needs no branch. The last slot is a spare.
    slot = n_before // np.uint32(thin)
    return jax.tree.map(lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, slot, 0), samples, sample)

"""The compiled work of one block of chains for one round. Each function is a block function of `Workers`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc._core.tree import PyTree, default_float, static, struct, take
from jaxmc.engine.chains.job import Job, Move
from jaxmc.engine.chains.layout import Layout
from jaxmc.rng.stream import Stream
from jaxmc.stats.tally import Memory

_INIT_ADDRESS = 2**32 - 1  # The high word of a step number never gets this far.
TUNING_CHAINS = 2**16
TUNING_GRAIN = 2**14


@struct
class Shared:
    """What every block of a run sees. `points` and `streams` have a leading axis of parameter points."""

    job: Job
    points: PyTree
    streams: Stream
    layout: Layout = static()
    measure_every: int = static()
    thin: int | None = static()
    n_kept: int = static()


class Block(NamedTuple):
    """The chains of one block: their state, their observables half way through warm-up, and their kept samples."""

    state: PyTree
    anchor: PyTree
    samples: PyTree


class Span(NamedTuple):
    """The steps of one round: the first, as two words, and how many steps or measurements follow."""

    first: Any
    length: Any
    step_size: Any


class Seen(NamedTuple):
    """For each observable of one block: a typical value, and its `Memory`."""

    typical: PyTree
    memories: PyTree


def observe(job: Job, point: PyTree, state: PyTree) -> PyTree:
    """The job's observables, in a dtype that can be averaged."""

    def widen(path: Any, value: jax.Array) -> jax.Array:
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            name = jax.tree_util.keystr(path)
            raise TypeError(f"observable {name} is complex; observe its real and imaginary parts separately")
        return value if value.dtype in (np.float32, np.float64) else value.astype(default_float())

    return jax.tree.map_with_path(widen, job.observe(point, state))


def first_state(shared: Shared, point: Any, units: jax.Array, start: PyTree) -> PyTree:
    stream = take(shared.streams, point).branch(0, _INIT_ADDRESS)
    return shared.job.init(take(shared.points, point), stream, units, start)


def begin(shared: Shared, index: jax.Array, start: PyTree) -> tuple[Block, None]:
    point_index, units, _ = shared.layout.locate(index)
    point, state = take(shared.points, point_index), first_state(shared, point_index, units, start)
    anchor = jax.tree.map(jnp.zeros_like, jax.eval_shape(observe, shared.job, point, state))
    kept = jax.eval_shape(shared.job.sample, point, state) if shared.thin else None
    return Block(state, anchor, jax.tree.map(lambda s: jnp.zeros((shared.n_kept, *s.shape), s.dtype), kept)), None


def warm(arguments: tuple[Shared, Span], index: jax.Array, block: Block) -> tuple[Block, jax.Array]:
    """Unmeasured steps. The acceptance comes back as an integer, so that its total is the same in any order."""
    shared, span = arguments
    chains = shared.layout.locate(index)[2]
    walker, advance = _walk(shared, span, index, block.state)
    walker = lax.fori_loop(np.uint32(0), span.length, advance, walker)
    if walker.moves.accepted is None:
        return block._replace(state=walker.state), jnp.zeros((), np.int32)
    score = jnp.round(walker.moves.accepted / span.length.astype(np.float32) * TUNING_GRAIN).astype(np.int32)
    counted = chains < min(shared.layout.n_chains, TUNING_CHAINS)
    return block._replace(state=walker.state), jnp.where(counted, score, 0).sum(dtype=np.int32)


def measure(arguments: tuple[Shared, Span, PyTree, jax.Array], index: jax.Array, block: Block) -> tuple[Block, PyTree]:
    """Measured steps. Returns the sums for the tally, the counts of accepted and rejected moves, and of NaN."""
    shared, span, references, n_measured = arguments
    job, layout, every = shared.job, shared.layout, np.uint32(shared.measure_every)
    point_index, _, chains = layout.locate(index)
    point, reference = take((shared.points, references), point_index)
    walker, advance = _walk(shared, span, index, block.state)

    def measure_once(count: jax.Array, carry: PyTree) -> PyTree:
        walker, first, second, samples = carry
        if every == 1:
            walker = advance(count, walker)
        else:
            walker = lax.fori_loop(count * every, (count + 1) * every, advance, walker)
        deviations = jax.tree.map(lambda x, r: x - r[..., None], observe(job, point, walker.state), reference)
        first = jax.tree.map(jnp.add, first, deviations)
        second = jax.tree.map(lambda total, x: total + x * x, second, deviations)
        if shared.thin and shared.n_kept:
            samples = _keep(samples, job.sample(point, walker.state), n_measured + count + 1, shared.thin)
        return walker, first, second, samples

    zeros = jax.tree.map(jnp.zeros_like, block.anchor)
    walker, first, second, samples = lax.fori_loop(
        np.uint32(0), span.length, measure_once, (walker, zeros, zeros, block.samples)
    )
    real = chains < layout.n_chains
    sums = jax.tree.map(lambda x: layout.fold(_only(real, x)), (first, second))
    accepted, invalid = walker.moves
    counts = jnp.zeros(3, np.float32)
    if accepted is not None:
        rejected = (span.length * every).astype(np.float32) - accepted
        counts = counts.at[0].set(_only(real, accepted).sum()).at[1].set(_only(real, rejected).sum())
    if invalid is not None:
        counts = counts.at[2].set((real & invalid).any().astype(np.float32))
    return Block(walker.state, block.anchor, samples), (sums, counts)


def look(arguments: tuple[Shared, jax.Array, PyTree], index: jax.Array, block: Block) -> tuple[Block, PyTree]:
    """Observe once. Returns a typical value and the `Memory` about `centres`, and moves the anchor here if asked."""
    shared, move_anchor, centres = arguments
    point_index, _, chains = shared.layout.locate(index)
    point, centre = take((shared.points, centres), point_index)
    now, real = observe(shared.job, point, block.state), chains < shared.layout.n_chains

    def remember(then: jax.Array, now: jax.Array, centre: jax.Array) -> Memory:
        a, b = (_only(real, x - centre[..., None]) for x in (then, now))
        return Memory(*(term.sum(-1) for term in (a, a * a, b * b, a * b, (a * b) ** 2)))

    def typical(values: jax.Array) -> jax.Array:
        # A median of three, so that one walker on a singularity cannot spoil it.
        a, b, c = (values[..., min(i, shared.layout.n_chains - 1, values.shape[-1] - 1)] for i in range(3))
        median = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
        return jnp.where(jnp.isfinite(median), median, 0)

    anchor = jax.tree.map(lambda then, now: jnp.where(move_anchor, now, then), block.anchor, now)
    outputs = Seen(jax.tree.map(typical, now), jax.tree.map(remember, block.anchor, now, centre))
    return block._replace(anchor=anchor), outputs


class _Walker(NamedTuple):
    state: PyTree
    noise: PyTree
    moves: Move


def _walk(shared: Shared, span: Span, index: jax.Array, state: PyTree) -> tuple[_Walker, Callable[..., _Walker]]:
    """A loop's first carry, and its body, which takes the step's number within the round."""
    job = shared.job
    point_index, units, _ = shared.layout.locate(index)
    point, stream, step_size = take((shared.points, shared.streams, span.step_size), point_index)
    step = jax.jit(job.step)

    def noise_of(count: Any) -> PyTree:
        low = span.first[0] + count
        return job.noise(point, stream.branch(low, span.first[1] + (low < count).astype(np.uint32)), units)

    def advance(count: jax.Array, walker: _Walker) -> _Walker:
        state, (accepted, invalid) = step(point, walker.noise, units, walker.state, step_size)
        accepted = jax.tree.map(lambda total, new: total + new.astype(np.float32), walker.moves.accepted, accepted)
        invalid = jax.tree.map(jnp.logical_or, walker.moves.invalid, invalid)
        return _Walker(state, noise_of(count + 1), Move(accepted, invalid))

    noise = noise_of(np.uint32(0))
    accepted, invalid = jax.eval_shape(step, point, noise, units, state, step_size)[1]
    moves = Move(
        jax.tree.map(lambda shape: jnp.zeros(shape.shape, np.float32), accepted),
        jax.tree.map(lambda shape: jnp.zeros(shape.shape, bool), invalid),
    )
    return _Walker(state, noise, moves), advance


def _only(real: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.where(jnp.broadcast_to(real, values.shape), values, 0)


def _keep(samples: PyTree, sample: PyTree, n_measured: jax.Array, thin: int) -> PyTree:
    # Each slot is overwritten until its turn has passed, which needs no branch. The last slot is a spare.
    slot = (n_measured - 1) // np.uint32(thin)
    return jax.tree.map(lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, slot, 0), samples, sample)

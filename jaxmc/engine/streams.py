"""The driver for independent draws: integrals, expectations and the paths of a process."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmc import _checks
from jaxmc._tree import PyTree, count_bytes, flatten, is_traced, shapes_of, take, under_jit
from jaxmc.engine.checkpoint import Snapshot, digest
from jaxmc.engine.identity import fingerprint, require_same_functions
from jaxmc.engine.memory import require_memory
from jaxmc.engine.options import Options, refuse_host_options
from jaxmc.engine.watch import Watch
from jaxmc.engine.workers import BlockFunction, Workers

# advance(task, stream index, step index, totals) -> totals. Both indices are uint32.
Advance = Callable[[PyTree, jax.Array, jax.Array, PyTree], PyTree]


def run_streams(
    advance: Advance,
    task: PyTree,
    totals: PyTree,
    *,
    n_steps: int,
    options: Options,
    label: str,
    step_nanoseconds: float,
    settings: Callable[[], dict[str, Any]] = dict,
    finished: Callable[[PyTree, PyTree], jax.Array] | None = None,
    first_check: int = 1,
) -> tuple[PyTree, Any]:
    """Advance independent streams, each folding a batch of draws into its own totals at every step.

    The result does not depend on threads, devices or rounds. It is differentiable in `task`.

    Args:
        advance: A module-level function, because compiled programs are cached under it.
        task: A pytree of all that `advance` needs, with users' functions staged.
        totals: The starting totals; their first axis runs over streams.
        n_steps: Steps of each stream, or their cap if there is a `finished`.
        options: The caller's options.
        label: The job's name, for progress and checkpoints.
        step_nanoseconds: A rough cost of one step of one stream, which sets how often progress is reported.
        settings: Returns, as JSON, all that a checkpoint must share with this job, apart from `task`.
        finished: ``finished(task, totals)``, asked after `first_check` steps and whenever that number doubles.
        first_check: See `finished`.

    Returns:
        The totals, and the number of steps taken.
    """
    n_streams = len(jax.tree.leaves(totals)[0])
    _checks.count("the number of batches", n_steps, minimum=0, maximum=2**31 - 1)
    traced = is_traced(task, totals) or under_jit()
    workers = Workers.find(options.devices, traced=traced).at_most(n_streams)
    if traced:
        refuse_host_options(options)
        return _run_traced(advance, workers, n_steps, finished, min(first_check, n_steps), task, totals)
    require_memory(f"the result of {label}", f"{count_bytes(totals):,} bytes", 3 * count_bytes(totals), workers.devices)
    n_blocks = n_streams + -n_streams % workers.count
    per_round = max(1, int(workers.round_nanoseconds / (step_nanoseconds * n_streams)))
    start = jax.tree.map(lambda leaf: leaf[0], totals) if options.checkpoint else None

    def collect() -> PyTree:
        return _resize(workers.join(parts), n_streams)

    @functools.cache
    def probe() -> PyTree:
        return jax.jit(advance)(task, np.uint32(0), np.uint32(0), start)

    def snapshot() -> Snapshot:
        return Snapshot({"step": done, **fingerprint(task, probe())}, {"totals": collect()})

    with Watch(options, label, "batches", lambda: {"start": digest(totals), **settings()}) as watch:
        done = 0
        if watch.saved:
            require_same_functions(watch.saved, task, probe())
            done, totals = watch.saved.position["step"], watch.saved.arrays({"totals": shapes_of(totals)})["totals"]
            if done > n_steps:
                raise watch.saved.mismatch("it has already gone further than is now asked for")
        parts = workers.split(_resize(totals, n_blocks))
        check = first_check if finished else n_steps
        while done < n_steps:
            while check <= done:
                if finished and check == done and finished(task, collect()):
                    n_steps = done
                check *= 2
            stop = min(done + per_round, check, n_steps)
            shared = task, np.uint32(done), np.uint32(stop), np.int32(n_streams - 1)
            parts, _ = workers.map(_between(advance), shared, parts, n_blocks)
            done = stop
            watch.tick(done * n_streams, n_steps * n_streams, snapshot)
        watch.save(snapshot)
        return collect(), done


def _resize(totals: PyTree, n_rows: int) -> PyTree:
    n_present = len(jax.tree.leaves(totals)[0])
    return totals if n_rows == n_present else take(totals, np.minimum(np.arange(n_rows), n_present - 1))


@functools.cache
def _between(advance: Advance, n_steps: int | None = None) -> BlockFunction:
    """Runs the steps between two counts. Reverse-mode differentiation needs their number to be static."""

    def run_block(shared: PyTree, index: jax.Array, totals: PyTree) -> tuple[PyTree, None]:
        task, start, stop, last_stream = shared
        stream = jnp.minimum(index, last_stream).astype(np.uint32)

        def step(count: jax.Array, totals: PyTree) -> PyTree:
            return advance(task, stream, count.astype(np.uint32), totals)

        def step_or_skip(count: jax.Array, totals: PyTree) -> PyTree:
            return lax.cond(count.astype(np.uint32) < stop, step, lambda _, totals: totals, count, totals)

        if n_steps is None:
            return lax.fori_loop(start, stop, step, totals), None
        body = jax.checkpoint(step if stop is None else step_or_skip, prevent_cse=False)
        return lax.fori_loop(0, n_steps, body, totals), None

    return run_block


@functools.partial(jax.jit, static_argnums=range(5))
def _run_traced(
    advance: Advance,
    workers: Workers,
    n_steps: int,
    finished: Callable[[PyTree, PyTree], jax.Array] | None,
    first_check: int,
    task: PyTree,
    totals: PyTree,
) -> tuple[PyTree, Any]:
    n_streams = len(jax.tree.leaves(totals)[0])
    n_blocks = n_streams + -n_streams % workers.count

    def run(function: BlockFunction, task: PyTree, totals: PyTree, start: Any, stop: Any) -> PyTree:
        shared = task, start, stop, np.int32(n_streams - 1)
        return _resize(workers.map(function, shared, [_resize(totals, n_blocks)], n_blocks)[0][0], n_streams)

    def replay(stop: jax.Array | None, task: PyTree, totals: PyTree) -> PyTree:
        return run(_between(advance, n_steps), task, totals, None, stop)

    if finished is None:
        return replay(None, task, totals), n_steps

    def search(task: PyTree, totals: PyTree) -> tuple[PyTree, jax.Array]:
        def double(carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
            totals, done = carry
            stop = jnp.clip(2 * done, first_check, n_steps)
            return run(_between(advance), task, totals, done, stop), stop

        def unfinished(carry: tuple[PyTree, jax.Array]) -> jax.Array:
            totals, done = carry
            return (done < n_steps) & ((done == 0) | ~finished(task, totals))

        return lax.while_loop(unfinished, double, (totals, jnp.zeros((), np.uint32)))

    return _differentiate_by(replay, search)(task, totals)


def _differentiate_by(replay: Callable[..., PyTree], search: Callable[..., Any]) -> Callable[..., Any]:
    """A loop of unknown length has no reverse mode, so derivatives come from replaying the steps that it took."""
    differentiable = jax.custom_jvp(search)

    def rule(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Any, Any]:
        done = search(*lax.stop_gradient(primals))[1]
        leaves, structure = flatten(primals)
        moving = {i: dot for i, dot in enumerate(structure.flatten_up_to(tangents)) if type(dot) is not SymbolicZero}

        def at(values: dict[int, Any]) -> PyTree:
            return replay(done, *structure.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

        totals, dots = jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))
        return (totals, done), (dots, np.zeros((), jax.dtypes.float0))

    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable

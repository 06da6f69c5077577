"""The driver for independent draws: integrals, expectations and the paths of a process.

The draws are dealt out to *shares*, each of which adds a batch to its own totals at every step.
"""

from collections.abc import Callable
from typing import Any

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc._core.tree import PyTree, count_bytes, is_traced, under_jit
from jaxmc.engine.draws.resume import AS_CARRIED, Layout, ResumableDraws
from jaxmc.engine.draws.shares import Advance, Finished, Work, count_shares
from jaxmc.engine.draws.traced import run_traced
from jaxmc.engine.runtime.loop import run_resumably
from jaxmc.engine.runtime.options import Options, refuse_host_options
from jaxmc.engine.runtime.workers import Workers


def run_draws(
    advance: Advance,
    task: PyTree,
    totals: PyTree,
    *,
    n_steps: int,
    options: Options,
    label: str,
    step_nanoseconds: float,
    settings: Callable[[], dict[str, Any]] = dict,
    finished: Finished | None = None,
    first_check: int = 1,
    fingerprint: Callable[[PyTree], PyTree] = lambda totals: totals,
    layout: Layout = AS_CARRIED,
) -> tuple[PyTree, Any]:
    """Advance every share. The result does not depend on threads, devices or rounds, and is differentiable in `task`.

    Args:
        advance: ``advance(task, share, step, totals) -> totals``, with both numbers as uint32. It must be a
            module-level function, because compiled programs are cached under it.
        task: A pytree of all that `advance` needs, with users' functions staged.
        totals: The starting totals, all zero; their first axis runs over shares.
        n_steps: Steps of each share, or their cap if there is a `finished`.
        options: The caller's options.
        label: The job's name, for progress and checkpoints.
        step_nanoseconds: A rough cost of one step of one share, which sets how often progress is reported.
        settings: Returns, as JSON, all that a checkpoint must share with this job, apart from `task`.
        finished: ``finished(task, totals)``, asked after `first_check` steps and whenever that number doubles.
        first_check: See `finished`.
        fingerprint: What a checkpoint compares of the totals of one step, to tell that `task` is the same.
        layout: How a checkpoint holds the totals.

    Returns:
        The totals, and the number of steps taken.
    """
    checks.count("the number of batches", n_steps, minimum=0, maximum=2**31 - 1)
    traced = is_traced(task, totals) or under_jit()
    workers = Workers.find(options.devices, traced=traced).at_most(count_shares(totals))
    work = Work(advance, workers, n_steps, finished, min(first_check, max(n_steps, 1)))
    if traced:
        refuse_host_options(options)
        return run_traced(work, task, totals)
    n_bytes = count_bytes(totals)
    require_memory(f"the result of {label}", f"{n_bytes:,} bytes", 3 * n_bytes, workers.devices)
    draws = ResumableDraws(work, task, totals, label, step_nanoseconds, settings, fingerprint, layout)
    carry = run_resumably(draws, options)
    return draws.collect(carry), carry.n_done

"""The driver for independent draws: integrals, expectations and the paths of a process.

The draws are dealt out to *shares*, each of which adds a batch to its own totals at every step.
"""

from jaxmc._core import checks
from jaxmc._core.once import is_staged
from jaxmc._core.tree import PyTree
from jaxmc.engine.draws.fit import Fit, fit
from jaxmc.engine.draws.job import Draws
from jaxmc.engine.draws.resume import ResumableDraws
from jaxmc.engine.draws.traced import run_traced
from jaxmc.engine.runtime.loop import run_resumably
from jaxmc.engine.runtime.options import Options, refuse_host_options
from jaxmc.engine.runtime.sizing import stop_if_sizing
from jaxmc.engine.runtime.workers import Workers


def run_draws(draws: Draws, options: Options) -> tuple[PyTree, PyTree]:
    """The totals of every share, which are differentiable in the task, and that task after any training.

    Threads, devices and rounds change the totals only by rounding.
    """
    fitted = size_up(draws, options)
    if fitted.work.workers.traced:
        refuse_host_options(options)
        task = fitted.task if draws.training is None else draws.training.train(fitted.task)
        return run_traced(fitted.work, task, draws.totals), task
    resumable = ResumableDraws(fitted)
    carry = run_resumably(resumable, options)
    return resumable.collect(carry), carry.task


def size_up(draws: Draws, options: Options) -> Fit:
    """Refuse a job that cannot run, and end one that was started only to be measured."""
    checks.count("the number of batches", draws.n_steps, minimum=0, maximum=2**31 - 1)
    traced = is_staged(draws.task, draws.totals)
    fitted = fit(draws, Workers.find(options.devices, traced=traced))
    stop_if_sizing(fitted.size)
    return fitted

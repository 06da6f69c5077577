"""Moves sound walkers for the sake of their positions alone: no warm-up, and no measurement."""

from typing import NamedTuple

import jax
import numpy as np

from jaxmc._core.once import call_once
from jaxmc._core.tree import PyTree, static, struct, take
from jaxmc.engine.chains.driver import run_chains
from jaxmc.engine.chains.tuning import Steps
from jaxmc.engine.runtime.options import Options
from jaxmc.engine.runtime.workers import Workers
from jaxmc.rng.stream import Stream
from jaxmc.vmc.job import MovingJob, Point
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.settings import Settings
from jaxmc.vmc.walkers import one_ensemble

# On less work than this, the host's bookkeeping takes longer than a CPU's threads would save.
_LEAST_DRIVEN_NANOSECONDS = 1e7


class Kept(NamedTuple):
    """Evenly spaced positions of each walker in turn, along one axis; their last positions; and the acceptance."""

    samples: jax.Array
    positions: jax.Array
    acceptance: jax.Array


@struct
class _Move:
    job: MovingJob
    stream: Stream
    point: Point
    positions: jax.Array
    steps: Steps
    n_kept: int = static()
    interval: int = static()


def keep_positions(stream: Stream, problem: Problem, positions: jax.Array, settings: Settings, n_kept: int) -> Kept:
    """`n_kept` of each walker."""
    x = one_ensemble(positions).configuration
    nanoseconds = problem.step_nanoseconds(x, settings.n_steps)
    job = MovingJob(problem.at(None), None, None, x.shape, settings.proposal, nanoseconds)
    interval = settings.n_steps // n_kept
    move = _Move(job, stream, Point(problem.params, None), positions, settings.steps, n_kept, interval)
    is_light = len(positions) * settings.n_steps * nanoseconds < _LEAST_DRIVEN_NANOSECONDS
    if is_light and _is_left_to_one_cpu(settings.driver):
        return call_once(_drive, move, n_operations=np.inf)
    return _drive(move, settings.driver)


def _is_left_to_one_cpu(driver: Options) -> bool:
    workers = Workers.find(None, traced=False)
    return driver.devices is None and driver.block_size is None and workers.on_cpu and len(workers.devices) == 1


def _drive(move: _Move, driver: Options | None = None) -> Kept:
    streams, points, scales = _with_point_axis((move.stream, move.point, move.steps.scales))
    chains = run_chains(
        move.job,
        streams,
        points,
        _with_point_axis(move.positions),
        n_chains=len(move.positions),
        n_steps=move.n_kept * move.interval,
        n_warmup=0,
        options=driver or Options(),
        measure_every=move.interval,
        thin=1,
        step_size=move.steps.size,
        scales=scales,
        watches_drift=False,
    )
    samples, positions = _without_point_axis(chains.samples, chains.state.position)
    return Kept(samples, positions, take(chains.summary.acceptance, 0))


@jax.jit
def _with_point_axis(tree: PyTree) -> PyTree:
    return take(tree, None)


@jax.jit
def _without_point_axis(samples: jax.Array, positions: jax.Array) -> tuple[jax.Array, jax.Array]:
    return samples.reshape(-1, *samples.shape[3:]), positions[0]

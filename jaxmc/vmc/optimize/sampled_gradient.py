"""The gradient of the energy in very many parameters, with error bars, from a few thousand samples."""

import dataclasses

import jax

from jaxmc._core.once import call_once
from jaxmc._core.tree import count_bytes
from jaxmc.engine.runtime.placement import Placement
from jaxmc.rng.stream import Stream
from jaxmc.stats.estimate import Estimate
from jaxmc.vmc.conclusion import Walked
from jaxmc.vmc.optimize.batch import make_batch, read_values
from jaxmc.vmc.optimize.moving import keep_positions
from jaxmc.vmc.problem import Problem
from jaxmc.vmc.settings import Settings

_FEWEST_SAMPLES = 4096
_MEASUREMENTS_APART = 8


def sample_gradient(stream: Stream, problem: Problem, walked: Walked, settings: Settings) -> list[Estimate]:
    """For each array of the parameters. The walkers go on from where a run left them."""
    n_kept = -(-_FEWEST_SAMPLES // len(walked.positions))
    n_steps = n_kept * _MEASUREMENTS_APART * settings.measure_every
    settings = dataclasses.replace(settings, n_steps=n_steps, steps=walked.steps)
    samples, _, _ = keep_positions(stream, problem, walked.positions, settings, n_kept)
    n_bytes = len(samples) * count_bytes(problem.params)
    placement = Placement.for_start(settings.driver.devices, n_bytes, 0, (problem, samples))
    n_operations = len(samples) * problem.count_operations(4)
    return placement.release(call_once(_estimate, problem, samples, placement, n_operations=n_operations))


def _estimate(problem: Problem, samples: jax.Array, placement: Placement) -> list[Estimate]:
    samples = placement.keep(samples)
    return make_batch(problem, samples, read_values(problem, samples, placement), "energy", None).estimate_gradient()

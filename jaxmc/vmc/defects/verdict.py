"""Flags the results of a trial function whose defects matter at their precision."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.once import is_staged
from jaxmc._core.tree import align, is_traced, namespace
from jaxmc.stats.flags import Flag, flag_if
from jaxmc.vmc.defects.breaks import find_breaks
from jaxmc.vmc.defects.tails import cannot_be_normalised
from jaxmc.vmc.problem import Problem

_N_LINES = 64
# The sizes of breaks are rough, and mostly too small by a factor of a few.
_TOLERATED_ERRORS = 0.25


class Sites(NamedTuple):
    """Where to look. Each array may have a leading axis of points.

    Attributes:
        start: A few walkers at the start of a run, along the last axis.
        end: Those at its end.
        step_size: A distance over which psi changes.
        scales: What multiplies it for each coordinate.
    """

    start: jax.Array
    end: jax.Array
    step_size: jax.Array
    scales: jax.Array


class Defects(NamedTuple):
    """Those that the form of the kinetic energy does not allow for.

    Attributes:
        missed: The rough size of the energy that the local energy misses.
        singular: That of the energy which comes with an infinite variance.
        escapes: Whether |psi|^2 cannot be normalised.
    """

    missed: jax.Array
    singular: jax.Array
    escapes: Any

    def flag_bits(self, error: jax.Array) -> jax.Array:
        """For an energy with this error, and for its gradient."""
        tolerated = _TOLERATED_ERRORS * (error if is_traced(error) else np.asarray(error))
        is_improper = (self.missed > tolerated) | self.escapes
        return flag_if(is_improper, Flag.IMPROPER_TRIAL) | flag_if(self.singular > tolerated, Flag.HEAVY_TAIL)


def choose_sites(start: jax.Array, end: jax.Array, step_size: jax.Array, scales: jax.Array | None) -> Sites:
    """From walkers along the first axis. There are always as many, so that runs of any size share a program."""

    def few(walkers: jax.Array) -> jax.Array:
        chosen = np.linspace(0, len(walkers), _N_LINES, endpoint=False).astype(np.int32)
        return jnp.moveaxis(walkers[chosen], 0, -1)

    return Sites(few(start), few(end), step_size, jnp.ones(end.shape[1:], end.dtype) if scales is None else scales)


def find_defects(problem: Problem, sites: Sites) -> Defects:
    """If `sites` has an axis of points, so do the problem's parameters. Outside `jit` it gives NumPy arrays."""
    if is_staged(problem, sites):
        with jax.numpy_rank_promotion("allow"):  # As in NumPy.
            return jax.jit(_find)(problem, sites)
    with np.errstate(all="ignore"):
        on_host = jax.device_get({"mass": problem.mass, "box": problem.box})
        return _find(dataclasses.replace(problem, **on_host), jax.device_get(sites))


def _find(problem: Problem, sites: Sites) -> Defects:
    points = sites.step_size.shape
    shape = sites.scales.shape[len(points) :]
    step = (align(sites.step_size, sites.scales) * sites.scales).reshape(*points, -1)
    start, end = (walkers.reshape(*points, -1, _N_LINES) for walkers in (sites.start, sites.end))
    breaks = find_breaks(problem, shape, end, step)
    is_laplacian = problem.kinetic == "laplacian"
    return Defects(
        missed=breaks.jumps + breaks.kinks if is_laplacian and not problem.contact else breaks.jumps,
        singular=namespace(step).zeros_like(breaks.zeros) if is_laplacian else breaks.zeros,
        escapes=cannot_be_normalised(problem, shape, start, end, step),
    )

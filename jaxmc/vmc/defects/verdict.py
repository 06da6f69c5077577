"""Flags the results of a trial function whose defects matter at their precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.tree import PyTree, align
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
    escapes: jax.Array

    def flag_bits(self, error: jax.Array) -> jax.Array:
        """For an energy with this error, and for its gradient."""
        tolerated = _TOLERATED_ERRORS * error
        is_improper = (self.missed > tolerated) | self.escapes
        return flag_if(is_improper, Flag.IMPROPER_TRIAL) | flag_if(self.singular > tolerated, Flag.HEAVY_TAIL)


def choose_sites(start: jax.Array, end: jax.Array, step_size: jax.Array, scales: jax.Array | None) -> Sites:
    """From walkers along the first axis. There are always as many, so that runs of any size share a program."""

    def few(walkers: jax.Array) -> jax.Array:
        chosen = np.linspace(0, len(walkers), _N_LINES, endpoint=False).astype(np.int32)
        return jnp.moveaxis(walkers[chosen], 0, -1)

    return Sites(few(start), few(end), step_size, jnp.ones(end.shape[1:], end.dtype) if scales is None else scales)


@jax.jit
def find_defects(problem: Problem, sites: Sites) -> Defects:
    """If `sites` has an axis of points, so do the problem's parameters."""

    def at_point(params: PyTree, sites: Sites) -> Defects:
        here = problem.at(params)
        step = align(sites.step_size, sites.scales) * sites.scales
        breaks = find_breaks(here, sites.end, step)
        is_laplacian = problem.kinetic == "laplacian"
        return Defects(
            missed=breaks.jumps + breaks.kinks if is_laplacian and not problem.contact else breaks.jumps,
            singular=jnp.zeros_like(breaks.zeros) if is_laplacian else breaks.zeros,
            escapes=cannot_be_normalised(here, sites.start, sites.end, step),
        )

    if sites.step_size.ndim == 0:
        return at_point(problem.params, sites)
    return jax.lax.map(lambda point: at_point(*point), (problem.params, sites))

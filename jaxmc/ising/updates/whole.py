"""Couplings that are whole multiples of one number are added as small integers, of which a vector holds more."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import default_float, struct
from jaxmc.graphs.geometry import row
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.systems import System
from jaxmc.graphs.tables import Tables
from jaxmc.ising.updates.plain import Plain
from jaxmc.ising.updates.updater import Updater
from jaxmc.thermal.interactions import Point

_ROUNDING = 1e-9


@struct
class Whole(Plain):
    """`multiples` holds each band's couplings in units of `step_size` times J."""

    multiples: Any = None
    step_size: Any = None

    def local_field(self, point: Point, number: int, spins: jax.Array, colour: jax.Array) -> jax.Array:
        band: Tables = self.geometry.bands[number]
        pull = band.weigh(spins, colour, self.multiples[number], start=0).astype(point.coupling.dtype)
        fields = row(self.interactions[number].fields(point), colour)
        in_runs = band.weave.by_slot(pull) * (self.step_size * point.coupling) + fields[None, :, None]
        return in_runs.reshape(pull.shape)


def in_whole_numbers(updater: Updater, system: System) -> Updater:
    """The same sweeps, in integers if the couplings are known multiples of the weakest and their sums are small."""
    if type(updater) is not Plain or not isinstance(system, Graph) or not system.couplings.any():
        return updater
    couplings = np.broadcast_to(system.couplings, len(system.bonds))
    weakest = abs(couplings[couplings != 0]).min()
    multiples = np.rint(couplings / weakest)
    largest_sum = np.bincount(system.bonds.ravel(), np.repeat(abs(multiples), 2)).max()
    if largest_sum > np.iinfo(np.int16).max or abs(couplings / weakest - multiples).max() > _ROUNDING:
        return updater
    dtype = np.int8 if largest_sum <= np.iinfo(np.int8).max else np.int16
    with_gap = np.append(multiples, 0).astype(dtype)  # A direction with no bond has the number -1.
    fields = {field.name: getattr(updater, field.name) for field in dataclasses.fields(updater)}
    by_band = tuple(with_gap[band.bonds][None] for band in updater.geometry.bands)
    return Whole(**fields, multiples=by_band, step_size=np.asarray(weakest, default_float()))

"""Chooses the fastest updater for a system. Devices and block sizes play no part, so they never change a result."""

import dataclasses
import os
from typing import Any

from jaxmc.engine.runtime.checkpoint import saved_settings
from jaxmc.graphs.bands import bands_of
from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.systems import System, is_checkerboard, is_uniform
from jaxmc.graphs.tables import Listed, tables_of
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.packed.slabs import Slabs, cut_into_equal_slabs, cut_into_slabs
from jaxmc.ising.packed.wiring import PACKED_ROWS, wire, wire_evenly
from jaxmc.ising.packed.wolff import PackedWolff
from jaxmc.ising.updates.clusters import SwendsenWang, Wolff
from jaxmc.ising.updates.plain import Plain
from jaxmc.ising.updates.random_site import RandomSite
from jaxmc.ising.updates.updater import Updater
from jaxmc.thermal.interactions import Interactions

STORAGE = 2
_SWEEPS = ("metropolis", "heat-bath")
_PACKED = {"metropolis": Packed, "heat-bath": Packed, "wolff": PackedWolff}
_PLAIN: dict[str, Any] = {"random-site": RandomSite, "swendsen-wang": SwendsenWang, "wolff": Wolff}
# Each class of site lengthens a packed sweep, and its compilation.
_MOST_CLASSES = 200


def storage_of(checkpoint: str | os.PathLike[str] | None) -> int | None:
    """The rule by which spins are stored. A checkpoint of version 1 names none, and its run keeps the form it has."""
    saved = None if checkpoint is None else saved_settings(checkpoint)
    return None if saved is not None and saved.get("storage") is None else STORAGE


def choose_updater(
    system: System, update: str, disorder: str | None, n_chains: int, storage: int | None = STORAGE
) -> Updater:
    may_pack = update in _PACKED and disorder != "gaussian"
    if may_pack and is_uniform(system):
        packed = _for_even_lattice(system, update, disorder, n_chains, storage)
        return dataclasses.replace(packed, stretches_words=storage is not None)
    if storage is None:
        return dataclasses.replace(plain_updater(system, update), stretches_words=False)
    if may_pack and (wired := wire(system)):
        tables, wiring = wired
        if wiring.n_classes <= _MOST_CLASSES and (update in _SWEEPS or len(wiring.shells) == 1):
            return _PACKED[update](tables, wiring, update, system.n_sites)
    in_bands = isinstance(system, Graph) and update in _SWEEPS and not disorder
    return plain_updater(system, update, bands_of(system) if in_bands else None)  # type: ignore[arg-type]


def plain_updater(system: System, update: str, geometry: Listed | None = None) -> Plain:
    geometry = geometry or tables_of(system)
    interactions = tuple(Interactions.of(system, band) for band in geometry.bands)
    return _PLAIN.get(update, Plain)(geometry, interactions, update)


def _for_even_lattice(lattice: Any, update: str, disorder: str | None, n_chains: int, storage: int | None) -> Packed:
    settings = wire_evenly(lattice), update, lattice.n_sites
    if disorder or not is_checkerboard(lattice):
        return _PACKED[update](tables_of(lattice, PACKED_ROWS) if storage else tables_of(lattice), *settings)
    slabs = cut_into_slabs(lattice.shape) if storage else cut_into_equal_slabs(lattice.shape)
    # A word of slabs costs twice the random numbers of a word of chains.
    if update in _SWEEPS and 2 * n_chains < slabs.n_slabs:
        return Slabs(slabs, *settings)
    return _PACKED[update](Checkerboard(lattice.shape), *settings)

"""Chooses the fastest updater for a system. Devices and block sizes play no part, so they never change a result."""

from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.graphs.systems import System, is_checkerboard, is_uniform
from jaxmc.graphs.tables import tables_of
from jaxmc.ising.interactions import Interactions
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.packed.slabs import Slabs, count_slabs
from jaxmc.ising.updates.plain import Plain
from jaxmc.ising.updates.updater import Updater

_PACKED_UPDATES = ("metropolis", "heat-bath", "wolff")


def choose_updater(system: System, update: str, disorder: str | None, n_chains: int) -> Updater:
    if not is_uniform(system) or update not in _PACKED_UPDATES or disorder == "gaussian":
        return plain_updater(system, update)
    if disorder or not is_checkerboard(system):
        return Packed(tables_of(system), update, system.n_sites)
    n_slabs = count_slabs(system.shape)
    # A word of slabs costs twice the random numbers of a word of chains.
    if update != "wolff" and 2 * n_chains < n_slabs:
        length, *other_sides = system.shape
        slab = Checkerboard((length // n_slabs, *other_sides), n_slabs)
        return Slabs(slab, update, system.n_sites)
    return Packed(Checkerboard(system.shape), update, system.n_sites)


def plain_updater(system: System, update: str) -> Plain:
    tables = tables_of(system)
    return Plain(tables, Interactions.of(system, tables), update)

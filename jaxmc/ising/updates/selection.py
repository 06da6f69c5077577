"""Chooses the fastest kernel for a system. Devices and block sizes play no part, so they never change a result."""

import functools
from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import default_float, is_traced, namespace
from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.graphs.geometry import Tables, make_tables
from jaxmc.graphs.lattices import Graph, Lattice, System, has_second_neighbours, shell_bonds
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.packed.slabs import Slabs, count_slabs
from jaxmc.ising.updates.kernel import Kernel
from jaxmc.ising.updates.plain import Plain

_PACKED_UPDATES = ("metropolis", "heat-bath", "wolff")


def choose_kernel(system: System, update: str, disorder: str | None, n_chains: int) -> Kernel:
    uniform = isinstance(system, Lattice) and system.boundary == "periodic" and not has_second_neighbours(system)
    if not (uniform and update in _PACKED_UPDATES and disorder != "gaussian"):
        return plain_kernel(system, update)
    assert isinstance(system, Lattice)
    shape = system.shape
    if system.kind != "hypercubic" or disorder or any(side % 2 for side in shape):
        return Packed(_tables(system), update, system.n_sites)
    n_slabs = count_slabs(shape)
    # A word of slabs costs twice the random numbers of a word of chains.
    if update != "wolff" and 2 * n_chains < n_slabs:
        return Slabs(Checkerboard((shape[0] // n_slabs, *shape[1:]), n_slabs), update, system.n_sites)
    return Packed(Checkerboard(shape), update, system.n_sites)


def plain_kernel(system: System, update: str) -> Plain:
    tables = _tables(system)
    if isinstance(system, Graph):
        no_fields = not is_traced(system.fields) and not system.fields.any()
        fields = None if no_fields else _place(system.fields, tables.sites)
        return Plain(tables, _place(system.couplings, tables.bonds), None, fields, update)
    is_second = tables.bonds >= len(shell_bonds(system, 0))
    second = _place(system.second_coupling, np.where(is_second, 0, -1)) if has_second_neighbours(system) else None
    return Plain(tables, _place(1.0, np.where(is_second, -1, tables.bonds)), second, None, update)


def _place(values: Any, indices: np.ndarray) -> jax.Array:
    """The values at `indices`, and 0 at those that are -1."""
    xp = namespace(values)
    values = xp.asarray(values, default_float())
    return xp.where(indices >= 0, values[indices] if values.ndim else values, 0)


def _tables(system: System) -> Tables:
    if isinstance(system, Graph):
        return make_tables(system.bonds, system.n_sites, len(system.bonds))
    return _lattice_tables(Lattice(system.shape, system.kind, system.boundary, has_second_neighbours(system)))


@functools.lru_cache(maxsize=4)
def _lattice_tables(lattice: Lattice) -> Tables:
    return make_tables(lattice.bonds, lattice.n_sites, len(shell_bonds(lattice, 0)))

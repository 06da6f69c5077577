"""A system is what spins sit on: a `Lattice` or a `Graph`."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import Lattice, has_second_neighbours, shell_bonds
from jaxmc.graphs.reading.edges import is_networkx
from jaxmc.graphs.reading.matrices import is_sparse

System = Lattice | Graph


def read_system(system: Any) -> System:
    """A plain shape means the periodic hypercubic lattice. What can only be a graph is made a `Graph`."""
    if is_networkx(system) or is_sparse(system) or isinstance(system, Mapping):
        return Graph(system)
    return system if isinstance(system, Lattice | Graph) else Lattice(system)


def nearest_bonds(system: System) -> np.ndarray:
    """The first of `system.bonds`: all but those between a lattice's second neighbours."""
    return system.bonds if isinstance(system, Graph) else shell_bonds(system, 0)


def is_uniform(system: System) -> TypeGuard[Lattice]:
    """Whether all sites have as many bonds, and all bonds are equally strong."""
    return isinstance(system, Lattice) and system.boundary == "periodic" and not has_second_neighbours(system)


def is_torus(system: System) -> TypeGuard[Lattice]:
    """Whether it is what a plain shape means: periodic and hypercubic, with nearest neighbours alone."""
    return is_uniform(system) and system.kind == "hypercubic"


def is_checkerboard(system: System) -> TypeGuard[Lattice]:
    """Whether it is a torus that two colours cover."""
    return is_torus(system) and all(side % 2 == 0 for side in system.shape)

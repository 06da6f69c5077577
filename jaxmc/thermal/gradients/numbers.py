"""The numbers by which a run can be differentiated, by name."""

import copy
from typing import Any, NamedTuple

import numpy as np

from jaxmc._core.derivatives import without_derivatives
from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree, is_traced
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.lattices import has_second_neighbours, shell_bonds
from jaxmc.graphs.systems import System, nearest_bonds
from jaxmc.thermal.interactions import Point

FIELDS = ("field", "fields")
# A system's own numbers. H is linear in them, and there may be thousands.
OF_SYSTEMS = ("couplings", "fields", "second_coupling")


class Bonds(NamedTuple):
    """Pairs of sites, and their places among the system's bonds."""

    pairs: Any
    numbers: Any


class Given(NamedTuple):
    """What the caller passed, with any derivatives that it carries. The run itself gets all this without them."""

    parameters: Point
    system: System
    functions: dict[str, Staged]

    @property
    def numbers(self) -> dict[str, PyTree]:
        return self.parameters._asdict() | _own_numbers(self.system) | self.functions

    def bonds(self, names: Any) -> dict[str, Bonds]:
        """Those on which the numbers with these names sit."""
        found = {}
        if "couplings" in names:
            found["couplings"] = _numbered(self.system.bonds, first=0)
        if "second_coupling" in names:
            lattice: Any = self.system
            found["second_coupling"] = _numbered(shell_bonds(lattice, 1), first=len(nearest_bonds(lattice)))
        return found


def constant_system(system: System) -> System:
    """The same system, whose numbers carry no derivative."""
    numbers = _own_numbers(system)
    if not is_traced(numbers):
        return system
    constant = copy.copy(system)
    vars(constant).update(without_derivatives(numbers))
    return constant


def _own_numbers(system: System) -> dict[str, Any]:
    if isinstance(system, Graph):
        return {"couplings": system.couplings, "fields": system.fields}
    return {"second_coupling": system.second_coupling} if has_second_neighbours(system) else {}


def _numbered(pairs: np.ndarray, first: int) -> Bonds:
    return Bonds(pairs.astype(np.int32), np.arange(first, first + len(pairs), dtype=np.uint32))

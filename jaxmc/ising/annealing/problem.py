"""The Hamiltonian on the host, in float64: its scales, and the exact energy of any spins."""

import copy
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxmc._core import checks
from jaxmc.graphs.graph import Graph
from jaxmc.graphs.systems import System, nearest_bonds

MOST_SITES = 2**22
MOST_BONDS = 2**24
_PRODUCTS_AT_ONCE = 2**22


@dataclasses.dataclass(frozen=True)
class Problem:
    """``H = offset - Σ couplings s_i s_j - Σ (B + fields) s_i``.

    Attributes:
        coupling: J, which `couplings` already include.
        couplings: One for each of the system's bonds.
        fields: One a site.
    """

    system: System
    coupling: float
    couplings: np.ndarray
    fields: np.ndarray
    offset: float

    @property
    def n_sites(self) -> int:
        return self.system.n_sites

    @functools.cached_property
    def unit(self) -> float:
        """The largest term. Devices work in this unit, so that the user's cannot matter."""
        return float(max(abs(self.couplings).max(), abs(self.fields).max())) or 1.0

    @functools.cached_property
    def typical_pulls(self) -> np.ndarray:
        """The deviation of the local field that random neighbours put on each site."""
        return self.unit * np.sqrt(self._add_at_sites((self.couplings / self.unit) ** 2))

    @functools.cached_property
    def strongest_pull(self) -> float:
        """The largest local field that any site can feel, apart from B."""
        return float((self._add_at_sites(abs(self.couplings)) + abs(self.fields)).max())

    def in_units(self) -> tuple[System, float]:
        """The system and its J, with every energy divided by `unit`."""
        if not isinstance(self.system, Graph):
            second = self.system.second_coupling / self.unit
            return dataclasses.replace(self.system, second_coupling=second), self.coupling / self.unit
        graph = copy.copy(self.system)
        vars(graph).update(couplings=self.couplings / self.unit, fields=self.fields / self.unit)
        return graph, 1.0

    def size(self, field: float) -> float:
        """The sum of the sizes of the terms, to which rounding errors are proportional."""
        return float(abs(self.couplings).sum() + abs(self.fields + field).sum())

    def energies(self, spins: np.ndarray, field: float) -> np.ndarray:
        """For spins of shape (states, sites), without the offset."""
        n_pieces = math.ceil(len(spins) / max(_PRODUCTS_AT_ONCE // len(self.couplings), 1))
        return -np.concatenate([self._terms(piece, field).sum(1) for piece in np.array_split(spins, n_pieces)])

    def exact_energy(self, spins: np.ndarray, field: float) -> float:
        """That of one state, rounded only once."""
        return math.fsum(np.append(-self._terms(spins[None], field), self.offset).data)

    def cut(self, spins: np.ndarray) -> float:
        """The weight of the bonds whose ends differ, where the weights are the negatives of the couplings."""
        first, second = self.system.bonds.T
        return math.fsum((-self.couplings[spins[first] != spins[second]]).data)

    def _terms(self, spins: np.ndarray, field: float) -> np.ndarray:
        first, second = self.system.bonds.T
        products = spins.take(first, 1) * spins.take(second, 1)
        return np.concatenate([products * self.couplings, spins * (self.fields + field)], 1)

    def _add_at_sites(self, by_bond: np.ndarray) -> np.ndarray:
        first, second = self.system.bonds.T
        return np.bincount(first, by_bond, self.n_sites) + np.bincount(second, by_bond, self.n_sites)


def read_problem(system: System, coupling: Any, max_cut: bool) -> Problem:
    checks.finite("coupling", coupling)
    checks.scalar("coupling", coupling)
    signed = -float(coupling) if max_cut else float(coupling)
    _require_at_most(system.n_sites, MOST_SITES, "spins")
    n_bonds = len(system.bonds)
    _require_at_most(n_bonds, MOST_BONDS, "bonds")
    if isinstance(system, Graph):
        if system.offset is not None and signed != 1:
            given = "max_cut is True" if max_cut else f"coupling is {coupling}"
            raise ValueError(f"{given}, which would change a QUBO's quadratic terms alone; leave it out")
        couplings = np.broadcast_to(signed * system.couplings, n_bonds)
        return Problem(system, signed, couplings, np.broadcast_to(system.fields, system.n_sites), system.offset or 0.0)
    is_nearest = np.arange(n_bonds) < len(nearest_bonds(system))
    if max_cut:
        system = dataclasses.replace(system, second_coupling=-system.second_coupling)
    couplings = np.where(is_nearest, signed, float(system.second_coupling))
    return Problem(system, signed, couplings, np.zeros(system.n_sites), 0.0)


def _require_at_most(count: int, most: int, what: str) -> None:
    if count > most:
        raise ValueError(f"the system has {count:,} {what}, and annealing takes at most {most:,}; split it into parts")

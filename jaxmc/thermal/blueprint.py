"""What is simulated and measured, apart from numbers."""

import dataclasses
import math
from typing import Any

from jaxmc._core.tree import PyTree, take
from jaxmc.graphs.lattices import Lattice

# The built-in estimates, in the order in which they are reported.
NAMES = (
    "energy",
    "magnetization",
    "abs_magnetization",
    "specific_heat",
    "susceptibility",
    "abs_susceptibility",
    "binder",
    "staggered_magnetization",
    "helicity_modulus",
    "overlap",
    "overlap_squared",
    "overlap_binder",
    "correlation",
    "correlation_length",
)
_ALWAYS = ("energy", "magnetization", "abs_magnetization", "magnetization_squared")
_GAPS = ("energy_gap", "magnetization_gap", "abs_magnetization_gap")
_OVERLAPS = ("overlap", "overlap_squared")


def in_reported_order(estimates: dict[str, Any]) -> dict[str, Any]:
    """The built-in estimates, then the user's."""
    return {name: estimates[name] for name in (*NAMES, *estimates) if name in estimates}


@dataclasses.dataclass(frozen=True)
class Blueprint:
    """The part of a job that decides its program.

    Attributes:
        spin_shape: The shape in which the sites are arranged.
        bipartite: Whether there are two sublattices.
        disorder: The law of a glass's couplings, or None.
        tempered: Whether a chain is a ladder of several temperatures.
        correlated: The lattice on which to measure correlations, or None.
        value_shape: The shape of what one site holds.
        twisted: Whether to measure the helicity modulus.
        clamps: If sites are held, "alike", or "varied" if a chain needs a twin because each is held in its own way.
    """

    spin_shape: tuple[int, ...]
    bipartite: bool
    disorder: str | None
    tempered: bool
    correlated: Lattice | None
    value_shape: tuple[int, ...] = ()
    twisted: bool = False
    clamps: str | None = None

    @property
    def n_sites(self) -> int:
        return math.prod(self.spin_shape)

    @property
    def n_replicas(self) -> int:
        return 2 if self.disorder else 1

    @property
    def is_quenched(self) -> bool:
        """Whether each chain has an equilibrium of its own."""
        return self.disorder is not None or self.clamps == "varied"

    @property
    def n_copies(self) -> int:
        """The lattices of one chain at one temperature: replicas, or twins."""
        return 2 if self.is_quenched else 1

    @property
    def lattice_shape(self) -> tuple[int, ...]:
        """The shape of one configuration."""
        return *self.spin_shape, *self.value_shape

    @property
    def chain_shape(self) -> tuple[int, ...]:
        """The shape of one chain's spins at one temperature."""
        return (2, *self.lattice_shape) if self.disorder else self.lattice_shape

    @property
    def built_in(self) -> tuple[str, ...]:
        """The names that a user's observables may not have."""
        return tuple(name for name in NAMES if self.twisted or name != "helicity_modulus")

    @property
    def scalars(self) -> tuple[str, ...]:
        """The numbers measured on each chain. The driver gets them as one array, which compiles faster."""
        staggered = ("staggered_magnetization",) if self.bipartite else ()
        gaps = _GAPS if self.is_quenched else ()
        overlaps = _OVERLAPS if self.disorder else ()
        twist = ("helicity_modulus",) if self.twisted else ()
        return (*_ALWAYS, *staggered, *gaps, *overlaps, *twist)

    def thermal(self, name: str) -> str:
        """The scalar that holds the thermal fluctuations of `name`: if quenched, the gap between two copies."""
        return f"{name}_gap" if self.is_quenched else name

    def by_name(self, stacked: PyTree) -> dict[str, Any]:
        """Split an estimate or an array of shape (points, rungs, scalars)."""
        return {name: take(stacked, (..., index)) for index, name in enumerate(self.scalars)}

"""What is simulated and measured, apart from numbers."""

import dataclasses
import math

import jax

from jaxmc.graphs.lattices import Lattice
from jaxmc.stats.estimate import Estimate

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
    "overlap",
    "overlap_squared",
    "overlap_binder",
    "correlation",
    "correlation_length",
)
_ALWAYS = ("energy", "magnetization", "abs_magnetization", "magnetization_squared")
_IN_A_GLASS = ("energy_gap", "magnetization_gap", "abs_magnetization_gap", "overlap", "overlap_squared")


@dataclasses.dataclass(frozen=True)
class Model:
    """The part of a job that decides its program.

    Attributes:
        spin_shape: The shape of one configuration.
        bipartite: Whether there are two sublattices.
        disorder: The law of a glass's couplings, or None.
        correlated: The lattice on which to measure correlations, or None.
    """

    spin_shape: tuple[int, ...]
    bipartite: bool
    disorder: str | None
    correlated: Lattice | None

    @property
    def n_sites(self) -> int:
        return math.prod(self.spin_shape)

    @property
    def n_replicas(self) -> int:
        return 2 if self.disorder else 1

    @property
    def chain_shape(self) -> tuple[int, ...]:
        """The shape of one chain's spins at one temperature."""
        return (2, *self.spin_shape) if self.disorder else self.spin_shape

    @property
    def scalars(self) -> tuple[str, ...]:
        """The numbers measured on each chain. The driver gets them as one array, which compiles faster."""
        return (*_ALWAYS, *["staggered_magnetization"] * self.bipartite, *(_IN_A_GLASS if self.disorder else ()))

    def by_name(self, stacked: Estimate) -> dict[str, Estimate]:
        """Split an estimate of shape (points, rungs, scalars)."""
        return {name: jax.tree.map(lambda leaf, i=i: leaf[..., i], stacked) for i, name in enumerate(self.scalars)}

"""What a model's job offers beyond the driver's needs, so that it can be differentiated."""

import dataclasses
from typing import Any, Self

import jax

from jaxmc._core.staging import Staged
from jaxmc._core.tree import PyTree
from jaxmc.engine.chains.job import Job
from jaxmc.thermal.blueprint import Blueprint


class ThermalJob(Job):
    """JAX must be able to differentiate `at_work` and `observe` forwards, by the point and by the `functions`."""

    blueprint: Blueprint
    observable: Staged | None

    @property
    def unit_axis(self) -> int:
        return 0

    @property
    def functions(self) -> dict[str, Staged]:
        """The user's functions on which the energy or an observable depends. That of "observe" changes no energy."""
        return {} if self.observable is None else {"observe": self.observable}

    def with_functions(self, functions: dict[str, Staged]) -> Self:
        """The same job, with these in place of its `functions`."""
        return dataclasses.replace(self, observable=functions.get("observe"))  # type: ignore[type-var]

    def bond_energies(self, state: PyTree, bonds: Any, numbers: Any, chains: jax.Array) -> jax.Array:
        """At work: ∂H/∂J_ij for those pairs of sites, of shape (rungs, copies, bonds, chains).

        `numbers` are their places among the system's bonds, and `chains` the numbers of the block's chains.
        """
        raise NotImplementedError

    def moments(self, state: PyTree) -> jax.Array:
        """At work: -∂H/∂B_i, of shape (rungs, copies, sites, chains)."""
        raise NotImplementedError

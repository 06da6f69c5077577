"""The result of diffusion Monte Carlo."""

from typing import Any

import jax
import numpy as np

from jaxmc._core.points import Points
from jaxmc._core.tables import with_last
from jaxmc._core.tree import PyTree, struct
from jaxmc.engine.chains.result import ChainResult, Readout
from jaxmc.stats.estimate import Estimate
from jaxmc.vmc.walkers import Ensembles


@struct
class Diffusion(ChainResult):
    """The result of `dmc`.

    Attributes:
        energy: The energy at a time step of zero, from a straight line through `energies`. With a single time step
            it is that step's energy, bias included.
        slope: The slope of that line.
        time_steps: The time steps.
        energies: The energy at each.
        acceptance: The fraction of moves accepted at each.
        population_bias: The bias from fixing the size of a population, which has been taken out of `energies`.
        positions: The last walkers of the shortest time step, of shape (walkers, ...). They have equal weights, and
            sample the trial function times the ground state.
        state: Those of every time step. Pass it as `positions`, with a new key, to continue.
        n_warmup: The warm-up steps taken.
        n_steps: The measured steps taken at each time step.

    >>> well = mc.vmc.system("linear-well", "gaussian")
    >>> result = mc.vmc.dmc(jax.random.key(0), well.hamiltonian, well.log_psi, well.params, jnp.ones(1024))
    >>> result.energies.value.shape, bool(result.acceptance.min() > 0.95)
    ((3,), True)
    """

    energy: Estimate
    slope: jax.Array
    time_steps: jax.Array
    energies: Estimate
    acceptance: jax.Array
    population_bias: jax.Array
    positions: jax.Array
    state: Ensembles
    n_warmup: Any
    n_steps: Any
    _readout: Readout

    @property
    def estimates(self) -> dict[str, Estimate]:
        """`energy` and `energies`, by name. Both are derived, so `derive` gets NaN for their variances."""
        return {"energy": self.energy, "energies": self.energies}

    def _rows(self) -> PyTree:
        return {**self.estimates, "time_steps": self.time_steps, "acceptance": self.acceptance}

    def _points(self) -> Points:
        """A row for each time step and, if there are several, a last one for their limit at a step of 0."""
        fields: dict[str, Any] = {
            "time_step": self.time_steps,
            "energy": self.energies,
            "acceptance": self.acceptance,
            "population_bias": self.population_bias,
        }
        if self.energies.shape[-1] > 1:
            limit = {"time_step": 0, "energy": self.energy, "acceptance": np.nan, "population_bias": np.nan}
            fields = {name: with_last(steps, limit[name]) for name, steps in fields.items()}
        return Points(np.shape(fields["time_step"]), fields)

"""The result of simulating a fluid."""

from typing import Any

import jax

from jaxmc._core.points import Points
from jaxmc._core.tree import PyTree, struct
from jaxmc.engine.chains.result import ChainResult, Readout
from jaxmc.stats.estimate import Estimate


@struct
class Result(ChainResult):
    """The result of `simulate`. `estimates` holds its first three fields by name.

    Attributes:
        energy: The potential energy per particle.
        pressure: The virial pressure. NaN, and flagged, if the potential jumps twice or by more than the temperature,
            as hard spheres do.
        pair_correlation: g(r) in each bin, normalised so that it is 1 for an ideal gas of any size.
        radii: The centres of those bins.
        acceptance: The fraction of moves accepted.
        positions: The last positions, of shape (chains, particles, dimensions). Pass them as `start` to continue.
        n_warmup: The warm-up sweeps taken.
        n_sweeps: The measured sweeps taken.

    >>> rods = mc.fluid.simulate(jax.random.key(0), mc.fluid.hard_spheres(), [10.0], 1.0, n_particles=5, n_bins=10)
    >>> rods.positions.shape, float(rods.pair_correlation.value[0])
    ((64, 5, 1), 0.0)
    """

    energy: Estimate
    pressure: Estimate
    pair_correlation: Estimate
    radii: jax.Array
    acceptance: jax.Array
    positions: jax.Array
    n_warmup: Any
    n_sweeps: Any
    _readout: Readout | None = None

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {"energy": self.energy, "pressure": self.pressure, "pair_correlation": self.pair_correlation}

    @property
    def state(self) -> jax.Array:
        """The same as `positions`."""
        return self.positions

    @property
    def n_steps(self) -> Any:
        """The same as `n_sweeps`."""
        return self.n_sweeps

    def _rows(self) -> PyTree:
        return {**self.estimates, "acceptance": self.acceptance}

    def _points(self) -> Points:
        scalars = {"energy": self.energy, "pressure": self.pressure, "acceptance": self.acceptance}
        return Points(self.energy.shape, scalars | {"radii": self.radii, "pair_correlation": self.pair_correlation})

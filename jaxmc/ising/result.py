"""The result of `simulate`."""

from typing import Any

import jax
import numpy as np

from jaxmc._core.tree import PyTree, static, struct
from jaxmc.engine.chains.result import ChainResult, Readout
from jaxmc.ising.blueprint import in_reported_order
from jaxmc.stats.estimate import Estimate


@struct
class Run(ChainResult):
    """The result of `simulate`. Its arrays begin with the shape to which temperature, coupling and field broadcast.

    Attributes:
        estimates: An `Estimate` by name: energy, magnetization and abs_magnetization per spin, specific_heat,
            susceptibility, abs_susceptibility, binder, and the others that apply; see docs/ising.md.
        state: The last spins, as int8 of shape (..., chains, *lattice). Pass it as `start` to continue.
        samples: With `thin`, the series of energy, magnetization and what `observe` returns: (..., chains, kept).
        temperature: The temperature of each point.
        coupling: Its coupling.
        field: Its field.
        swap_rates: With `tempering`, how often each temperature swapped with the next.
        disorder: For a glass, the factor on each bond of `Lattice.bonds`, of shape (chains, bonds).
        n_warmup: The warm-up sweeps taken.
        n_sweeps: The measured sweeps taken.
        n_sites: The number of spins in a lattice.

    >>> run = mc.ising.simulate(jax.random.key(0), (4, 4), 2.5, thin=1)
    >>> run.state.shape, run.samples["energy"].shape
    ((256, 4, 4), (256, 2000))
    >>> ratio = run.derive(lambda mean, variance: mean["specific_heat"] / mean["energy"])
    >>> round(float(ratio.value), 1)
    -0.6
    """

    estimates: dict[str, Any]
    state: jax.Array
    samples: dict[str, Any] | None
    temperature: jax.Array
    coupling: jax.Array
    field: jax.Array
    swap_rates: Estimate | None
    disorder: jax.Array | None
    n_warmup: Any
    n_sweeps: Any
    n_sites: int = static()
    _readout: Readout | None = None

    @property
    def n_steps(self) -> Any:
        """`n_sweeps`, under the name that every chain result has."""
        return self.n_sweeps

    def _rows(self) -> PyTree:
        rows: dict[str, Any] = {"temperature": self.temperature}
        if np.any(np.asarray(self.coupling) != 1):
            rows["coupling"] = self.coupling
        if np.any(np.asarray(self.field) != 0):
            rows["field"] = self.field
        return rows | in_reported_order(self.estimates) | {"swap_rates": self.swap_rates}

"""The result of `simulate`."""

from typing import Any

import jax

from jaxmc._core.tree import static, struct
from jaxmc.engine.chains.result import Readout
from jaxmc.stats.estimate import Estimate
from jaxmc.thermal.result import ThermalResult


@struct
class Run(ThermalResult):
    """The result of `simulate`. Its arrays begin with the shape to which temperature, coupling and field broadcast.

    Attributes:
        estimates: An `Estimate` by name: energy, magnetization and abs_magnetization per site, specific_heat,
            susceptibility, abs_susceptibility, binder, and the others that apply; see docs/lattice.md.
        state: The last values, of shape (..., chains, *lattice, *value). Pass it as `start` to continue.
        samples: With `thin`, the series of energy, magnetization, abs_magnetization and what `observe` returns:
            (..., chains, kept).
        temperature: The temperature of each point.
        coupling: Its coupling.
        field: Its field.
        swap_rates: With `tempering`, how often each temperature swapped with the next.
        n_warmup: The warm-up sweeps taken.
        n_sweeps: The measured sweeps taken.
        n_sites: The number of sites in a lattice.
        gradient: With `gradient_of`, its derivative by each parameter, as an `Estimate` by name.

    >>> run = mc.lattice.simulate(jax.random.key(0), mc.lattice.potts(2), (4, 4), 1.25)
    >>> run.state.shape, run.state.dtype.name
    ((256, 4, 4), 'int32')
    """

    estimates: dict[str, Any]
    state: jax.Array
    samples: dict[str, Any] | None
    temperature: jax.Array
    coupling: jax.Array
    field: jax.Array
    swap_rates: Estimate | None
    n_warmup: Any
    n_sweeps: Any
    n_sites: int = static()
    _readout: Readout | None = None
    gradient: dict[str, Estimate] | None = None

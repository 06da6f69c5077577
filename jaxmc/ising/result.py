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
        gradient: With `gradient_of`, its derivative by each parameter, as an `Estimate` by name.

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
    gradient: dict[str, Estimate] | None = None

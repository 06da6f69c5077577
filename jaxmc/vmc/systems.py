"""Ready-made problems, by name."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc.engine.runtime.placement import Placement
from jaxmc.vmc.arguments import PositiveTrial
from jaxmc.vmc.catalogue import SYSTEMS, WELL, Params
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.problem import LogPsi


@dataclasses.dataclass(frozen=True)
class System:
    """A Hamiltonian with a trial function; see `system`.

    Attributes:
        hamiltonian: The system.
        log_psi: The trial function.
        params: Reasonable values of its parameters, by name. All must be positive.
        shape: The shape of one configuration.
        ground_state: The exact lowest energy.
        exact_energy: The variational energy as a function of `params`, if it has a closed form.
        trial: The name of the trial function.

    >>> helium = mc.vmc.system("helium")
    >>> helium.shape, helium.exact_energy({"z": 27 / 16})
    ((2, 3), -2.84765625)
    """

    hamiltonian: Hamiltonian
    log_psi: LogPsi
    params: Params
    shape: tuple[int, ...]
    ground_state: float
    exact_energy: Callable[[Params], Any] | None
    trial: str

    def positions(self, key: jax.Array, *, n_chains: int) -> jax.Array:
        """Scattered configurations to start from.

        >>> mc.vmc.system("linear-well").positions(jax.random.key(0), n_chains=1024).shape
        (1024,)
        """
        return scatter_walkers(self, key, n_chains, spread=False)


def scatter_walkers(system: System, key: jax.Array, n_chains: int, *, spread: bool) -> jax.Array:
    """`System.positions`. If they are `spread`, each device draws its own part of the same numbers."""
    shape = (checks.count("n_chains", n_chains), *system.shape)
    n_bytes = 4 * math.prod(shape)
    require_memory("n_chains", f"{shape[0]:,}", 8 * n_bytes)
    placement = Placement.for_start(None, n_bytes, 0, key) if spread else Placement()
    return _scatter(key, shape, system.hamiltonian is WELL, placement)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _scatter(key: jax.Array, shape: tuple[int, ...], positive: bool, placement: Placement) -> jax.Array:
    lowest = 0.5 if positive else -1.0
    return placement.keep(jax.random.uniform(key, shape, minval=lowest, maxval=lowest + 2))


def trial_names(name: str) -> list[str]:
    return list(SYSTEMS[checks.choice("name", name, SYSTEMS)].trials)


def system(name: str, trial: str | None = None) -> System:
    """A ready-made problem. The first trial function of each is its default.

    ===============  =============================================  ===============================================
    `name`           what it is                                     `trial`, and its parameters
    ===============  =============================================  ===============================================
    "linear-well"    -d^2/dx^2 + x on x > 0                         "exponential" k, "gaussian" a, "flexible" a, b
    "harmonic"       the oscillator in one dimension                "gaussian" a
    "hydrogen"       the atom                                       "exponential" z
    "helium"         the atom                                       "exponential" z, "jastrow" z, b
    "h2"             the molecule, with its protons 1.4 apart       "jastrow" z, b
    "fermions"       two of the same spin in a 3-D harmonic trap    "slater" a
    ===============  =============================================  ===============================================

    >>> well = mc.vmc.system("linear-well")
    >>> well.params, well.exact_energy(well.params)
    ({'k': 1.0}, 2.5)
    """
    entry = SYSTEMS[checks.choice("name", name, SYSTEMS)]
    trial = next(iter(entry.trials)) if trial is None else checks.choice("trial", trial, entry.trials)
    chosen = entry.trials[trial]
    return System(
        hamiltonian=entry.hamiltonian,
        log_psi=PositiveTrial(chosen.log_psi, tuple(chosen.params)),
        params=dict(chosen.params),
        shape=entry.shape,
        ground_state=entry.ground_state,
        exact_energy=chosen.exact_energy,
        trial=trial,
    )

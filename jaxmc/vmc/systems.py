"""Ready-made problems, by name."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc.engine.runtime.placement import Placement
from jaxmc.vmc.arguments import PositiveTrial
from jaxmc.vmc.catalogue import MOLECULES, SYSTEMS, WELL, Params
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.molecules.hartree_fock import hartree_fock
from jaxmc.vmc.molecules.nuclei import count_electrons, read_nuclei
from jaxmc.vmc.molecules.slater_jastrow import SlaterJastrow, first_params
from jaxmc.vmc.problem import LogPsi

SLATER_JASTROW = "slater-jastrow"
_mean_field = functools.lru_cache(maxsize=32)(hartree_fock)


@dataclasses.dataclass(frozen=True)
class System:
    """A Hamiltonian with a trial function; see `system` and `molecule`.

    Attributes:
        hamiltonian: The system.
        log_psi: The trial function.
        params: Reasonable values of its parameters, by name: positive numbers, or for a `SlaterJastrow` any arrays.
        shape: The shape of one configuration.
        ground_state: The exact lowest energy; None from `molecule`.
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
    ground_state: float | None
    exact_energy: Callable[[Params], Any] | None
    trial: str
    _clouds: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False, compare=False)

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
    if system._clouds is not None:
        return _scatter_in_clouds(key, shape, system._clouds, placement)
    return _scatter(key, shape, system.hamiltonian is WELL, placement)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _scatter(key: jax.Array, shape: tuple[int, ...], positive: bool, placement: Placement) -> jax.Array:
    lowest = 0.5 if positive else -1.0
    return placement.keep(jax.random.uniform(key, shape, minval=lowest, maxval=lowest + 2))


@functools.partial(jax.jit, static_argnums=(1, 3))
def _scatter_in_clouds(
    key: jax.Array, shape: tuple[int, ...], clouds: tuple[jax.Array, ...], placement: Placement
) -> jax.Array:
    """Electrons of one spin take its clouds in random order, as they do in equilibrium."""
    centres, widths, spins = clouds
    order_key, place_key = jax.random.split(key)
    chosen = jnp.argsort(2 * spins[None] + jax.random.uniform(order_key, shape[:2]), axis=1)
    return placement.keep(centres[chosen] + widths[chosen] * jax.random.normal(place_key, shape))


def trial_names(name: str) -> list[str]:
    checks.choice("name", name, SYSTEMS | MOLECULES)
    closed_forms = SYSTEMS[name].trials if name in SYSTEMS else ()
    return [*closed_forms, SLATER_JASTROW] if name in MOLECULES else [*closed_forms]


def molecule(nuclei: Any, charge: float = 0, spin: int | None = None) -> System:
    """An atom or a molecule of up to ten electrons, in hartree and bohr, with a `SlaterJastrow` trial function.

    Its parameters start at 0, where the orbitals are those of Hartree-Fock. The cusps are exact at any value.

    Args:
        nuclei: A list of (symbol or charge, position).
        charge: That of the whole, which sets the number of electrons.
        spin: The electrons of spin up less those of spin down. By default the least, or for an atom Hund's rule.

    >>> lih = mc.vmc.molecule([("Li", (0, 0, 0)), ("H", (0, 0, 3.015))])
    >>> lih.shape, lih.log_psi.spins
    ((4, 3), (2, 2))
    """
    potential = read_nuclei(nuclei)
    spins = count_electrons(potential, charge, spin)
    field = _mean_field(potential, spins)
    psi = SlaterJastrow(spins, field)
    # Their last digits depend on the machine.
    clouds = field.centres.round(3), field.widths.round(3), np.repeat([0.0, 1.0], spins)
    return System(Hamiltonian(potential), psi, first_params(psi), (sum(spins), 3), None, None, SLATER_JASTROW, clouds)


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
    "lithium"        the atom                                       "slater-jastrow"
    "beryllium"      the atom                                       "slater-jastrow"
    "lih"            the molecule, with its nuclei 3.015 apart      "slater-jastrow"
    ===============  =============================================  ===============================================

    "slater-jastrow" is the trial function of `molecule`. Helium and H2 have it too.

    >>> well = mc.vmc.system("linear-well")
    >>> well.params, well.exact_energy(well.params)
    ({'k': 1.0}, 2.5)
    """
    trials = trial_names(name)
    trial = trials[0] if trial is None else checks.choice("trial", trial, trials)
    if trial == SLATER_JASTROW:
        nuclei, ground_state = MOLECULES[name]
        return dataclasses.replace(molecule(nuclei), ground_state=ground_state)
    entry = SYSTEMS[name]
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

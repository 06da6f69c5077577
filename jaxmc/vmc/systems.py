"""Textbook systems, each with its trial functions and what is known exactly. Atoms are in atomic units."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc._core.memory import require_memory
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.model import LogPsi, PositiveTrial

Params = dict[str, Any]
_BOND = 1.4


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
        n_chains = checks.count("n_chains", n_chains)
        require_memory("n_chains", f"{n_chains:,}", 32 * n_chains * math.prod(self.shape))
        return _scatter(key, (n_chains, *self.shape), self.hamiltonian is _WELL)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _scatter(key: jax.Array, shape: tuple[int, ...], positive: bool) -> jax.Array:
    return jax.random.uniform(key, shape, minval=0.5 if positive else -1.0, maxval=2.5 if positive else 1.0)


def _length(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def _trap(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 2


def _oscillator_energy(params: Params) -> Any:
    return params["a"] / 2 + 1 / (8 * params["a"])


def _helium_potential(x: jax.Array) -> jax.Array:
    return 1 / _length(x[0] - x[1]) - jnp.sum(2 / _length(x))


def _orbitals(params: Params, x: jax.Array) -> jax.Array:
    return -params["z"] * jnp.sum(_length(x))


def _jastrow(params: Params, x: jax.Array) -> jax.Array:
    """Its slope of 1/2 at contact cancels the repulsion of two electrons of opposite spin."""
    distance = _length(x[0] - x[1])
    return distance / (2 * (1 + params["b"] * distance))


def _to_protons(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    across = x[:, 0] ** 2 + x[:, 1] ** 2
    return jnp.sqrt(across + (x[:, 2] - _BOND / 2) ** 2), jnp.sqrt(across + (x[:, 2] + _BOND / 2) ** 2)


def _h2_potential(x: jax.Array) -> jax.Array:
    left, right = _to_protons(x)
    return 1 / _BOND + 1 / _length(x[0] - x[1]) - jnp.sum(1 / left + 1 / right)


def _h2_trial(params: Params, x: jax.Array) -> jax.Array:
    left, right = _to_protons(x)
    bonding = -params["z"] * left + jnp.log(1 + jnp.exp(params["z"] * (left - right)))
    return jnp.sum(bonding) + _jastrow(params, x)


def _slater(params: Params, x: jax.Array) -> jax.Array:
    """One particle in the s orbital and one in p_x. The imaginary part carries the sign."""
    determinant = x[0, 0] - x[1, 0]
    amplitude = jnp.log(jnp.abs(determinant)) - params["a"] * jnp.sum(x**2)
    return jax.lax.complex(amplitude, jnp.where(determinant < 0, jnp.pi, 0).astype(amplitude.dtype))


_WELL = Hamiltonian(lambda x: jnp.where(x > 0, x, jnp.inf), mass=0.5)
_Trial = tuple[LogPsi, Params, Callable[[Params], Any] | None]
_SYSTEMS: dict[str, tuple[Hamiltonian, tuple[int, ...], float, dict[str, _Trial]]] = {
    "linear-well": (
        _WELL,
        (),
        2.338107410,
        {
            "exponential": (lambda p, x: jnp.log(x) - p["k"] * x, {"k": 1.0}, lambda p: p["k"] ** 2 + 1.5 / p["k"]),
            "gaussian": (
                lambda p, x: jnp.log(x) - p["a"] * x**2,
                {"a": 0.26},
                lambda p: 3 * p["a"] + (2 / (math.pi * p["a"])) ** 0.5,
            ),
            "flexible": (
                lambda p, x: jnp.log(x) - p["a"] * x**2 / jnp.sqrt(1 + p["b"] * x),
                {"a": 0.3, "b": 0.3},
                None,
            ),
        },
    ),
    "harmonic": (
        Hamiltonian(_trap),
        (),
        0.5,
        {"gaussian": (lambda p, x: -p["a"] * x**2, {"a": 0.4}, _oscillator_energy)},
    ),
    "hydrogen": (
        Hamiltonian(lambda x: -1 / _length(x)),
        (3,),
        -0.5,
        {"exponential": (_orbitals, {"z": 0.9}, lambda p: p["z"] ** 2 / 2 - p["z"])},
    ),
    "helium": (
        Hamiltonian(_helium_potential),
        (2, 3),
        -2.903724377,
        {
            "exponential": (_orbitals, {"z": 2.0}, lambda p: p["z"] ** 2 - 27 * p["z"] / 8),
            "jastrow": (lambda p, x: _orbitals(p, x) + _jastrow(p, x), {"z": 2.0, "b": 0.15}, None),
        },
    ),
    "h2": (Hamiltonian(_h2_potential), (2, 3), -1.174476, {"jastrow": (_h2_trial, {"z": 1.19, "b": 0.6}, None)}),
    "fermions": (
        Hamiltonian(_trap),
        (2, 3),
        4.0,
        {"slater": (_slater, {"a": 0.45}, lambda p: 8 * _oscillator_energy(p))},
    ),
}


def trial_names(name: str) -> list[str]:
    return list(_SYSTEMS[checks.choice("name", name, _SYSTEMS)][3])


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
    hamiltonian, shape, ground_state, trials = _SYSTEMS[checks.choice("name", name, _SYSTEMS)]
    trial = next(iter(trials)) if trial is None else checks.choice("trial", trial, trials)
    log_psi, params, exact = trials[trial]
    return System(hamiltonian, PositiveTrial(log_psi, tuple(params)), dict(params), shape, ground_state, exact, trial)

"""Textbook systems, each with its trial functions and what is known exactly. Atoms are in atomic units."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.problem import LogPsi

Params = dict[str, Any]
_BOND = 1.4


class Trial(NamedTuple):
    log_psi: LogPsi
    params: Params
    exact_energy: Callable[[Params], Any] | None = None


class Entry(NamedTuple):
    """The first of its trial functions is the default."""

    hamiltonian: Hamiltonian
    shape: tuple[int, ...]
    ground_state: float
    trials: dict[str, Trial]


def _length(vectors: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def _well_exponential(params: Params, x: jax.Array) -> jax.Array:
    return jnp.log(x) - params["k"] * x


def _well_exponential_energy(params: Params) -> Any:
    return params["k"] ** 2 + 1.5 / params["k"]


def _well_gaussian(params: Params, x: jax.Array) -> jax.Array:
    return jnp.log(x) - params["a"] * x**2


def _well_gaussian_energy(params: Params) -> Any:
    return 3 * params["a"] + (2 / (math.pi * params["a"])) ** 0.5


def _well_flexible(params: Params, x: jax.Array) -> jax.Array:
    return jnp.log(x) - params["a"] * x**2 / jnp.sqrt(1 + params["b"] * x)


def _trap(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 2


def _gaussian(params: Params, x: jax.Array) -> jax.Array:
    return -params["a"] * x**2


def _oscillator_energy(params: Params) -> Any:
    return params["a"] / 2 + 1 / (8 * params["a"])


def _orbitals(params: Params, x: jax.Array) -> jax.Array:
    return -params["z"] * jnp.sum(_length(x))


def _hydrogen_energy(params: Params) -> Any:
    return params["z"] ** 2 / 2 - params["z"]


def _helium_potential(x: jax.Array) -> jax.Array:
    repulsion = 1 / _length(x[0] - x[1])
    return repulsion - jnp.sum(2 / _length(x))


def _helium_energy(params: Params) -> Any:
    return params["z"] ** 2 - 27 * params["z"] / 8


def _jastrow(params: Params, x: jax.Array) -> jax.Array:
    """Its slope of 1/2 at contact cancels the repulsion of two electrons of opposite spin."""
    distance = _length(x[0] - x[1])
    return distance / (2 * (1 + params["b"] * distance))


def _helium_jastrow(params: Params, x: jax.Array) -> jax.Array:
    return _orbitals(params, x) + _jastrow(params, x)


def _to_protons(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    across_squared = x[:, 0] ** 2 + x[:, 1] ** 2
    left = jnp.sqrt(across_squared + (x[:, 2] - _BOND / 2) ** 2)
    right = jnp.sqrt(across_squared + (x[:, 2] + _BOND / 2) ** 2)
    return left, right


def _h2_potential(x: jax.Array) -> jax.Array:
    left, right = _to_protons(x)
    repulsion = 1 / _BOND + 1 / _length(x[0] - x[1])
    attraction = jnp.sum(1 / left + 1 / right)
    return repulsion - attraction


def _h2_trial(params: Params, x: jax.Array) -> jax.Array:
    left, right = _to_protons(x)
    bonding = -params["z"] * left + jnp.log(1 + jnp.exp(params["z"] * (left - right)))
    return jnp.sum(bonding) + _jastrow(params, x)


def _slater(params: Params, x: jax.Array) -> jax.Array:
    """One particle in the s orbital and one in p_x. The imaginary part carries the sign."""
    determinant = x[0, 0] - x[1, 0]
    amplitude = jnp.log(jnp.abs(determinant)) - params["a"] * jnp.sum(x**2)
    return jax.lax.complex(amplitude, jnp.where(determinant < 0, jnp.pi, 0).astype(amplitude.dtype))


WELL = Hamiltonian(lambda x: jnp.where(x > 0, x, jnp.inf), mass=0.5)
SYSTEMS = {
    "linear-well": Entry(
        WELL,
        shape=(),
        ground_state=2.338107410,
        trials={
            "exponential": Trial(_well_exponential, {"k": 1.0}, _well_exponential_energy),
            "gaussian": Trial(_well_gaussian, {"a": 0.26}, _well_gaussian_energy),
            "flexible": Trial(_well_flexible, {"a": 0.3, "b": 0.3}),
        },
    ),
    "harmonic": Entry(
        Hamiltonian(_trap),
        shape=(),
        ground_state=0.5,
        trials={"gaussian": Trial(_gaussian, {"a": 0.4}, _oscillator_energy)},
    ),
    "hydrogen": Entry(
        Hamiltonian(lambda x: -1 / _length(x)),
        shape=(3,),
        ground_state=-0.5,
        trials={"exponential": Trial(_orbitals, {"z": 0.9}, _hydrogen_energy)},
    ),
    "helium": Entry(
        Hamiltonian(_helium_potential),
        shape=(2, 3),
        ground_state=-2.903724377,
        trials={
            "exponential": Trial(_orbitals, {"z": 2.0}, _helium_energy),
            "jastrow": Trial(_helium_jastrow, {"z": 2.0, "b": 0.15}),
        },
    ),
    "h2": Entry(
        Hamiltonian(_h2_potential),
        shape=(2, 3),
        ground_state=-1.174476,
        trials={"jastrow": Trial(_h2_trial, {"z": 1.19, "b": 0.6})},
    ),
    "fermions": Entry(
        Hamiltonian(_trap),
        shape=(2, 3),
        ground_state=4.0,
        trials={"slater": Trial(_slater, {"a": 0.45}, lambda params: 8 * _oscillator_energy(params))},
    ),
}
_ORIGIN = (0, 0, 0)
# The nuclei and the ground state of each system that has the trial function of `molecule`.
MOLECULES = {
    "helium": ([("He", _ORIGIN)], SYSTEMS["helium"].ground_state),
    "h2": ([("H", (0, 0, -_BOND / 2)), ("H", (0, 0, _BOND / 2))], SYSTEMS["h2"].ground_state),
    "lithium": ([("Li", _ORIGIN)], -7.478060),
    "beryllium": ([("Be", _ORIGIN)], -14.667356),
    "lih": ([("Li", _ORIGIN), ("H", (0, 0, 3.015))], -8.070548),
}

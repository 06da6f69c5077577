"""Checks a user's Hamiltonian, trial function and parameters, and stages them as a `Problem`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core import checks
from jaxmc._core.periodic import wrap
from jaxmc._core.tree import PyTree, align, default_float, is_traced, shapes_of
from jaxmc.vmc.box import read_box, stretch_of
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.parameters import split_params
from jaxmc.vmc.pinning import stage_pinned
from jaxmc.vmc.problem import KINETIC_FORMS, LogPsi, Problem, largest_mass


@dataclasses.dataclass(frozen=True)
class PositiveTrial:
    """A trial function whose named parameters must be positive. Others are refused, or give NaN if traced."""

    log_psi: LogPsi
    names: tuple[str, ...]

    def __call__(self, params: dict[str, Any], x: jax.Array) -> jax.Array:
        return self.log_psi({name: jnp.where(value > 0, value, jnp.nan) for name, value in params.items()}, x)

    def check(self, params: Any) -> None:
        if not isinstance(params, dict) or set(params) != set(self.names):
            raise ValueError(f"params is {params!r}; give a dict with the keys {', '.join(self.names)}")
        for name, value in params.items():
            checks.positive(name, value)


def read_problem(
    hamiltonian: Hamiltonian, log_psi: LogPsi, params: PyTree, x: Any, kinetic: str = "laplacian", *, skip_axes: int = 0
) -> Problem:
    """Check and stage a user's problem for configurations like `x`. `params` may have leading axes to skip."""
    if not isinstance(hamiltonian, Hamiltonian) or not callable(hamiltonian.potential):
        raise TypeError(f"hamiltonian is {hamiltonian!r}; pass mc.vmc.Hamiltonian(potential, mass)")
    checks.function("log_psi", log_psi, "lambda a, x: -a * x**2")
    if checks.choice("kinetic", kinetic, KINETIC_FORMS) == "gradient" and hamiltonian.contact:
        raise ValueError("kinetic is 'gradient', which leaves out the Hamiltonian's contact energy; use 'laplacian'")
    mass = _read_mass(hamiltonian.mass, x)
    params, frame = split_params(params)
    params = _read_params("params", log_psi, params)
    box = None if hamiltonian.box is None else jnp.asarray(read_box(hamiltonian.box, x))
    stretch = None
    if box is not None and is_traced(box):
        # The walkers keep their fractions of the sides, so a derivative in the box needs no term from its faces.
        stretch = stretch_of(box)
        mass = align(mass, stretch) * stretch**2
        box = jax.lax.stop_gradient(box)

    def stretched(x: jax.Array) -> jax.Array:
        return x if stretch is None else x * stretch

    def potential(x: jax.Array) -> jax.Array:
        value = hamiltonian.potential(stretched(wrap(x, box)))
        return checks.one_number("potential", value).astype(default_float())

    def real_part(value: Any) -> jax.Array:
        return checks.one_number("log_psi", value).astype(default_float())

    def trial(params: PyTree, x: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        value = log_psi(frame.fill(params), stretched(wrap(x, box)))
        if not (hasattr(value, "dtype") and jnp.iscomplexobj(value)):
            return real_part(value), None
        # The phase may gain a twist from one side of a box to the other, so it is followed across.
        unwrapped = value if box is None else log_psi(frame.fill(params), stretched(x))
        return real_part(value.real), real_part(unwrapped.imag)

    staged_potential = stage_pinned(potential, x)
    staged_trial = stage_pinned(trial, shapes_of(params, skip_axes=skip_axes), x)
    return Problem(staged_trial, params, staged_potential, mass, box, kinetic, bool(hamiltonian.contact))


def read_sets(name: str, log_psi: LogPsi, sets: PyTree) -> PyTree:
    """Parameters with a shared leading axis. Each list of numbers is one parameter."""
    return _read_params(name, log_psi, checks.stacked(name, sets, "parameter set", nested=False))


def _read_params(name: str, log_psi: LogPsi, params: PyTree) -> PyTree:
    if isinstance(log_psi, PositiveTrial):
        log_psi.check(params)
    return jax.tree.map(lambda leaf: jnp.asarray(checks.real_array(name, leaf)), params)


def _read_mass(given: Any, x: Any) -> jax.Array:
    mass = checks.real_array("mass", given, checks.POSITIVE)
    checks.require("mass", mass, lambda mass: mass <= largest_mass(), "other units, or switch on jax_enable_x64")
    sizes_fit = all(size in (1, wanted) for size, wanted in zip(mass.shape, x.shape, strict=False))
    if mass.ndim > x.ndim or not sizes_fit:
        raise ValueError(
            f"mass has shape {mass.shape}; give one number, or one a particle for a configuration of shape {x.shape}"
        )
    return jnp.asarray(mass)

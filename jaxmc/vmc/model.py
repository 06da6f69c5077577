"""A Hamiltonian and a trial function, staged together for one configuration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import PyTree, align, default_float, shapes_of, struct
from jaxmc.vmc.hamiltonian import Hamiltonian
from jaxmc.vmc.laplacian import gradient_and_laplacian
from jaxmc.vmc.pinning import Pinned, stage_pinned

LogPsi = Callable[[PyTree, jax.Array], Any]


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


class Local(NamedTuple):
    """The local energy, its imaginary part if the trial function is complex, and the gradient of log|psi|."""

    energy: jax.Array
    imaginary: jax.Array | None
    gradient: jax.Array


@struct
class Model:
    """All that defines an energy. `trial` returns log|psi| and the phase, which is None for a real function."""

    trial: Pinned
    params: PyTree
    potential: Pinned
    mass: jax.Array

    def at(self, params: PyTree) -> "Model":
        return dataclasses.replace(self, params=params)

    @property
    def is_complex(self) -> bool:
        return self.trial.staged.output[1] is not None

    def log_amplitude(self, x: jax.Array) -> jax.Array:
        return self.trial(self.params, x)[0]

    def phase(self, x: jax.Array) -> jax.Array:
        return self.trial(self.params, x)[1]

    def log_density(self, x: jax.Array) -> jax.Array:
        """log|psi|^2. Walls, nuclei and coincident charges are outside the support, whatever the trial says there."""
        potential = jax.lax.stop_gradient(self.potential(x))
        outside = jnp.where(jnp.isnan(potential), potential, -jnp.inf)
        return jnp.where(jnp.isfinite(potential), 2 * self.log_amplitude(x), outside)

    def inverse_mass(self, x: jax.Array) -> jax.Array:
        inverse = jnp.where(self.mass > 0, 1 / self.mass, jnp.nan)
        return jnp.broadcast_to(align(inverse, x), x.shape)

    @jax.jit
    def local(self, x: jax.Array) -> Local:
        weights = self.inverse_mass(x) / 2
        gradient, laplacian = gradient_and_laplacian(self.log_amplitude, x, weights)
        energy = self.potential(x) - (laplacian + jnp.sum(weights * gradient**2))
        if not self.is_complex:
            return Local(energy, None, gradient)
        current, divergence = gradient_and_laplacian(self.phase, x, weights)
        imaginary = -divergence - 2 * jnp.sum(weights * gradient * current)
        return Local(energy + jnp.sum(weights * current**2), imaginary, gradient)

    def step_nanoseconds(self, x: Any, measure_every: int) -> float:
        """A rough cost of one step, with its share of a local energy."""
        potential, trial = self.potential.staged.operations, self.trial.staged.operations
        return 2 * x.size + (potential + trial * (1 + 2 * min(x.size, 8) / measure_every)) / 10


def read_model(hamiltonian: Hamiltonian, log_psi: LogPsi, params: PyTree, x: Any, *, skip_axes: int = 0) -> Model:
    """Check and stage a user's problem for configurations like `x`. `params` may have leading axes to skip."""
    if not isinstance(hamiltonian, Hamiltonian) or not callable(hamiltonian.potential):
        raise TypeError(f"hamiltonian is {hamiltonian!r}; pass mc.vmc.Hamiltonian(potential, mass)")
    if not callable(log_psi):
        raise TypeError(f"log_psi is {log_psi!r}; pass a function log_psi(params, x)")
    checks.positive("mass", hamiltonian.mass)
    mass = as_real("mass", hamiltonian.mass)
    if mass.ndim > x.ndim or any(size not in (1, wanted) for size, wanted in zip(mass.shape, x.shape, strict=False)):
        raise ValueError(
            f"mass has shape {mass.shape}; give one number, or one a particle for a configuration of shape {x.shape}"
        )
    params = read_params(log_psi, params)

    def trial(params: PyTree, x: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        value = log_psi(params, x)
        parts = (value.real, value.imag) if hasattr(value, "dtype") and jnp.iscomplexobj(value) else (value, None)
        return _one_number(parts[0], "log_psi"), None if parts[1] is None else _one_number(parts[1], "log_psi")

    potential = stage_pinned(lambda x: _one_number(hamiltonian.potential(x), "potential"), x)
    return Model(stage_pinned(trial, shapes_of(params, skip_axes=skip_axes), x), params, potential, mass)


def read_params(log_psi: LogPsi, params: PyTree, name: str = "params") -> PyTree:
    if isinstance(log_psi, PositiveTrial):
        log_psi.check(params)
    params = jax.tree.map(lambda leaf: as_real(name, leaf), params)
    for leaf in jax.tree.leaves(params):
        checks.finite(name, leaf)
    return params


def read_walkers(positions: Any) -> jax.Array:
    walkers = as_real("positions", positions)
    if walkers.ndim == 0 or walkers.size == 0:
        raise ValueError(f"positions has shape {walkers.shape}; give a leading axis of at least one chain")
    return walkers


def as_real(name: str, value: Any) -> jax.Array:
    """An array of the default float type."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} holds a {type(value).__name__}; use numbers or arrays") from None
    if np.issubdtype(array.dtype, np.complexfloating):
        raise TypeError(f"{name} is complex; give the real and imaginary parts as separate real numbers")
    return jnp.asarray(array, default_float())


def _one_number(value: Any, name: str) -> jax.Array:
    return checks.one_number(name, value).astype(default_float())


def local_energy(hamiltonian: Hamiltonian, log_psi: LogPsi, params: PyTree, x: Any) -> jax.Array:
    """``H psi / psi`` at one configuration, by automatic differentiation. It is complex if `log_psi` is.

    >>> oscillator = mc.vmc.Hamiltonian(lambda x: x**2 / 2)
    >>> float(mc.vmc.local_energy(oscillator, lambda a, x: -a * x**2, 0.5, 2.0))
    0.5
    """
    x = as_real("x", x)
    return _local_energy(read_model(hamiltonian, log_psi, params, shapes_of(x)), x)


@jax.jit
def _local_energy(model: Model, x: jax.Array) -> jax.Array:
    energy, imaginary, _ = model.local(x)
    return energy if imaginary is None else jax.lax.complex(energy, imaginary)

"""A Hamiltonian and a trial function, staged together for one configuration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.tree import PyTree, align, struct
from jaxmc.vmc.laplacian import gradient_and_laplacian
from jaxmc.vmc.pinning import Pinned

LogPsi = Callable[[PyTree, jax.Array], Any]


class Local(NamedTuple):
    """The local energy, its imaginary part if the trial function is complex, and the gradient of log|psi|."""

    energy: jax.Array
    imaginary: jax.Array | None
    gradient: jax.Array


@struct
class Problem:
    """All that defines an energy. `trial` returns log|psi| and the phase, which is None for a real function."""

    trial: Pinned
    params: PyTree
    potential: Pinned
    mass: jax.Array

    def at(self, params: PyTree) -> "Problem":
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
        trial_calls = 1 + 2 * min(x.size, 8) / measure_every
        operations = self.potential.staged.operations + self.trial.staged.operations * trial_calls
        return 2 * x.size + operations / 10

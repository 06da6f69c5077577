"""A Hamiltonian and a trial function, staged together for one configuration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.tree import PyTree, align, default_float, namespace, static, struct
from jaxmc.vmc.laplacian import gradient_and_laplacian
from jaxmc.vmc.phases import in_real_arithmetic, is_stepwise
from jaxmc.vmc.pinning import Pinned

LogPsi = Callable[[PyTree, jax.Array], Any]
KINETIC_FORMS = ("laplacian", "gradient")


def largest_mass() -> float:
    """Beyond it 1 / 2m is rounded to 0, and the kinetic energy with it."""
    return 1 / (4 * float(jnp.finfo(default_float()).tiny))


class Local(NamedTuple):
    """The local energy, its imaginary part if it has one, and the gradient of log|psi|."""

    energy: jax.Array
    imaginary: jax.Array | None
    gradient: jax.Array


@struct
class Problem:
    """All that defines an energy. `trial` returns log|psi| and the phase, which is None for a real function.

    `box` has the side along each coordinate, if there is one. The functions then wrap their argument themselves.
    """

    trial: Pinned
    params: PyTree
    potential: Pinned
    mass: jax.Array
    box: jax.Array | None
    kinetic: str = static()
    contact: bool = static()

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

    def inverse_mass(self, x: Any) -> jax.Array:
        xp = namespace(self.mass)
        inverse = xp.where((self.mass > 0) & (self.mass <= largest_mass()), 1 / self.mass, xp.nan)
        return xp.broadcast_to(align(inverse, x), x.shape)

    def squared_gradient(self, x: jax.Array) -> jax.Array:
        """|grad log psi|^2 / 2m, whose mean is the kinetic energy even if psi has kinks."""
        square = jax.grad(self.log_amplitude)(x) ** 2
        if self.is_complex:
            square += jax.grad(self.phase)(x) ** 2
        return jnp.sum(self.inverse_mass(x) * square) / 2

    @jax.jit
    def local(self, x: jax.Array) -> Local:
        if self.kinetic == "gradient":
            return Local(self.potential(x) + self.squared_gradient(x), None, jax.grad(self.log_amplitude)(x))
        weights = self.inverse_mass(x) / 2
        amplitude = in_real_arithmetic(self.log_amplitude) if self.is_complex else self.log_amplitude
        gradient, laplacian = gradient_and_laplacian(amplitude, x, weights)
        energy = self.potential(x) - (laplacian + jnp.sum(weights * gradient**2))
        if not self.is_complex:
            return Local(energy, None, gradient)
        phase = in_real_arithmetic(self.phase)
        if is_stepwise(phase, x):
            return Local(energy, jnp.zeros_like(energy), gradient)
        current, divergence = gradient_and_laplacian(phase, x, weights)
        imaginary = -divergence - 2 * jnp.sum(weights * gradient * current)
        return Local(energy + jnp.sum(weights * current**2), imaginary, gradient)

    def count_operations(self, trial_calls: float) -> float:
        """Roughly, those of the potential and of so many calls of the trial function."""
        return self.potential.staged.operations + self.trial.staged.operations * trial_calls

    def step_nanoseconds(self, x: Any, measure_every: int) -> float:
        """A rough cost of one step, with its share of a local energy."""
        return x.size + self.count_operations(1 + 2 * min(x.size, 8) / measure_every) / 10

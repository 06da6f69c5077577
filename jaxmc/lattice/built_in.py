"""The classic models. They are ordinary `Model`s, with a few facts that spare their runs needless doubt."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import default_float, is_traced, namespace
from jaxmc.lattice.model import Model
from jaxmc.thermal.inputs import read_number

Uniform = Callable[..., jax.Array]

_MOST_POTTS_STATES = 1024
_MOST_CLOCK_STATES = 2**16
_SIGN_FLIPS = 1 / 8
_UNIT_VECTORS = checks.Domain(
    lambda spins: np.broadcast_to(abs(np.sum(spins**2, -1, keepdims=True) - 1) < 1e-3, spins.shape),
    "vectors of length 1 along the last axis",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ferromagnet(Model):
    """A model whose `start` is a ground state, and whose magnetization averages to 0 in zero field.

    Attributes:
        name: How it was made.
        opposite: The value that `start` has the highest bond energy with, if there is just one.
        as_potts: For a Potts model in any guise, its number of states and the energy of a broken bond.
        domain: The values that a site may hold, if not all.
        has_helicity: Whether its values are angles that a twist can turn.
    """

    name: str = ""
    opposite: Any = None
    as_potts: tuple[int, float] | None = None
    domain: checks.Domain | None = None
    has_helicity: bool = False

    def __repr__(self) -> str:
        return f"lattice.{self.name}"


def potts(n_states: int) -> Model:
    """``H = -J Σ δ(s_i, s_j)``, for integers from 0 to ``n_states - 1``.

    The order parameter points to one corner of a regular simplex, so it has length 1 if all sites agree and 0 if all
    states are equally common. A field favours the state 0: its component is 1 there, and -1 / (n_states - 1) elsewhere.

    >>> float(mc.lattice.energy(mc.lattice.potts(3), jnp.zeros((4, 4), int)))
    -32.0
    """
    q = checks.count("n_states", n_states, minimum=2, maximum=_MOST_POTTS_STATES)
    axes = np.arange(q - 1, dtype=np.int32)
    n_later = q - 1 - axes
    heights = np.sqrt(q / (q - 1) * n_later / (n_later + 1))

    def propose(state: jax.Array, uniform: Uniform) -> jax.Array:
        return _wrap(state + 1 + _choose(q - 1, uniform), q)

    def order(state: jax.Array) -> jax.Array:
        return jnp.where(state == axes, heights, 0) - jnp.where(state > axes, heights / n_later, 0)

    return Ferromagnet(
        start=np.int32(0),
        propose=propose,
        bond=lambda a, b: jnp.where(a == b, -1.0, 0.0),
        order=order,
        reflect=lambda state, uniform: _mirror_state(state, uniform, q),
        name=f"potts({q})",
        domain=_states(q),
        opposite=1 if q == 2 else None,
        as_potts=(q, 1.0),
    )


def clock(n_states: int) -> Model:
    """``H = -J Σ cos(θ_i - θ_j)``, for integers k from 0 to ``n_states - 1`` and θ = 2π k / n_states.

    >>> float(mc.lattice.energy(mc.lattice.clock(6), jnp.zeros((4, 4), int), field=0.5))
    -40.0
    """
    q = checks.count("n_states", n_states, minimum=2, maximum=_MOST_CLOCK_STATES)

    def angle(state: jax.Array) -> jax.Array:
        return 2 * math.pi / q * state.astype(default_float())

    def propose(state: jax.Array, uniform: Uniform) -> jax.Array:
        # Short jumps are the commonest, since in the cold no others are taken.
        jump = 1 + _choose(q // 2, lambda: uniform() ** 3)
        return _wrap(state + jnp.where(uniform() < 0.5, jump, q - jump), q)

    return Ferromagnet(
        start=np.int32(0),
        propose=propose,
        bond=lambda a, b: -jnp.cos(angle(a - b)),
        order=lambda state: jnp.stack([jnp.cos(angle(state)), jnp.sin(angle(state))]),
        reflect=lambda state, uniform: _mirror_state(state, uniform, q),
        name=f"clock({q})",
        domain=_states(q),
        opposite=None if q % 2 else q // 2,
        as_potts=(3, 1.5) if q == 3 else None,
    )


def xy() -> Model:
    """``H = -J Σ s_i · s_j``, for unit vectors of two components. A field points along the first.

    >>> float(mc.lattice.energy(mc.lattice.xy(), jnp.full((4, 4, 2), 0.5**0.5)).round(3))
    -32.0
    """

    def turn(spin: jax.Array, uniform: Uniform, step: jax.Array) -> jax.Array:
        # With t = tan(angle / 2), a rotation needs no sine.
        t = step * (2 * uniform() - 1)
        sideways = jnp.stack([-spin[1], spin[0]])
        return _renormalised(((1 - t**2) * spin + 2 * t * sideways) / (1 + t**2))

    return _unit_vectors("xy()", 2, turn, step=4.0)


def heisenberg() -> Model:
    """``H = -J Σ s_i · s_j``, for unit vectors of three components. A field points along the first.

    >>> mc.lattice.heisenberg().start.tolist()
    [1.0, 0.0, 0.0]
    """

    def turn(spin: jax.Array, uniform: Uniform, step: jax.Array) -> jax.Array:
        # Cayley's form of a rotation. The axis reversed, which is as likely, turns it back.
        axis = step * (2 * uniform(3) - 1)
        sideways = _cross(axis, spin)
        return _renormalised(spin + 2 / (1 + axis @ axis) * (sideways + _cross(axis, sideways)))

    return _unit_vectors("heisenberg()", 3, turn, step=2.0)


def phi4(mass_squared: Any, quartic: Any, *, step: float = 4.0) -> Model:
    """``H = J Σ (φ_i - φ_j)² / 2 + Σ (mass_squared φ² / 2 + quartic φ⁴ / 4)``, for real numbers φ.

    At a temperature and a coupling of 1, H is the Euclidean action. `step` is the longest move of φ to try, so it must
    follow the units of φ.

    >>> float(mc.lattice.energy(mc.lattice.phi4(-1.0, 1.0), jnp.ones((4, 4))))
    -4.0
    """
    mass_squared = read_number("mass_squared", mass_squared)
    quartic = read_number("quartic", quartic, checks.NON_NEGATIVE)
    if not is_traced(mass_squared, quartic) and quartic == 0 and mass_squared <= 0:
        raise ValueError(f"mass_squared is {mass_squared} and quartic is 0, so nothing holds φ; make one positive")
    xp = namespace(mass_squared, quartic)
    well = xp.sqrt(xp.maximum(-mass_squared, 0) / xp.where(quartic > 0, quartic, 1))

    def propose(phi: jax.Array, uniform: Uniform, step: jax.Array) -> jax.Array:
        # Short steps alone would seldom cross between deep wells.
        return jnp.where(uniform() < _SIGN_FLIPS, -phi, phi + step * (2 * uniform() - 1))

    return Ferromagnet(
        start=jax.lax.stop_gradient(well) if is_traced(well) else well,
        propose=propose,
        bond=lambda a, b: (a - b) ** 2 / 2,
        site=lambda phi: (mass_squared / 2 + quartic / 4 * phi**2) * phi**2,
        reflect=lambda phi, uniform: -phi,
        step=step,
        name="phi4(...)" if is_traced(well) else f"phi4({float(mass_squared):g}, {float(quartic):g})",
    )


def _renormalised(spin: jax.Array) -> jax.Array:
    """A vector whose length is 1 but for rounding, which would add up over a long run."""
    return spin * (1.5 - 0.5 * (spin @ spin))


def _unit_vectors(name: str, n_components: int, propose: Callable[..., jax.Array], step: float) -> Model:
    def reflect(spin: jax.Array, uniform: Uniform) -> jax.Array:
        normal = _direction(n_components, uniform)
        return _renormalised(spin - 2 * (spin @ normal) * normal)

    start = np.eye(n_components, dtype=default_float())[0]
    return Ferromagnet(
        start=start,
        propose=propose,
        bond=lambda a, b: -(a @ b),
        reflect=reflect,
        step=step,
        name=name,
        domain=_UNIT_VECTORS,
        opposite=-start,
        has_helicity=n_components == 2,
    )


def _direction(n_components: int, uniform: Uniform) -> jax.Array:
    """Evenly spread over the circle or the sphere."""
    angle = 2 * math.pi * uniform()
    around = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    if n_components == 2:
        return around
    height = 2 * uniform(1) - 1
    return jnp.concatenate([jnp.sqrt(1 - height**2) * around, height])


def _cross(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _states(n_states: int) -> checks.Domain:
    return checks.Domain(lambda states: np.isin(states, range(n_states)), f"whole numbers from 0 to {n_states - 1}")


def _choose(n_choices: int, uniform: Uniform) -> jax.Array:
    return jnp.minimum((n_choices * uniform()).astype(np.int32), n_choices - 1)


def _wrap(state: jax.Array, n_states: int) -> jax.Array:
    return jnp.where(state >= n_states, state - n_states, state)


def _mirror_state(state: jax.Array, uniform: Uniform, n_states: int) -> jax.Array:
    return _wrap(_choose(n_states, uniform) + n_states - state, n_states)

"""The operator whose ground state is sought."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmc._core.tree import static, struct


@struct
class Hamiltonian:
    """``-laplacian / (2 mass) + potential(x)``, with hbar = 1. It is a pytree.

    Attributes:
        potential: The potential energy of one configuration; infinite inside a hard wall.
        mass: One number, or an array for the leading axes of a configuration, such as one mass a particle.
        box: The side of a periodic box, or one for each place along the last axis of a configuration, which is
            `inf` for an open direction. Every coordinate then stays from 0 up to its side.
        contact: Declares that every kink of the trial function stands for a contact interaction, a delta function
            that `potential` leaves out. The kinks then set its strength, and are not flagged.

    >>> well = mc.vmc.Hamiltonian(lambda x: jnp.where(x > 0, x, jnp.inf), mass=0.5)
    >>> float(well.potential(-1.0))
    inf
    """

    potential: Callable[[jax.Array], Any]
    mass: Any = 1.0
    box: Any = None
    contact: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        # A bare function would be a leaf, which `jit` and `grad` refuse.
        if callable(self.potential) and jax.tree_util.all_leaves([self.potential]):
            object.__setattr__(self, "potential", jax.tree_util.Partial(self.potential))

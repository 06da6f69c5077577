"""Periodic boxes. A side may be infinite, for a direction that is open."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmc._core import checks
from jaxmc._core.periodic import period_of
from jaxmc._core.tree import as_inexact, namespace

_SIDES = checks.Domain(lambda side: side > 0, "positive sides, or inf for a direction that is not periodic")


def nearest_image(displacement: ArrayLike, box: ArrayLike) -> jax.Array:
    """The shortest of a displacement's periodic images: each component lies within half a side of 0.

    A function of it has a kink at half a side, unless it is flat there.

    Args:
        displacement: Such as ``x[first] - x[second]``.
        box: One side, or one for each place along the last axis, as in `Hamiltonian`.

    >>> mc.vmc.nearest_image(jnp.array([3.0, 3.0]), [4.0, jnp.inf]).tolist()
    [-1.0, 3.0]
    """
    displacement = as_inexact(displacement)
    sides = read_box(box, displacement).astype(displacement.dtype)
    return displacement - period_of(sides) * jnp.round(displacement * (1 / sides))


def read_box(box: Any, x: Any) -> Any:
    """The side along each coordinate of a configuration like `x`."""
    sides = checks.real_array("box", box, _SIDES)
    if sides.size == 1:
        sides = sides.reshape(())
    if sides.shape not in ((), x.shape[-1:]):
        raise ValueError(
            f"box has shape {sides.shape}; give one side, or one for each place along the last axis of the shape "
            f"{x.shape}; the sides must be at right angles"
        )
    return namespace(sides).broadcast_to(sides, x.shape)


def stretch_of(sides: jax.Array) -> jax.Array:
    """Ones, whose derivative is the relative change of each side."""
    finite = jnp.where(sides < np.inf, sides, 1)
    return finite / jax.lax.stop_gradient(finite)

"""The change of variables from the unit cube to the user's bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core import checks
from jaxmc._core.tree import constant, default_float, is_traced, static, struct
from jaxmc.integration.resolution import Resolution, resolution_of_bounds

_FIX = "give one (low, high) pair for each dimension, such as [(0, 1)]"


@struct
class Box:
    """x = anchor + width u + up u / (1 - u) - down (1 - u) / u. On each axis, `width` or the other two are zero.

    Attributes:
        inside: The least and the greatest floats strictly between the bounds, at which a function may be singular.
        volume: The signed volume of the finite axes.
        bounded: Whether every axis is known to be finite.
    """

    anchor: Any
    width: Any
    up: Any
    down: Any
    inside: tuple[Any, Any]
    volume: Any
    bounded: bool = static()

    def place(self, u: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """The point, and the part of the Jacobian that is not in `volume`."""
        x = self.anchor + self.width * u
        if self.bounded:
            return self._keep_inside(x), None
        limits = jnp.finfo(u.dtype)
        right = 1 / (1 - u)
        left = 1 / jnp.maximum(u, limits.epsneg)
        x = x + self.up * (u * right) - self.down * ((1 - u) * left)
        is_finite = self.up + self.down == 0
        slopes = is_finite.astype(u.dtype) + self.up * right**2 + self.down * left**2
        # Far out the function is 0, which an infinite Jacobian would turn into NaN.
        return self._keep_inside(x), jnp.minimum(jnp.prod(slopes), limits.max)

    def _keep_inside(self, x: jax.Array) -> jax.Array:
        # One instruction each, where `clip` spends several on NaN.
        least, greatest = self.inside
        x = jnp.where(x > least, x, least)
        return jnp.where(x < greatest, x, greatest)


def read_bounds(bounds: Any) -> tuple[Box, Resolution]:
    traced = is_traced(bounds)
    xp: Any = jnp if traced else np
    try:
        # A list may mix integers, floats and tracers.
        ends = xp.asarray(jax.tree.map(lambda end: xp.asarray(end, default_float()), bounds), default_float())
    except (TypeError, ValueError):
        raise ValueError(f"bounds is {bounds!r}; {_FIX}") from None
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise ValueError(f"bounds has shape {ends.shape}; {_FIX}")
    checks.require("bounds", ends, lambda x: ~np.isnan(x), "numbers, or inf for an open end")
    if traced:
        return _traced_box(ends), resolution_of_bounds(ends, ends)
    with np.errstate(over="ignore", under="ignore"):
        box = _make_box(np, ends, bounded=bool(np.isfinite(ends).all()))
    underflows = abs(box.volume) < np.finfo(ends.dtype).tiny and np.all(ends[:, 0] != ends[:, 1])
    if underflows or not np.isfinite(box.volume):
        raise ValueError(f"bounds has a volume that {ends.dtype} cannot hold; rescale the variables, or turn x64 on")
    return box, resolution_of_bounds(np.asarray(bounds, np.float64), ends)


def _make_box(xp: Any, ends: Any, *, bounded: bool) -> Box:
    is_open = xp.isinf(ends)
    low, high = xp.where(is_open, 0, ends).T
    fixed = constant(ends)
    up = (fixed == np.inf).any(1).astype(ends.dtype)
    down = (fixed == -np.inf).any(1).astype(ends.dtype)
    n_open = xp.maximum(up + down, 1)
    width = xp.where(is_open.any(1), 0, high - low)
    start, stop = fixed.T
    direction = (start < stop).astype(ends.dtype) - (start > stop).astype(ends.dtype)
    volume = xp.prod(xp.where(is_open.any(1), direction, width))
    volume = xp.where(xp.isnan(fixed).any(), np.nan, volume)
    least = fixed.min(1)
    greatest = fixed.max(1)
    inside = xp.nextafter(least, greatest), xp.nextafter(greatest, least)
    return Box(xp.where(is_open[:, 0], high, low), width, up / n_open, down / n_open, inside, volume, bounded)


@jax.jit
def _traced_box(ends: jax.Array) -> Box:
    return _make_box(jnp, ends, bounded=False)

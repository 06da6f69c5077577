"""Pictures of one lattice."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmc._core import checks
from jaxmc.plot.canvas import axes_or_new

_MOST_PIXELS = 2048


def spins(lattice: Any, *, axes: Axes | None = None) -> Axes:
    """Draw one configuration, up in white and down in black: a ring as a strip, and of more axes the first plane.

    >>> len(mc.plot.spins(jnp.array([[1, -1], [-1, 1]])).images)
    1
    """
    picture = _first_plane(np.asarray(lattice)[..., None])[..., 0]
    checks.require("lattice", picture, lambda values: abs(values) == 1, "spins of +1 and -1")
    return _show(picture, axes, cmap="gray", vmin=-1, vmax=1)


def configuration(values: Any, *, vectors: bool = False, axes: Axes | None = None) -> Axes:
    """Draw one lattice of any model, as `spins` does. Integers get a colour each, and floats run from blue to red.

    With `vectors`, the last axis holds unit vectors: two components show their angle as a hue, and three as red, green
    and blue.

    >>> len(mc.plot.configuration(jnp.array([[0, 1], [2, 0]])).images)
    1
    """
    values = np.asarray(values)
    checks.finite("values", values)
    if vectors and (values.ndim < 2 or values.shape[-1] not in (2, 3)):
        raise ValueError(f"values has shape {values.shape}; end it in an axis of 2 or 3 components, or drop vectors")
    picture = _first_plane(values if vectors else values[..., None])
    first, *others = np.moveaxis(picture, -1, 0)
    if len(others) == 2:
        return _show(np.clip((picture + 1) / 2, 0, 1), axes)
    if others:
        return _show(np.arctan2(others[0], first), axes, cmap="hsv", vmin=-np.pi, vmax=np.pi)
    if first.dtype.kind != "f":
        return _show(first, axes, cmap="viridis")
    return _show(first, axes, cmap="RdBu_r", vmin=-abs(first).max(), vmax=abs(first).max())


def _first_plane(values: np.ndarray) -> np.ndarray:
    """Of shape (rows, columns, components), from values that end in components."""
    values = values if values.ndim > 2 else values.reshape(1, -1, values.shape[-1])
    plane = values.reshape(*values.shape[:2], -1, values.shape[-1])[:, :, 0]
    stride = math.ceil(max(plane.shape[:2]) / _MOST_PIXELS)
    return plane[::stride, ::stride]


def _show(picture: np.ndarray, axes: Axes | None, **colours: Any) -> Axes:
    axes = axes_or_new(axes)
    axes.imshow(picture, interpolation="nearest", **colours)
    axes.set(xticks=[], yticks=[])
    return axes

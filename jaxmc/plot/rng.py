"""The planes on which a generator's triples lie."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmc._core import checks
from jaxmc.plot.canvas import axes_or_new, literal
from jaxmc.rng.quality import count_cells

_SIDE = 64
_MOST_POINTS = 10_000


def triples(uniforms: Any, *, title: str | None = None, axes: Axes | None = None) -> Axes:
    """Consecutive triples in the unit cube, seen edge-on to the planes on which they crowd the most.

    The planes' normal is the strongest Fourier mode with whole components up to 32. RANDU shows 15 stripes, and a
    sound generator an even cloud.

    >>> mc.plot.triples(mc.rng.lcg("randu").floats(3000)).get_ylabel()
    '9 u1 - 6 u2 + 1 u3'
    """
    numbers = np.asarray(uniforms, float)
    if numbers.ndim != 1 or len(numbers) < 3:
        raise ValueError(f"uniforms has shape {numbers.shape}; give a sequence of at least 3 numbers")
    checks.require("uniforms", numbers, lambda u: (u >= 0) & (u <= 1), "numbers from 0 to 1")
    normal = _strongest_mode(numbers)
    across = np.cross(normal, np.eye(3)[np.argmin(abs(normal))])
    points = numbers[: 3 * min(len(numbers) // 3, _MOST_POINTS)].reshape(-1, 3)
    axes = axes_or_new(axes)
    axes.plot(points @ across / np.linalg.norm(across), points @ normal, ".", ms=1.2, rasterized=True)
    axes.set_xlabel("distance along the planes")
    axes.set_ylabel(" + ".join(f"{h} u{i}" for i, h in enumerate(normal, 1)).replace("+ -", "- "))
    if title is not None:
        axes.set_title(literal(title))
    return axes


def _strongest_mode(numbers: np.ndarray) -> np.ndarray:
    power = abs(np.fft.fftn(count_cells(numbers, 3, _SIDE)))
    power[0, 0, 0] = -1
    peak = np.array(np.unravel_index(np.argmax(power), power.shape))
    mode = np.where(peak < _SIDE // 2, peak, peak - _SIDE)
    return mode * np.sign(mode[mode != 0][0])

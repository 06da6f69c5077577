"""The Slater-type functions of which orbitals are made: exp(-z r), and that times x, y or z."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.vmc.molecules.nuclei import Nuclei, take

SPHERICAL = -1
_RATIO = 1.75  # The most between neighbouring exponents.
_TIGHTEST_P = 2.0  # Hydrogen needs this much to polarise.


class Basis(NamedTuple):
    """For each function: the number of its nucleus, its exponent, and its axis, which is `SPHERICAL` or 0 to 2."""

    nuclei: Nuclei
    centres: np.ndarray
    exponents: np.ndarray
    axes: np.ndarray

    def at(self, x: jax.Array) -> jax.Array:
        """Of shape (functions, electrons)."""

        def column(numbers: np.ndarray) -> np.ndarray:
            return numbers[:, None].astype(x.dtype)

        radial = jnp.exp(column(-self.exponents) * take(self.nuclei.distances(x), self.centres))
        is_p = self.axes != SPHERICAL
        if not is_p.any():
            return radial
        axes = np.where(is_p, self.axes, self.axes.max())
        origins = np.array(self.nuclei.places)[self.centres, axes]
        along = x.T[axes[0], None] if np.ptp(axes) == 0 else take(x.T, axes)
        # An s function has the factor 0 x + 1.
        return radial * (column(is_p) * along + column(np.where(is_p, -origins, 1)))

    def on_grid(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and their Laplacians, of shape (points, functions), in NumPy's double precision."""
        values, distances = self._values_and_distances(points)
        powers = np.where(self.axes == SPHERICAL, 1, 2)
        return values, values * self.exponents * (self.exponents - 2 * powers / distances)

    def cusp_errors(self) -> np.ndarray:
        """At each nucleus, each function's mean slope plus the charge times its value. An orbital's must be 0."""
        values, _ = self._values_and_distances(np.array(self.nuclei.places))
        is_own = (self.centres == np.arange(len(values))[:, None]) & (self.axes == SPHERICAL)
        return np.array(self.nuclei.charges)[:, None] * values - is_own * self.exponents

    def only(self, kept: np.ndarray) -> "Basis":
        return Basis(self.nuclei, self.centres[kept], self.exponents[kept], self.axes[kept])

    def _values_and_distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = points[:, None] - np.array(self.nuclei.places)
        distances = np.linalg.norm(offsets, axis=-1)[:, self.centres]
        angular = np.where(self.axes == SPHERICAL, 1, offsets[:, self.centres, self.axes])
        return angular * np.exp(-self.exponents * distances), distances


def even_tempered(nuclei: Nuclei, decay: float) -> Basis:
    """Exponents in equal ratios from each nuclear charge to a little below `decay`, and some above the charge."""
    # Meeting the cusp takes up one function a nucleus, which the lightest systems have too few of.
    n_above = 2 if max(nuclei.charges) <= 2 else 1
    functions = []
    for centre, charge in enumerate(nuclei.charges):
        lowest = min(0.85 * decay, 0.7 * charge)
        n_below = math.ceil(math.log(charge / lowest, _RATIO))
        above = charge * _RATIO ** np.arange(n_above, 0, -1)
        for exponent in [*above, *np.geomspace(charge, lowest, n_below + 1)]:
            axes = range(SPHERICAL, 3 if exponent <= max(charge, _TIGHTEST_P) else 0)
            functions += [(centre, exponent, axis) for axis in axes]
    return Basis(nuclei, *map(np.array, zip(*functions, strict=True)))

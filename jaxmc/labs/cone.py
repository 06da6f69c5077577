"""The volume of a double cone cut off by a sphere.

Monte Carlo needs only a test of whether a point is inside: here x^2 + y^2 < z^2 and (x - 1)^2 + y^2 + z^2 < 4.
Weighting the points that pass integrates any function over the same region.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import dblquad

import jaxmc as mc
from jaxmc.labs import Sheet, average

BOX = np.array([(-1.0, 2.0), (-2.0, 2.0), (-2.0, 2.0)])


def inside(x: Any, y: Any, z: Any) -> Any:
    in_cone = x**2 + y**2 < z**2
    in_sphere = (x - 1) ** 2 + y**2 + z**2 < 4
    return in_cone & in_sphere


def exact(power: int) -> float:
    """The integral of r^power, in spherical coordinates about the cone's tip."""

    def along_ray(theta: float, phi: float) -> float:
        s = np.sin(theta) * np.cos(phi)
        reach = s + np.sqrt(s**2 + 3)  # Where the ray leaves the sphere.
        return np.sin(theta) * reach ** (power + 3) / (power + 3)

    upper_half, _ = dblquad(along_ray, 0, 2 * np.pi, 0, np.pi / 4)
    return 2 * upper_half


def lab(sheet: Sheet) -> None:
    def integrand(point: jax.Array) -> jax.Array:
        return jnp.where(inside(*point), jnp.array([1.0, jnp.sum(point**2)]), 0)

    found = mc.integrate(sheet.key(), integrand, BOX, n=sheet.size(2**26))
    sheet.record(["volume", "integral of r^2"], found, [exact(0), exact(2)])

    cut, errors = sheet.panels(1, 2)
    n = sheet.size(2**17)
    low, high = BOX.T
    width = high - low
    counts = n // 4 ** np.arange(5)[::-1]
    for name, slope in (("random", -1 / 2), ("Sobol", -2 / 3)):
        sources = [sheet.key() if name == "random" else mc.rng.sobol(sheet.key(), n_dimensions=3) for _ in range(32)]
        points = (low + width * np.asarray(mc.sample.uniform(source, (n, 3))) for source in sources)
        hits = np.array([np.cumsum(inside(*each.T))[counts - 1] for each in points])
        volumes = hits / counts * width.prod()
        sheet.record(f"volume from 32 sets of {n:,} {name} points", average(volumes[:, -1]), exact(0))
        misses = average(abs(volumes - exact(0)))
        mc.plot.estimates(counts, misses, label=name, axes=errors)
        errors.plot(counts, misses.value[-1] * (counts / n) ** slope, lw=1, color="0.3")
    errors.set(xscale="log", yscale="log", xlabel="points", ylabel="mean error", title="lines: slopes -1/2 and -2/3")
    sheet.note("Only Sobol points near the surface are left to chance, so their error falls as n^(-(d + 1) / (2 d)).")

    x, _, z = (low + width * np.asarray(mc.sample.uniform(sheet.key(), (n, 3)))[:4000]).T
    cut.scatter(x, z, c=np.where(inside(x, 0, z), "C0", "0.8"), s=3)
    cut.set(xlabel="x", ylabel="z", title="the cut at y = 0", aspect="equal")


if __name__ == "__main__":
    Sheet().fill(lab).show()

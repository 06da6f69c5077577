"""Points on and in a sphere, and Maxwell's distribution.

Independent normals point in no preferred direction. Divided by their length they cover the surface of a sphere
evenly, and a radius of u^(1/d) then fills its inside.
"""

import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**17)
    height, radius, velocity = sheet.panels(1, 3)

    z = np.asarray(mc.sample.on_sphere(sheet.key(), 3, n))[:, 2]
    sheet.record("on the sphere: mean of z^2", average(z**2), 1 / 3)
    sheet.histogram(height, "height on a sphere", z, np.linspace(-1.25, 1.25, 21), stats.uniform(-1, 2).pdf, "z")

    r = np.linalg.norm(np.asarray(mc.sample.in_sphere(sheet.key(), 3, n)), axis=1)
    sheet.record("in the sphere: mean radius", average(r), 3 / 4)
    sheet.histogram(radius, "radius in a sphere", r, np.linspace(0, 1, 21), lambda r: 3 * r**2, "r")

    # The velocities of a gas with a fixed kinetic energy lie on a sphere of many dimensions.
    d = 30
    normals = np.asarray(mc.sample.normal(sheet.key(), (n, d)))
    v = np.sqrt(d) * normals[:, 0] / np.linalg.norm(normals, axis=1)
    shape = (d - 1) / 2
    law = stats.beta(shape, shape, loc=-np.sqrt(d), scale=2 * np.sqrt(d))
    sheet.record(f"one of {d} velocities: mean of v^4", average(v**4), 3 * d / (d + 2))
    grid = np.linspace(-4, 4, 200)
    velocity.plot(grid, stats.norm.pdf(grid), "--", color="C1", lw=1, label="Maxwell")
    sheet.histogram(velocity, f"one of {d} velocities", v, np.linspace(-4, 4, 25), law.pdf, "v")
    sheet.note("As the dimension grows, one coordinate becomes Gaussian and the mean of v^4 tends to 3.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

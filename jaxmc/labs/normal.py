"""Normal numbers by the Box-Muller and polar methods.

A pair of normals has a uniform angle, and half its squared radius is exponential. (a) Build a generator on that.
(b) Check its mean, variance and density. (c) Compare it with the built-in one.
"""

import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average


def box_muller(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    radius = np.sqrt(-2 * np.log(u))
    angle = 2 * np.pi * v
    return radius * np.array([np.cos(angle), np.sin(angle)])


def polar(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Marsaglia's variant: a point in the unit disc gives the angle with no sine or cosine."""
    points = np.array([2 * u - 1, 2 * v - 1])
    s = (points**2).sum(0)
    inside = (s > 0) & (s < 1)
    return points[:, inside] * np.sqrt(-2 * np.log(s[inside]) / s[inside])


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**20)
    u = np.asarray(mc.sample.uniform(sheet.key(), n), float).reshape(4, -1)
    methods = {
        "Box-Muller": box_muller(u[0], u[1]),
        "polar": polar(u[2], u[3]),
        "built-in": np.asarray(mc.sample.normal(sheet.key(), n), float).reshape(2, -1),
    }
    for (name, pairs), axes in zip(methods.items(), sheet.panels(1, 3), strict=True):
        sheet.record(f"{name}: mean", average(pairs.ravel()), 0)
        sheet.record(f"{name}: variance", average(pairs.ravel() ** 2), 1)
        sheet.record(f"{name}: mean of (x y)^2 in a pair", average(pairs.prod(0) ** 2), 1)
        sheet.histogram(axes, name, pairs, np.linspace(-4, 4, 33), stats.norm.pdf)
    shifted = 3 + 2 * methods["polar"].ravel()
    sheet.record("3 + 2 x: mean", average(shifted), 3)
    sheet.record("3 + 2 x: variance", average((shifted - shifted.mean()) ** 2), 4)
    sheet.note("(c) All agree, with a standard deviation of 1. The built-in one inverts the error function instead.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

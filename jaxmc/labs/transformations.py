"""Sampling by inverting the cumulative distribution.

If u is uniform and F is the cumulative distribution of a density, the x that solves F(x) = u has that density.
"""

import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average


def lab(sheet: Sheet) -> None:
    u = np.asarray(mc.sample.uniform(sheet.key(), sheet.size(2**20)), float).reshape(4, -1)
    panels = sheet.panels(2, 2)

    x = -np.log(1 - u[0]) / 2
    sheet.record("exponential of rate 2: mean", average(x), 1 / 2)
    sheet.histogram(panels[0], "2 exp(-2x)", x, np.linspace(0, 3, 31), lambda x: 2 * np.exp(-2 * x))

    # Without its factor of 2, the exponential is normalised by where it starts.
    start = -np.log(2) / 2
    x = -np.log(2 * (1 - u[1])) / 2
    sheet.record("the same, started early: mean", average(x), start + 1 / 2)
    sheet.histogram(panels[1], "exp(-2x) from -ln(2) / 2", x, np.linspace(start, 3, 31), lambda x: np.exp(-2 * x))

    x = 1.5 * np.tan(np.pi * (u[2] - 1 / 2))
    sheet.record("Lorentzian: share within its half-width", average(abs(x) < 1.5), 1 / 2)
    sheet.histogram(panels[2], "Lorentzian of half-width 1.5", x, np.linspace(-8, 8, 33), stats.cauchy(0, 1.5).pdf)

    exponent = -1 / 2
    x = u[3] ** (1 / (exponent + 1))
    sheet.record("power law: mean", average(x), (exponent + 1) / (exponent + 2))
    sheet.histogram(panels[3], "1 / (2 sqrt(x))", x, np.linspace(0.025, 1, 40), lambda x: (exponent + 1) * x**exponent)
    sheet.note("mc.sample has these as exponential, cauchy and power_law; inverse_transform takes any other.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

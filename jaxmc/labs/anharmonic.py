"""The anharmonic oscillator by rejection under a box, a Gaussian and a Lorentzian.

The Boltzmann weight exp(-beta (x^2/2 + x^4/4)) cannot be inverted. Any curve above it that can be sampled will do:
keep a point with the probability weight / curve. The tighter the curve, the fewer points are lost.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import quad

import jaxmc as mc
from jaxmc.labs import Sheet, average


def weight(x: Any, beta: float = 1.0) -> Any:
    return np.e ** (-beta * (x**2 / 2 + x**4 / 4))


def moment(power: int, beta: float = 1.0) -> float:
    integral, _ = quad(lambda x: x**power * weight(x, beta), -np.inf, np.inf)
    return integral


def gaussian(x: Any, beta: float = 1.0) -> Any:
    return np.e ** (-beta * x**2 / 2)


def lorentzian(x: Any) -> Any:
    return 1 / (1 + x**2 / 2)


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**20)

    def under_gaussian(beta: float) -> Any:
        propose = partial(mc.sample.normal, scale=beta**-0.5)
        return mc.sample.rejection(sheet.key(), partial(weight, beta=beta), propose, partial(gaussian, beta=beta), n)

    wide = mc.sample.rejection(sheet.key(), weight, partial(mc.sample.cauchy, scale=2**0.5), lorentzian, n)
    boxed = mc.sample.rejection_in_box(sheet.key(), weight, (-4, 4), 1.0, n)
    tight = under_gaussian(1.0)
    runs = {  # The result, beta, and the area under the curve.
        "box to 4": (boxed, 1, 8),
        "Lorentzian": (wide, 1, np.pi * 2**0.5),
        "Gaussian": (tight, 1, np.sqrt(2 * np.pi)),
        "Gaussian, beta = 4": (under_gaussian(4.0), 4, np.sqrt(2 * np.pi / 4)),
    }
    for name, (run, beta, area) in runs.items():
        sheet.record(f"{name}: mean of x^2", average(np.asarray(run.samples) ** 2), moment(2, beta) / moment(0, beta))
        sheet.record(f"{name}: share kept", average(np.arange(int(run.n_trials)) < n), moment(0, beta) / area)
    cut = np.asarray(mc.sample.rejection_in_box(sheet.key(), weight, (-1.5, 1.5), 1.0, n).samples)
    sheet.record("box to 1.5: mean of x^2", average(cut**2), moment(2) / moment(0), misleading=True)
    sheet.note("A wide box wastes points and a narrow one is wrong. The Gaussian needs no cut-off and wastes least.")

    curves, histogram = sheet.panels(1, 2)
    x = np.linspace(-4, 4, 200)
    curves.fill_between(x, weight(x), color="0.8", label="weight")
    for name, curve in {"box": np.ones_like(x), "Lorentzian": lorentzian(x), "Gaussian": gaussian(x)}.items():
        curves.plot(x, curve, label=name)
    curves.set(xlabel="x", ylabel="height")
    curves.legend(fontsize="small")
    edges = np.linspace(-2.5, 2.5, 31)
    sheet.histogram(histogram, "kept under the Gaussian", tight.samples, edges, lambda x: weight(x) / moment(0))


if __name__ == "__main__":
    Sheet().fill(lab).show()

"""The standard distributions, and why uncorrelated is not independent.

Each sampler's mean and variance are set beside the textbook's.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**20)
    key = sheet.key
    panels = sheet.panels(2, 3)
    # Counting the failures before the first success makes the geometric law start at 0.
    laws = {
        "Bernoulli(0.3)": (mc.sample.bernoulli(key(), 0.3, n), stats.bernoulli(0.3)),
        "geometric(0.3)": (np.asarray(mc.sample.geometric(key(), 0.3, n)) - 1, stats.geom(0.3, loc=-1)),
        "binomial(12, 1/3)": (mc.sample.binomial(key(), 12, 1 / 3, n), stats.binom(12, 1 / 3)),
        "Poisson(4)": (mc.sample.poisson(key(), 4.0, n), stats.poisson(4)),
        "gamma(3) of rate 2": (mc.sample.gamma(key(), 3.0, n, rate=2.0), stats.gamma(3, scale=1 / 2)),
    }
    for name, (samples, law) in laws.items():
        sheet.record(f"{name}: mean", average(samples), law.mean())
        sheet.record(f"{name}: variance", average((np.asarray(samples) - law.mean()) ** 2), law.var())
    for name, axes in zip(list(laws)[1:4], panels[:3], strict=True):
        samples, law = laws[name]
        sheet.histogram(axes, name, samples, np.arange(14) - 0.5, partial(bars, law), "count")
    samples, law = laws["gamma(3) of rate 2"]
    sheet.histogram(panels[3], "gamma(3) of rate 2", samples, np.linspace(0, 5, 26), law.pdf)

    x, y = np.asarray(mc.sample.multivariate_normal(key(), np.zeros(2), np.array([[1, 1.2], [1.2, 4]]), n)).T
    sheet.record("normal pair: covariance", average(x * y), 1.2)
    sheet.record("normal pair: variance of the sum", average((x + y) ** 2), 1 + 4 + 2 * 1.2)
    panels[4].plot(x[:2000], y[:2000], ".", ms=2)
    panels[4].set(xlabel="x", ylabel="y", title="a correlated normal pair")

    x = np.asarray(mc.sample.uniform(key(), n))
    y = 4 * x * (1 - x)
    sheet.record("x and 4 x (1 - x): covariance", average((x - 1 / 2) * (y - 2 / 3)), 0)
    panels[5].plot(x[:200], y[:200], ".", ms=3)
    panels[5].set(xlabel="x", ylabel="4 x (1 - x)", title="uncorrelated, yet dependent")
    sheet.note("The last pair has no covariance, although x fixes y.")


def bars(law: Any, x: np.ndarray) -> np.ndarray:
    """The probabilities of a count as a density, with a bar of width 1 for each."""
    return law.pmf(np.round(x))


if __name__ == "__main__":
    Sheet().fill(lab).show()

"""The law of large numbers and the central limit theorem, and Cauchy's exception.

A mean of n numbers closes in on the true mean, and its scatter turns Gaussian with a variance that falls as 1 / n.
Cauchy numbers have no mean and no variance: the average of any number of them is as wild as one.
"""

from typing import Any

import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average

# Each sampler, and the exact law of the mean of n of its numbers.
LAWS: dict[str, Any] = {
    "uniform": (mc.sample.uniform, lambda n: stats.irwinhall(n, scale=1 / n)),
    "exponential": (mc.sample.exponential, lambda n: stats.gamma(n, scale=1 / n)),
    "normal": (mc.sample.normal, lambda n: stats.norm(scale=n**-0.5)),
    "Cauchy": (mc.sample.cauchy, lambda n: stats.cauchy()),
}


def lab(sheet: Sheet) -> None:
    misses, *histograms = sheet.panels(2, 2)
    sizes = 2 ** np.arange(7)
    means = {}
    for name, (sampler, law) in LAWS.items():
        numbers = np.asarray(sampler(sheet.key(), sheet.size(2**20)), float).reshape(-1, 64)
        means[name] = np.cumsum(numbers, axis=1)[:, sizes - 1] / sizes
        centre = 0 if name == "Cauchy" else law(1).mean()
        width = 1 if name == "Cauchy" else law(1).std()
        margin = width / 4
        missed = average(abs(means[name] - centre) > margin)
        exact = [law(n).cdf(centre - margin) + law(n).sf(centre + margin) for n in sizes]
        sheet.record(f"{name}: a mean of 64 misses by a quarter width", missed[-1], exact[-1])
        misses.plot(sizes, exact, color="0.3", lw=1, label="exact" if name == "uniform" else None)
        mc.plot.estimates(sizes, missed, label=name, axes=misses)
        if name != "Cauchy":
            z = (means[name][:, -1] - centre) / (width / 8)
            sheet.record(f"{name}: its variance, over sigma^2 / 64", average(z**2), 1)
            sheet.record(f"{name}: its skewness", average(z**3), 2 / 8 if name == "exponential" else 0)
    misses.set(xscale="log", xlabel="numbers in a mean", ylabel="chance to miss by a quarter width")

    for n, axes in zip((4, 64), histograms[:2], strict=True):
        z = (means["exponential"][:, sizes == n] - 1) * n**0.5
        edges = np.linspace(-4, 4, 25)
        grid = np.linspace(-4, 4, 200)
        axes.plot(grid, stats.norm.pdf(grid), "--", color="C1", lw=1, label="Gaussian")
        law_of_z = stats.gamma(n, loc=-(n**0.5), scale=n**-0.5)
        sheet.histogram(axes, f"mean of {n} exponentials", z, edges, law_of_z.pdf, "(mean - 1) sqrt(n)")
    wild = means["Cauchy"][:, -1]
    sheet.histogram(histograms[2], "mean of 64 Cauchy numbers", wild, np.linspace(-6, 6, 25), stats.cauchy.pdf, "mean")
    sheet.note("The skewness of a mean of n exponentials fades as 2 / sqrt(n). Averaging does nothing for Cauchy.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

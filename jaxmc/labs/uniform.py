"""Uniform numbers: moments, correlation, histograms, and sums.

(a) Draw 10,000 numbers. (b) Compare their mean and standard deviation with the law's. (c) Look for a correlation
between two stretches. (d) Draw their density. (e) Shift and stretch them. (f) Add two, three and four.
"""

import jax
import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average


def offset_uniform(key: jax.Array, n: int, offset: float, width: float) -> np.ndarray:
    return offset + width * np.asarray(mc.sample.uniform(key, n))


def lab(sheet: Sheet) -> None:
    panels = sheet.panels(2, 3)
    u = np.asarray(mc.sample.uniform(sheet.key(), 10_000), float)
    many = np.asarray(mc.sample.uniform(sheet.key(), sheet.size(2**20)), float)
    for numbers in (u, many):
        sheet.record(f"(b) mean of {len(numbers):,}", average(numbers), 1 / 2)
        variance = average((numbers - numbers.mean()) ** 2)
        deviation = mc.Estimate(variance.value**0.5, variance.error / (2 * variance.value**0.5))
        sheet.record(f"(b) standard deviation of {len(numbers):,}", deviation, 12**-0.5)
    sheet.note("(b) More numbers make the mean more precise, as 1 / sqrt(n); the standard deviation stays.")
    counts = np.geomspace(10, len(many), 16).astype(int)
    mc.plot.estimates(counts, average(many, counts), exact=lambda n: 0.5, axes=panels[0])
    panels[0].set(xscale="log", xlabel="numbers", ylabel="mean")

    sheet.record("(c) correlation of two stretches of 500", mc.stats.correlation(u[:500], u[500:1000]), 0)
    sheet.note("(c) A correlation near 0 is necessary but proves little: see the generators and distributions labs.")

    sheet.histogram(panels[1], "(d) uniform", u, np.linspace(0, 1, 21), stats.uniform.pdf)
    shifted = offset_uniform(sheet.key(), 10_000, offset=-3, width=5)
    sheet.histogram(panels[2], "(e) offset -3, width 5", shifted, np.linspace(-4, 3, 29), stats.uniform(-3, 5).pdf)
    for k, axes in zip((2, 3, 4), panels[3:], strict=True):
        sums = many.reshape(-1, 4)[:, :k].sum(1)
        sheet.histogram(axes, f"(f) sum of {k}", sums, np.linspace(0, k, 25), stats.irwinhall(k).pdf)
    sheet.note("(f) Each term convolves the density with a box once more, and four already look Gaussian.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

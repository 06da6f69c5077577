"""The false plateaus of x^-0.8, and their cure by importance sampling.

The integral I(g) of x^g over (0, 1) is 1 / (g + 1). For g of -1/2 or less the variance is infinite: the running
average still converges, but in rare jumps, and between them it looks settled at the wrong value. Sampling x^z and
averaging x^(g - z) gives I(g) / I(z), with a finite variance if 2 g - z > -1. A chain of such ratios reaches I(-0.8).
"""

import itertools

import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet, average


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**20)
    exponents = np.array([2.0, 1.0, 0.0, -0.2, -0.4, -0.8])
    direct = mc.integrate(sheet.key(), lambda x: x[0] ** exponents, [(0, 1)], n=n)
    sheet.record([f"direct: I({g:g})" for g in exponents[:-1]], direct[:-1], 1 / (exponents[:-1] + 1))
    sheet.record("direct: I(-0.8)", direct[-1], 5, misleading=True)

    chain = [0.0, -0.4, -0.6, -0.7, -0.8]
    counts = n // 16 * np.arange(1, 17)
    ratios = []
    for z, g in itertools.pairwise(chain):
        x = np.asarray(mc.sample.power_law(sheet.key(), z, n), float)
        ratios.append(average(x ** (g - z), counts))
        sheet.record(f"I({g:g}) / I({z:g})", ratios[-1][-1], (z + 1) / (g + 1))
    # The relative errors of independent factors add in squares. mc.integration.ratio_chain does all this in one call.
    product = np.prod([ratio.value for ratio in ratios], axis=0)
    relative_error = np.linalg.norm([ratio.error / ratio.value for ratio in ratios], axis=0)
    cured = mc.Estimate(product, product * relative_error)
    sheet.record("their product: I(-0.8)", cured[-1], 5)
    sheet.note("The direct error bar of I(-0.8) means nothing, and the library flags it. The product's is sound.")

    left, right = sheet.panels(1, 2)
    shown = n // 2048 * np.arange(1, 2049)
    for run in range(3):
        values = np.asarray(mc.sample.uniform(sheet.key(), n), float) ** -0.8
        left.plot(shown, np.cumsum(values)[shown - 1] / shown, lw=1, color=f"C{run + 1}")
    mc.plot.estimates(counts, average(values, counts), exact=lambda n: 5, label="naive error bars", axes=left)
    mc.plot.estimates(counts, cured, exact=lambda n: 5, axes=right)
    for axes, title in ((left, "three direct runs"), (right, "the chain of ratios")):
        axes.set(xlabel="points", ylabel="estimate of I(-0.8)", ylim=(4, 6), title=title)


if __name__ == "__main__":
    Sheet().fill(lab).show()

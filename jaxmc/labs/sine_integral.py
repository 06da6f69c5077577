"""How a Monte Carlo integral converges, and what the choice of density does.

The integral of sin(x) exp(-x) over x > 0 is 1/2. It is the mean of sin(x) over exponential numbers, whose variance
is 3/20. Under any other density it is the mean of the integrand divided by that density.
"""

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet, average


def lab(sheet: Sheet) -> None:
    values = np.sin(np.asarray(mc.sample.exponential(sheet.key(), sheet.size(2**20)), float))
    counts = 10 ** np.arange(1, int(np.log10(len(values))) + 1)
    sheet.record([f"{n:,} points" for n in counts], average(values, counts), 1 / 2)
    n = sheet.size(160_000_000)
    sheet.record(f"{n:,} points", mc.expect(sheet.key(), jnp.sin, mc.sample.exponential, n=n), 1 / 2)

    # A sum of two exponentials has the density 2.25 x exp(-1.5 x), which rises from 0 as the integrand does.
    first, second = np.asarray(mc.sample.exponential(sheet.key(), len(values)), float).reshape(2, -1)
    x = (first + second) / 1.5
    density = 2.25 * x * np.exp(-1.5 * x)
    weighted = np.sin(x) * np.exp(-x) / density
    sheet.record(f"{len(x):,} points from exp(-x)", average(values[: len(x)]), 1 / 2)
    sheet.record(f"{len(x):,} points from 2.25 x exp(-1.5 x)", average(weighted), 1 / 2)
    sheet.note("Ten times the points give 3.2 times the precision. A density shaped like the integrand gives more.")

    running, errors = sheet.panels(1, 2)
    counts = np.geomspace(10, len(values), 20).astype(int)
    found = average(values, counts)
    mc.plot.estimates(counts, found, exact=lambda n: 0.5, axes=running)
    running.set(xscale="log", xlabel="points", ylabel="estimate")
    errors.loglog(counts, found.error, "o", ms=3.5, label="error bar")
    errors.loglog(counts, abs(found.value - 0.5), "x", label="actual error")
    errors.loglog(counts, np.sqrt(3 / 20 / counts), color="0.3", lw=1, label="exact: sqrt(0.15 / n)")
    errors.set(xlabel="points", ylabel="error")
    errors.legend(fontsize="small")


if __name__ == "__main__":
    Sheet().fill(lab).show()

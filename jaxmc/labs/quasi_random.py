"""Sobol points against random ones: accuracy, evenness and isotropy.

(a) Find the area of the unit circle with both. (b) Watch how later points fill the gaps that earlier ones left.
(c) Count the points in the sectors of a ring, in a square and in a box four times as tall.
"""

import itertools

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet, average

N_SECTORS = 36


def count_sectors(points: np.ndarray, height: float) -> np.ndarray:
    """The points of a box of half-width 1 and this half-height, in each sector of the ring 0.8 < r < 1."""
    x, y = 2 * points.T - 1
    z = x + 1j * height * y
    in_ring = (abs(z) > 0.8) & (abs(z) < 1)
    counts, _ = np.histogram(np.angle(z[in_ring]), N_SECTORS, (-np.pi, np.pi))
    return counts


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**20)
    panels = sheet.panels(2, 2)
    for method in ("plain", "sobol"):
        area = mc.integrate(sheet.key(), lambda x: jnp.sum(x**2) < 1, [(-1, 1)] * 2, n=n, method=method)
        sheet.record(f"(a) area from {n:,} points, {method}", area, np.pi)
    sheet.note("(a) The Sobol error falls as n^(-3/4) here, and the random one as n^(-1/2).")

    n = 2**16
    sets = {
        "random": np.asarray(mc.sample.uniform(sheet.key(), (n, 2))),
        "Sobol": np.asarray(mc.rng.sobol(sheet.key(), n_dimensions=2).points(n_points=n)),
    }
    for (name, points), axes in zip(sets.items(), panels[:2], strict=True):
        for start, stop in itertools.pairwise([0, 128, 512, 1024]):
            axes.plot(*points[start:stop].T, ".", ms=3, label=f"{start + 1} to {stop}")
        axes.set(xlabel="x", ylabel="y", title=f"(b) {name}", xlim=(0, 1.45), xticks=[0, 0.5, 1])
        axes.legend(fontsize="small", loc="upper right", handletextpad=0)
    sheet.note("(b) Each batch of Sobol points falls into the gaps; random points leave clumps and holes.")

    angles = (np.arange(N_SECTORS) + 0.5) * 360 / N_SECTORS - 180
    for height, axes in zip((1, 4), panels[2:], strict=True):
        share = np.pi * (1 - 0.8**2) / N_SECTORS / (4 * height)
        expected = n * share
        axes.axhline(expected, color="0.3", lw=1, label="exact")
        for name, points in sets.items():
            counts = count_sectors(points, height)
            scatter = average((counts - expected) ** 2 / (expected * (1 - share)))
            exact = 1 if name == "random" else None
            sheet.record(f"(c) {name}, height {height}: variance over a random one's", scatter, exact)
            mc.plot.estimates(angles, mc.Estimate(counts, np.std(counts)), label=name, axes=axes)
        axes.set(xlabel="angle in degrees", ylabel="points in the sector", title=f"(c) half-height {height}")
    sheet.note("(c) Both are isotropic on average, and Sobol counts scatter far less. The tall box leaves the ring a")
    sheet.note("    quarter of the points, and the Sobol advantage about halves: fit the box closely to the region.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

"""Pi from pebbles thrown into a square.

A pebble lands inside the inscribed circle with probability pi / 4, so four times the share of hits estimates the
area of the unit circle. The error falls as one over the square root of the number of pebbles.
"""

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet, average


def lab(sheet: Sheet) -> None:
    pebbles = np.asarray(mc.sample.uniform(sheet.key(), (20, 4000, 2), low=-1.0, high=1.0))
    hits = (pebbles**2).sum(-1) < 1
    games = average(4 * hits.T)
    sheet.record([f"game {i} of 4,000 pebbles" for i in range(1, 6)], games[:5], np.pi)

    # Where no formula gives the error, the scatter between 10 or 20 independent batches does.
    sheet.record("20 games, error from their scatter", average(games.value), np.pi)
    sheet.record("20 games, error from every pebble", average(4 * hits.ravel()), np.pi)

    # mc.integrate never stores the pebbles, so it can throw any number.
    n = sheet.size(400_000_000)
    area = mc.integrate(sheet.key(), lambda x: jnp.sum(x**2) < 1, [(-1, 1), (-1, 1)], n=n)
    sheet.record(f"{n:,} pebbles", area, np.pi)
    covered = np.sum(abs(games.value - np.pi) < games.error)
    sheet.note(f"One error bar holds pi in {covered} of the 20 games; in the long run it does in 68% of them.")
    sheet.note("Each further digit of pi costs a hundred times as many pebbles.")

    beach, running = sheet.panels(1, 2)
    beach.scatter(*pebbles[0].T, c=np.where(hits[0], "C0", "C1"), s=2)
    angles = np.linspace(0, 2 * np.pi, 200)
    beach.plot(np.cos(angles), np.sin(angles), color="0.3")
    beach.set(xlabel="x", ylabel="y", aspect="equal")
    counts = np.geomspace(30, hits.size, 16).astype(int)
    mc.plot.estimates(counts, average(4 * hits.ravel(), counts), exact=lambda n: np.pi, axes=running)
    running.set(xscale="log", xlabel="pebbles", ylabel="4 hits / pebbles")


if __name__ == "__main__":
    Sheet().fill(lab).show()

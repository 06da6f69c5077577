"""Diffusion and first returns of a random walk.

After t steps the position is close to Gaussian, with variance 2 D t. Find D for (a) steps of +1 or -1, and (b) steps
uniform on (-1/2, 1/2). (c) How long does the first walk take to come back to its origin?
"""

from functools import partial

import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**16)
    times = np.array([10, 30, 100, 300, 1000])
    *histograms, growth, back = sheet.panels(2, 2)
    walks = {  # The step, D, and bins. Steps of 1 reach only even sites, of which each bin holds four.
        "(a) unit steps": (None, 1 / 2, np.arange(-113, 112, 8)),
        "(b) uniform steps": (partial(mc.sample.uniform, low=-0.5, high=0.5), 1 / 24, np.linspace(-32, 32, 29)),
    }
    for (name, (step, constant, edges)), axes in zip(walks.items(), histograms, strict=True):
        paths = mc.processes.random_walk(sheet.key(), times, step=step, n_paths=n, n_kept=n)
        # The Gaussian that fits best has the sample's variance.
        fitted = paths.variance / (2 * times)
        sheet.record([f"{name}: D after {t}" for t in times[::2]], fitted[::2], constant)
        last = np.asarray(paths.samples)[:, -1]
        sheet.histogram(axes, f"{name}, t = 1000", last, edges, stats.norm(scale=np.sqrt(2000 * constant)).pdf)
        growth.plot(times, 2 * constant * times, color="0.3", lw=1, label="2 D t" if step is None else None)
        mc.plot.estimates(times, paths.variance, label=name, axes=growth)
    growth.set(xscale="log", yscale="log", xlabel="steps", ylabel="variance")
    sheet.note(
        "(a, b) It is diffusion if the shape is Gaussian and every time gives the same D: half a step's variance."
    )

    # A walk is still away after t steps with the probability of being at the origin at that moment.
    times = 2 ** np.arange(1, 13)
    even = np.arange(2**12 + 1) // 2 * 2
    away = stats.binom.pmf(even // 2, even, 0.5)
    returns = mc.processes.first_return(sheet.key(), times, n_paths=n)
    sheet.record(["(c) back at step 2", "(c) back at step 4"], returns.probability[:2], [1 / 2, 1 / 8])
    sheet.record("(c) still away after 4,096", returns.unfinished[-1], away[-1])
    waits = [f"(c) mean wait, cut off at {t:,}" for t in times[3::4]]
    sheet.record(waits, returns.mean_time[3::4], np.cumsum(away)[times[3::4] - 1])
    sheet.note(
        "(c) The density falls as t^(-3/2). Every walk returns, but the mean wait grows with the cut-off for ever."
    )

    widths = np.diff(times, prepend=0)
    back.plot(times, -np.diff(away[times], prepend=1) / widths, color="0.3", lw=1, label="exact")
    mc.plot.estimates(times, returns.probability / widths, axes=back)
    back.set(xscale="log", yscale="log", xlabel="time of first return", ylabel="probability per step")


if __name__ == "__main__":
    Sheet().fill(lab).show()

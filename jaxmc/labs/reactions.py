"""Chemical reactions one event at a time: Gillespie's method.

The wait for the next event is exponential, at the sum of all the propensities, and the event is chosen in proportion
to its own. Here a molecule X is made and decays, while a gene switches on and off.
"""

import jax
import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet

REACTIONS = {"-> X": 10.0, "X -> ": 1.0, "Off -> On": 0.1, "On -> Off": 1.0}


def molecules(t: np.ndarray) -> np.ndarray:
    """The count is Poisson, so this is its mean and its variance."""
    return 10 * (1 - np.exp(-t))


def switched_on(t: np.ndarray) -> np.ndarray:
    return (1 - np.exp(-1.1 * t)) / 11


def observe(counts: dict[str, jax.Array]) -> dict[str, jax.Array]:
    return {"X": counts["X"], "On": counts["On"] == 1}


def lab(sheet: Sheet) -> None:
    times = np.linspace(0, 6, 241)
    paths = mc.processes.gillespie(
        sheet.key(), REACTIONS, {"Off": 1}, times, n_paths=sheet.size(2**16), n_kept=3, observe=observe
    )
    for i in (20, 240):
        sheet.record(f"t = {times[i]:g}: mean of X", paths.mean["X"][i], molecules(times[i]))
        sheet.record(f"t = {times[i]:g}: variance of X", paths.variance["X"][i], molecules(times[i]))
        sheet.record(f"t = {times[i]:g}: the gene is on", paths.mean["On"][i], switched_on(times[i]))
    sheet.note("A rate equation gives the same means here, but says nothing of how far one cell strays from them.")

    single, moments, gene = sheet.panels(1, 3)
    single.step(times, np.asarray(paths.samples["X"]).T, where="post", lw=1)
    single.set(xlabel="time", ylabel="molecules of X", title="three paths")
    mc.plot.estimates(times[::20], paths.mean["X"][::20], exact=molecules, label="mean", axes=moments)
    mc.plot.estimates(times[10::20], paths.variance["X"][10::20], label="variance", axes=moments)
    moments.set(xlabel="time", ylabel="mean and variance of X")
    mc.plot.estimates(times[::20], paths.mean["On"][::20], exact=switched_on, axes=gene)
    gene.set(xlabel="time", ylabel="probability that the gene is on")


if __name__ == "__main__":
    Sheet().fill(lab).show()

"""The square Ising lattice: its phase transition, and its response to a field.

In two dimensions the spins order below T = 2.269. A finite lattice rounds the transition off, and the specific heat
has a peak where the infinite lattice has a divergence.
"""

from functools import partial

import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet

SHAPE = 16, 16


def lab(sheet: Sheet) -> None:
    temperatures = np.linspace(1.5, 3.5, 17)
    panels = sheet.panels(2, 2)
    simulate = partial(mc.ising.simulate, n_chains=sheet.size(1024), n_sweeps=2000, n_warmup=1000, measure_every=4)
    found = simulate(sheet.key(), SHAPE, temperatures).estimates
    exact = mc.ising.exact.kaufman(SHAPE, temperatures)
    shown = np.array([4, 6, 12])
    for name in ("energy", "specific_heat"):
        rows = [f"16 x 16, T = {each:g}: {name.replace('_', ' ')}" for each in temperatures[shown]]
        sheet.record(rows, found[name][shown], exact[name][shown])
    grid = np.linspace(1.5, 3.5, 400)
    curves = mc.ising.exact.kaufman(SHAPE, grid)
    infinite = mc.ising.exact.onsager(grid)
    for name, axes in zip(("energy", "specific_heat", "abs_magnetization"), panels[:3], strict=True):
        axes.plot(grid, infinite[name], "--", color="C1", lw=1, label="infinite lattice")
        if name in curves:
            axes.plot(grid, curves[name], color="0.3", lw=1, label="exact")
        ylabel = f"{name.replace('_', ' ')} per spin"
        mc.plot.estimates(temperatures, found[name], label="16 x 16", xlabel="temperature", ylabel=ylabel, axes=axes)

    # 16 spins have only 65,536 states, few enough to sum over. 256 spins have 10^77.
    def summed(field: np.ndarray) -> np.ndarray:
        return mc.ising.exact.enumeration((4, 4), 3.0, field=field)["magnetization"]

    fields = np.linspace(-1, 1, 11)
    response = simulate(sheet.key(), (4, 4), 3.0, field=fields).estimates["magnetization"]
    sheet.record("4 x 4, T = 3, B = 0.2: magnetization", response[6], summed(fields)[6])
    mc.plot.estimates(fields, response, exact=summed, label="4 x 4, T = 3", axes=panels[3])
    panels[3].set(xlabel="field", ylabel="magnetization per spin")
    sheet.note("The energy is continuous through the transition, so there is no latent heat.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

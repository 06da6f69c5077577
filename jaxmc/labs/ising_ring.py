"""The Ising ring: energy, magnetization, specific heat and susceptibility.

The energy is minus the sum of s_i s_(i+1), with each bond once. (a) Follow the energy and the magnetization of 20
spins with temperature, and (b) their fluctuations. (c) Double the ring. (d) How is the work vectorised?
"""

from functools import partial

import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet

NAMES = "energy", "magnetization", "specific_heat", "susceptibility"


def lab(sheet: Sheet) -> None:
    temperatures = np.linspace(0.8, 4, 17)
    panels = sheet.panels(2, 2)
    shown = np.array([1, 6])
    for n_spins in (20, 40):
        run = mc.ising.simulate(
            sheet.key(), (n_spins,), temperatures, n_chains=sheet.size(1024), n_sweeps=2000, n_warmup=1000, start="hot"
        )
        for name, axes in zip(NAMES, panels, strict=True):
            exact = partial(solve, n_spins, name)
            label = name.replace("_", " ")
            rows = [f"{n_spins} spins, T = {temperatures[i]:g}: {label}" for i in shown]
            sheet.record(rows, run.estimates[name][shown], exact(temperatures[shown]))
            mc.plot.estimates(temperatures, run.estimates[name], exact=exact, label=f"{n_spins} spins", axes=axes)
            axes.set(xlabel="temperature", ylabel=f"{label} per spin")
    sheet.note("(a) The energy rises smoothly. The magnetization averages to 0, as the whole ring keeps turning over.")
    sheet.note("(b) The specific heat and the susceptibility grow on cooling but stay finite: there is no transition.")
    sheet.note("(c) Size matters only at low T, where the correlation length, about exp(2 / T) / 2, nears the ring's.")
    sheet.note("(d) Over temperatures, over independent rings, and over every second spin, since those share no bond.")
    sheet.note("    This run does all three. The last has a trap: see the checkerboard lab.")


def solve(n_spins: int, name: str, temperature: np.ndarray) -> np.ndarray:
    """The exact value, from the transfer matrix."""
    return mc.ising.exact.ring(n_spins, temperature)[name].round(12)


if __name__ == "__main__":
    Sheet().fill(lab).show()

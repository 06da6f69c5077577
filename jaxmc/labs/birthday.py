"""The chance that two people in a group share a birthday.

Draw many groups, sort each one's birthdays, and look for equal neighbours.
"""

import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet, average


def exact(n_people: int) -> float:
    return 1 - float(np.prod(1 - np.arange(n_people) / 365))


def lab(sheet: Sheet) -> None:
    n_groups = sheet.size(2**17)
    u = np.asarray(mc.sample.uniform(sheet.key(), (n_groups, 60)), float)
    days = (365 * u).astype(np.int16)
    sizes = np.arange(5, 61, 5)
    shared = [(np.diff(np.sort(days[:, :size])) == 0).any(1) for size in sizes]
    chances = average(np.transpose(shared))
    for size in (25, 10, 50):
        sheet.record(f"a shared birthday among {size}", chances[size // 5 - 1], exact(size))
    sheet.note("25 people make 300 pairs, so a shared birthday is more likely than not.")

    (axes,) = sheet.panels(1, 1)
    axes.plot(range(1, 61), [exact(size) for size in range(1, 61)], color="0.3", lw=1, label="exact")
    mc.plot.estimates(sizes, chances, xlabel="people", ylabel="probability of a shared birthday", axes=axes)


if __name__ == "__main__":
    Sheet().fill(lab).show()

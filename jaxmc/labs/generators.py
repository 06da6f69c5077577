"""Classic random-number generators, and how they fail.

A linear congruential generator repeats x -> (a x + c) mod m. Its quality lies wholly in the choice of a, c and m.
"""

import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet, average


def lab(sheet: Sheet) -> None:
    for a in (3, 2):
        sheet.note(f"x -> {a} x mod 7 has the cycles {mc.rng.cycles(a, 0, 7)}.")
    for a in (5, 3):
        sheet.note(f"x -> {a} x + 1 mod 16: {mc.rng.hull_dobell(a, 1, 16)}.")
    sheet.note(f"The middle-square method goes from 3333 to {mc.rng.middle_square(3333, n=5)}, and soon cycles.")

    # Python's unbounded integers check each generator's jump to its 10,000th state.
    for name in ("glibc", "numerical-recipes", "java", "minstd0"):
        generator = mc.rng.lcg(name, seed=12345)
        a = generator.multiplier
        c = generator.increment
        m = generator.modulus
        x = generator.state.tolist()
        for _ in range(10_000):
            x = (a * x + c) % m
        sheet.record(f"{name}: number 10,000", generator.skip(10_000).state.tolist() / m, x / m)
    m = 2**31 - 1
    sheet.record("16807 * 10^9 mod m, over m, in 32 bits", int(mc.rng.schrage(16807, 10**9, m)) / m, 16807e9 % m / m)

    histogram, *planes = sheet.panels(1, 3)
    shuffled = np.asarray(mc.rng.ran2(12345, n=20_000)) / 2147483563
    sheet.histogram(histogram, "ran2, two generators shuffled", shuffled, np.linspace(0, 1, 21), np.ones_like, "u")
    for name, axes in zip(("minstd0", "randu"), planes, strict=True):
        report = mc.rng.examine(mc.rng.lcg(name, seed=12345))
        sheet.record(f"{name}: mean", average(report.uniforms), 1 / 2)
        sheet.note(f"{name} fails these of four simple tests: {', '.join(report.failed) or 'none'}.")
        mc.plot.triples(report.uniforms[:9000], title=f"{name}: consecutive triples", axes=axes)
    sheet.note("RANDU has the right mean, but all its triples lie on 15 planes.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

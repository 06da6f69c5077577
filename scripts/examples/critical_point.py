"""Finds the square lattice's critical temperature and gamma / nu by finite-size scaling.

Usage: python scripts/examples/critical_point.py [FIGURE]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmc as mc

# The Wolff clusters that each of 256 chains measures, by side.
CLUSTERS = {16: 8000, 32: 8000, 64: 4000, 128: 1000}


def simulate(key, side, temperature, n_sweeps, n_warmup=200):
    lengths = {"n_sweeps": n_sweeps, "n_warmup": n_warmup, "thin": 2}
    return mc.ising.simulate(key, (side, side), temperature, update="wolff", progress=True, **lengths)


def rough_critical_temperature(key):
    """From two small lattices over a wide range, so that nothing about the answer is assumed."""
    small_key, large_key = jax.random.split(key)
    scan = np.linspace(1.8, 3.0, 7)
    small = simulate(small_key, 8, scan, n_sweeps=1000, n_warmup=500)
    large = simulate(large_key, 16, scan, n_sweeps=1000, n_warmup=500)
    return mc.ising.binder_crossing(small, large)


def exponent(sides, values):
    """The weighted slope of log(value) against log(side)."""
    value = np.array([each.value for each in values])
    error = np.array([each.error for each in values])
    (slope, _), covariance = np.polyfit(np.log(sides), np.log(value), 1, w=value / error, cov="unscaled")
    return mc.Estimate(slope, np.sqrt(covariance[0, 0]))


def peak(temperatures, susceptibility):
    """The highest variance of |M| per spin. At a maximum, an error in the temperature does not matter."""
    variance = susceptibility * temperatures
    return variance[np.argmax(variance.value)]


def draw(path, curves, critical, ratio):
    _, (crossing, collapse) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for side, (temperatures, estimates) in curves.items():
        label = f"L = {side}"
        mc.plot.estimates(temperatures, estimates["binder"], label=label, xlabel="T", ylabel="binder", axes=crossing)
        scaled = estimates["abs_susceptibility"] * (temperatures / side**ratio)
        distance = (temperatures / critical - 1) * side
        mc.plot.estimates(distance, scaled, label=label, xlabel="(T / Tc - 1) L", axes=collapse)
    crossing.axvline(critical, color="0.6", lw=1)
    collapse.set_ylabel(f"T abs_susceptibility / L^{ratio:.3f}")
    plt.savefig(path, dpi=120)


def main(path="critical_point.png"):
    first, *keys = jax.random.split(jax.random.key(0), 1 + len(CLUSTERS))
    critical = rough_critical_temperature(first)
    print(f"L = 8 and 16 cross at {critical}")
    runs = {}
    curves = {}
    for key, (side, n_sweeps) in zip(keys, CLUSTERS.items(), strict=True):
        # The critical region narrows as 1 / L, and the susceptibility peaks on its warm side.
        temperatures = float(critical) * (1 + np.linspace(-0.2, 1.2, 29) / side)
        runs[side] = simulate(key, side, float(critical) * (1 + 0.4 / side), n_sweeps)
        curves[side] = temperatures, mc.ising.reweight(runs[side], temperatures)
        if side // 2 in runs:
            critical = mc.ising.binder_crossing(runs[side // 2], runs[side])
            print(f"L = {side // 2} and {side} cross at {critical}")
    peaks = [peak(temperatures, estimates["abs_susceptibility"]) for temperatures, estimates in curves.values()]
    # The smallest lattice is furthest from scaling, and is left out.
    ratio = exponent(list(curves)[1:], peaks[1:])
    for name, found, exact in [("T_c", critical, mc.ising.exact.CRITICAL_TEMPERATURE), ("gamma / nu", ratio, 1.75)]:
        miss = abs(float(found) - exact)
        print(f"{name} = {found}; exact {exact:.7g}; off by {miss / exact:.3%}, or {miss / found.error:.1f} errors")
    print("The 95% interval of T_c is {:.5f} to {:.5f}.".format(*critical.interval(0.95)))
    print("Errors are statistical. The peaks also have corrections of order 1 / L, which bias gamma / nu a little.")
    draw(path, curves, float(critical), float(ratio))
    print(f"Saved {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Finds the critical coupling K_c = J / T_c of the Heisenberg model on the cubic lattice.

Usage: python scripts/examples/heisenberg.py
"""

import jax
import numpy as np

import jaxmc as mc

PUBLISHED = 0.693003
# The crossing of sides L and 2 L drifts as L to the power -(1 / nu + omega).
DRIFT_EXPONENT = 2.2


def simulate(key, side, temperature, n_sweeps):
    lengths = {"n_chains": 64, "n_sweeps": n_sweeps, "n_warmup": 400, "thin": 1}
    model = mc.lattice.heisenberg()
    return mc.lattice.simulate(key, model, (side,) * 3, temperature, update="over-relaxation", progress=True, **lengths)


def rough_critical_temperature(key):
    """From two small lattices over a wide range, so that nothing about the answer is assumed."""
    scan = np.linspace(1.2, 1.7, 6)
    runs = [simulate(each, side, scan, 1000) for each, side in zip(jax.random.split(key), (4, 8), strict=True)]
    return float(mc.lattice.binder_crossing(*runs))


def main():
    keys = jax.random.split(jax.random.key(0), 4)
    rough = rough_critical_temperature(keys[0])
    small = simulate(keys[1], 6, rough, 4000)
    middle = simulate(keys[2], 12, rough, 4000)
    coarse = mc.lattice.binder_crossing(small, middle)
    # A larger lattice can be reweighted less far, so it runs at the better guess.
    large = simulate(keys[3], 24, float(coarse), 3000)
    fine = mc.lattice.binder_crossing(middle, large)
    print(f"The Binder cumulants of sides 6 and 12 cross at T = {coarse}, and those of 12 and 24 at {fine}.")

    # The two crossings share a run, so their errors are added, which is the worst that they can do.
    rest = 1 / (2**DRIFT_EXPONENT - 1)
    temperature = fine.value + rest * (fine.value - coarse.value)
    error = (1 + rest) * fine.error + rest * coarse.error
    coupling = mc.Estimate(1 / temperature, error / temperature**2)
    print(
        f"K_c = {coupling}; published {PUBLISHED}; off by {abs(coupling.value - PUBLISHED) / coupling.error:.1f} errors"
    )


if __name__ == "__main__":
    main()

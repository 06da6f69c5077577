"""Variational Monte Carlo for a particle in a linear well.

H = -d^2/dx^2 + x for x > 0, with a wall at 0. Walkers sample the square of the trial function x exp(-k x) and average
its local energy, -k^2 + 2 k / x + x. No k can go below the ground state. (a) Find the energy for several k.
(b) Replace the walkers' uniform steps by normal ones.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ai_zeros

import jaxmc as mc
from jaxmc.labs import Sheet

PARTS: list[tuple[str, Any, float]] = [("a", "uniform", -0.01), ("b", "normal", 0.01)]


def log_psi(k: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.log(x) - k * x


def exact(k: np.ndarray) -> np.ndarray:
    return k**2 + 1.5 / k


def lab(sheet: Sheet) -> None:
    well = mc.vmc.Hamiltonian(lambda x: jnp.where(x > 0, x, jnp.inf), mass=0.5)
    ks = np.array([0.5, 0.75, 0.91, 1.0, 1.25, 1.5, 2.0])
    start = np.ones(sheet.size(2**13))
    airy_zeros, *_ = ai_zeros(1)
    ground_state = -airy_zeros[0]
    curve, differences = sheet.panels(1, 2)
    curve.axhline(ground_state, ls="--", color="C2", lw=1, label="ground state")
    differences.axhline(0, color="0.3", lw=1, label="exact")

    for part, proposal, shift in PARTS:
        run = mc.vmc.scan(sheet.key(), well, log_psi, ks, start, n_steps=1000, n_warmup=500, proposal=proposal)
        sheet.record([f"({part}) {proposal} steps: E({k:g})" for k in ks], run.energy, exact(ks))
        energies = np.asarray(run.energy.value)
        label = f"{proposal} steps"
        mc.plot.estimates(ks + shift, run.energy - exact(ks), label=label, axes=differences)
        if part == "a":
            mc.plot.estimates(ks, run.energy, exact=exact, xlabel="k", ylabel="energy", axes=curve)
            best = energies.argmin()
            sheet.note(
                f"(a) The lowest is {energies[best]:.3f} at k = {ks[best]:g}; the ground state is {ground_state:.3f}."
            )
            sheet.note(
                f"    The warm-up tuned the steps until {np.mean(np.asarray(run.acceptance)):.0%} were accepted."
            )
    differences.set(xlabel="k", ylabel="energy - exact")
    sheet.note("(b) They do not change. Any symmetric step samples the same density; the hastings lab has others.")


if __name__ == "__main__":
    Sheet().fill(lab).show()

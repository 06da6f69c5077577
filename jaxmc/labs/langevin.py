"""A Brownian particle with inertia comes to the temperature of its bath.

m dv = -(V'(x) + friction v) dt + sqrt(2 friction T) dW. Friction takes energy out and the noise puts it back, until
each quadratic term of the energy holds T / 2, whatever the mass.
"""

from functools import partial

import jax
import numpy as np
from scipy.linalg import expm

import jaxmc as mc
from jaxmc.labs import Sheet

MASS = 3.0
STIFFNESS = 2.0
FRICTION = 1.0
TEMPERATURE = 0.5


def exact(times: np.ndarray) -> dict[str, np.ndarray]:
    """The equation is linear, so the mean and the covariance of (x, v) relax by a matrix exponential."""
    rates = np.array([[0, 1], [-STIFFNESS / MASS, -FRICTION / MASS]])
    flow = expm(np.multiply.outer(times, rates))
    thermal = np.diag([TEMPERATURE / STIFFNESS, TEMPERATURE / MASS])
    squares = thermal + flow @ (np.diag([1.0, 0.0]) - thermal) @ flow.mT
    x_squared = squares[:, 0, 0]
    v_squared = squares[:, 1, 1]
    return {"x": flow[:, 0, 0], "potential": STIFFNESS * x_squared / 2, "kinetic": MASS * v_squared / 2}


def potential(x: jax.Array) -> jax.Array:
    return STIFFNESS * x**2 / 2


def observe(state: dict[str, jax.Array]) -> dict[str, jax.Array]:
    x = state["position"]
    v = state["velocity"]
    return {"x": x, "potential": potential(x), "kinetic": MASS * v**2 / 2}


def lab(sheet: Sheet) -> None:
    times = np.linspace(0, 30, 41)
    grid = np.linspace(0, 30, 400)
    simulate = partial(mc.processes.langevin, mass=MASS, friction=FRICTION, temperature=TEMPERATURE, observe=observe)
    mean = simulate(sheet.key(), potential, 1.0, times, n_paths=sheet.size(2**15), n_substeps=40).mean
    sheet.record(f"mean position at t = {times[4]:g}", mean["x"][4], exact(times)["x"][4])
    position, energies = sheet.panels(1, 2)
    mc.plot.estimates(times, mean["x"], exact=lambda t: exact(t)["x"], xlabel="time", ylabel="mean x", axes=position)
    for name in ("potential", "kinetic"):
        sheet.record(f"{name} energy at t = 30", mean[name][-1], TEMPERATURE / 2)
        energies.plot(grid, exact(grid)[name], color="0.3", lw=1, label="exact" if name == "kinetic" else None)
        mc.plot.estimates(times, mean[name], label=name, xlabel="time", ylabel="mean energy", axes=energies)
    sheet.note(
        "The velocity's noise is divided by the mass. Without that, the particle would end up m^2 times too hot."
    )


if __name__ == "__main__":
    Sheet().fill(lab).show()

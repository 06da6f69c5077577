"""The trapezoid rule against Monte Carlo and Sobol points as the dimension grows.

With n points in d dimensions a grid has n^(1/d) a side, so the trapezoid error falls as n^(-2/d). The Monte Carlo
error falls as n^(-1/2) in any dimension, and wins beyond about d = 4. The integrand is the product of
exp(x) / (e - 1) over the axes of the unit cube, and its integral is 1.
"""

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet


def trapezoid(n: int, d: np.ndarray) -> mc.Estimate:
    """The grid sum of a product is the product of the sums. Its error is d h^2 / 12 to leading order."""
    sides = np.floor(n ** (1 / d) + 1e-9).astype(int)
    grids = [np.linspace(0, 1, side) for side in sides]
    sums = [np.trapezoid(np.exp(x) / (np.e - 1), x) for x in grids]
    h = 1 / (sides - 1)
    return mc.Estimate(np.power(sums, d), d * h**2 / 12)


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**20)
    d = np.arange(1, 11)
    found = {"trapezoid": trapezoid(n, d)}
    for name, method in (("Monte Carlo", "plain"), ("Sobol", "sobol")):
        # The first d factors make the integrand in d dimensions, so one run serves for all.
        found[name] = mc.integrate(
            sheet.key(), lambda x: jnp.cumprod(jnp.exp(x) / (np.e - 1)), [(0, 1)] * 10, n=n, method=method
        )

    values, errors = sheet.panels(1, 2)
    values.axhline(1, color="0.3", lw=1, label="exact")
    for name, estimate in found.items():
        shown = np.array([2, 4, 6, 10])
        sheet.record([f"{name}, d = {each}" for each in shown], estimate[shown - 1], 1)
        mc.plot.estimates(d, estimate, label=name, xlabel="dimensions", ylabel="integral", axes=values)
        errors.semilogy(d, estimate.error, "o", ms=3.5, label=name)
    one_axis = (np.e + 1) / (2 * (np.e - 1))  # The mean square of one factor.
    errors.semilogy(d, np.sqrt((one_axis**d - 1) / n), color="0.3", lw=1, label="exact, Monte Carlo")
    errors.set(xlabel="dimensions", ylabel=f"error with {n:,} points", ylim=(1e-8, 1))
    errors.legend(fontsize="small")
    first = d[np.argmax(np.asarray(found["Monte Carlo"].error) < found["trapezoid"].error)]
    sheet.note(
        f"Monte Carlo beats the grid from d = {first} on. On so smooth a function, Sobol points do better still."
    )


if __name__ == "__main__":
    Sheet().fill(lab).show()

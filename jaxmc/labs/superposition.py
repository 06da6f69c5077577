"""One density three ways: inversion, superposition and rejection.

The density is 3 (1 + x^2) / 8 on (-1, 1). (a) Can its cumulative distribution be inverted? (b) Split it into two
simpler densities. (c) Reject under a constant.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc.labs import Sheet, average


def density(x: Any) -> Any:
    return 3 * (1 + x**2) / 8


def inverse_cdf(u: Any) -> Any:
    """F(x) = u is the cubic x^3 + 3 x = 8 u - 4, which x = 2 sinh(t) turns into sinh(3 t) = 4 u - 2."""
    t = jnp.arcsinh(4 * u - 2) / 3
    return 2 * jnp.sinh(t)


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**20)
    panels = sheet.panels(2, 2)
    inverted = mc.sample.inverse_transform(sheet.key(), inverse_cdf, n)
    sheet.note("(a) Yes, but only because a cubic can be solved; the other two ways need no such luck.")

    # Three quarters of the density are flat, and one quarter is 3 x^2 / 2.
    flat = partial(mc.sample.uniform, low=-1.0, high=1.0)
    parts: list[Any] = [flat, lambda key: jnp.cbrt(flat(key))]
    mixed = mc.sample.superposition(sheet.key(), np.array([3 / 4, 1 / 4]), parts, n)

    rejection = mc.sample.rejection_in_box(sheet.key(), density, (-1, 1), 3 / 4, n)
    methods = {"(a) inversion": inverted, "(b) superposition": mixed, "(c) rejection": rejection.samples}
    for (name, x), axes in zip(methods.items(), panels[:3], strict=True):
        sheet.record(f"{name}: mean of x^2", average(np.asarray(x) ** 2), 2 / 5)
        sheet.histogram(axes, name, x, np.linspace(-1, 1, 25), density)
    sheet.record("(c) share of points kept", average(np.arange(int(rejection.n_trials)) < n), 2 / 3)

    # Superposition by hand: 1/3 of a flat density on (0, 1), and 2/3 of the ramp 2 x.
    u, v = np.asarray(mc.sample.uniform(sheet.key(), n)).reshape(2, -1)
    x = np.where(u <= 1 / 3, v, np.sqrt(v))
    sheet.record("(1 + 4 x) / 3: mean", average(x), 11 / 18)
    sheet.histogram(panels[3], "(1 + 4 x) / 3", x, np.linspace(0, 1, 25), lambda x: (1 + 4 * x) / 3)


if __name__ == "__main__":
    Sheet().fill(lab).show()

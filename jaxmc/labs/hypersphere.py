"""The volume of the unit sphere in one to ten dimensions.

(a) Count the points of a cube that fall inside the sphere. (b) Do so in every dimension at once: the first d
coordinates of a point in ten dimensions are a point in d.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gamma

import jaxmc as mc
from jaxmc.labs import Sheet


def exact(d: np.ndarray) -> np.ndarray:
    return np.pi ** (d / 2) / gamma(d / 2 + 1)


def lab(sheet: Sheet) -> None:
    d = np.arange(1, 11)

    def integrand(x: jax.Array) -> jax.Array:
        inside = jnp.cumsum(x**2) < 1
        # The box has the volume 2^10, of which the coordinates that are not used make up 2^(10 - d).
        return jnp.where(inside, 2.0 ** (d - 10), 0)

    volumes = mc.integrate(sheet.key(), integrand, [(-1, 1)] * 10, n=sheet.size(2**22))
    sheet.record([f"volume in {each} dimensions" for each in d], volumes, exact(d))
    sheet.note("(a) In three dimensions it is 4 pi / 3.")
    sheet.note("(b) The volume peaks at d = 5. By d = 10 only one point in 400 hits, so the relative error grows.")

    left, right = sheet.panels(1, 2)
    mc.plot.estimates(d, volumes, exact=exact, xlabel="dimensions", ylabel="volume", axes=left)
    mc.plot.estimates(d, volumes / 2**d, exact=lambda d: exact(d) / 2**d, axes=right)
    right.set(yscale="log", xlabel="dimensions", ylabel="share of the cube")


if __name__ == "__main__":
    Sheet().fill(lab).show()

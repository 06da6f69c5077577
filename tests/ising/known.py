"""Periodic lattices by enumeration or Kaufman's formula, computed apart from this package."""

import numpy as np

T_C = 2 / np.log(1 + np.sqrt(2))
NAMES = ("energy", "specific_heat", "abs_magnetization", "susceptibility")

# For each shape, rows of temperature, coupling, field, and the values of NAMES.
TABLE = {
    (20,): [(1, 1, 0, -0.763961, 0.441052, 0.512242, 7.325637), (2, 1, 0, -0.462117, 0.196615, 0.297614, 1.359140)],
    (2, 2): [(2.5, 1, 0, -1.602168, 0.414759, 0.867834, 1.336200)],
    (3, 3): [(2.5, 1, 0, -1.462122, 0.653032, 0.816861, 2.647023)],
    (4, 4): [
        (2.5, 1, 0, -1.379116, 0.812515, 0.764712, 4.190885),
        (2.5, 1, 0.3, -1.799162, 0.829283, 0.849441, 0.932941),
        (2.5, -1, 0.5, -1.370623, 0.795191, 0.075644, 0.076752),
    ],
    (2, 2, 4): [(4.5, 1, 0, -1.535818, 0.536804, 0.565659, 1.466998)],
    (32, 32): [(2, 1, 0, -1.745565, 0.724874), (T_C, 1, 0, -1.433658, 1.846768), (3, 1, 0, -0.817310, 0.401382)],
}


def known(shape):
    """The parameters of a shape's rows, and their values by name."""
    columns = np.array(TABLE[shape]).T
    return columns[:3], dict(zip(NAMES, columns[3:], strict=False))


def most_error(name, truth):
    """3% of the truth. A magnetization may vanish, and has 3% of one spin's."""
    return 0.03 if name == "magnetization" else 0.03 * np.abs(truth)

import numpy as np
import pytest

import jaxmc as mc


def test_a_scan_has_an_exact_curve_only_where_one_is_known():
    estimates = dict.fromkeys(["energy", "binder"], mc.Estimate(np.zeros(2), np.ones(2)))
    panels = mc.plot.ising_scan([2, 3], estimates, names=list(estimates), exact=mc.ising.exact.onsager)
    curves = [[line for line in panel.lines if line.get_label() == "exact"] for panel in panels]
    assert list(map(len, curves)) == [1, 0]
    assert curves[0][0].get_ydata()[0] == pytest.approx(-1.745565, abs=1e-6)


def test_a_snapshot_shows_one_plane_of_spins():
    lattice = np.random.default_rng(0).choice([-1, 1], (3, 4, 5))
    np.testing.assert_array_equal(mc.plot.spins(lattice).images[0].get_array(), lattice[..., 0])
    with pytest.raises(ValueError, match="lattice has 0"):
        mc.plot.spins(0 * lattice)

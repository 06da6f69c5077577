"""Derivatives and clamps of general models, against enumeration and the free field."""

import jax
import numpy as np
import pytest
import scipy

import jaxmc as mc
from jaxmc.ising import Graph, Lattice
from tests.helpers import assert_beyond, assert_within, ignoring_flags
from tests.ising.enumerated import differences
from tests.lattice import truths

KEY = jax.random.key(0)
BONDS = np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)])
COUPLINGS = np.array([1.0, 0.7, 1.2, 0.5, 0.8])
RING = Lattice(4)


def test_a_clamped_free_field_has_its_conditional_means_and_their_gradient_by_graph_and_model():
    def sampled(mass_squared, couplings, fields, temperature):
        model = mc.lattice.phi4(mass_squared, 0.0)
        options = {"start": np.ones(5), "clamped": np.arange(5) == 0, "n_warmup": 200, "observe": lambda phi: phi}
        run = mc.lattice.simulate(KEY, model, Graph(BONDS, couplings, fields), temperature, update="wolff", **options)
        return run.derive(lambda mean, variance: mean["observed"][3] + variance["observed"][1]).value, run

    def exact(mass_squared, couplings, fields, temperature):
        covariance = truths.free_field_covariance(BONDS, couplings, mass_squared, temperature)
        given_first = covariance - np.outer(covariance[0], covariance[0]) / covariance[0, 0]
        return covariance[0] / covariance[0, 0] + given_first @ fields / temperature, given_first[1, 1]

    numbers = {"mass_squared": 0.5, "couplings": COUPLINGS, "fields": np.linspace(0, 0.4, 5), "temperature": 0.7}
    gradient, run = jax.grad(lambda numbers: sampled(**numbers), has_aux=True)(numbers)
    assert_within(run.estimates["observed"], exact(**numbers)[0], most_error=0.005)
    assert np.all(run.state[:, 0] == 1)
    assert not any(each.flags for each in run.estimates.values())
    for name, slopes in differences(lambda **each: exact(**each)[0][3] + exact(**each)[1], numbers).items():
        # The errors are below 1% and 0.003.
        np.testing.assert_allclose(gradient[name], slopes, rtol=0.04, atol=0.012, err_msg=name)


@pytest.mark.release
def test_the_helicity_modulus_has_the_slopes_of_the_rings_closed_form_also_at_a_coupling_of_zero():
    def helicity(temperature, coupling):
        return coupling * truths.xy_ring(4, temperature / coupling)[1]

    def of_each(mean, variance):
        return mean["energy"][0] + mean["helicity_modulus"][1]

    with ignoring_flags():  # With no coupling, the modulus never varies.
        run = mc.lattice.simulate(KEY, mc.lattice.xy(), RING, 0.8, [0, 1], [1, 0], n_warmup=200, gradient_of=of_each)
    gradient = run.gradient
    for name, exact in differences(helicity, {"temperature": 0.8, "coupling": 1.0}).items():
        assert_within(gradient[name][1], exact)
        assert_beyond(gradient[name][1], 1.1 * exact)
    # To first order, a coupling J adds J m² / T to ln Z for each site, where m is that of a free spin in the field.
    exact = -truths.slope(lambda beta: beta * (scipy.special.i1(beta) / scipy.special.i0(beta)) ** 2, 1 / 0.8)
    assert_within(gradient["coupling"][0], exact)


def test_a_sweep_moves_all_but_the_clamped_sites():
    is_held = np.eye(4, dtype=bool)
    values = mc.lattice.sweep(KEY, mc.lattice.potts(3), np.zeros((4, 4), np.int32), np.inf, clamped=is_held)
    assert not values[is_held].any()
    assert np.count_nonzero(values) > 8

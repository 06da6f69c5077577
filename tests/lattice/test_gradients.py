"""Derivatives and clamps of general models, against enumeration and the free field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.ising import Graph, Lattice
from tests.helpers import assert_beyond, assert_within, keys
from tests.ising.enumerated import differences
from tests.lattice import truths

KEY = jax.random.key(0)
BONDS = np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)])
COUPLINGS = np.array([1.0, 0.7, 1.2, 0.5, 0.8])
RING = Lattice(4)


def free_field_given_its_first_site(mass_squared):
    """The means of all sites, if the first is held at 1."""
    covariance = truths.free_field_covariance(RING.bonds, 1.0, mass_squared, 1.0)
    return covariance[0] / covariance[0, 0]


def test_a_clamped_free_field_has_its_conditional_mean_and_that_means_slope_by_the_models_own_number():
    def far_site(mass_squared):
        held = {"start": np.ones(4), "clamped": np.arange(4) == 0}
        model = mc.lattice.phi4(mass_squared, 0.0)
        run = mc.lattice.simulate(KEY, model, RING, 1.0, n_warmup=200, observe=lambda phi: phi, **held)
        return run.estimates["observed"].value[2], run

    slope, run = jax.grad(far_site, has_aux=True)(0.5)
    assert_within(run.estimates["observed"], free_field_given_its_first_site(0.5), most_error=0.005)
    assert np.all(run.state[:, 0] == 1)
    assert not any(each.flags for each in run.estimates.values())
    # The error is about 1%.
    assert slope == pytest.approx(truths.slope(free_field_given_its_first_site, 0.5)[2], rel=0.04)


@pytest.mark.release
def test_the_potts_gradient_on_a_graph_is_that_of_enumeration_also_at_a_coupling_of_zero():
    fields = np.array([0.3, 0.0, -0.4, 0.1, 0.0])
    graph = Graph(BONDS, COUPLINGS, fields)
    run = mc.lattice.simulate(KEY, mc.lattice.potts(3), graph, 0.8, [0.0, 1.1], n_warmup=64, gradient_of="energy")

    def energy(temperature, coupling, field, couplings, fields):
        return truths.enumerate_potts(3, BONDS, coupling * couplings, temperature, field + fields)["energy"]

    for point, coupling in enumerate([0.0, 1.1]):
        numbers = {"temperature": 0.8, "coupling": coupling, "field": 0.0, "couplings": COUPLINGS, "fields": fields}
        for name, exact in differences(energy, numbers).items():
            found = run.gradient[name][point]
            assert np.all(abs(found.value - exact) <= 4 * found.error + 1e-9), name
            assert np.all(found.error < 0.004)


@pytest.mark.release
def test_the_helicity_modulus_has_the_slope_of_the_rings_closed_form():
    run = mc.lattice.simulate(KEY, mc.lattice.xy(), RING, 0.8, n_warmup=200, gradient_of="helicity_modulus")

    def helicity(temperature, coupling):
        return coupling * truths.xy_ring(4, temperature / coupling)[1]

    for name, exact in differences(helicity, {"temperature": 0.8, "coupling": 1.0}).items():
        assert_within(run.gradient[name], exact)
        assert_beyond(run.gradient[name], 1.1 * exact)


@pytest.mark.release
def test_clusters_and_sweeps_leave_clamped_sites_alone_and_sample_the_others():
    model = mc.lattice.potts(3)
    graph = Graph(BONDS, COUPLINGS)
    is_held = np.arange(5) == 2
    # A strong field holds a site too, and so shows which state is commonest.
    exact = truths.enumerate_potts(3, BONDS, COUPLINGS, 0.8, 100.0 * is_held)["magnetization"]
    start = np.zeros(5, np.int32)
    run = mc.lattice.simulate(KEY, model, graph, 0.8, start=start, clamped=is_held, update="wolff", n_warmup=64)
    assert_within(run.estimates["magnetization"], exact)

    def chain(key):
        def step(values, key):
            return mc.lattice.sweep(key, model, values, 0.8, lattice=graph, clamped=is_held), None

        return jax.lax.scan(step, jnp.asarray(start), jax.random.split(key, 40))[0]

    values = np.asarray(jax.jit(jax.vmap(chain))(keys(4096)))
    assert not np.concatenate([values, run.state])[:, 2].any()
    assert_within(mc.stats.batch_means(np.where(values == 0, 1, -0.5).mean(1)), exact)

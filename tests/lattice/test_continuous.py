"""Unit vectors and fields, against closed forms. Every bound is 4 standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

from jaxmc.lattice import Lattice, Model, heisenberg, phi4, simulate, xy
from tests.helpers import assert_beyond, assert_covers, assert_within, ignoring_flags, keys
from tests.lattice.truths import free_field_covariance, heisenberg_ring_energy, xy_ring

KEY = jax.random.key(0)
release = pytest.mark.release


@pytest.mark.parametrize("update", ["over-relaxation", pytest.param("wolff", marks=release)])
def test_an_xy_ring_has_its_energy_and_its_helicity_modulus_in_any_units(update):
    units = np.array([1, 1e-21])
    run = simulate(KEY, xy(), 5, 0.6 * units, units, update=update)
    energy, helicity = xy_ring(5, 0.6)
    assert_within(run.estimates["energy"], energy * units)
    assert_within(run.estimates["helicity_modulus"], helicity * units)
    assert_beyond(run.estimates["energy"][0], xy_ring(50, 0.6)[0])
    assert np.allclose(np.linalg.norm(run.state, axis=-1), 1, atol=1e-6)


@release
@pytest.mark.parametrize("update", ["metropolis", "over-relaxation", "wolff"])
def test_a_heisenberg_ring_and_free_spins_in_a_field(update):
    run = simulate(KEY, heisenberg(), 4, 0.5, [1.0, 0.0], [0.0, 0.7], update=update)
    assert_within(run.estimates["energy"][0], heisenberg_ring_energy(4, 0.5))
    assert_beyond(run.estimates["energy"][0], heisenberg_ring_energy(50, 0.5))
    assert_within(run.estimates["magnetization"][1], 1 / np.tanh(1.4) - 1 / 1.4)


@release
@pytest.mark.parametrize(
    ("lattice", "stiffness"),
    [
        (Lattice((8, 8)), 1),
        (Lattice((6, 6), "triangular"), 3**0.5),
        (Lattice((6, 6), "honeycomb"), 3**-0.5),
    ],
)
def test_the_helicity_modulus_follows_spin_waves_in_the_cold(lattice, stiffness):
    """To first order in T it falls as the bonds' mean cosine does, and each mode but one holds T / 2."""
    temperature = 0.02
    with ignoring_flags():
        run = simulate(KEY, xy(), lattice, temperature, n_chains=32, n_sweeps=500, n_warmup=500)
    first_order = temperature / 2 * (lattice.n_sites - 1) / len(lattice.bonds)
    helicity = run.estimates["helicity_modulus"]
    assert not helicity.flags
    assert abs(helicity.value / stiffness - (1 - first_order)) < first_order / 20


def test_the_free_field_has_its_propagator():
    lattice = Lattice((4, 6))

    def observe(phi):
        return {"propagator": phi[0, 0] * phi[1], "mean": phi.mean()}

    run = simulate(KEY, phi4(0.5, 0.0), lattice, 1.5, 0.8, 0.2, update="wolff", observe=observe, n_warmup=300)
    mean = 0.2 / 0.5
    covariance = free_field_covariance(lattice.bonds, 0.8, 0.5, 1.5)
    assert_within(run.estimates["propagator"], covariance[0, 6:12] + mean**2)
    assert_within(run.estimates["mean"], mean)
    assert_within(run.estimates["energy"], 1.5 / 2 - 0.2 * mean / 2)
    assert_within(run.estimates["specific_heat"], 0.5)
    assert_within(run.estimates["susceptibility"], 1 / 0.5)


@release
def test_error_bars_cover_for_a_users_angles_on_an_open_chain():
    """Its bonds are independent, so one integral gives the energy."""

    def bond(a, b):
        return -jnp.cos(a - b) - 0.5 * jnp.cos(2 * (a - b))

    rotors = Model(
        0.0, lambda angle, uniform, step: (angle + step * (2 * uniform() - 1)) % (2 * np.pi), bond, step=np.pi
    )
    chain = Lattice(6, boundary="open")
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    energies = -np.cos(angles) - 0.5 * np.cos(2 * angles)
    exact = scipy.special.softmax(-energies) @ energies * 5 / 6

    def energy(key):
        return simulate(key, rotors, chain, 1.0, n_chains=16, n_sweeps=1000, n_warmup=300).estimates["energy"]

    assert_covers(jax.jit(lambda keys: jax.lax.map(energy, keys))(keys(400)), exact)

"""The pure sweep and energy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.lattice import Graph, Lattice, energy, heisenberg, phi4, potts, sweep, xy
from tests.helpers import assert_beyond, assert_within, keys
from tests.lattice.truths import enumerate_potts


def test_sweeps_sample_the_boltzmann_distribution():
    model = potts(3)

    def chain(key):
        def advance(values, key):
            return sweep(key, model, values, 1.1, field=0.2), None

        values, _ = jax.lax.scan(advance, jnp.zeros((2, 4), np.int32), jax.random.split(key, 60))
        return energy(model, values, field=0.2) / 8

    found = mc.stats.Moments.empty().update(jax.jit(jax.vmap(chain))(keys(20_000))).estimate()
    bonds = Lattice((2, 4)).bonds
    assert_within(found, enumerate_potts(3, bonds, 1.0, 1.1, 0.2)["energy"])
    assert_beyond(found, enumerate_potts(3, bonds, 1.0, 1.15, 0.2)["energy"])


@pytest.mark.parametrize("seed", range(2))
def test_the_energy_is_the_sum_over_any_graphs_bonds(seed):
    random = np.random.default_rng(seed)
    n_sites = (9, 90)[seed]
    pairs = np.concatenate([random.integers(n_sites, size=(n_sites, 2)), [(0, site) for site in range(n_sites)]])
    bonds = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0)
    graph = Graph(bonds, random.normal(size=len(bonds)), random.normal(size=n_sites))
    spins = random.normal(size=(n_sites, 3))
    spins /= np.linalg.norm(spins, axis=1, keepdims=True)
    exact = -0.7 * graph.couplings @ spins[bonds].prod(1).sum(1) - (0.2 + graph.fields) @ spins[:, 0]
    assert energy(heisenberg(), spins, 0.7, 0.2, lattice=graph) == pytest.approx(exact, abs=1e-4)


def test_the_energy_can_be_differentiated_by_the_values_and_the_models_numbers():
    phi = np.random.default_rng(0).normal(size=(2, 4)).astype(np.float32)
    by_mass, force = jax.jit(jax.grad(lambda mass, phi: energy(phi4(mass, 2.0), phi), (0, 1)))(0.5, phi)
    neighbours = sum(np.roll(phi, way, axis) for way in (1, -1) for axis in (0, 1))
    assert by_mass == pytest.approx((phi**2).sum() / 2)
    assert np.allclose(force, 4 * phi - neighbours + 0.5 * phi + 2 * phi**3, atol=1e-4)


def test_a_traced_bad_temperature_gives_values_whose_energy_is_nan():
    after = jax.jit(lambda t: energy(potts(3), sweep(jax.random.key(0), potts(3), np.zeros((2, 2), int), t)))
    assert np.isnan(after(-1.0))
    assert np.isfinite(after(1.0))


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (potts(3), np.full((4, 4), 3), "values has 3; use whole numbers from 0 to 2"),
        (xy(), np.ones((4, 4, 2)), "vectors of length 1"),
        (xy(), np.ones((4, 4)), r"values has shape \(4, 4\); give the lattice's \(4, 2\)"),
        (xy(), np.ones(2), "give sides of at least 2"),
    ],
)
def test_bad_values_are_refused(model, values, message):
    with pytest.raises(ValueError, match=message):
        sweep(jax.random.key(0), model, values, 1.0)

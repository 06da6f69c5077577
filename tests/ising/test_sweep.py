"""`sweep` and `energy` under a caller's own transformations. Each system compiles once; the rest is data."""

import functools

import jax
import numpy as np
import pytest

from jaxmc.ising import Graph, Lattice, energy, sweep
from tests.ising.boltzmann import FRUSTRATED, N_CHAINS, assert_boltzmann, energies

KEY = jax.random.key(0)
HONEYCOMB = Lattice((2, 2), "honeycomb", "open", second_coupling=-0.4)


@functools.partial(jax.jit, static_argnames="lattice")
def final_spins(start, temperature, coupling, field, lattice=None):
    """The spins and energies of many lattices after 80 sweeps, each at its own temperature."""

    def chain(key, temperature):
        def step(spins, key):
            return sweep(key, spins, temperature, coupling, field, lattice=lattice), None

        spins, _ = jax.lax.scan(step, start, jax.random.split(key, 80))
        return spins, energy(spins, coupling, field, lattice=lattice)

    return jax.vmap(chain)(jax.random.split(KEY, N_CHAINS), temperature)


def run(start, temperature, coupling=1.0, field=0.0, lattice=None):
    temperatures = np.resize(np.float32(temperature), N_CHAINS)
    return jax.device_get(final_spins(start, temperatures, coupling, field, lattice))


@pytest.mark.parametrize(
    ("system", "dtype", "temperature"),
    [
        ((2, 2), np.int8, 3.0),
        ((2, 2, 2), np.float32, 4.5),
        ((3, 2), np.int32, 3.0),
        (HONEYCOMB, np.float16, 1.5),
        (FRUSTRATED, np.int8, 1.75),
    ],
)
def test_sweeps_reach_the_boltzmann_distribution_and_energies_are_right(system, dtype, temperature):
    lattice = None if isinstance(system, tuple) else system
    system = lattice or Lattice(system)
    for coupling, field in [(1.0, 0.0), (-0.8, 0.6)]:
        spins, found = run(np.ones(system.spin_shape, dtype), temperature, coupling, field, lattice)
        assert (spins.dtype, spins.shape[1:]) == (dtype, system.spin_shape)
        spins = spins.reshape(N_CHAINS, -1)
        assert_boltzmann(spins, system, temperature, coupling, field)
        np.testing.assert_allclose(found, energies(system, spins, coupling, field), atol=1e-5)


def test_a_ring_forgets_any_start_and_each_lattice_has_its_own_temperature():
    # A sweep that takes every free flip carries the domain walls of the second start round the ring for ever.
    for start in (np.ones(20, np.int8), np.resize(np.int8([1, 1, -1, -1]), 20)):
        _, found = run(start, [2.0, 3.0])
        by_temperature = found.reshape(-1, 2) / 20
        error = by_temperature.std(0) / np.sqrt(len(by_temperature))
        assert np.all(abs(by_temperature.mean(0) + np.tanh([1 / 2, 1 / 3])) < 4 * error)
        assert np.all(error < 0.004)


def test_stripes_melt_and_an_infinite_temperature_visits_all_states():
    stripes = np.int8([[1, 1], [-1, -1]])
    spins, _ = run(stripes, 2.5)
    assert_boltzmann(spins.reshape(N_CHAINS, 4), Lattice((2, 2)), 2.5, 1.0, 0.0)
    spins, _ = run(stripes, np.inf)
    counts = np.bincount((spins.reshape(N_CHAINS, 4) < 0) @ 2 ** np.arange(4), minlength=16)
    assert np.abs(counts - N_CHAINS / 16).max() < 4 * np.sqrt(N_CHAINS / 16)


def test_a_bad_traced_number_voids_the_spins_and_their_energy():
    spins, found = run(np.ones((2, 2), np.int8), [2.0, 0.0, -1.0, np.nan])
    assert np.abs(spins[:4]).sum((1, 2)).tolist() == [4, 0, 0, 0]
    assert np.isnan(found[:4]).tolist() == [False, True, True, True]
    spins, found = run(np.ones((2, 2, 2), np.float32), 2.0, field=np.inf)
    assert np.isnan(spins).all()
    assert np.isnan(found).all()
    _, found = run(np.int8([[1, 0], [0, 1]]), 2.0)
    assert np.isnan(found).all()


def test_a_graph_with_traced_numbers_is_swept_alike_and_its_energy_has_gradients():
    spins = np.float32([1, -1, -1, 1, 1, -1])

    @jax.jit
    def traced(*numbers):
        def of(spins, coupling, field, couplings, fields):
            return energy(spins, coupling, field, lattice=Graph(FRUSTRATED.bonds, couplings, fields, n_sites=6))

        graph = Graph(FRUSTRATED.bonds, *numbers[-2:], n_sites=6)
        return sweep(KEY, spins, 1.0, 0.5, 0.25, lattice=graph), jax.grad(of, range(5))(*numbers)

    numbers = spins, 0.5, 0.25, FRUSTRATED.couplings, FRUSTRATED.fields
    swept, (by_spins, by_coupling, by_field, by_couplings, by_fields) = jax.device_get(traced(*numbers))
    assert (swept != spins).any()
    np.testing.assert_array_equal(swept, sweep(KEY, spins, 1.0, 0.5, 0.25, lattice=FRUSTRATED))
    products = spins[FRUSTRATED.bonds].prod(1)
    np.testing.assert_allclose([by_coupling, by_field], [-products @ FRUSTRATED.couplings, -spins.sum()], atol=1e-6)
    np.testing.assert_array_equal(by_couplings, -0.5 * products)
    np.testing.assert_array_equal(by_fields, -spins)
    # H is linear in each spin, so a flip changes it by -2 s dH/ds.
    changes = energies(FRUSTRATED, spins * (1 - 2 * np.eye(6)), 0.5, 0.25) - energies(
        FRUSTRATED, spins[None], 0.5, 0.25
    )
    np.testing.assert_allclose(-2 * spins * by_spins, changes, atol=1e-5)


def test_the_energy_of_int8_spins_does_not_overflow_and_has_gradients():
    total = jax.jit(jax.value_and_grad(energy, (1, 2)))
    assert jax.device_get(total(np.ones((300, 301), np.int8), 1.0, 0.5)) == (-2.5 * 90_300, (-180_600, -90_300))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"temperature": 0}, ValueError, "temperature is 0"),
        ({"temperature": np.nan}, ValueError, "temperature is nan"),
        ({"temperature": [1.0, 2.0]}, ValueError, "temperature has shape .*vmap"),
        ({"coupling": np.inf}, ValueError, "coupling is inf"),
        ({"field": "up"}, TypeError, "field is 'up'"),
        ({"spins": np.eye(4)}, ValueError, "spins has 0.0"),
        ({"spins": np.ones((4, 4), bool)}, TypeError, "spins has type bool"),
        ({"spins": np.ones((4, 4), np.uint8)}, TypeError, "spins has type uint8"),
        ({"spins": np.ones((1, 4))}, ValueError, "every side at least 2"),
        ({"spins": 1}, ValueError, "every side at least 2"),
        ({"lattice": FRUSTRATED}, ValueError, r"give the lattice's \(6,\)"),
        ({"key": 0}, TypeError, "key is 0"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        sweep(**{"key": KEY, "spins": np.ones((4, 4)), "temperature": 2.0, **arguments})
    if not {"key", "temperature"} & set(arguments):
        with pytest.raises(error, match=message):
            energy(**{"spins": np.ones((4, 4)), **arguments})

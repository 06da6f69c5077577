"""Each updater alone: it must sample the Boltzmann distribution over all the states of a small system."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.ising import Lattice
from jaxmc.ising.interactions import Point
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.ising.updates.plain import Plain
from jaxmc.ising.updates.selection import choose_updater, plain_updater
from jaxmc.ising.updates.updater import UPDATES
from jaxmc.rng.stream import Stream
from tests.ising.boltzmann import FRUSTRATED, N_CHAINS, assert_boltzmann, energies


@jax.jit
def final_spins(updater, point, n_steps):
    units = jnp.arange(N_CHAINS // updater.lanes, dtype=np.uint32)
    stream = Stream(jnp.array([3, 4], np.uint32))
    cold = updater.from_words(jnp.zeros((len(units), *updater.geometry.layout), np.uint32))
    step = lambda count, spins: updater.step(point, stream.branch(count), units, spins, None)  # noqa: E731
    return updater.decode(jax.lax.fori_loop(0, n_steps, step, cold))


def assert_samples(updater, system, temperature, coupling, field, n_steps=60):
    spins = final_spins(updater, Point(*np.float32([temperature, coupling, field])), n_steps)
    assert_boltzmann(spins, system, temperature, coupling, field)


@pytest.mark.parametrize("update", UPDATES)
def test_every_update_is_right_with_frustration_and_fields(update):
    assert_samples(plain_updater(FRUSTRATED, update), FRUSTRATED, 1.6, 1.0, -0.2, 150 if update == "wolff" else 40)


@pytest.mark.parametrize(
    ("lattice", "update"),
    [
        (Lattice((2, 4)), "metropolis"),
        (Lattice((2, 4)), "wolff"),
        (Lattice((2, 2), "honeycomb"), "metropolis"),
        (Lattice((2, 3), "triangular"), "heat-bath"),
        (Lattice(7), "wolff"),
    ],
)
def test_packed_chains_are_right_for_both_couplings_with_and_without_a_field(lattice, update):
    updater = choose_updater(lattice, update, None, N_CHAINS)
    assert type(updater) is Packed
    for coupling, field in [(1.0, 0.0), (-1.0, 0.7), (0.6, -0.4)]:
        assert_samples(updater, lattice, 0.8 * updater.geometry.degree, coupling, field, 150)


def test_slabs_are_right_across_the_seams_between_bits():
    lattice, updater = Lattice(8), Slabs(Checkerboard((2,), 4), "metropolis", 8)
    assert_samples(updater, lattice, 1.5, 1.0, 0.0)
    assert_samples(updater, lattice, 1.5, -1.0, 0.8)


@jax.jit
def measure(updater, down):
    spins = updater.encode(down.reshape(-1, updater.lanes, down.shape[1]))
    return updater.decode(spins), updater.sums(Point(*jnp.array([1.0, -1.5, 0.25])), spins, None)


@pytest.mark.parametrize(
    ("lattice", "n_chains", "kind"),
    [(Lattice((4, 6, 10)), 32, Packed), (Lattice((5, 7), "triangular"), 32, Packed), (Lattice((100, 6)), 1, Slabs)],
)
def test_packed_and_plain_updaters_store_and_measure_alike(lattice, n_chains, kind):
    down = np.random.default_rng(0).random((n_chains, lattice.n_sites)) < 0.3
    packed = choose_updater(lattice, "metropolis", None, n_chains)
    assert type(packed) is kind
    (spins, sums), (plain_spins, plain_sums) = measure(packed, down), measure(plain_updater(lattice, "wolff"), down)
    np.testing.assert_array_equal([spins, plain_spins], [1 - 2 * down] * 2)
    np.testing.assert_array_equal([sums.energy, plain_sums.energy], [energies(lattice, 1 - 2 * down, -1.5, 0.25)] * 2)
    np.testing.assert_array_equal([sums.magnetization, plain_sums.magnetization], [(1 - 2 * down).sum(1)] * 2)
    if lattice.kind == "hypercubic":
        signs = (-1) ** np.indices(lattice.shape).sum(0).ravel()
        np.testing.assert_array_equal(np.abs([sums.staggered, plain_sums.staggered]), [abs((1 - 2 * down) @ signs)] * 2)


def test_what_cannot_be_packed_runs_plain():
    choose = functools.partial(choose_updater, update="metropolis", disorder=None, n_chains=64)
    updaters = [
        choose(Lattice((4, 4), boundary="open")),
        choose(Lattice((4, 4), second_coupling=0.5)),
        choose(FRUSTRATED),
    ]
    assert {type(updater) for updater in [*updaters, choose(Lattice((4, 4)), disorder="gaussian")]} == {Plain}

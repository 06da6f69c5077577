"""Each updater alone: it must sample the Boltzmann distribution over all the states of a small system."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.graphs import bands
from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.ising import Graph, Lattice
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.ising.packed.wiring import wire_evenly
from jaxmc.ising.updates.plain import Plain
from jaxmc.ising.updates.selection import choose_updater, plain_updater
from jaxmc.ising.updates.updater import UPDATES
from jaxmc.rng.stream import Stream
from jaxmc.thermal.interactions import Point
from tests.ising.boltzmann import FRUSTRATED, N_CHAINS, assert_boltzmann, energies

# Degrees from 0 to 4, a negative bond, and one of no strength.
DILUTED = Graph([(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (4, 5)], [2, 2, -2, 2, 0, 2, 2], n_sites=7)


@jax.jit
def final_spins(updater, point, n_steps):
    units = jnp.arange(N_CHAINS // updater.lanes, dtype=np.uint32)
    stream = Stream(jnp.array([3, 4], np.uint32))
    cold = updater.from_words(jnp.zeros((len(units), *updater.geometry.layout), np.uint32))
    ready = updater.ready(point, None, len(units))
    weave = ready.geometry.weave
    step = lambda count, spins: ready.step(point, ready.chances(point), stream.branch(count), units, spins)  # noqa: E731
    return updater.decode(weave.unweave(jax.lax.fori_loop(0, n_steps, step, weave.weave(cold))))


def assert_samples(updater, system, temperature, coupling, field, n_steps=60):
    spins = final_spins(updater, Point(*np.float32([temperature, coupling, field])), n_steps)
    assert_boltzmann(spins, system, temperature, coupling, field)


@pytest.mark.runs_long
@pytest.mark.parametrize("update", UPDATES)
def test_every_update_is_right_with_frustration_and_fields(update):
    assert_samples(plain_updater(FRUSTRATED, update), FRUSTRATED, 1.6, 1.0, -0.2, 150 if update == "wolff" else 40)


@pytest.mark.runs_long
@pytest.mark.parametrize(
    ("lattice", "update"),
    [
        (Lattice((2, 4)), "metropolis"),
        (Lattice((2, 4)), "wolff"),
        (Lattice((2, 2), "honeycomb"), "metropolis"),
        (Lattice((2, 3), "triangular"), "heat-bath"),
        (Lattice(7), "wolff"),
        (DILUTED, "metropolis"),
        pytest.param(DILUTED, "wolff", marks=pytest.mark.release),
        pytest.param(Lattice((3, 3), boundary="open"), "heat-bath", marks=pytest.mark.release),
        pytest.param(Lattice(7, boundary="open", second_coupling=-1.6), "metropolis", marks=pytest.mark.release),
    ],
)
def test_packed_chains_are_right_for_both_couplings_with_and_without_a_field(lattice, update):
    updater = choose_updater(lattice, update, None, N_CHAINS)
    assert isinstance(updater, Packed)
    for coupling, field in [(1.0, 0.0), (-1.0, 0.7), (0.6, -0.4)]:
        assert_samples(updater, lattice, 0.8 * updater.geometry.degree, coupling, field, 150)


@pytest.mark.runs_long
@pytest.mark.parametrize(
    ("shape", "slab"),
    [
        ((8,), Checkerboard((2,), 4)),
        pytest.param((8,), Checkerboard((4,), 3, n_short=2), marks=pytest.mark.release),
        pytest.param((6, 2), Checkerboard((4, 2), 2, n_short=1), marks=pytest.mark.release),
    ],
)
def test_slabs_are_right_across_the_seams_between_bits(shape, slab):
    lattice = Lattice(shape)
    updater = Slabs(slab, wire_evenly(lattice), "metropolis", lattice.n_sites)
    assert_samples(updater, lattice, 1.5 * len(shape), 1.0, 0.0)
    assert_samples(updater, lattice, 1.5 * len(shape), -1.0, 0.8)


@pytest.mark.release
def test_a_graph_in_bands_is_right(monkeypatch):
    monkeypatch.setattr(bands, "_LEAST_SAVING", 1)
    monkeypatch.setattr(bands, "_LEAST_PART_SAVED", 0)
    bands._graph_bands.cache_clear()
    updater = choose_updater(FRUSTRATED, "metropolis", None, N_CHAINS)
    bands._graph_bands.cache_clear()
    assert len(updater.geometry.bands) == 3
    assert_samples(updater, FRUSTRATED, 1.6, 1.0, -0.2)


@jax.jit
def measure(updater, down):
    point = Point(*jnp.array([1.0, -1.5, 0.25]))
    spins = updater.encode(down.reshape(-1, updater.lanes, down.shape[1]))
    ready = updater.ready(point, None, len(spins))
    return updater.decode(spins), ready.sums(point, ready.geometry.weave.weave(spins))


def star_of_stars():
    """A hub of 150 bonds, whose other sites have up to five, with couplings and fields that floats add exactly."""
    generator = np.random.default_rng(0)
    bonds = [(0, site) for site in range(1, 151)] + [(site, site + 1) for site in range(1, 100)]
    return Graph(bonds, generator.integers(-8, 8, len(bonds)) / 4, generator.integers(-8, 8, 151) / 4)


@pytest.mark.parametrize(
    ("system", "n_chains", "kind"),
    [
        (Lattice((4, 6, 10)), 64, Packed),
        (Lattice((5, 7), "triangular"), 32, Packed),
        (Lattice((5, 7), boundary="open", second_coupling=0.5), 96, Packed),
        (DILUTED, 64, Packed),
        (Lattice((100, 6)), 1, Slabs),
        (Lattice((134, 6)), 2, Slabs),
        (star_of_stars(), 3, Plain),
    ],
)
def test_every_storage_keeps_and_measures_its_spins(system, n_chains, kind):
    down = np.random.default_rng(0).random((n_chains, system.n_sites)) < 0.3
    fastest = choose_updater(system, "metropolis", None, n_chains)
    assert type(fastest) is kind
    for updater in fastest, plain_updater(system, "wolff"):
        spins, sums = measure(updater, down)
        np.testing.assert_array_equal(spins, 1 - 2 * down)
        np.testing.assert_array_equal(sums.energy, energies(system, 1 - 2 * down, -1.5, 0.25))
        np.testing.assert_array_equal(sums.magnetization, (1 - 2 * down).sum(1))
        if getattr(system, "kind", None) == "hypercubic":
            signs = (-1) ** np.indices(system.shape).sum(0).ravel()
            np.testing.assert_array_equal(np.abs(sums.staggered), abs((1 - 2 * down) @ signs))


def test_a_hub_does_not_pad_the_other_sites():
    assert choose_updater(star_of_stars(), "metropolis", None, 64).mean_degree < 6


def test_what_cannot_be_packed_runs_plain():
    updaters = [
        choose_updater(FRUSTRATED, "metropolis", None, 64),
        choose_updater(Lattice((4, 4)), "metropolis", "gaussian", 64),
        choose_updater(Lattice((4, 4), second_coupling=0.5), "wolff", None, 64),
        choose_updater(Lattice((4, 4), boundary="open"), "metropolis", None, 64, storage=None),
    ]
    assert all(isinstance(updater, Plain) for updater in updaters)

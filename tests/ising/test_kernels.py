"""Each kernel alone: it must sample the Boltzmann distribution over all the states of a small system."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc.graphs.checkerboard import Checkerboard
from jaxmc.ising import Graph, Lattice
from jaxmc.ising.packed.chains import Packed
from jaxmc.ising.packed.slabs import Slabs
from jaxmc.ising.updates.kernel import UPDATES, Point
from jaxmc.ising.updates.plain import Plain
from jaxmc.ising.updates.selection import choose_kernel, plain_kernel
from jaxmc.rng.stream import Stream

N_CHAINS = 2**13
FRUSTRATED = Graph(
    [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 1), (4, 0)],
    couplings=[1.0, 0.7, -1.2, 0.5, -0.8, 1.5, 0.3],
    fields=[0.4, 0.0, -0.6, 0.2, 0.0, 0.9],
    n_sites=6,
)


@jax.jit
def final_spins(kernel, point, n_steps):
    units = jnp.arange(N_CHAINS // kernel.lanes, dtype=np.uint32)
    stream = Stream(jnp.array([3, 4], np.uint32))
    cold = kernel.from_words(jnp.zeros((len(units), *kernel.geometry.layout), np.uint32))
    step = lambda count, spins: kernel.step(point, stream.branch(count), units, spins, None)  # noqa: E731
    return kernel.decode(jax.lax.fori_loop(0, n_steps, step, cold))


def energies(system, spins, coupling, field):
    couplings, fields = (system.couplings, system.fields) if isinstance(system, Graph) else (1.0, 0.0)
    spins = spins.astype(float)
    return -(coupling * couplings * spins[:, system.bonds].prod(2)).sum(1) - ((field + fields) * spins).sum(1)


def assert_boltzmann(kernel, system, temperature, coupling, field, n_steps=60):
    """A chi-squared test at the level of four standard errors, which a temperature 25% higher must fail."""
    down = np.asarray(final_spins(kernel, Point(*np.float32([temperature, coupling, field])), n_steps)) < 0
    sites = np.arange(system.n_sites)
    counts = np.bincount(down @ 2**sites, minlength=2**system.n_sites)
    energy = energies(system, 1 - 2 * (np.arange(len(counts))[:, None] >> sites & 1), coupling, field)

    def p_value(temperature):
        expected = np.exp(-energy / temperature) * N_CHAINS / np.exp(-energy / temperature).sum()
        cells = np.where(expected < 5, expected.argmin(), np.arange(len(counts)))
        seen, due = (np.bincount(cells, each)[np.unique(cells)] for each in (counts, expected))
        return stats.chisquare(seen, due).pvalue

    assert p_value(temperature) > 6e-5
    assert p_value(1.25 * temperature) < 1e-6


@pytest.mark.parametrize("update", UPDATES)
def test_every_update_is_right_with_frustration_and_fields(update):
    assert_boltzmann(plain_kernel(FRUSTRATED, update), FRUSTRATED, 1.6, 1.0, -0.2, 150 if update == "wolff" else 40)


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
    kernel = choose_kernel(lattice, update, None, N_CHAINS)
    assert type(kernel) is Packed
    for coupling, field in [(1.0, 0.0), (-1.0, 0.7), (0.6, -0.4)]:
        assert_boltzmann(kernel, lattice, 0.8 * kernel.geometry.degree, coupling, field, 150)


def test_slabs_are_right_across_the_seams_between_bits():
    lattice, kernel = Lattice(8), Slabs(Checkerboard((2,), 4), "metropolis", 8)
    assert_boltzmann(kernel, lattice, 1.5, 1.0, 0.0)
    assert_boltzmann(kernel, lattice, 1.5, -1.0, 0.8)


@jax.jit
def measure(kernel, down):
    spins = kernel.encode(down.reshape(-1, kernel.lanes, down.shape[1]))
    return kernel.decode(spins), kernel.totals(Point(*jnp.array([1.0, -1.5, 0.25])), spins, None)


@pytest.mark.parametrize(
    ("lattice", "n_chains", "kind"),
    [(Lattice((4, 6, 10)), 32, Packed), (Lattice((5, 7), "triangular"), 32, Packed), (Lattice((100, 6)), 1, Slabs)],
)
def test_packed_and_plain_kernels_store_and_measure_alike(lattice, n_chains, kind):
    down = np.random.default_rng(0).random((n_chains, lattice.n_sites)) < 0.3
    packed = choose_kernel(lattice, "metropolis", None, n_chains)
    assert type(packed) is kind
    (spins, totals), (plain_spins, plain_totals) = measure(packed, down), measure(plain_kernel(lattice, "wolff"), down)
    np.testing.assert_array_equal([spins, plain_spins], [1 - 2 * down] * 2)
    np.testing.assert_array_equal(
        [totals.energy, plain_totals.energy], [energies(lattice, 1 - 2 * down, -1.5, 0.25)] * 2
    )
    np.testing.assert_array_equal([totals.magnetization, plain_totals.magnetization], [(1 - 2 * down).sum(1)] * 2)
    if lattice.kind == "hypercubic":
        signs = (-1) ** np.indices(lattice.shape).sum(0).ravel()
        np.testing.assert_array_equal(
            np.abs([totals.staggered, plain_totals.staggered]), [abs((1 - 2 * down) @ signs)] * 2
        )


def test_what_cannot_be_packed_runs_plain():
    choose = functools.partial(choose_kernel, update="metropolis", disorder=None, n_chains=64)
    kernels = [
        choose(Lattice((4, 4), boundary="open")),
        choose(Lattice((4, 4), second_coupling=0.5)),
        choose(FRUSTRATED),
    ]
    assert {type(kernel) for kernel in [*kernels, choose(Lattice((4, 4)), disorder="gaussian")]} == {Plain}

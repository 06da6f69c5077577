import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
import scipy.stats

import jaxmc as mc
from jaxmc.fluid.box import crystal
from jaxmc.fluid.potentials import is_continuous
from tests.helpers import assert_beyond, assert_within

KEY = jax.random.key(0)


def two_particles(box, temperature, n_points=2000):
    """The energy per particle and the log of the partition function, by quadrature over the separation."""
    x, y = ((np.arange(n_points) + 0.5) / n_points * side / 2 for side in box)
    r = np.hypot(x[:, None], y[None])
    u = 4 * (r**-12 - r**-6)
    weight = np.exp(-u / temperature)
    return (u * weight).sum() / weight.sum() / 2, np.log(np.prod(box) ** 2 * weight.mean()), r, weight


def test_two_lennard_jones_particles_match_quadrature():
    box, temperature = np.array([3.0, 3.5]), 0.8
    result = mc.fluid.simulate(KEY, mc.fluid.lennard_jones(), box, temperature, n_particles=2, n_chains=2000, n_bins=6)
    energy, _, r, weight = two_particles(box, temperature)
    assert_within(result.energy, energy)
    grown, shrunk = (two_particles(box * np.sqrt(1 + change), temperature)[1] for change in (1e-3, -1e-3))
    assert_within(result.pressure, temperature * (grown - shrunk) / (2e-3 * box.prod()))
    assert_beyond(result.pressure, 2 * temperature / box.prod())
    excess = result.derive(lambda mean, variance: mean["pressure"] * box.prod() / (2 * temperature) - 1)
    assert_within(excess, (grown - shrunk) / 4e-3 - 1, most_error=0.005)
    assert (result.n_steps, result.state.shape, result.estimates["energy"]) == (1000, (2000, 2, 2), result.energy)
    assert len(repr(result)) < 300
    edges = np.linspace(0, 1.5, 7)
    shells = np.histogram(r, edges, weights=weight)[0] / weight.sum()
    assert_within(result.pair_correlation[3:], (shells * box.prod() / np.diff(np.pi * edges**2))[3:])


def test_hard_rods_match_the_exact_gas():
    """The k-th neighbour lies k diameters away, plus a Beta(k, N - k) share of the free length."""
    n, length, edges = 7, 12.0, np.linspace(0, 6, 13)
    result = mc.fluid.simulate(KEY, mc.fluid.hard_spheres(), [length], 1.0, n_particles=n, n_chains=500, n_bins=12)
    reached = sum(scipy.stats.beta.cdf((edges - k) / (length - n), k, n - k) for k in range(1, n))
    exact = np.diff(reached) / np.diff(edges) * length / (n - 1)
    assert_within(result.pair_correlation[2:], exact[2:], most_error=0.01)
    assert result.pair_correlation.value[:2].tolist() == [0, 0]
    assert result.pressure.flags == ("non_finite",)


def test_the_virial_is_trusted_only_for_a_potential_without_jumps():
    def square_well(r):
        return jnp.where(r < 1.5, -0.1, 0.0)

    potentials = mc.fluid.lennard_jones(), mc.fluid.lennard_jones(cutoff=2.5), mc.fluid.hard_spheres(), square_well
    verdicts = jax.jit(lambda: [is_continuous(each, 20.0, 0.5) for each in potentials])()
    assert list(map(bool, verdicts)) == [True, True, False, False]


@pytest.mark.parametrize(
    ("n", "box", "gap"), [(32, [2, 2, 2], 0.5**0.5), (12, [3, 2 * 3**0.5], 1), (5, [10], 2), (2, [1, 1, 1], 0.7)]
)
def test_the_starting_crystal_is_close_packed_where_it_can_be(n, box, gap):
    sites = crystal(n, np.array(box, float)) * box
    assert len(sites) == n
    assert scipy.spatial.KDTree(sites, boxsize=box).query(sites, 2)[0][:, 1].min() >= gap - 1e-9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temperature": -1}, "temperature is -1"),
        ({"box": 5.0}, "one side for each dimension"),
        ({"n_particles": 1}, "n_particles is 1"),
        ({"n_particles": 7, "box": [6.0]}, "infinite or NaN energy"),
        ({"start": np.zeros((3, 2))}, "start has shape"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        mc.fluid.simulate(KEY, mc.fluid.hard_spheres(), **{"box": [9.0], "temperature": 1, "n_particles": 4, **change})

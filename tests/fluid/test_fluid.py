import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.spatial
import scipy.stats

import jaxmc as mc
from jaxmc._core.staging import stage
from jaxmc.fluid.box import crystal
from jaxmc.fluid.jumps import find_jump
from jaxmc.fluid.tails import find_tails
from tests.helpers import assert_beyond, assert_column, assert_within, table_of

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
    table = table_of(result)
    assert (table.radii_3[0], table.pressure_flags[0]) == (1.75, "non_finite")
    assert_column(table, "pair_correlation_3", result.pair_correlation[3])
    assert result.pressure.flags == ("non_finite",)


def test_the_pressure_of_an_unshifted_cutoff_includes_its_jump():
    box, temperature = np.array([3.0, 3.5]), 0.8
    sizes = {"n_particles": 2, "n_chains": 2000, "n_bins": 6}
    result = mc.fluid.simulate(KEY, mc.fluid.lennard_jones(), box, temperature, cutoff=1.4, **sizes)
    # With the core and the cutoff inside the box, Z = V (V + b), and b does not depend on V.
    volume = box.prod()
    b = scipy.integrate.quad(lambda r: 2 * np.pi * r * np.expm1(-4 * (r**-12 - r**-6) / temperature), 0, 1.4)[0]
    assert_within(result.pressure, temperature * (1 / volume + 1 / (volume + b)), most_error=0.001)
    jump = temperature * np.pi * 1.4**2 * np.expm1(-4 * (1.4**-12 - 1.4**-6) / temperature) / (volume * (volume + b))
    assert_beyond(result.pressure, temperature * (1 / volume + 1 / (volume + b)) + jump)


def test_tails_are_the_closed_forms():
    tails = find_tails(stage(mc.fluid.lennard_jones(), np.float32(1)), 3.0, jnp.full(3, 8.0), 500)
    density = 500 / 8**3
    assert float(tails.energy) == pytest.approx(8 / 3 * np.pi * density * (3**-9 / 3 - 3**-3), rel=1e-5)
    assert float(tails.pressure) == pytest.approx(16 / 3 * np.pi * density**2 * (2 * 3**-9 / 3 - 3**-3), rel=1e-5)


@pytest.mark.release
def test_nists_dense_liquid_is_reproduced_and_a_crystal_beside_it_is_flagged():
    def simulate(**options):
        box = [(500 / 0.9) ** (1 / 3)] * 3
        sizes = {"n_particles": 500, "n_chains": 16, "n_warmup": 500, "measure_every": 10}
        return mc.fluid.simulate(KEY, mc.fluid.lennard_jones(), box, 0.85, cutoff=3, tail=True, **sizes, **options)

    liquid = simulate(start="liquid", n_sweeps=1000)
    assert_within(liquid.energy, -6.2391, most_error=0.006)
    assert_within(liquid.pressure, 2.2314, most_error=0.03)
    with pytest.warns(mc.stats.DoubtfulResultWarning) as caught:
        simulate(n_sweeps=100)
    assert any("start='liquid'" in str(warning.message) for warning in caught)


def test_a_pressure_is_given_only_for_a_potential_with_at_most_one_low_jump():
    def steps(*radii, height=-0.1):
        return lambda r: sum(jnp.where(r < radius, height, 0.0) for radius in radii)

    smooth = mc.fluid.lennard_jones(), mc.fluid.lennard_jones(cutoff=2.5)
    potentials = *smooth, steps(1.5), mc.fluid.hard_spheres(), steps(1.5, 2), steps(1.5, height=-1)
    jumps = jax.jit(lambda: [find_jump(each, 20.0, 0.5) for each in potentials])()
    assert [bool(jump.is_measurable) for jump in jumps] == [True, True, True, False, False, False]
    assert [float(jump.share) for jump in jumps[:3]] == pytest.approx([0, 0, -np.expm1(0.2)])
    assert float(jumps[2].radius) == pytest.approx(1.5, rel=1e-6)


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
        ({"start": [[0], [2], [np.nan], [6]]}, "infinite or NaN energy"),
        ({"start": "liqiud"}, "did you mean 'liquid'"),
        ({"cutoff": 5}, "cutoff is 5; use at most half the box, 4.5"),
        ({"tail": True}, "no cutoff"),
        ({"tail": True, "cutoff": 2}, "potential is 0 beyond 2"),
        ({"tail": True, "cutoff": 2, "potential": lambda r: 1 / r}, "falls no faster than r\\^-2"),
    ],
)
def test_bad_input_is_refused(change, message):
    usual = {"potential": mc.fluid.hard_spheres(), "box": [9.0], "temperature": 1, "n_particles": 4}
    with pytest.raises(ValueError, match=message):
        mc.fluid.simulate(KEY, **usual | change)

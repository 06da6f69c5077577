"""Periodic boxes, against Mathieu's equation and Sutherland's model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import iv, mathieu_a

import jaxmc as mc
from jaxmc._core.periodic import wrap
from jaxmc.stats import DoubtfulResultWarning
from tests.helpers import assert_beyond, assert_within, jit_once
from tests.vmc.problems import KEY, ONES

SIDE = 3.0
SCATTERED = np.random.default_rng(0).uniform(-20, 20, (512, 3))


def cosine_problem(side, a):
    """Neither function is periodic as written: each is right only inside the box."""

    def wave(x):
        return jnp.cos(2 * np.pi * jnp.clip(x / side, -0.1, 1.1))

    return mc.vmc.Hamiltonian(lambda x: 2 * wave(x), box=side), lambda a, x: -a * wave(x), a, 100.5 * ONES


def cosine_energy(side, a):
    return ((np.pi / side) ** 2 * a - 2) * iv(1, 2 * a) / iv(0, 2 * a)


def assert_inside(positions, side):
    assert 0 <= positions.min() < 0.05 * side
    assert 0.95 * side < positions.max() < side


def test_variational_walkers_stay_inside():
    run = mc.vmc.run(KEY, *cosine_problem(SIDE, 0.3))
    assert_within(run.energy, cosine_energy(SIDE, 0.3), most_error=0.005)
    assert_inside(run.positions, SIDE)


@pytest.mark.release
def test_diffusion_finds_the_bottom_of_the_lowest_band():
    unit = (np.pi / SIDE) ** 2 / 2
    result = mc.vmc.dmc(KEY, *cosine_problem(SIDE, 0.6))
    assert_within(result.energy, unit * mathieu_a(0, 1 / unit), most_error=0.002)
    assert_beyond(result.energy, cosine_energy(SIDE, 0.6))
    assert_inside(result.positions, SIDE)


@pytest.mark.release
def test_the_derivative_in_the_side_is_minus_the_pressure():
    def energy(side):
        return mc.vmc.energy(KEY, *cosine_problem(side, 0.3), n_steps=2000).value

    exact = (cosine_energy(SIDE + 1e-4, 0.3) - cosine_energy(SIDE - 1e-4, 0.3)) / 2e-4
    assert float(jax.grad(energy)(SIDE)) == pytest.approx(exact, rel=0.03)  # Its noise is 0.5%.


def sines(x):
    return jnp.sin(np.pi * (x - jnp.roll(x, 1)) / SIDE)


@pytest.mark.release
def test_sutherlands_model_from_a_start_with_huge_local_energies():
    """Three particles on a ring, whose ground state is the product of the squares of the sines."""
    hamiltonian = mc.vmc.Hamiltonian(lambda x: (2 * (np.pi / SIDE / sines(x)) ** 2).sum(), box=SIDE)
    problem = hamiltonian, lambda power, x: power * jnp.log(jnp.abs(sines(x))).sum()
    exact = (4 * np.pi / SIDE) ** 2
    assert float(mc.vmc.local_energy(*problem, 2.0, SCATTERED[0])) == pytest.approx(exact, rel=1e-4)
    start = SCATTERED.copy()
    start[::16, 1] = start[::16, 0] + 1e-3
    result = mc.vmc.dmc(KEY, *problem, 1.8, start, time_steps=[0.001, 0.002, 0.004], n_steps=2000, n_warmup=1000)
    assert_within(result.energy, exact, most_error=0.03)
    assert_inside(result.positions, SIDE)


@pytest.mark.release
def test_a_twisted_phase_lets_walkers_through_the_faces():
    """A plane wave of half a turn a side changes sign from one face to the other, and has no node."""
    hamiltonian = mc.vmc.Hamiltonian(lambda x: 0 * x, box=SIDE)
    result = mc.vmc.dmc(KEY, hamiltonian, lambda k, x: 1j * k * x, np.pi / SIDE, ONES, n_steps=200, n_warmup=200)
    assert float(result.energy.value) == pytest.approx((np.pi / SIDE) ** 2 / 2)
    assert np.all(result.acceptance == 1)


@pytest.mark.release
def test_only_the_open_direction_of_a_slab_must_decay():
    hamiltonian = mc.vmc.Hamiltonian(lambda x: -1 / jnp.hypot(1, x[1]) ** 2, box=[SIDE, np.inf])

    def run(a):
        problem = hamiltonian, lambda a, x: -a * jnp.log(jnp.hypot(1, x[1])), a
        return mc.vmc.run(KEY, *problem, SCATTERED[:, :2] / 20, n_steps=2000)

    bound = run(6.0)
    # Both integrals are beta functions: a (2a - 1) / (8 (a + 1)) and (1 - 2a) / (2a).
    assert_within(bound.energy, 66 / 56 - 11 / 12, most_error=0.005)
    assert_inside(bound.positions[:, 0], SIDE)
    assert bound.positions[:, 1].min() < 0
    with pytest.warns(DoubtfulResultWarning):
        assert "improper_trial" in run(0.3).energy.flags


@pytest.mark.release
def test_a_trial_function_that_is_not_periodic_is_flagged():
    hamiltonian, _, a, positions = cosine_problem(SIDE, 0.3)
    with pytest.warns(DoubtfulResultWarning, match="improper_trial"):
        mc.vmc.energy(KEY, hamiltonian, lambda a, x: -a * x, a, positions)


images = jit_once(lambda x, side: (wrap(x, side), mc.vmc.nearest_image(x, side)))


@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_images_differ_by_whole_sides(seed, side):
    side = np.float32(side)
    beside_faces = np.nextafter(side * np.float32([0, 1, 2, -1]), np.float32([[-np.inf], [np.inf]]), dtype=np.float32)
    x = np.float32([*side * np.random.default_rng(seed).uniform(-9, 9, 24), *beside_faces.ravel(), -1e-9 * side])
    inside, nearest = np.array(images(x, side), float)
    assert np.all((inside >= -1e-37) & (inside < side))
    assert np.all(np.abs(nearest) <= 0.50001 * side)
    turns = (np.array([inside, nearest]) - x) / side
    np.testing.assert_allclose(turns, np.round(turns), atol=1e-5)


@pytest.mark.parametrize(
    ("box", "message"),
    [(0, "box is 0"), ([1, np.nan], "box has nan"), (np.eye(2) + 1, "box has shape .* right angles")],
)
def test_a_bad_box_is_refused(box, message):
    with pytest.raises(ValueError, match=message):
        mc.vmc.local_energy(mc.vmc.Hamiltonian(jnp.sum, box=box), lambda a, x: a * x.sum(), 1.0, np.ones((3, 2)))

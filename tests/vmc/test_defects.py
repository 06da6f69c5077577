"""Kinks, jumps, walls and tails of a trial function: flagged where they matter, and right where they can be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxmc as mc
from jaxmc.stats import DoubtfulResultWarning
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.defects.verdict import choose_sites, find_defects
from tests.helpers import assert_beyond, assert_within, ignoring_flags, jit_once
from tests.vmc.problems import KEY, ONES, well

NORMAL = np.random.default_rng(0).normal(size=1024).astype(np.float32)


def trap(x):
    return jnp.sum(x**2) / 2


def box(x):
    return jnp.where((jnp.abs(x) < 2).all(), 0.0, jnp.inf)


def wave(x):
    return jnp.sum(jnp.cos(2 * np.pi * (x % 1)))


def dimple(x):
    return -jnp.exp(-trap(x))


def gap(x):
    return x[0] - x[1]


def image(x):
    return gap(x) - jnp.round(gap(x))


# A potential and log psi for two coordinates.
PROPER = {
    "gaussian": (trap, lambda x: -trap(x)),
    "cusp": (trap, lambda x: -jnp.linalg.norm(x)),
    "node": (trap, lambda x: jnp.log(jnp.abs(gap(x))) - trap(x)),
    "vanishes at the walls": (box, lambda x: jnp.sum(jnp.log(4 - x**2))),
    "jump in the curvature": (trap, lambda x: -trap(x) - jax.nn.relu(x[0]) ** 2),
    "kink that no walker reaches": (trap, lambda x: -trap(x) - jax.nn.relu(x[0] - 7)),
    "periodic": (wave, lambda x: 0.1 * wave(x)),
    "flat on a ring": (wave, lambda x: 0 * x[0]),
    "smooth nearest image": (wave, lambda x: -(jax.nn.relu(0.01 - image(x) ** 2) ** 2)),
    "free centre of mass": (lambda x: gap(x) ** 2, lambda x: -(gap(x) ** 2)),
}
IMPROPER = {
    "abs": (trap, lambda x: -trap(x) - 0.01 * jnp.abs(x[0])),
    "where": (trap, lambda x: -trap(x) + jnp.where(x[0] > 1, 1 - x[0], 0)),
    "root": (trap, lambda x: -trap(x) - jnp.sqrt(gap(x) * gap(x))),
    "maximum": (trap, lambda x: -trap(x) - jnp.maximum(x[0], x[1])),
    "sort": (trap, lambda x: -trap(x) - jnp.sort(x)[0]),
    "relu": (trap, lambda x: -trap(x) + jax.nn.relu(x[1] + 0.5)),
    "nearest image": (wave, lambda x: -(image(x) ** 2)),
    "jump": (trap, lambda x: -trap(x) + 0.1 * jnp.sign(x[0])),
    "constant in a box": (box, lambda x: 0 * x[0]),
    "gaussian in a box": (box, lambda x: -trap(x)),
    "constant in a trap": (trap, lambda x: 0 * x[0]),
    "constant about a dimple": (dimple, lambda x: 0 * x[0]),
    "growing": (dimple, lambda x: 0.01 * trap(x)),
    "slowly decaying": (dimple, lambda x: -0.4 * jnp.log1p(trap(x))),
    "free along one coordinate": (trap, lambda x: -(x[0] ** 2)),
}
CASES = PROPER | IMPROPER


def flags_of_case(index):
    """One program holds every case. The walkers need only lie where psi is not small."""

    def chosen(part):
        # An index that depends on x is an input of the program, and not a part of it.
        return lambda x: jax.lax.switch(
            (index + 0.0 * (x[0] > 0)).astype(int), [case[part] for case in CASES.values()], x
        )

    walkers = np.clip(NORMAL.reshape(-1, 2), -1.9, 1.9)
    problem = read_problem(mc.vmc.Hamiltonian(chosen(0)), lambda _, x: chosen(1)(x), None, jnp.zeros(2))
    return find_defects(problem, choose_sites(walkers, walkers, jnp.ones(()), None)).flag_bits(1e-4)


flags_under_jit = jit_once(flags_of_case)


@pytest.mark.parametrize("name", CASES)
def test_a_defect_is_seen_however_it_is_written(name):
    assert flags_under_jit(list(CASES).index(name)) == (mc.stats.Flag.IMPROPER_TRIAL if name in IMPROPER else 0)


@pytest.mark.release
def test_the_same_defects_are_seen_on_the_host():
    flagged = [name for index, name in enumerate(CASES) if flags_of_case(np.float32(index))]
    assert flagged == list(IMPROPER)


def kinked(function, params, *arguments, stiffness=1.0, **options):
    """E = a^2 / 2 + stiffness (1 / (2 a^2) + c^2) / 2."""
    hamiltonian = mc.vmc.Hamiltonian(lambda x: stiffness * x**2 / 2)
    return function(KEY, hamiltonian, lambda p, x: -p[0] * jnp.abs(x - p[1]), params, NORMAL, *arguments, **options)


@pytest.mark.parametrize("stiffness", [1.0, 0.0])
def test_a_kink_is_flagged_even_if_the_local_energy_is_constant(stiffness):
    with pytest.warns(DoubtfulResultWarning) as caught:
        run = kinked(mc.vmc.run, (1.0, 0.0), stiffness=stiffness)
    assert any("kinetic='gradient'" in str(each.message) for each in caught)
    assert all("improper_trial" in each.flags for each in (run.energy, *run.gradient))


def test_a_flat_psi_whose_walkers_overflow_the_potential_is_improper():
    with ignoring_flags():
        assert "improper_trial" in kinked(mc.vmc.run, (0.0, 0.0)).energy.flags


@pytest.mark.release
def test_the_gradient_form_is_right_for_a_kink_that_moves():
    def log_psi(params, x):
        return -(x**2) / 2 - params[0] * jax.nn.relu(x - params[1])

    def exact(size, place):
        x = np.linspace(-8, 8, 400_001)
        psi = np.exp(-(x**2) / 2 - size * np.maximum(x - place, 0))
        return (np.sum((np.diff(psi) / (x[1] - x[0])) ** 2) + np.sum(x**2 * psi**2)) / (2 * np.sum(psi**2))

    run = mc.vmc.run(KEY, mc.vmc.Hamiltonian(trap), log_psi, (1.0, 0.2), NORMAL, n_steps=4000, kinetic="gradient")
    assert_within(run.energy, exact(1, 0.2), most_error=0.002)
    assert_within(run.gradient[0], (exact(1.01, 0.2) - exact(0.99, 0.2)) / 0.02, most_error=0.003)
    # Most of this slope is the surface term, which automatic differentiation misses.
    assert_within(run.gradient[1], (exact(1, 0.21) - exact(1, 0.19)) / 0.02, most_error=0.01)


@pytest.mark.release
@pytest.mark.parametrize(
    ("function", "params", "arguments"),
    [
        (mc.vmc.energy, (1.0, 0.0), ()),
        (lambda *given: mc.vmc.scan(*given).energy, ([1.0, 2.0], [0.0, 0.0]), ()),
        (mc.vmc.reweight, (1.0, 0.0), (([1.0, 1.1], [0.0, 0.0]),)),
        (lambda *given: mc.vmc.optimize(*given, n_iterations=2).energy, (1.0, 0.0), ()),
        (lambda *given: mc.vmc.dmc(*given, n_steps=500, n_warmup=500).energy, (1.0, 0.0), ()),
    ],
)
def test_every_job_flags_a_kink(function, params, arguments):
    with ignoring_flags():
        energy = kinked(function, params, *arguments)
    assert np.all(energy.flag_bits & np.uint32(mc.stats.Flag.IMPROPER_TRIAL))


@pytest.mark.release
@pytest.mark.runs_long
def test_a_relu_network_optimises():
    def log_psi(params, x):
        return params["out"] @ jax.nn.relu(params["weight"] * x + params["bias"]) - x**2

    rng = np.random.default_rng(0)
    params = {"weight": rng.uniform(-1, 1, 16), "bias": rng.uniform(-1, 1, 16), "out": rng.uniform(-0.2, 0.2, 16)}
    double_well = mc.vmc.Hamiltonian(lambda x: 2 * (x**2 - 1.5) ** 2)
    options = {"n_iterations": 150, "n_final_steps": 2000, "kinetic": "gradient"}
    with ignoring_flags():
        best = mc.vmc.optimize(KEY, double_well, log_psi, params, NORMAL[:256], **options)
    assert best.energy.ok
    # The ground state is at 2.1608, and the network starts at 3.8.
    assert 2.1608 - 4 * best.energy.error < best.energy.value < 2.35


@pytest.mark.release
def test_a_declared_contact_gives_the_bethe_ansatz_of_two_bosons():
    """H = -(d1^2 + d2^2) / 2 + c delta(x1 - x2) on a ring of length 1 has E = k^2, where k tan(k / 2) = c / 2."""
    c = 4.0
    k = brentq(lambda k: k * np.tan(k / 2) - c / 2, 0, 3)

    def log_psi(ripple, x):  # A parabola with the right cusp, which alone is nearly exact.
        distance = jnp.abs(image(x))
        return jnp.log(1 + c / 2 * distance * (1 - distance)) + ripple * jnp.cos(2 * np.pi * distance)

    positions = np.random.default_rng(0).random((1024, 2))
    ring = mc.vmc.Hamiltonian(lambda x: 0.0, contact=True)
    energy = mc.vmc.dmc(KEY, ring, log_psi, 0.03, positions, time_steps=[0.0005, 0.001, 0.002]).energy
    assert_within(energy, k**2, most_error=0.006)
    assert_beyond(energy, mc.vmc.energy(KEY, ring, log_psi, 0.03, positions).value, 4)
    variational = c * (1 + c / 12) / (1 + c / 6 + c**2 / 120)
    assert_within(mc.vmc.energy(KEY, ring, log_psi, 0.0, positions, n_steps=1000), variational, most_error=0.001)


@pytest.mark.release
def test_the_gradient_form_is_doubted_beside_a_wall():
    with pytest.warns(DoubtfulResultWarning, match="heavy_tail.*kinetic='laplacian'"):
        well(mc.vmc.energy, positions=ONES[:64], kinetic="gradient")


def test_forms_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="did you mean 'gradient'"):
        well(mc.vmc.run, kinetic="gradients")
    with pytest.raises(ValueError, match="needs kinetic='laplacian'"):
        well(mc.vmc.optimize, kinetic="gradient", objective="variance")
    with pytest.raises(ValueError, match="contact energy"):
        mc.vmc.run(KEY, mc.vmc.Hamiltonian(trap, contact=True), lambda a, x: -trap(x), 1.0, ONES, kinetic="gradient")

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc._core.jaxprs.batching import each_walker
from jaxmc.vmc import laplacian
from jaxmc.vmc.dmc.defaults import USUAL, Plan, fit_plan
from jaxmc.vmc.phases import in_real_arithmetic, is_stepwise
from tests.helpers import assert_beyond, assert_within, jit_once
from tests.vmc.problems import KEY

ORIGIN = (0, 0, 0)
LIH = [("Li", ORIGIN), ("H", (0, 0, 3.015))]
# No symmetry, a charge that is no element's, and determinants of three rows and of two.
ODD = [("Be", (0.1, -0.2, 0.3)), (1.5, (1.5, 1.0, -0.9))]
RNG = np.random.default_rng(0)


def odd_molecule():
    """With parameters that are far from their start, and a configuration."""
    system = mc.vmc.molecule(ODD, charge=0.5)
    rng = np.random.default_rng(1)
    params = {name: 0.3 * rng.normal(size=value.shape) for name, value in system.params.items()}
    return system, params, rng.normal(size=system.shape)


def at_each(function, configurations):
    return np.asarray(jit_once(jax.vmap(function))(np.array(configurations)))


@pytest.mark.parametrize(
    ("nuclei", "options", "limit", "basis_error"),
    [
        ([("H", ORIGIN)], {}, -0.5, 1e-6),
        ([(26, (1, 2, 3))], {"charge": 25}, -338, 1e-3),
        ([("H", ORIGIN)], {"charge": -1}, -0.487930, 1e-3),
        ([("He", ORIGIN)], {"spin": 2}, -2.174251, 1e-3),
        ([("Li", ORIGIN)], {}, -7.432751, 1e-3),
        ([("Be", ORIGIN)], {}, -14.573023, 1e-3),
        ([("N", ORIGIN)], {}, -54.404548, 2e-3),
        ([("Ne", ORIGIN)], {}, -128.547098, 2e-3),
        ([("H", ORIGIN), ("H", (0, 2, 0))], {"charge": 1}, -0.602634, 2e-3),
        (LIH, {}, -7.98737, 2e-3),
    ],
)
def test_the_first_orbitals_are_near_the_hartree_fock_limit(nuclei, options, limit, basis_error):
    found = mc.vmc.molecule(nuclei, **options).log_psi._field.energy
    assert found == pytest.approx(limit, abs=basis_error)


def test_the_potential_is_that_of_all_the_charges():
    system, _, x = odd_molecule()
    charges = [(4, ODD[0][1]), ODD[1], *((-1, place) for place in x)]
    exact = sum(p * q / np.linalg.norm(np.subtract(a, b)) for (p, a), (q, b) in itertools.combinations(charges, 2))
    assert float(jit_once(system.hamiltonian.potential)(x)) == pytest.approx(exact, rel=1e-5)


def test_cusps_and_signs_hold_at_any_parameters():
    system, params, x = odd_molecule()
    directions = np.concatenate([np.eye(3), -np.eye(3)])
    h = 1e-5
    # The electrons that move about a centre, that centre, the slope, and the power of r that psi starts with.
    meetings = [([0], ODD[0][1], -4, 0), ([4], ODD[1][1], -1.5, 0), ([0, 3], x[0], 1 / 2, 0), ([1, 2], x[1], 1 / 4, 1)]

    def moved(electrons, centre, offset):
        new = x.copy()
        new[electrons] = centre + (offset if len(electrons) == 1 else np.array([offset, -offset]) / 2)
        return new

    near = [moved(*meeting[:2], r * way) for meeting in meetings for r in (h, 2 * h) for way in directions]
    with jax.enable_x64():
        found = at_each(lambda x: system.log_psi(params, x), [x, x[[1, 0, 2, 3, 4]], x[[1, 2, 0, 4, 3]], *near])
    np.testing.assert_allclose(np.exp(found[1:3] - found[0]), -1, atol=1e-9)
    for (inner, outer), (*_, slope, power) in zip(found[3:].real.reshape(-1, 2, 6).mean(-1), meetings, strict=True):
        assert (outer - inner - power * np.log(2)) / h == pytest.approx(slope, abs=2e-3)


def test_no_parameter_gives_a_core_orbital_a_lobe_that_walkers_would_miss():
    lithium = mc.vmc.system("lithium")
    params = {name: value + 0.1 for name, value in lithium.params.items()}
    radii = np.linspace(0.05, 20, 400)
    on_a_ray = radii[:, None, None] * np.eye(3)
    weights = (radii * at_each(lambda x: lithium.log_psi.orbitals(params, x)[1][0, 0], on_a_ray)) ** 2
    # That of Hartree-Fock is about 1e-6, and each part in a thousand would cost over 2 millihartree.
    assert weights[radii > 4].sum() / weights.sum() < 1e-5


def test_determinants_match_numpy():
    psi = mc.vmc.system("lithium").log_psi
    matrices = [RNG.normal(size=(16, size, size)).astype(np.float32) for size in (5, 0, 2, 1)]
    exact = np.prod([np.linalg.det(each.astype(float)) for each in matrices], axis=0)
    found = jit_once(jax.vmap(psi.determinant))(matrices)
    np.testing.assert_allclose(np.exp(found), exact, rtol=1e-4)
    with pytest.raises(ValueError, match=r"shapes \[\(2, 3\)\]; give a list of real square"):
        psi.determinant([np.ones((2, 3))])


def test_hydrogen_is_exact():
    hydrogen = mc.vmc.molecule([("H", (1, 2, 3))])
    found = mc.vmc.local_energy(
        hydrogen.hamiltonian, hydrogen.log_psi, hydrogen.params, [0.3, 1.5, 2.0] * np.ones((1, 1))
    )
    assert complex(found) == pytest.approx(-0.5, abs=1e-4)


@pytest.mark.release
def test_the_parts_in_a_function_of_ones_own_match_the_hessian(monkeypatch):
    system, params, x = odd_molecule()
    psi = system.log_psi
    monkeypatch.setattr(laplacian, "forward", lambda *arguments: pytest.fail("folx is not needed"))

    def log_psi(params, x):
        up, down = psi.orbitals(params, x)
        stretched = up * (1 + jnp.tanh(x[:3] @ params["weights"]) / 2)
        return psi.determinant([stretched, down]) + psi.jastrow(params, x)

    params["weights"] = RNG.normal(size=(3, 3))
    h = 1e-4
    shifts = h * np.eye(x.size).reshape(-1, *x.shape)
    with jax.enable_x64():
        found = jit_once(lambda x: mc.vmc.local_energy(system.hamiltonian, log_psi, params, x))(x)
        values = at_each(lambda x: log_psi(params, x), [x, *(x + shifts), *(x - shifts)])
        potential = float(jit_once(system.hamiltonian.potential)(x))
    exact = potential - np.sum(np.exp(values[1:] - values[0]).real - 1) / h**2 / 2
    assert complex(found) == pytest.approx(exact, abs=1e-4)


SIGNED = [
    lambda x: jnp.log(x[0] - x[1] + 0j) - jnp.sum(x**2),
    lambda x: jnp.sum(jnp.log(x.astype(jnp.complex64))) * 2 - x[2],
    lambda x: jnp.log(jnp.abs(x[0])) + 1j * jnp.pi * (x[0] < 0),
    lambda x: jnp.log(jnp.sign(x[1]) + 0j) - x[1] ** 2,
]
WITH_CURRENT = [lambda x: jnp.log(x[0] + 1j * x[1]), lambda x: (1 + 2j) * jnp.exp(1j * x[0]) * (x[1] - 1j * x[2])]


@pytest.mark.parametrize("log_psi", SIGNED + WITH_CURRENT)
def test_a_sign_is_told_from_a_phase_that_flows(log_psi):
    walkers = RNG.normal(size=(3, 8)).astype(np.float32)
    found, wanted = jit_once(each_walker(lambda x: (in_real_arithmetic(log_psi)(x), log_psi(x))))(walkers)
    np.testing.assert_allclose(np.exp(found), np.exp(wanted), rtol=1e-5)
    assert is_stepwise(in_real_arithmetic(lambda x: log_psi(x).imag), walkers[:, 0]) == (log_psi in SIGNED)


def test_spins_follow_the_charge_and_hunds_rule():
    atoms = [mc.vmc.molecule([(symbol, ORIGIN)]) for symbol in ("B", "C", "O", "F")]
    assert [atom.log_psi.spins for atom in atoms] == [(3, 2), (4, 2), (5, 3), (5, 4)]
    assert mc.vmc.molecule([("Li", ORIGIN)], charge=1).shape == (2, 3)


def test_walkers_start_with_one_electron_of_each_spin_in_each_core():
    x = np.asarray(mc.vmc.system("lih").positions(KEY, n_chains=1024))
    in_core = np.linalg.norm(x, axis=-1) < 1.2
    assert np.mean((in_core.reshape(-1, 2, 2).sum(-1) == 1).all(-1)) > 0.8
    np.testing.assert_allclose(in_core.mean(0), 0.5, atol=0.08)  # Each takes its turn.


def test_default_time_steps_follow_the_largest_charge():
    def plan(symbol):
        return fit_plan(mc.vmc.molecule([(symbol, ORIGIN)]).hamiltonian)

    assert plan("He") == fit_plan(mc.vmc.system("linear-well").hamiltonian) == ((0.005, 0.01, 0.02), 4000, 2000)
    assert plan("Ne") == ((0.0004, 0.0008, 0.0016), 14000, 7000)
    assert fit_plan(mc.vmc.system("lih").hamiltonian) == plan("Li")
    neon = mc.vmc.molecule([("Ne", ORIGIN)]).hamiltonian
    typed = Plan((0.005, 0.01, 0.02), 4000, 2000)
    assert fit_plan(neon, typed) == typed
    assert fit_plan(neon, USUAL._replace(n_steps=4000))[1:] == (4000, 7000)


@pytest.mark.release
def test_diffusion_takes_the_hydrogen_molecular_ion_to_its_ground_state():
    ion = mc.vmc.molecule([("H", ORIGIN), ("H", (0, 2, 0))], charge=1)
    spoiled = {"up": ion.params["up"] + 0.02}
    problem = ion.hamiltonian, ion.log_psi, spoiled, ion.positions(KEY, n_chains=1024)
    assert_within(mc.vmc.dmc(KEY, *problem, time_steps=0.01, n_steps=8000).energy, -0.602634, most_error=1e-3)


@pytest.mark.release
def test_the_determinant_of_lithium_has_the_hartree_fock_energy():
    lithium = mc.vmc.system("lithium")
    psi = lithium.log_psi

    def log_psi(params, x):
        return psi.determinant(psi.orbitals(params, x))

    start = lithium.positions(KEY, n_chains=2048)
    energy = mc.vmc.energy(KEY, lithium.hamiltonian, log_psi, lithium.params, start, n_steps=2000, n_warmup=600)
    assert_within(energy, -7.432727, most_error=0.004)
    assert_beyond(energy, lithium.ground_state)


@pytest.mark.parametrize(
    ("nuclei", "options", "message"),
    [
        ([("Lii", ORIGIN)], {}, "'Lii' .did you mean 'Li'"),
        ([(-1, ORIGIN)], {}, "charge is -1; use a finite number above 0"),
        ([("H", (0, 0))], {}, r"position is \(0, 0\); give three"),
        ([("H", (0, 0, np.nan))], {}, "position has nan"),
        (("Li", ORIGIN), {}, "give a list of"),
        ([], {}, "give a list of"),
        ([("H", ORIGIN), ("He", (1, 0, 0)), ("H", ORIGIN)], {}, "nuclei 0 and 2 are both at"),
        ([("Na", ORIGIN)], {}, "11 electrons"),
        ([("H", ORIGIN)], {"charge": 1}, "0 electrons"),
        ([(1.5, ORIGIN)], {}, "1.5 electrons"),
        ([("Li", ORIGIN)], {"spin": 0}, "spin is 0; .* one of 1, 3"),
        ([("Li", ORIGIN)], {"spin": 0.5}, "spin is 0.5; it counts up less down"),
        ([("He", ORIGIN)], {"spin": 4}, "one of 0, 2"),
    ],
)
def test_bad_molecules_are_refused(nuclei, options, message):
    with pytest.raises(ValueError, match=message):
        mc.vmc.molecule(nuclei, **options)


def test_parameters_and_walkers_of_another_molecule_are_refused():
    lithium = mc.vmc.system("lithium")
    with pytest.raises(ValueError, match=r"no array 'up' of shape \(\d,\)"):
        mc.vmc.local_energy(lithium.hamiltonian, lithium.log_psi, mc.vmc.system("lih").params, np.eye(3))
    with pytest.raises(ValueError, match=r"shape \(2, 3\); give these electrons one of shape \(3, 3\)"):
        mc.vmc.local_energy(lithium.hamiltonian, lithium.log_psi, lithium.params, np.eye(3)[:2])

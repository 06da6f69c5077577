import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc as mc
from jaxmc._core.jaxprs.batching import each_walker
from jaxmc.vmc import laplacian
from jaxmc.vmc.arguments import read_problem
from jaxmc.vmc.few_body import NotFewBody, few_body
from jaxmc.vmc.pinning import stage_pinned
from tests.helpers import jit_once
from tests.vmc.problems import WELL

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(12, 20)).astype(np.float32) / 3
MASSES = np.array([1.0, 2.0, 0.5, 4.0], np.float32)


@given(st.floats(0.2, 3), st.floats(0.1, 8))
def test_linear_well_matches_the_formula(k, x):
    found = mc.vmc.local_energy(WELL.hamiltonian, WELL.log_psi, {"k": k}, x)
    assert float(found) == pytest.approx(2 * k / x - k * k + x, abs=1e-4)


def test_a_plane_wave_in_a_trap_has_a_complex_local_energy():
    found = mc.vmc.local_energy(mc.vmc.Hamiltonian(lambda x: x**2 / 2), lambda q, x: -(x**2) / 2 + 1j * q * x, 2.0, 0.7)
    assert complex(found) == pytest.approx(0.5 + 2 + 1.4j, abs=1e-5)


def jastrow(xp, x):
    first, second = xp.triu_indices(4, 1)
    distances = xp.linalg.norm(x[first] - x[second], axis=-1)
    return xp.sum(distances / (1 + distances))


def network_and_determinant(xp, x):
    return xp.tanh(x.reshape(-1) @ MATRIX).sum() + xp.linalg.slogdet(x[:3] + 4 * np.eye(3, dtype=np.float32))[1]


def first_particle(xp, x):
    return -xp.sum(x[0] ** 2)


@pytest.mark.parametrize("log_psi", [jastrow, network_and_determinant, first_particle])
def test_many_particles_with_their_own_masses_match_finite_differences(log_psi):
    walkers = RNG.normal(size=(4, 3, 64)).astype(np.float32) * 0.8
    hamiltonian = mc.vmc.Hamiltonian(jnp.sum, MASSES)
    problem = read_problem(hamiltonian, lambda _, x: log_psi(jnp, x), None, jax.ShapeDtypeStruct((4, 3), np.float32))

    def both_ways(x):
        weights = problem.inverse_mass(x) / 2
        ways = (way(problem.log_amplitude, x, weights) for way in (laplacian.forward, laplacian.plain))
        return [x.sum() - second - jnp.sum(weights * first**2) for first, second in ways]

    def by_differences(x, h=1e-4):
        shifts = h * np.eye(12).reshape(12, 4, 3)
        ratios = [np.exp([log_psi(np, x + sign * shift) - log_psi(np, x) for shift in shifts]) for sign in (1, -1)]
        return x.sum() - np.sum((sum(ratios) - 2) / h**2 / (2 * np.repeat(MASSES, 3)))

    exact = [by_differences(x) for x in np.moveaxis(walkers.astype(float), -1, 0)]
    for found in jit_once(each_walker(both_ways))(walkers):
        np.testing.assert_allclose(found, exact, rtol=1e-3, atol=1e-3)


def masked_matrix(x):
    """The root has no derivative on the diagonal, which is dropped only after the distances have been moved."""
    distances = jnp.sqrt(jnp.sum((x[:, None] - x[None]) ** 2, -1)).T
    return jnp.sum(jnp.where(np.eye(4, dtype=bool), 0, jnp.exp(-distances)))


def angles(x):
    bonds = jnp.roll(x, 1, 0) - x
    return jnp.sum(jnp.cos(jnp.sum(bonds[1:] * bonds[:-1], -1)) * jnp.abs(x[1:, 0]))


def about_the_centre(x):
    radii = jnp.linalg.norm(x - x.mean(0), axis=-1)
    return jnp.log(jnp.sum(jnp.exp(-radii[:, None] * MASSES[None]) * x[2, 1] ** 2))


def with_constants(x):
    chain = jnp.concatenate([jnp.ones(1), jnp.pad(x[:, 0] * x[::-1, 1], 1, constant_values=2.0), x[0]])
    filled = x.at[np.array([1, 1, 9])].get(mode="fill", fill_value=3.0)
    return jnp.sum(jnp.tanh(jnp.diff(chain))) + jnp.sum(filled**3)


def layers(x):
    each_particle = jnp.tanh(x @ MATRIX[:3])
    mixed = jnp.sin(MATRIX[:2, :4] @ each_particle)
    batched = jnp.einsum("pab,pb->ap", MATRIX[:4].reshape(4, 5, 4), each_particle[:, :4] * x[0, 0])
    return jnp.sum(mixed**2) + jnp.sum(jnp.cos(batched)) + jnp.tanh(x.ravel() @ MATRIX) @ MATRIX[0]


def triangles(x):
    """Its products join more gradients than a jet keeps apart, and some particles are picked twice."""
    radii = jnp.linalg.norm(x, axis=-1)
    first, second = np.array([0, 1, 1, 2]), np.array([1, 1, 3, 0])
    sides = jnp.exp(-jnp.sum((x[first] - 0.5 * x[second]) ** 2, -1))
    terms = radii[first] * sides / (1 + radii[second]) * jnp.maximum(x[first, 0], x[:, 1]) * radii[::-1]
    return jnp.sum(jnp.where(x[:, 2] > 0, x[:, 0], -x[:, 1]) * terms) ** 2


FEW_BODY = [
    *(lambda x: jastrow(jnp, x), lambda x: first_particle(jnp, x), lambda x: x[1, 1], lambda x: jnp.ones(())),
    *(angles, about_the_centre, with_constants, layers, triangles),
]


def assert_like_the_hessian(function, same_function):
    weights = RNG.uniform(0.5, 2, (4, 3)).astype(np.float32)

    def both_ways(x):
        curvatures = jnp.diag(jax.hessian(same_function)(x).reshape(12, 12))
        return few_body(stage_pinned(function, x), x, weights), (
            jax.grad(same_function)(x),
            curvatures @ weights.ravel(),
        )

    for found, wanted in zip(
        *jit_once(each_walker(both_ways))(RNG.normal(size=(4, 3, 8)).astype(np.float32)), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)


@pytest.mark.release
@pytest.mark.parametrize("function", FEW_BODY)
def test_few_body_terms_match_the_hessian(function):
    assert_like_the_hessian(function, function)


def test_few_body_terms_that_are_masked_may_be_nan():
    first, second = np.triu_indices(4, 1)
    assert_like_the_hessian(masked_matrix, lambda x: 2 * jnp.exp(-jnp.linalg.norm(x[first] - x[second], axis=-1)).sum())


@pytest.mark.parametrize("function", [lambda x: x @ x, lambda x: x[jnp.argmax(x)], lambda x: jnp.exp(1j * x[0]).real])
def test_other_terms_are_left_to_folx(function):
    with pytest.raises(NotFewBody):
        jax.eval_shape(lambda x: few_body(function, x, x), np.ones(7, np.float32))


def test_the_plain_laplacian_takes_over_where_the_forward_one_fails(monkeypatch):
    monkeypatch.setattr(laplacian, "forward", lambda *arguments: 1 / 0)
    found = jax.jit(lambda x: laplacian.gradient_and_laplacian(lambda x: x @ x**2, x, x * 0 + 1))(np.ones(7))
    assert float(found[1]) == 42


def test_walkers_last_equals_vmap():
    def function(x, n):
        pairs = jax.grad(lambda x: jnp.sum(jnp.sin(x[np.array([0, 2, 2, 2])] * x[np.array([1, 1, 0, 3])])))(x)
        products = jnp.einsum("ij,kj->ki", x, x[:2]), jnp.einsum("ij,ij->i", x, x), x.T @ MATRIX[:4, :2]
        joined = jnp.concatenate([x.T.reshape(-1), jnp.ones(2)])
        return (
            pairs,
            products,
            joined.sum(),
            x[n],
            x.at[n].add(1.0),
            jnp.outer(MATRIX, joined).sum(),
            (x > 0).sum(),
            3.0,
        )

    arguments = RNG.normal(size=(4, 3, 5)).astype(np.float32), np.array([0, 3, 1, 1, 2], np.int32)
    found, wanted = jit_once(lambda *a: (each_walker(function)(*a), jax.vmap(function, -1, -1)(*a)))(*arguments)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)


def test_helium_matches_the_formula():
    helium = mc.vmc.system("helium")
    x = np.array([[0.3, -0.5, 0.8], [-1.1, 0.2, 0.4]])
    exact = -(1.7**2) + np.sum((1.7 - 2) / np.linalg.norm(x, axis=-1)) + 1 / np.linalg.norm(x[0] - x[1])
    found = mc.vmc.local_energy(helium.hamiltonian, helium.log_psi, {"z": 1.7}, x)
    assert float(found) == pytest.approx(exact, abs=1e-5)


def test_the_hydrogen_molecule_matches_its_definition():
    system, x, h = mc.vmc.system("h2"), RNG.normal(size=(2, 3)), 1e-4
    protons = np.array([[0, 0, 0.7], [0, 0, -0.7]])

    def psi(x):
        apart = np.linalg.norm(x[0] - x[1])
        orbitals = np.exp(-1.19 * np.linalg.norm(x[:, None] - protons, axis=-1)).sum(1)
        return orbitals.prod() * np.exp(apart / (2 + 1.2 * apart))

    curvature = sum(psi(x + s) + psi(x - s) - 2 * psi(x) for s in h * np.eye(6).reshape(6, 2, 3)) / h**2
    potential = 1 / 1.4 + 1 / np.linalg.norm(x[0] - x[1]) - np.sum(1 / np.linalg.norm(x[:, None] - protons, axis=-1))
    found = mc.vmc.local_energy(system.hamiltonian, system.log_psi, system.params, x)
    assert float(found) == pytest.approx(potential - curvature / psi(x) / 2, abs=1e-4)
